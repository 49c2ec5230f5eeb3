"""The best design under inputs that repeat. States come from shooting, and slopes from differences."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.visitor import identify_variables

from sbr_idaes.deadline import note_progress
from sbr_idaes.dynamics.record import Record
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.equilibria import absent_groups
from sbr_idaes.numerics.repetition import FixedPoint, settled
from sbr_idaes.numerics.templates import Array, Term
from sbr_idaes.results.readout import Readout
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.optimize.descent import WITHIN, Descent, DesignSpace, Sloped, Trial, starting_designs
from sbr_idaes.studies.optimize.limits import NOTABLE_MISS, Limit, misses_of
from sbr_idaes.studies.optimize.problem import Decision
from sbr_idaes.studies.pattern import Pattern, peaks_in
from sbr_idaes.studies.repeating import Repeating

_STEP = 1e-2
"""Of a difference, in stretched decisions."""

_INTEGRATED, _CLOSE = 1e-8, 2e-5
"""The integrator's tolerance, and Broyden's last step, which is still taken."""

_MOST_STARTS, _SPARE_ATTEMPTS = 12, 1


@dataclass
class PeriodOptimum:
    design: Array
    prices: Array
    bound_prices: Array
    on_edge: list[str] = field(default_factory=list)


class ShootingSearch(DesignSpace[Sloped]):
    """Each call leaves its own design in the model."""

    def __init__(
        self,
        readout: Readout,
        pattern: Pattern | None,
        goal: tuple[Term, int],
        decisions: Sequence[Decision],
        limits: Sequence[Limit],
        tolerance: float,
    ) -> None:
        super().__init__(np.array([(d.low, d.high) for d in decisions]).reshape(-1, 2).T, limits)
        peaks = peaks_in([goal[0], *(limit.value - limit.bound for limit in limits)])
        self.repeating, self._goal, self._limits = Repeating(readout, pattern, tolerance, peaks), goal, limits
        inputs = [d.input for d in decisions]
        self.decisions = [replace(d, input=_in_same_cycle(d.input, inputs, readout)) for d in decisions]
        self._map = self.repeating.map

    @contextmanager
    def loaded(self, record: Record) -> Iterator[None]:
        with record.loaded(self.repeating.course.peak_values(record)):
            yield

    def set_design(self, design: Array) -> None:
        for decision, value in zip(self.decisions, design.tolist(), strict=True):
            decision.input.set(value)
        for moved in (decision.input for decision in self.decisions):
            if any(variable.lb is not None and variable.value < variable.lb for variable in moved.variables):
                raise InputError(
                    f"study.vary: {moved.name} = {moved.value:g} leaves the other phases no time."
                )

    def _described(self, design: Array) -> str:
        return ", ".join(
            f"{d.input.name} = {value:.4g}" for d, value in zip(self.decisions, design, strict=True)
        )

    def _trial(self, design: Array, state: FixedPoint) -> Trial:
        if 0 < len(self._map.groups) == len(absent_groups(self._map, state.x)):
            raise SolveError("study.vary: no design that was tried has a living state. Widen the ranges.")
        record, self._jacobian = self._map.record(state.x, self.repeating.course.gauges), state.jacobian
        self.repeating.course.check_signs(record)
        with self.loaded(record):
            excesses = [side * limit.excess() + WITHIN * abs(limit.sign) for limit, side in self.sides]
            figures = np.array([int(self._goal[1]) * pyo.value(self._goal[0]), *excesses], float)
            return Trial(design, [state.x], figures, misses_of(self._limits, NOTABLE_MISS))

    def tried(self, start: Trial, move: Array) -> Trial | None:
        design = self.moved(start.design, move)
        try:
            self.set_design(design)
            self._map.take_inputs()
            x = self._map.advance(self._map.with_buffers_sized(start.states[0]), np.zeros(0), 1.0)
            trial = self._trial(design, settled(self._map, x, self._jacobian, _CLOSE, rounds=4))
        except (InputError, SolveError, ArithmeticError, np.linalg.LinAlgError):
            return None
        return trial if np.isfinite(trial.figures).all() else None

    def sloped(self, trial: Trial) -> Sloped | None:
        columns, steps = [], self.steps(trial.design, _STEP)
        for step, move in zip(steps, np.diag(steps), strict=True):
            if (nearby := self.tried(trial, move)) is None:
                return None
            columns.append((nearby.figures - trial.figures) / step)
        note_progress(f"The search had come to {self._described(trial.design)}, which is not verified.")
        return Sloped(**vars(trial), slopes=np.array(columns).T)

    def seeded(self, design: Array) -> tuple[Trial, bool]:
        """The trial that plenty of sludge leads to, and whether a population is missing there."""
        self.set_design(design)
        rough = self._map.repeating(1e-2, with_multipliers=False)
        self._map.tolerance = _INTEGRATED
        trial = self._trial(design, settled(self._map, rough.x, rough.jacobian, _CLOSE))
        return trial, bool(absent_groups(self._map, trial.states[0]))

    def _starts(self) -> Iterator[Trial]:
        """One that misses a limit and lacks a population waits: no slope leads back from washout."""
        designs = starting_designs(self.ranges, [decision.input.value for decision in self.decisions])
        waiting, refusals = [], []
        for design, _ in zip(designs, range(_MOST_STARTS), strict=False):
            try:
                trial, lacks = self.seeded(design)
            except (InputError, SolveError) as error:
                refusals.append(error)
                continue
            if trial.misses and lacks:
                waiting.append(trial)
            else:
                yield trial
        if len(refusals) == _MOST_STARTS:
            raise refusals[0]
        yield from sorted(waiting, key=lambda trial: sum(miss.shortfall for miss in trial.misses))

    def best(self, starts: int) -> PeriodOptimum:
        ends: list[Sloped] = []
        for trial in self._starts():
            if (first := self.sloped(trial)) is not None:
                (descent := _Descent(self, first)).run()
                ends.append(descent.here)
            if sum(not end.misses for end in ends) >= starts or len(ends) >= starts + _SPARE_ATTEMPTS:
                break
        if not ends:
            raise SolveError("No optimum was found. Try narrower ranges, or values nearer a workable design.")
        best = min(ends, key=lambda end: (sum(miss.shortfall for miss in end.misses), end.figures[0]))
        if best.misses:
            unmet = (
                f"'{m.name}' cannot be met, and the best value reached is {m.value:.5g}" for m in best.misses
            )
            raise SolveError(
                f"study.subject_to: {'; '.join(unmet)}. That is at {self._described(best.design)}. "
                "Relax the limit, or widen study.vary."
            )
        self.set_design(best.design)
        return PeriodOptimum(best.design, *self.prices(best, self._goal[1]))


class _Descent(Descent[Sloped]):
    designs: ShootingSearch
    settled = 1e-4

    def _step_to(self, trial: Trial, move: Array) -> bool:
        if (there := self.designs.sloped(trial)) is not None:
            self._stand_on(there, move)
        return there is not None


def _in_same_cycle(moved: Input, varied: Sequence[Input], readout: Readout) -> Input:
    """The period is a whole number of cycles, so the reacting phases that are not varied give up the time."""
    own = {id(variable) for other in varied for variable in other.variables}
    for cycle in readout.plant.cycles:
        reacts = ComponentMap(
            (variable, s.reacts)
            for s in cycle.segments
            for variable in identify_variables(s.segment.duration)
        )
        durations: list[Term] = list(reacts)
        added = readout.plant.direction(moved.variables, moved.rates) @ readout.plant.direction(
            durations, np.ones(len(durations))
        )
        if not added:
            continue
        others = [d for d in durations if reacts[d] and d.value and id(d) not in own]
        if not others:
            raise InputError(
                f"study.vary: under a pattern the cycle keeps its length, so {moved.name} needs a reacting "
                "phase that is not varied, to take up the rest."
            )
        shares = np.array([duration.value for duration in others])
        rates = np.append(moved.rates, -added * shares / shares.sum())
        return replace(moved, variables=[*moved.variables, *others], rates=rates)
    return moved
