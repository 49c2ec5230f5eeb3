"""What an SBR design is judged by. Each figure is a Pyomo expression, so each can be a limit."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import units

from sbr_idaes.dynamics.protocol import Outline
from sbr_idaes.quantities import CONCENTRATION, MASS_FLOW, NUMBER, TIME, VOLUME, Unit
from sbr_idaes.unit_models.corners import larger, largest
from sbr_idaes.unit_models.reactor import DENSITY

PERFORMANCE: dict[str, Unit] = {
    "total_volume": VOLUME,
    "retention_time": TIME,
    "true_srt": TIME,
    "mean_solids": CONCENTRATION,
    "peak_solids": CONCENTRATION,
    "sludge_production": MASS_FLOW,
    "oxygen_demand": MASS_FLOW,
    "aeration_power": "kW",
    "fill_coverage": NUMBER,
    "equalisation_volume": VOLUME,
    "depth": "m",
    "svi": "mL/g",
    "settling_velocity": "m/d",
    "hindrance": "m3/kg",
    "max_settling_velocity": "m/d",
    "blanket_height": "m",
    "draw_level": "m",
    "blanket_clearance": "m",
}
MAX_FILLS_FOR_EQUALISATION = 8


def add_performance(unit: Any) -> None:
    unit.total_volume = pyo.Expression(expr=unit.tanks * unit.volume)
    unit.retention_time = pyo.Expression(expr=unit.cycle_time / unit.exchange_ratio)
    _add_inflow(unit)
    if unit.kla:
        _add_aeration(unit)
    if unit.layout.particulate:
        _add_solids(unit)
        if unit.config.has_blanket:
            _add_blanket(unit)


def _time_mean(unit: Any, by_phase: dict[str, Any]) -> Any:
    return sum(unit.duration[name] * mean for name, mean in by_phase.items()) / unit.cycle_time


def _solids(unit: Any, conc: Any, name: str) -> Any:
    return unit.layout.solids({j: conc[name, j] for j in unit.layout.particulate})


def _add_aeration(unit: Any) -> None:
    unit.oxygen_demand = pyo.Expression(
        expr=unit.total_volume * _time_mean(unit, dict(unit.oxygen_mean.items())), doc="Oxygen transferred"
    )
    capacity = unit.total_volume * unit.oxygen_saturation * _time_mean(unit, dict(unit.aeration_mean.items()))
    unit.aeration_power = pyo.Expression(expr=capacity / unit.aeration_efficiency)


def _add_solids(unit: Any) -> None:
    t, means = (
        unit.flowsheet().time.first(),
        {name: _solids(unit, unit.conc_mean, name) for name in unit.phases},
    )
    held = {
        name: unit.level[name] * mean + unit.net_inflow(name) * _solids(unit, unit.conc_moment, name)
        for name, mean in means.items()
    }
    wasted, escaped = (
        s[t].flow_vol * unit.layout.solids_in(s[t]) for s in (unit.waste_state, unit.effluent_state)
    )
    unit.mean_solids = pyo.Expression(expr=_time_mean(unit, means))
    unit.highest_start_solids = pyo.Expression(
        expr=largest([_solids(unit, unit.conc_start, name) for name in unit.phases])
    )
    unit.peak_solids = pyo.Expression(doc="Solids at the instant where they are highest")
    point_peak_at(unit, None)
    unit.sludge_production = pyo.Expression(expr=wasted + escaped, doc="Solids leaving by both outlets")
    unit.true_srt = pyo.Expression(
        expr=unit.total_volume * _time_mean(unit, held) / unit.sludge_production,
        doc="Solids held / solids leaving",
    )


def point_peak_at(unit: Any, outlines: Sequence[Outline] | None, anew: bool = False) -> None:
    """Make `peak_solids` the solids at the highest point of a fitted cycle, which is smooth in the design.

    Without one, it is the highest of the phases' starts, since a saved model does not say where that was.
    """
    layout = unit.layout
    if outlines is None:
        unit.peak_solids.set_value(unit.highest_start_solids)
        unit._peak_is_pointed = False
        return
    solids = [outline.conc @ layout.solids_weights() for outline in outlines]
    k = int(np.argmax([series.max() for series in solids]))
    if anew or not unit._peak_is_pointed or pyo.value(unit.peak_solids) < solids[k].max() * (1 - 1e-7):
        at_peak = dict(zip(layout.components, outlines[k].variables[int(solids[k].argmax())], strict=True))
        unit.peak_solids.set_value(layout.solids(at_peak))
        unit._peak_is_pointed = True


def _add_inflow(unit: Any) -> None:
    """The tanks start their cycles at equal intervals, and the plant's inflow is constant."""
    interval = unit.cycle_time / unit.tanks
    filling = {name: unit.duration[name] / interval for name in unit.fill_share}
    unit.fill_coverage = pyo.Expression(
        expr=sum(filling.values()), doc="The mean number of tanks that are filling"
    )
    batch = unit.exchange_ratio * unit.volume
    if len(filling) == 1:
        unit.equalisation_volume = pyo.Expression(expr=batch * larger(1 - unit.fill_coverage, 0))
    elif len(filling) <= MAX_FILLS_FOR_EQUALISATION:
        elapsed = accumulate((duration / interval for duration in unit.duration.values()), initial=0)
        starts = dict(zip(unit.phases, elapsed, strict=False))
        # The extra 1e-7 of an interval gives an instant fill a rate.
        spans = {name: (starts[name], starts[name] + length + 1e-7) for name, length in filling.items()}

        def taken_ahead(at: Any) -> Any:
            """What all tanks have taken beyond the inflow, in batches, up to a constant."""
            return sum(
                unit.fill_share[name] * (_arch(at - end) - _arch(at - start)) / (end - start)
                for name, (start, end) in spans.items()
            )

        corners = [taken_ahead(at) for span in spans.values() for at in span]
        unit.equalisation_volume = pyo.Expression(
            expr=batch * (largest(corners) + largest([-c for c in corners]))
        )


def _arch(x: Any) -> Any:
    """The integral of a sawtooth of period 1."""
    fraction = x - pyo.floor(x)
    return (fraction**2 - fraction) / 2


def _add_blanket(unit: Any) -> None:
    """The blanket sinks at the hindered velocity of the mixed liquor, down to the SVI's volume."""
    speed = units.m / units.s
    defaults = {
        "depth": (4.5, units.m, "Liquid depth when full"),
        "svi": (0.12, 1 / DENSITY, "Sludge volume index"),
        "settling_velocity": (474 / 86400, speed, "Vesilind's velocity at zero solids"),
        "hindrance": (0.576, 1 / DENSITY, "Vesilind's exponent"),
        "max_settling_velocity": (250 / 86400, speed, "The cap on the velocity"),
    }
    for name, (default, its_units, doc) in defaults.items():
        unit.add_component(name, pyo.Var(initialize=default, bounds=(0, None), units=its_units, doc=doc))
        unit.component(name).fix()

    clearances = []
    for name in unit.draw_share:
        first, waited = name, 0 * units.s
        while (before := unit.phase_names.prevw(first)) != name and unit.phases[before].is_settling:
            first, waited = before, waited + unit.duration[before]
        solids, top = _solids(unit, unit.conc_start, first), unit.depth * unit.level[first]
        hindered = unit.settling_velocity * pyo.exp(-unit.hindrance * solids)
        velocity = -larger(-hindered, -unit.max_settling_velocity, 1e-7 * speed)
        for time, phase in (waited, name), (waited + unit.duration[name], unit.phase_names.nextw(name)):
            blanket = larger(top - velocity * time, top * solids * unit.svi, 1e-3 * units.m)
            surface = unit.depth * unit.level[phase]
            clearances.append(surface - blanket)
    unit.blanket_height = pyo.Expression(expr=blanket, doc="Above the floor, at the end of the last draw")
    unit.draw_level = pyo.Expression(expr=surface, doc="The surface at the end of the last draw")
    # The surface falls linearly and the blanket's path is convex, so the gap is least at an end of a draw.
    unit.blanket_clearance = pyo.Expression(
        expr=-largest([-clearance for clearance in clearances], 1e-3 * units.m),
        doc="The least depth of clear water during a draw",
    )
