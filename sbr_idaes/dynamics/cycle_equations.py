"""A cycle's segments as CasADi expressions, generated once from the unit's Pyomo statement of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from sbr_idaes.dynamics.protocol import Assignment, DynamicUnit, Segment
from sbr_idaes.numerics.explicit import Explicit
from sbr_idaes.numerics.nlp import cached_on
from sbr_idaes.numerics.templates import Term

RATE_FLOOR = -1e-9
"""The integrator's rate laws see no concentration below this, in the package's units. A model that
drives one negative then runs on, so that the component can be named, instead of meeting a pole."""


@dataclass
class SegmentTerms:
    """The expressions of a `Segment`. Its maps give the content and the tracked variables anew."""

    slopes: ca.SX
    integrands: ca.SX
    made: ca.SX
    closed_forms: ca.SX
    tracked_slopes: ca.SX
    entry: ca.SX


def equations_of(unit: DynamicUnit) -> "CycleEquations":
    return cached_on(unit, "cycle", CycleEquations)


class CycleEquations:
    """Expressions in the symbols `content`, `reacting`, `tracked`, `tau` and `given`.

    `given` stands for `inputs`: the variables and parameters from outside the instant, fixed or not.
    """

    def __init__(self, unit: DynamicUnit) -> None:
        self.schedule = schedule = unit.schedule(unit.flowsheet().time.first())
        assert schedule.instant is not None
        instant, place = schedule.instant, schedule.instant.progress.parent_block()
        own = [*instant.content, *instant.reacting, *instant.tracked, instant.progress]
        inner = {id(variable) for variable in place.component_data_objects(pyo.Var)}
        inner -= {id(variable) for variable in own}
        self._algebra = algebra = Explicit(
            instant.equations, lambda v: id(v) not in inner, leave_implicit=True
        )
        self.content, self.reacting, self.tracked, self.tau = (
            algebra.of(items)
            for items in (instant.content, instant.reacting, instant.tracked, [instant.progress])
        )
        self._moving = [*instant.content, *instant.tracked]
        self.terms = [self._terms(segment) for segment in schedule.segments]
        self.restart = self._mapped(schedule.restart)
        outside = {id(variable) for variable in own}
        self.inputs: list[Term] = [v for v in algebra.knowns + algebra.parameters if id(v) not in outside]
        self.given, self.floor = algebra.of(self.inputs), ca.SX.sym("floor")
        self.implicit, self.residuals = algebra.implicit, algebra.residuals
        """Unknowns that have no closed form, such as a foreign package's pH, and their equations."""

    def describes(self, unit: DynamicUnit) -> bool:
        """A unit's schedule is settled when it is built, and fixed variables are symbols like the others."""
        return True

    def _terms(self, segment: Segment) -> SegmentTerms:
        of = self._algebra.of
        return SegmentTerms(
            of(segment.slopes),
            of(term for _, term in segment.means),
            of(segment.made),
            of(segment.closed_forms),
            of(segment.tracked_slopes),
            self._mapped(segment.entry),
        )

    def _mapped(self, assignments: Sequence[Assignment]) -> ca.SX:
        new = {id(variable): term for variable, term in assignments}
        return self._algebra.of(new.get(id(variable), variable) for variable in self._moving)

    def periodic(self, k: int, expressions: list[ca.SX]) -> list[ca.SX]:
        """Expressions of segment k, while the inputs are constant."""
        return list(ca.substitute(expressions, [self.tracked], [self.terms[k].closed_forms]))

    def explicit(self, expressions: list[ca.SX]) -> list[ca.SX]:
        """Expressions as the integrator takes them: with all unknowns solved for, and the rates floored."""
        floored = ca.if_else(self.content < self.floor, self.floor, self.content)
        return list(ca.substitute(self._algebra.closed(expressions), [self.reacting], [floored]))

    def reacts(self, k: int) -> bool:
        return bool(ca.depends_on(self.terms[k].slopes, ca.vertcat(self.reacting, self.implicit)))

    @cached_property
    def rates(self) -> ca.Function:
        """(content, given) to every variable of the instant, which shows where the rate laws have poles."""
        (found,) = self._algebra.closed([self._algebra.of(self._algebra.unknowns)])
        return ca.Function("rates", [self.reacting, self.given], [found])

    @cached_property
    def implicit_values(self) -> ca.Function:
        return ca.Function("implicit", [self.reacting, self.given], self._algebra.closed([self.implicit]))

    @cached_property
    def starts(self) -> list[list[VarData]]:
        return [list(segment.start) for segment in self.schedule.segments]
