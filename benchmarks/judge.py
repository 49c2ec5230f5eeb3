"""Where a case settles when it is simply run, from plenty of sludge.

Only the kinetics matrix comes from the package. The balances, the integration and the test for
convergence are written here from the case format, so that they can contradict the package.
Cases hold bare numbers, with times in hours and concentrations in the unit of their library.
"""

import contextlib
import io
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.liquor import Array, Case, Liquor

_MARCHING, _POLISHING = 1e-6, 1e-11
_TRACE = 1e-7
_HEALTHY_CELLS = {"E": 1.0, "K": 0.15, "G": 0.6, "N": 0.05}
"""The parts of the structured models' cells, per unit of biomass."""


@dataclass
class Settled:
    """A stable state. `x` holds the tanks one after another, an SBR's as its cycle starts."""

    x: Array
    tanks: list[dict[str, float]]
    effluent: dict[str, float]
    washed_out: list[str]
    living: bool
    negative: list[str]
    """Components that the kinetics drive below zero."""
    unheld: bool
    """Whether a stage misses the solids that it should hold."""
    exchange_ratio: float
    peak_solids: float
    """The most suspended solids in any tank at any time."""


class _Plant(Liquor):
    """`step` takes the tanks one cycle, or one stretch of time, further."""

    steps_per_sludge_age: int
    exchange_ratio = 0.0
    retention: list[float]
    """For each tank, how many times longer solids stay than water does."""

    def integrator(self, problem: dict[str, ca.SX], tolerance: float, grid: Any = 1.0) -> ca.Function:
        options = {"reltol": tolerance, "abstol": 1e-5 * tolerance * self.strength, "max_num_steps": 200_000}
        return ca.integrator(
            "run", "cvodes", problem, 0.0, grid, options | {"disable_internal_warnings": True}
        )

    def cohorts(self) -> list[list[int]]:
        """Where each tank keeps each population, followed by the parts of its cells."""
        return [
            [tank * len(self.names) + self.names.index(j) for j in (name, *self.parts_of(name))]
            for tank in range(len(self.retention))
            for name in self.kinetics.biomass
        ]

    def parts_of(self, population: str) -> list[str]:
        return [j for j in self.kinetics.particulate if j in _HEALTHY_CELLS and population == "X"]

    def generous_seed(self) -> Array:
        """Clean water, with about as much of each population as the whole feed could keep up."""
        cells = np.array([float(j in self.kinetics.biomass) for j in self.names])
        for j in self.parts_of("X"):
            cells[self.names.index(j)] = _HEALTHY_CELLS[j]
        return np.concatenate([1.5 * self.strength * held * cells for held in self.retention])

    def step(self, tolerance: float) -> ca.Function:
        raise NotImplementedError

    def observe(self, x: Array) -> tuple[Array, Array, bool]:
        """The effluent, the tanks' contents over time as rows, and whether a solids level is missed."""
        raise NotImplementedError


class _Sbr(_Plant):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        sbr = case["sbr"]
        self.phases, self.carryover = sbr["phase"], sbr.get("carryover", 0.0)
        cycle = sum(phase["duration"] for phase in self.phases)
        fed = sbr.get("exchange_ratio") or case["feed"]["flow"] * cycle / sbr["volume"] / sbr.get("tanks", 1)
        self.exchange_ratio = fed
        wasted = cycle / sbr["srt"] if "srt" in sbr else 0.0
        moved = {"fill": fed, "draw": fed - wasted, "waste": wasted}
        volumes = np.array([[phase.get(key, 0) * moved[key] for key in moved] for phase in self.phases])
        levels = np.cumsum([0.0, *(volumes @ [1, -1, -1])])
        levels += 1 - levels.max()
        if wasted > fed or levels.min() <= 0:
            raise ValueError("These volumes describe no cycle.")
        loss = wasted + self.carryover * (fed - wasted)
        self.retention, self.steps_per_sludge_age = [fed / loss], int(np.clip(1 / loss, 10, 1000))
        self.balances = [
            self._balance(phase, level, *flows)
            for phase, level, flows in zip(self.phases, levels, volumes, strict=False)
        ]

    def _balance(
        self, phase: dict[str, Any], level: float, fill: float, draw: float, waste: float
    ) -> dict[str, ca.SX]:
        c, tau, duration = ca.SX.sym("c", len(self.names)), ca.SX.sym("tau"), phase["duration"]
        held_back = (1 - self.carryover) * self.is_solid
        slope = (fill * (self.feed - c) + draw * held_back * c) / (level + (fill - draw - waste) * tau)
        if phase.get("react", True):
            slope += duration * self.production(c)
        slope += self.aeration(phase, c, slope, duration)
        return {"x": c, "t": tau, "ode": slope}

    def step(self, tolerance: float) -> ca.Function:
        start = x = ca.MX.sym("x", len(self.names))
        for balance in self.balances:
            x = self.integrator(balance, tolerance)(x0=x)["xf"]
        return ca.Function("cycle", [start], [x])

    def observe(self, x: Array) -> tuple[Array, Array, bool]:
        count, effluent, contents = len(x), np.zeros(len(x)), [x]
        for phase, balance in zip(self.phases, self.balances, strict=True):
            with_mean = balance | {
                "x": ca.vertcat(balance["x"], ca.SX.sym("mean", count)),
                "ode": ca.vertcat(balance["ode"], balance["x"]),
            }
            run = self.integrator(with_mean, _POLISHING, np.linspace(0, 1, 51)[1:])
            path = run(x0=np.append(x, np.zeros(count)))["xf"].full()
            x = path[:count, -1]
            contents += list(path[:count].T)
            effluent += phase.get("draw", 0) * path[count:, -1]
        return effluent * (1 - (1 - self.carryover) * self.is_solid), np.array(contents), False


class _Stages(_Plant):
    steps_per_sludge_age = 1

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        flow, inlet, self.retention = case["feed"]["flow"], ca.SX(self.feed), []
        contents, slopes, misses, ages = [], [], [ca.SX(0)], []
        for stage in case["stage"]:
            c, dilution = ca.SX.sym("c", len(self.names)), flow / stage["volume"]
            separator, waste = stage.get("separator", {"carryover": 1.0}), stage.get("waste_fraction", 0.0)
            carryover, made = separator.get("carryover", 0.0), self.production(c)
            made += stage.get("kla", 0.0) * (8 - c) * self.is_oxygen
            thickening = 1.0
            if stage.get("waste_from") == "underflow":
                recycle = separator["recycle_ratio"]
                thickening = (1 + recycle - (1 - waste) * carryover) / (recycle + waste)
            loss = typical_loss = waste * thickening + (1 - waste) * carryover
            if wanted := stage.get("solids"):  # Only drawn for a last stage with plain solids.
                offset = ca.dot(self.is_solid, c) / wanted - 1
                arising = ca.dot(self.is_solid, inlet + made / dilution) / wanted
                loss = ca.fmin(ca.fmax(arising + offset, carryover), 1)
                waste = (loss - carryover) / (1 - carryover)
                typical_loss = np.clip(0.3 * self.strength / wanted, 0.01, 1)
                misses.append(ca.fabs(offset))
            slopes.append(dilution * (inlet - (1 - (1 - loss) * self.is_solid) * c) + made)
            returned = stage.get("waste_liquor") == "returned"
            inlet = c * (1 - (1 - carryover * (1 - waste * returned)) * self.is_solid)
            flow *= 1 if returned else 1 - stage.get("waste_fraction", 0.0)
            contents.append(c)
            ages.append(1 / (dilution * typical_loss))
            self.retention.append(1 / typical_loss)
        x = ca.vertcat(*contents)
        self.balance = {"x": x, "ode": max(ages) * ca.vertcat(*slopes)}
        self.outlet = ca.Function("outlet", [x], [inlet, ca.mmax(ca.vertcat(*misses))])

    def step(self, tolerance: float) -> ca.Function:
        x = ca.MX.sym("x", self.balance["x"].numel())
        return ca.Function("stretch", [x], [self.integrator(self.balance, tolerance)(x0=x)["xf"]])

    def observe(self, x: Array) -> tuple[Array, Array, bool]:
        effluent, miss = self.outlet(x)
        return effluent.full().ravel(), x.reshape(-1, len(self.names)), float(miss) > 1e-4


def settle(case: Case, start: Array | None = None, sludge_ages: int = 2000) -> Settled | None:
    """The state that running the plant leads to, or None if it reaches none.

    The plant runs one sludge age at a time, until it is within a few percent of a stable state.
    Newton's method then supplies the last digits, which would take thousands of cycles more.
    """
    plant = _Sbr(case) if "sbr" in case else _Stages(case)
    march, exact = plant.step(_MARCHING).fold(plant.steps_per_sludge_age), plant.step(_POLISHING)
    if start is not None:
        return _run(plant, march, exact, start, sludge_ages)
    # Too much sludge starves so fast that a structured model leaves its domain.
    seeds = [plant.generous_seed() * share for share in (1.0, 0.2, 0.04)]
    start = next((seed for seed in seeds if _after(march, seed) is not None), seeds[0])
    state = _run(plant, march, exact, start, sludge_ages)
    if state is None or state.living:
        return state
    # Near a fold the seed may be too small, or a doomed rival may starve it. So each gets another try.
    for name in plant.kinetics.biomass:
        alone = [j == name or j not in plant.kinetics.biomass for j in plant.names] * len(plant.retention)
        if (found := _run(plant, march, exact, 4 * start * alone, sludge_ages)) and found.living:
            return found
    return state


def _run(plant: _Plant, march: ca.Function, exact: ca.Function, x: Array, sludge_ages: int) -> Settled | None:
    next_try = 0.0
    for age in range(sludge_ages):
        before = _with_traces(plant, x)
        if (x := _after(march, before)) is None:
            return None
        if age >= next_try and _distance(plant, x, before) < 0.1:
            if (found := _nearby_state(plant, exact, x, before)) is not None:
                return _described(plant, found)
            next_try = 1.3 * age  # Just beyond a fold, a plant creeps for many sludge ages.
    return None


def _after(step: ca.Function, x: Array) -> Any:
    """None if the integrator fails, as it does when something grows without limit."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            return step(x).full().ravel()
    except RuntimeError:
        return None


def _with_traces(plant: _Plant, x: Array) -> Array:
    """A population that starved below the integrator's resolution must be able to return."""
    x, seed = x.copy(), plant.generous_seed()
    for cohort in plant.cohorts():
        if x[cohort[0]] < _TRACE * plant.strength:
            cells = x[cohort] if x[cohort[0]] > 1e-3 * _TRACE * plant.strength else seed[cohort]
            x[cohort] = cells / cells[0] * _TRACE * plant.strength
    return x


def _distance(plant: _Plant, x: Array, other: Array) -> float:
    return float(np.max(np.abs(x - other) / (np.abs(x) + 0.1 * plant.strength)))


def _nearby_state(plant: _Plant, step: ca.Function, x: Array, before: Array) -> Array | None:
    """The stable state that x has almost reached: without the populations that are fading, or with them."""
    fading = [c for c in plant.cohorts() if x[c[0]] < min(before[c[0]], 5e-3 * plant.strength)]
    fading.sort(key=lambda cohort: x[cohort[0]])
    for count in range(len(fading), -1, -1):
        lost = [k for cohort in fading[:count] for k in cohort]
        state = _stable_root(plant, step, x, lost)
        kept = [cohort[0] for cohort in plant.cohorts() if cohort[0] not in lost]
        if state is None or np.any(state[kept] < 1e-2 * _TRACE * plant.strength):
            continue
        trace = _with_traces(plant, x)
        for cohort in fading[:count]:
            invaded = state.copy()
            invaded[cohort] = trace[cohort] / trace[cohort[0]] * _TRACE * plant.strength
            if (later := _after(step, invaded)) is None or later[cohort[0]] >= invaded[cohort[0]]:
                break
        else:
            return state
    return None


def _stable_root(plant: _Plant, step: ca.Function, start: Array, lost: list[int]) -> Array | None:
    x, free = start.copy(), np.setdiff1d(np.arange(len(start)), lost)
    x[lost] = 0.0
    size, jacobian = np.inf, np.empty(0)
    for iteration in range(12):
        if (end := _after(step, x)) is None or np.any(np.abs(end[lost]) > 1e-12 * plant.strength):
            return None
        if size > 1e-3 or iteration % 3 == 0:
            shifts = 1e-5 * (np.abs(x) + 1e-4 * plant.strength)
            ends = [_after(step, x + shifts[k] * (np.arange(len(x)) == k)) for k in free]
            if any(shifted is None for shifted in ends):
                return None
            jacobian = ((np.array(ends) - end).T / shifts[free])[free]
        change = np.linalg.lstsq(np.eye(len(free)) - jacobian, (end - x)[free], rcond=1e-14)[0]
        x[free] += change
        size = np.max(np.abs(change) / (np.abs(x[free]) + 1e-4 * plant.strength))
        if _distance(plant, x, start) > 0.1:
            return None
        if size < 3e-6:
            return x if np.abs(np.linalg.eigvals(jacobian)).max() < 1 else None
    return None


def _described(plant: _Plant, x: Array) -> Settled:
    effluent, contents, unheld = plant.observe(x)
    lowest, peak = contents.min(axis=0), float(plant.solids(contents).max())
    tanks = [dict(zip(plant.names, row.tolist(), strict=True)) for row in x.reshape(-1, len(plant.names))]
    lost = sorted(j for j in plant.kinetics.biomass if not any(tank[j] for tank in tanks))
    negative = [j for j, low in zip(plant.names, lowest, strict=True) if low < -1e-8 * plant.strength]
    living = len(lost) < len(plant.kinetics.biomass)
    leaving = dict(zip(plant.names, effluent.tolist(), strict=True))
    return Settled(x, tanks, leaving, lost, living, negative, unheld and living, plant.exchange_ratio, peak)
