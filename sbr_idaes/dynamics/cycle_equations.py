"""A cycle's segments as CasADi expressions, generated once from the unit's Pyomo statement of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import VarData

from sbr_idaes.dynamics.protocol import Assignment, DynamicUnit, Segment
from sbr_idaes.numerics.explicit import Explicit
from sbr_idaes.numerics.nlp import cached_on
from sbr_idaes.numerics.poles import distance_to_pole
from sbr_idaes.numerics.templates import Array, Term

RATE_FLOOR = -1e-9
"""The integrator's rate laws see no concentration below this, in the package's units. A model that
drives one negative then runs on, so that the component can be named, instead of meeting a pole."""

_MOST_LEEWAY = 5e-4
"""kg/m³. ASM1's growth takes up ammonium whether or not there is any, so a dose of carbon takes it a little
below zero for a while. The rates are taken as written down to here, or halfway to their nearest pole."""


@dataclass
class SegmentTerms:
    """The expressions of a `Segment`. Its map `entry` gives the content and the tracked variables anew."""

    states: ca.SX
    """The content, and then the inner states if the segment has them."""
    slopes: ca.SX
    integrands: ca.SX
    made: ca.SX
    closed_forms: ca.SX
    tracked_slopes: ca.SX
    entry: ca.SX
    inner_entry: ca.SX
    gap: ca.SX
    """With the condition's gap, the most that the segment may take. Empty without a condition."""
    shown: ca.SX
    exchanged: ca.SX


def ammonium_leeway(unit: DynamicUnit, rates: ca.SX, content: ca.SX) -> ca.SX:
    """How far below zero some rates follow each component."""
    leeway = ca.SX.zeros(len(unit.layout.components))
    if unit.biology.ammonium:
        j = unit.layout.components.index(unit.biology.ammonium)
        leeway[j] = distance_to_pole(rates, content, j, 2 * _MOST_LEEWAY) / 2
    return leeway


def equations_of(unit: DynamicUnit) -> "CycleEquations":
    return cached_on(unit, "cycle", CycleEquations)


class CycleEquations:
    """Expressions in the symbols `content`, `inner`, `reacting`, `tracked`, `tau` and `given`.

    `given` stands for `inputs`: the variables and parameters from outside the instant, fixed or not.
    """

    def __init__(self, unit: DynamicUnit) -> None:
        self.schedule = schedule = unit.schedule(unit.flowsheet().time.first())
        assert schedule.instant is not None
        self.instant = instant = schedule.instant
        place = instant.progress.parent_block()
        reacting = [*instant.reacting, *instant.inner_reacting]
        own = [*instant.content, *instant.inner, *reacting, *instant.tracked, instant.progress]
        derived = {id(variable) for variable in place.component_data_objects(pyo.Var)}
        derived -= {id(variable) for variable in own}
        self._algebra = algebra = Explicit(
            instant.equations, lambda v: id(v) not in derived, leave_implicit=True
        )
        self.content, self.inner, self.reacting, self.tracked, self.tau = map(
            algebra.of, (instant.content, instant.inner, reacting, instant.tracked, [instant.progress])
        )
        self.read = ca.vertcat(self.content, self.inner)[: len(reacting), 0]
        """The state that each entry of `reacting` stands for."""
        self._components = components = unit.layout.components
        self.read_component = [components.index(variable.index()[-1]) for variable in reacting]
        self._moving = [*instant.content, *instant.tracked]
        self.terms = [self._terms(segment) for segment in schedule.segments]
        self.restart = self._mapped(schedule.restart)
        outside = {id(variable) for variable in own}
        self.inputs: list[Term] = [v for v in algebra.knowns + algebra.parameters if id(v) not in outside]
        self.given, self.floor = algebra.of(self.inputs), ca.SX.sym("floor")
        self.leeway = ca.SX.zeros(len(components))
        """How far below zero the rate laws follow each component."""
        if unit.biology.ammonium and not algebra.implicit.numel():
            self.leeway = ammonium_leeway(unit, self._mixed_unknowns, self.reacting)

    def describes(self, unit: DynamicUnit) -> bool:
        """A unit's schedule is settled when it is built, and fixed variables are symbols like the others."""
        return True

    def _terms(self, segment: Segment) -> SegmentTerms:
        of, inner, until = self._algebra.of, segment.inner, segment.until
        return SegmentTerms(
            ca.vertcat(self.content, self.inner) if inner else self.content,
            of([*segment.slopes, *(inner.slopes if inner else ())]),
            of(term for _, term in segment.means),
            of(segment.made),
            of(segment.closed_forms),
            of(segment.tracked_slopes),
            self._mapped(segment.entry),
            of(inner.entry if inner else ()),
            of([until.gap, until.longest] if until else ()),
            of(figure.expression for figure in segment.shown.values()),
            of(segment.exchanged),
        )

    def _mapped(self, assignments: Sequence[Assignment]) -> ca.SX:
        new = {id(variable): term for variable, term in assignments}
        return self._algebra.of(new.get(id(variable), variable) for variable in self._moving)

    def periodic(self, k: int, expressions: list[ca.SX]) -> list[ca.SX]:
        """Expressions of segment k, while the inputs are constant."""
        return list(ca.substitute(expressions, [self.tracked], [self.terms[k].closed_forms]))

    def explicit(self, expressions: list[ca.SX]) -> list[ca.SX]:
        """Expressions as the integrator takes them: with all unknowns solved for, and the rates floored."""
        floor = self.floor - self.leeway[self.read_component]
        floored = ca.if_else(self.read < floor, floor, self.read)
        return list(ca.substitute(self._algebra.closed(expressions), [self.reacting], [floored]))

    def with_inner(self, by_component: Array, otherwise: float) -> Array:
        """A number for each component, and then for each inner state that of its component, if it has one."""
        own = dict(zip(self._components, by_component.tolist(), strict=True))
        return np.append(by_component, [own.get(v.index()[-1], otherwise) for v in self.instant.inner])

    def reacts(self, k: int) -> bool:
        return bool(ca.depends_on(self.terms[k].slopes, ca.vertcat(self.reacting, self._algebra.implicit)))

    def implicit(self, k: int) -> tuple[ca.SX, ca.SX]:
        """Segment k's unknowns that have no closed form, such as a package's pH, and their residuals."""
        unknowns, residuals = self._algebra.implicit, self._algebra.residuals
        rows: list[int] = []
        while unknowns.numel():
            needed = ca.vertcat(self.terms[k].slopes, residuals[rows, 0], unknowns[rows, 0])
            found = [row for row, used in enumerate(ca.which_depends(needed, unknowns, 1, False)) if used]
            if found == rows:
                return unknowns[rows, 0], residuals[rows, 0]
            rows = found
        return unknowns, residuals

    @cached_property
    def _mixed_unknowns(self) -> ca.SX:
        """The variables of the instant, such as the rates, but for those of its inner states."""
        (found,) = self._algebra.closed([self._algebra.of(self._algebra.unknowns)])
        if not self.inner.numel():
            return found
        others = ca.vertcat(self.content, self.inner, self.reacting[self.content.numel() :, 0])
        return found[np.flatnonzero(np.logical_not(ca.which_depends(found, others, 1, True))).tolist()]

    @cached_property
    def rates(self) -> ca.Function:
        """(content, given) to the variables of the mixed tank, which show where the rate laws have poles."""
        return ca.Function(
            "rates", [self.reacting[: self.content.numel()], self.given], [self._mixed_unknowns]
        )

    @cached_property
    def _leeway(self) -> ca.Function:
        return ca.Function("leeway", [self.given], [self.leeway])

    def leeway_at(self, given: Array) -> Array:
        return np.asarray(self._leeway(given).full().ravel())

    @cached_property
    def starts(self) -> list[list[VarData]]:
        return [list(segment.start) for segment in self.schedule.segments]
