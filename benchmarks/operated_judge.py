"""Where an SBR with doses, end conditions, held solids, retained shares or layers settles.

It runs plain cycles from plenty of sludge, and then leaps over more and more cycles at a time, by implicit
Euler steps on its own cycle map. Held solids are found by a search over the volume wasted, so no controller
has a part in the answer.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import ODEintWarning
from scipy.optimize import brentq

from benchmarks.judge import Settled
from benchmarks.liquor import Array, Case
from benchmarks.operated_cycle import OperatedSbr, Record

_PLAIN_CYCLES, _MOST_LEAPS, _LONGEST_LEAP = 12, 100, 1e7
_CONVERGED = 2e-5
_TRACE = 1e-6
"""A population below this share of the feed's strength is lost, unless it grows."""


@dataclass
class OperatedState(Settled):
    waste: dict[str, float]
    """Empty if nothing is wasted."""
    elapsed: dict[str, float]
    solids: float
    wasted: float
    """The share of the full volume that a cycle wastes."""
    dips: bool
    """Whether ammonium is clearly below zero for a part of the cycle."""


class _NoStateError(Exception):
    pass


class _Run:
    """A plant that is run on from wherever it has got to."""

    def __init__(self, plant: OperatedSbr, wasted: float, cells: float) -> None:
        self.plant, self.wasted = plant, wasted
        hours = np.zeros(len(plant.waiting))
        self.is_alive = np.append([j in plant.kinetics.biomass for j in plant.names], hours).astype(bool)
        self.size = np.append(np.full(len(plant.names), plant.strength), hours + 10 * plant.cycle_time)
        self.x = cells * self.is_alive
        self.jacobian: Array | None = None
        self.leap = 4.0

    def after(self, x: Array, cycles: int = 1) -> Array:
        for _ in range(cycles):
            x = self.plant.cycle(x, self.wasted)
        return x

    def _linearised(self, x: Array, end: Array) -> Array:
        shifts = 1e-4 * (np.abs(x) + 1e-3 * self.size)
        return np.array([self.after(x + move) - end for move in np.diag(shifts)]).T / shifts

    def _length(self, step: Array, x: Array, floor: float) -> float:
        return float(np.max(np.abs(step) / (np.abs(x) + floor * self.size)))

    def settle(self, wasted: float) -> None:
        self.wasted = wasted
        x = self.after(self.x, _PLAIN_CYCLES if self.jacobian is None else 2)
        end, identity, leap = self.after(x), np.eye(len(x)), self.leap
        jacobian, is_fresh, moved_before = self.jacobian, False, np.inf
        for _ in range(_MOST_LEAPS):
            if jacobian is None:
                jacobian, is_fresh = self._linearised(x, end), True
            multipliers = np.linalg.eigvals(jacobian)
            remaining = np.linalg.lstsq(identity - jacobian, end - x, rcond=1e-13)[0]
            if self._length(remaining, x, 1e-3) < _CONVERGED:
                lost = self.is_alive & (x < _TRACE * self.size)
                if lost.any() and not is_fresh:  # An older Jacobian does not show whether they would return.
                    jacobian = None
                    continue
                if np.abs(multipliers).max() < 1:
                    self.x, self.jacobian, self.leap = x + remaining, jacobian, 300.0
                    return
                if (returning := lost & (np.diag(jacobian) > 1)).any():
                    x = self.after(x + 0.1 * self.size * returning, 2)
                    end, jacobian, leap = self.after(x), None, 4.0
                    continue
            # A leap longer than a growing mode's own time would run back to the state that it is leaving.
            cycles = min(leap, 0.5 / max(multipliers.real.max() - 1, 1e-12))
            matrix = identity * (1 + 1 / cycles) - jacobian
            step = np.linalg.solve(matrix, end - x)
            trial = self._kept_alive(x + step, x, end)
            reached = self.after(trial)
            miss = np.linalg.solve(matrix, reached - trial - (trial - x) / cycles)
            error, moved = self._length(miss, x, 0.03), self._length(step, x, 0.03)
            if error < 0.3 and error < max(0.6 * moved, 0.003):
                x, end = reached, self.after(reached)
                leap = min(cycles * (4 if error < 0.1 else 1.5), _LONGEST_LEAP)
                is_creeping = cycles > 1000 and moved > 0.5 * moved_before
                jacobian = None if is_creeping or error > 0.3 * moved else jacobian
                is_fresh, moved_before = False, moved
            elif not is_fresh:
                jacobian = None
            elif cycles > 4:
                leap = min(cycles, 1000) / 4
            else:
                x = self.after(end, _PLAIN_CYCLES)
                end, jacobian, leap = self.after(x), None, 4.0
        raise _NoStateError

    def _kept_alive(self, trial: Array, x: Array, end: Array) -> Array:
        """A leap empties nothing that the cycles keep positive, and leaves a trace of each population."""
        trial = np.where((x > 0) & (end > 0) & (trial < 0), 0.05 * x, trial)
        return np.where(self.is_alive, np.maximum(trial, 1e-3 * _TRACE * self.size), trial)

    def recorded(self) -> Record:
        self.plant.cycle(self.x, self.wasted, record := Record())
        return record


def _hold_solids(run: _Run, wanted: float) -> bool:
    """Settle on the waste that holds them. If none does, settle with none or all wasted, and say so."""
    found: dict[float, float] = {}

    def excess(wasted: float) -> float:
        if wasted not in found:
            run.settle(wasted)
            miss = run.recorded().solids / wanted
            found[wasted] = 0.0 if abs(miss - 1) < 2e-5 else 1 - 1 / max(miss, 1e-3)
        return found[wasted]

    most, wasted = run.plant.intake, run.wasted
    while excess(wasted):
        factor = np.clip((1 - excess(wasted)) ** -1.5, 0.2, 5) * (1.05 if excess(wasted) > 0 else 0.95)
        following = min(wasted * factor, most) if wasted * factor > 1e-4 * most else 0.0
        if following == wasted:
            return False
        if excess(following) * excess(wasted) < 0:
            wasted = brentq(excess, wasted, following, xtol=1e-12, rtol=1e-6)
            break
        wasted = following
    if abs(excess(wasted)) > 2e-4:  # The solids jump past their level, as at a fold.
        raise _NoStateError
    if run.wasted != wasted:
        run.settle(wasted)
    return True


def is_operated(case: Case) -> bool:
    """Whether it has anything that only this judge knows."""
    sbr = case.get("sbr", {})
    keys = {*case, *sbr, *(key for phase in sbr.get("phase", ()) for key in phase)}
    return bool(keys & {"dose", "until", "solids", "retained", "layers"})


def _seeded(case: Case) -> _Run:
    plant, sbr = OperatedSbr(case), case["sbr"]
    load = sum(volume * content @ (plant.is_oxygen == 0) for volume, content in plant.streams.values())
    if "solids" in sbr:
        wasted = float(np.clip(0.3 * load / sbr["solids"], 1e-3 * plant.intake, plant.intake))
    else:
        wasted = plant.cycle_time / sbr["srt"] if "srt" in sbr else 0.0
    escaping = 0.005 if plant.layers > 1 else plant.carryover
    return _Run(plant, wasted, cells=0.4 * load / (wasted + escaping * (plant.intake - wasted)))


def settle_operated(case: Case) -> OperatedState | None:
    """The stable cycle that running the plant leads to, or None if it reaches none."""
    run, sbr = _seeded(case), case["sbr"]
    try:
        if "solids" in sbr:
            return _described(run, is_held=_hold_solids(run, sbr["solids"]))
        run.settle(run.wasted)
        return _described(run, is_held=True)
    except (_NoStateError, ODEintWarning):  # The integrator fails when something grows without limit.
        return None


def keeps_swinging(case: Case) -> bool:
    """Whether each cycle still differs from its neighbours after 400 plain ones.

    Held solids are kept near their level by a waste that changes only every tenth cycle.
    """
    run, wanted = _seeded(case), case["sbr"].get("solids")
    usual, states = run.wasted, [run.x]
    try:
        for _ in range(40):
            records = [Record() for _ in range(10)]
            for record in records:
                states.append(run.plant.cycle(states[-1], run.wasted, record if wanted else None))
            if wanted:
                fullness = np.mean([record.solids for record in records]) / wanted
                run.wasted = min(usual * fullness**4, run.plant.intake)
                usual *= fullness**0.5
    except ODEintWarning:
        return False
    bends = np.diff(states[-8:], n=2, axis=0)
    return bool(np.max(np.abs(bends) / (np.abs(states[-1]) + 1e-3 * run.size)) > 0.05)


def _described(run: _Run, is_held: bool) -> OperatedState:
    plant, record, zero = run.plant, run.recorded(), 1e-8 * run.plant.strength

    def named(amounts: Array | float) -> dict[str, float]:
        return dict(zip(plant.names, np.asarray(amounts).tolist(), strict=True))

    start, waste = named(record.start), named(record.waste) if run.wasted else {}
    lost = sorted(j for j in plant.kinetics.biomass if start[j] < _TRACE * plant.strength)
    margins = named(np.min([record.lowest + plant.dip, record.start, record.effluent, record.waste], axis=0))
    return OperatedState(
        x=run.x,
        tanks=[start],
        effluent=named(record.effluent),
        washed_out=lost,
        living=len(lost) < len(plant.kinetics.biomass),
        negative=[j for j, margin in margins.items() if margin < -zero],
        unheld=not is_held,
        exchange_ratio=plant.exchange_ratio,
        peak_solids=np.nan,
        waste=waste,
        elapsed=record.elapsed,
        solids=record.solids,
        wasted=run.wasted,
        dips=bool(np.any((plant.dip > 0) & (record.lowest < -0.01))),
    )
