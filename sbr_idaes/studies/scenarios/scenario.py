"""One of the conditions that a design must serve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pyomo.core.base.block import BlockData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData

from sbr_idaes.numerics.templates import Term
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.pattern import Pattern


@dataclass
class Scenario:
    """A model of the plant in one season, say, with its own copy of the optimisation.

    Args:
        name: Its name in the result.
        model: A flowsheet with no degrees of freedom, in a Pyomo model of its own.
        objective: A Pyomo expression. The design's objective is the weighted mean of these.
        vary: What is built, as (fixed variable, low, high). All scenarios list the same things in one order.
        adjust: What an operator may set in this scenario alone, in the same form.
        subject_to: Pyomo relations by name.
        weight: Its share of the time, in any unit. With zero, only its limits count.
        built: Pyomo `Expression`s in one unit, by name, such as those of a `Costs` block's `built`. Each
            holds what this scenario needs, and in the search takes the most that any needs under that name.
        margin: As for `optimize`.
        pattern: Inputs that repeat.
    """

    name: str
    model: BlockData
    objective: Term
    vary: Sequence[tuple[VarData | Input, float, float]] = ()
    adjust: Sequence[tuple[VarData | Input, float, float]] = ()
    subject_to: Mapping[str, Term] = field(default_factory=dict)
    weight: float = 1.0
    built: Mapping[str, ExpressionData] = field(default_factory=dict)
    margin: float | Sequence[tuple[VarData | Input, float]] | None = None
    pattern: Pattern | None = None
