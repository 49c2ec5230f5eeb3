"""One cycle of an SBR with doses, end conditions, retained shares and layers, from the case format alone."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import ODEintWarning, odeint, solve_ivp

from benchmarks.liquor import Array, Case, Liquor
from benchmarks.settling_layers import Column

_TOLERANCE = 3e-9


@dataclass
class Record:
    """What one cycle does."""

    start: Array = field(default_factory=lambda: np.empty(0))
    """The tank's mean as the case's first phase starts."""
    effluent: Array | float = 0.0
    waste: Array | float = 0.0
    solids: float = 0.0
    """The time-mean mass over the full volume."""
    lowest: Array | float = np.inf
    """Of each component, in any layer at any time."""
    elapsed: dict[str, float] = field(default_factory=dict)


def _numeric(inputs: list[ca.SX], output: ca.SX) -> Callable[[float, Array, Array], Array]:
    """A function for SciPy. CasADi's ordinary call would cost ten times the evaluation."""
    buffer, evaluate = ca.Function("numeric", inputs, [ca.densify(output)]).buffer()
    given, result = [np.zeros(symbol.numel()) for symbol in inputs], np.zeros(output.shape, order="F")
    for k, numbers in enumerate(given):
        buffer.set_arg(k, memoryview(numbers))
    buffer.set_res(0, memoryview(result.reshape(-1, order="F")))
    shaped = result[:, 0] if output.is_column() else result

    def call(progress: float, state: Array, settings: Array, _alive: object = buffer) -> Array:
        given[0][0], given[1][:], given[2][:] = progress, state, settings
        evaluate()
        return shaped.copy()

    return call


class _Equations:
    """Slopes over a progress from 0 to 1, which LSODA integrates."""

    def __init__(self, progress: ca.SX, state: ca.SX, settings: ca.SX, slopes: ca.SX, size: float) -> None:
        inputs = [progress, state, settings]
        self.slopes, self.jacobian = _numeric(inputs, slopes), _numeric(inputs, ca.jacobian(slopes, state))
        self.precision = {"rtol": _TOLERANCE, "atol": 1e-5 * _TOLERANCE * size}

    def along(self, x: Array, settings: Array, points: int) -> Array:
        """The state at evenly spread points, as rows."""
        grid, options = np.linspace(0, 1, points), {"tfirst": True, "tcrit": [1.0], "mxstep": 50_000}
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            return odeint(self.slopes, x, grid, (settings,), self.jacobian, **options, **self.precision)

    def until(self, x: Array, settings: Array, weights: Array, threshold: float) -> tuple[Array, float]:
        """The state and the progress at which `weights @ x` is first down to the threshold, or the last."""

        def gap(_progress: float, state: Array, _settings: Array) -> float:
            return float(weights @ state - threshold)

        if gap(0.0, x, settings) <= 0:
            return x, 0.0
        gap.terminal = True  # type: ignore[attr-defined]
        options = {"events": gap, "args": (settings,), "jac": self.jacobian}
        run = solve_ivp(self.slopes, (0, 1), x, "LSODA", **options, **self.precision)
        if not run.success:
            raise ODEintWarning(run.message)
        return run.y[:, -1], float(run.t[-1])


class _Phase:
    """Its balances over a progress from 0 to 1.

    Their settings are its duration, its first level, and the volumes drawn and wasted, all volumes being
    shares of the full tank's.
    """

    def __init__(self, plant: "OperatedSbr", table: dict[str, Any]) -> None:
        self.plant, self.table, self.name = plant, table, table["name"]
        reacts = table.get("react", True)
        settles = table.get("settle", not reacts and "kla" not in table)
        self.layers = plant.layers if settles else 1
        shares = {"feed": table.get("fill", 0)} | {f"dose.{d}": s for d, s in table.get("dose", {}).items()}
        self.intake = sum(share * plant.streams[name][0] for name, share in shares.items())
        brought = sum(share * np.multiply(*plant.streams[name]) for name, share in shares.items())

        c, tau = ca.SX.sym("c", len(plant.names), self.layers), ca.SX.sym("tau")
        settings = ca.SX.sym("settings", 4)
        duration, level, drawn, wasted = ca.vertsplit(settings)
        growth = self.intake - drawn - wasted
        volume = level + growth * tau
        effluent, waste = plant.escapes * c[:, 0], plant.is_wasted * c[:, -1]
        gains = ca.SX.zeros(c.shape)
        if self.layers > 1:
            gains += plant.column.exchange(c, self.intake - wasted, growth, duration)
        gains[:, 0] -= drawn * effluent
        gains[:, -1] += brought - wasted * waste
        slopes = (self.layers * gains - growth * c) / volume
        for k in range(self.layers):
            slopes[:, k] += duration * plant.production(c[:, k], -plant.dip) if reacts else 0
            slopes[:, k] += plant.aeration(table, c[:, k], slopes[:, k], duration)
        mass = duration * volume * ca.dot(plant.weights("TSS"), ca.sum2(c)) / self.layers
        totals = ca.vertcat(effluent, waste, mass)
        self.balances = _Equations(tau, ca.vec(c), settings, ca.vec(slopes), plant.strength)
        with_totals = ca.veccat(c, ca.SX.sym("total", totals.numel()))
        self.accounts = _Equations(tau, with_totals, settings, ca.veccat(slopes, totals), plant.strength)

    def run(self, x: Array, settings: Array) -> tuple[Array, float]:
        """The content as it ends, and the share of its longest duration that it takes."""
        if "until" not in self.table:
            return self.balances.along(x, settings, points=2)[-1], 1.0
        name, relation, level = self.table["until"].split()
        sign = {"<=": 1.0, ">=": -1.0}[relation]
        weights = np.tile(self.plant.weights(name), self.layers) / self.layers
        return self.balances.until(x, settings, sign * weights, sign * float(level))

    def note(self, record: Record, x: Array, settings: Array) -> None:
        count = len(self.plant.names)
        path = self.accounts.along(np.append(x, np.zeros(2 * count + 1)), settings, points=201)
        contents, totals = path[:, : len(x)].reshape(-1, count), path[-1, len(x) :]
        record.effluent += self.table.get("draw", 0) * totals[:count]
        record.waste += self.table.get("waste", 0) * totals[count:-1]
        record.solids += totals[-1] / self.plant.cycle_time
        record.lowest = np.minimum(record.lowest, contents.min(axis=0))
        record.elapsed[self.name] = float(settings[0])


class OperatedSbr(Liquor):
    """Its state is the content as the first mixed phase starts, then the spare hours that are handed on.

    Layers therefore never enter the state, even if the last phase and the first both settle.
    """

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        sbr = case["sbr"]
        self.cycle_time = sum(phase["duration"] for phase in sbr["phase"])
        per_flow = self.cycle_time / sbr["volume"] / sbr.get("tanks", 1)
        self.exchange_ratio = sbr.get("exchange_ratio") or case["feed"]["flow"] * per_flow
        self.streams = {"feed": (self.exchange_ratio, self.feed)} | {
            f"dose.{name}": (dose["flow"] * per_flow, self.by_component(dose["concentration"]))
            for name, dose in case.get("dose", {}).items()
        }
        self.intake = sum(volume for volume, _ in self.streams.values())
        self.layers = sbr.get("layers", 1)
        self.column = Column(sbr, self.weights("TSS"), self.is_solid)
        self.carryover = 1.0 if "layers" in sbr else sbr.get("carryover", 0.0)
        self.is_wasted = 1 - self.by_component(sbr.get("retained", {}))
        self.escapes = self.is_wasted * (1 - (1 - self.carryover) * self.is_solid)

        phases = [_Phase(self, table) for table in sbr["phase"]]
        self.first = phases[0]
        cut = next(k for k, phase in enumerate(phases) if phase.layers == 1)
        self.phases = phases[cut:] + phases[:cut]
        names = [phase.name for phase in self.phases]
        self.heirs = {
            phase.name: phase.table.get("spare_to", following)
            for phase, following in zip(self.phases, names[1:] + names[:1], strict=True)
            if "until" in phase.table
        }
        earlier = {heir for name, heir in self.heirs.items() if names.index(heir) < names.index(name)}
        self.waiting = sorted(earlier)
        """The phases that get their spare time in the following cycle."""

    def cycle(self, state: Array, wasted: float, record: Record | None = None) -> Array:
        """The state one cycle on, with this share of the full volume wasted."""
        count = len(self.names)
        x, spare = state[:count], dict(zip(self.waiting, np.maximum(state[count:], 0), strict=True))
        draws = np.array([phase.table.get("draw", 0) for phase in self.phases]) * (self.intake - wasted)
        wastes = np.array([phase.table.get("waste", 0) for phase in self.phases]) * wasted
        levels = np.cumsum([0.0, *([phase.intake for phase in self.phases] - draws - wastes)])
        levels += 1 - levels.max()
        if wasted > self.intake or levels.min() <= 0:
            raise ValueError("These volumes describe no cycle.")
        for phase, *volumes in zip(self.phases, levels, draws, wastes, strict=False):
            mean = x.reshape(-1, count).mean(axis=0)
            start = x if len(x) == count * phase.layers else np.tile(mean, phase.layers)
            longest = phase.table["duration"] + spare.pop(phase.name, 0.0)
            x, used = phase.run(start, np.array([longest, *volumes]))
            if heir := self.heirs.get(phase.name):
                spare[heir] = spare.get(heir, 0.0) + (1 - used) * longest
            if record is not None:
                record.start = mean if phase is self.first else record.start
                phase.note(record, start, np.array([used * longest, *volumes]))
        return np.append(x.reshape(-1, count).mean(axis=0), [spare[name] for name in self.waiting])
