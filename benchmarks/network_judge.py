"""Where a network of tanks and settlers comes to rest, from the case format and the kinetics matrix alone.

It is run from plenty of sludge for ever longer times, and shaken before each run. A state counts once two
runs end on it. So no Jacobian has a say, which the corners of the settling fluxes would spoil.
"""

import contextlib
import io
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.judge import Settled
from benchmarks.liquor import Array, Case, Liquor
from benchmarks.settling_layers import Column

Unit = dict[str, Any]

_TOLERANCE, _AGREED, _TRACE = 1e-8, 2e-5, 1e-6
_FIRST_HOURS, _RUNS = 2000.0, 7
_TIE = 1e-4
"""Takács's layers below the feed come to rest on a corner, where an integrator chatters. This moves it."""
_THICK, _RAMP = 3000.0, 2.0
"""g/m³. Takács's flux jumps at the first. A layer can rest on that jump, so it is a ramp of the second."""


@dataclass
class NetworkState(Settled):
    underflows: dict[str, dict[str, float]]
    layer_solids: dict[str, list[float]]
    dips: bool
    """Whether ammonium is clearly below zero in a tank."""


class _Network(Liquor):
    """Each tank's state is a column, and each clarifier's a column for each layer, from the top down."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.units: dict[str, Unit] = {unit["name"]: unit for unit in case["unit"]}
        self.sources = {"feed": case["feed"]} | {f"dose.{n}": d for n, d in case.get("dose", {}).items()}
        self.flows = self._flows()
        self.tss = ca.DM(self.weights("TSS")).T
        self.states = {
            name: ca.SX.sym(name, len(self.names), unit.get("layers", 10) if "area" in unit else 1)
            for name, unit in self.units.items()
            if unit["type"] in ("tank", "clarifier")
        }
        self.x = ca.veccat(*self.states.values())
        self.slopes = ca.veccat(
            *((self._clarifier if "area" in self.units[name] else self._tank)(name) for name in self.states)
        )

    def _flows(self) -> dict[str, float]:
        """Main outlets form no loop, so each pass settles at least one more of them."""
        flows = {name: source["flow"] for name, source in self.sources.items()}
        for name, unit in self.units.items():
            flows |= {name: 0.0} | {f"{name}.{side}": flow for side, flow in unit.get("outflows", {}).items()}
        for _ in self.units:
            for name, unit in self.units.items():
                flows[name] = sum(flows[inlet] for inlet in unit["inlets"]) - self._drawn(name)
        return flows

    def _drawn(self, name: str) -> float:
        return float(sum(self.units[name].get("outflows", {}).values()))

    def _inflow(self, name: str) -> float:
        return self.flows[name] + self._drawn(name)

    def _inlet(self, name: str) -> ca.SX:
        streams = self.units[name]["inlets"]
        return sum(self.flows[stream] * self.content(stream) for stream in streams) / self._inflow(name)

    def content(self, stream: str) -> ca.SX:
        if stream in self.sources:
            return ca.SX(self.by_component(self.sources[stream]["concentration"]))
        name, _, side = stream.partition(".")
        unit = self.units[name]
        if unit["type"] == "splitter":
            return self._inlet(name)
        if unit["type"] == "separator":
            escaping = unit.get("carryover", 0.0)
            thickened = (self._inflow(name) - escaping * self.flows[name]) / self._drawn(name)
            return self._inlet(name) * (1 + ((thickened if side else escaping) - 1) * self.is_solid)
        layer = self.states[name][:, -1 if side else 0]
        if unit.get("model") != "bsm":
            return layer
        inlet = self._inlet(name)
        share = self.tss @ layer / ca.fmax(self.tss @ inlet, 1e-9)
        return (1 - self.is_solid) * layer + self.is_solid * inlet * share

    def _tank(self, name: str) -> ca.SX:
        unit, c = self.units[name], self.states[name]
        slope = self._inflow(name) / unit["volume"] * (self._inlet(name) - c) + self.production(c, -self.dip)
        return slope + self.aeration(unit, c, slope, 1.0)

    def _clarifier(self, name: str) -> ca.SX:
        """The benchmark's settler has all components here too, but only their solids reach its outlets."""
        unit, c, inlet = self.units[name], self.states[name], self._inlet(name)
        count, column = c.size2(), Column(unit, self.weights("TSS"), self.is_solid)
        fed, solids = unit.get("feed_layer", (count + 1) // 2) - 1, self.tss @ c
        unsettled, share = column.unsettleable * self.tss @ inlet, ca.SX.sym("unsettled")
        peak = ca.substitute(column.peak(share), share, unsettled)
        up, down = self.flows[name] / unit["area"], self._drawn(name) / unit["area"]
        gains = ca.SX.zeros(c.shape)
        gains[:, fed] += (up + down) * inlet
        gains[:, 0] -= up * c[:, 0]
        gains[:, -1] -= down * c[:, -1]
        for upper in range(count - 1):
            above, below = solids[upper], solids[upper + 1]
            if unit.get("model") == "bsm":
                free, limit = column.flux(above, unsettled), (1 + _TIE) * column.flux(below, unsettled)
                hindered = ca.fmin(ca.fmax((below - _THICK) / _RAMP, 0), 1) if upper < fed else 1
                flux = free + hindered * ca.fmin(limit - free, 0)
            else:
                sent = column.flux(ca.fmin(above, peak), unsettled)
                flux = ca.fmin(sent, column.flux(ca.fmax(below, peak), unsettled))
            downward = -up * c[:, upper + 1] if upper < fed else down * c[:, upper]
            downward += flux / ca.fmax(above, 1e-12) * self.is_solid * c[:, upper]
            gains[:, upper] -= downward
            gains[:, upper + 1] += downward
        slopes = gains * count / unit["depth"]
        if unit.get("react"):
            slopes += ca.horzcat(*map(self.production, ca.horzsplit(c)))
        return slopes

    def at(self, x: Array, expression: ca.SX) -> Array:
        return np.asarray(ca.Function("at", [self.x], [expression])(x).full())

    def named(self, x: Array, stream: str) -> dict[str, float]:
        return dict(zip(self.names, self.at(x, self.content(stream)).ravel().tolist(), strict=True))


def settle_network(case: Case) -> NetworkState | None:
    """The state that running the network leads to, or None if it reaches none."""
    network = _Network(case)
    hours, strength = ca.SX.sym("hours"), network.strength
    options = {"reltol": _TOLERANCE, "abstol": 1e-4 * _TOLERANCE * strength, "max_num_steps": 100_000}
    options |= {"disable_internal_warnings": True, "linear_solver": "csparse"}
    problem = {"x": network.x, "p": hours, "ode": hours * network.slopes}
    run = ca.integrator("run", "cvodes", problem, 0.0, 1.0, options)
    cells = np.array([j in network.kinetics.biomass for j in network.names])
    is_alive = np.resize(cells, network.x.numel())
    x, shakes = 3000.0 * is_alive / cells.sum(), np.random.default_rng(0)
    for number in range(_RUNS):
        start = np.where(is_alive, np.maximum(x, _TRACE * strength), x) * shakes.uniform(0.999, 1.001, len(x))
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                before, x = x, run(x0=start, p=_FIRST_HOURS * 3**number)["xf"].full().ravel()
        except RuntimeError:  # It grows without limit, or swings for more steps than are allowed.
            return None
        is_returning = is_alive & (x > 0.1 * _TRACE * strength) & (x > 1.01 * before)
        if np.max(np.abs(x - before) / (np.abs(x) + 1e-3 * strength)) < _AGREED and not is_returning.any():
            return _described(network, x, case["effluent"])
    return None


def _described(network: _Network, x: Array, discharged: str) -> NetworkState:
    units, zero = network.units, 1e-8 * network.strength
    tanks = [network.named(x, name) for name, unit in units.items() if unit["type"] == "tank"]
    layers = {name: network.at(x, c) for name, c in network.states.items() if "area" in units[name]}
    effluent, populations = network.named(x, discharged), network.kinetics.biomass
    lost = sorted(j for j in populations if max(tank[j] for tank in tanks) < 0.1 * _TRACE * network.strength)
    lowest = x.reshape(-1, len(network.names)).min(axis=0)
    margins = np.minimum(lowest + network.dip, list(effluent.values()))
    return NetworkState(
        x=x,
        tanks=tanks,
        effluent=effluent,
        washed_out=lost,
        living=len(lost) < len(populations),
        negative=[j for j, margin in zip(network.names, margins, strict=True) if margin < -zero],
        unheld=False,
        exchange_ratio=0.0,
        peak_solids=np.nan,
        underflows={name: network.named(x, f"{name}.underflow") for name in layers},
        layer_solids={name: network.solids(content.T).tolist() for name, content in layers.items()},
        dips=any(np.any((network.dip > 0) & (network.by_component(tank) < -0.01)) for tank in tanks),
    )
