"""What an SBR design is judged by. Each figure is a Pyomo expression, so each can be a limit."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
import pyomo.environ as pyo

from sbr_idaes.dynamics.protocol import DynamicUnit, Outline
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import Term, values_of
from sbr_idaes.quantities import CONCENTRATION, MASS_FLOW, NUMBER, TIME, VOLUME, Unit
from sbr_idaes.unit_models import aeration, settling
from sbr_idaes.unit_models.corners import larger, largest
from sbr_idaes.unit_models.sbr.blanket import add_blanket
from sbr_idaes.unit_models.sbr.peak_air import peak_kla

PERFORMANCE: dict[str, Unit] = {
    "total_volume": VOLUME,
    "working_volume": VOLUME,
    "peak_volume": VOLUME,
    "retention_time": TIME,
    "true_srt": TIME,
    "solids": CONCENTRATION,
    "mean_solids": CONCENTRATION,
    "peak_solids": CONCENTRATION,
    "sludge_production": MASS_FLOW,
    "oxygen_demand": MASS_FLOW,
    "aeration_power": "kW",
    **aeration.FIGURES,
    "fill_coverage": NUMBER,
    "equalisation_volume": VOLUME,
    **settling.FIGURES,
    "blanket_height": "m",
    "draw_level": "m",
    "blanket_clearance": "m",
}
MAX_FILLS_FOR_EQUALISATION = 8


def add_performance(unit: DynamicUnit) -> None:
    unit.total_volume = pyo.Expression(expr=unit.tanks * unit.volume)
    unit.working_volume = pyo.Expression(expr=unit.working_tanks * unit.volume)
    unit.retention_time = pyo.Expression(expr=unit.cycle_time / unit.exchange_ratio)
    unit.peak_volume = pyo.Expression(expr=1.0 * unit.volume, doc="Above `volume` if the inflow varies")
    _add_inflow(unit)
    if unit.config.has_buffer:
        if unit.component("equalisation_volume") is None:
            raise InputError(f"{unit.key}.buffer: it serves at most {MAX_FILLS_FOR_EQUALISATION} fills.")
        unit.equalisation_volume.set_value(unit.buffer + unit.equalisation_volume.expr)
    if unit.kla:
        _add_aeration(unit)
    if unit.layout.particulate:
        _add_solids(unit)
        if unit.component("depth") is not None:
            add_blanket(unit)


def _time_mean(unit: DynamicUnit, by_phase: dict[str, Term]) -> Term:
    return sum(unit.elapsed[name] * mean for name, mean in by_phase.items()) / unit.cycle_time


def _add_aeration(unit: DynamicUnit) -> None:
    unit.oxygen_demand = pyo.Expression(
        expr=unit.working_volume * _time_mean(unit, dict(unit.oxygen_mean.items())), doc="Oxygen transferred"
    )
    if unit.gases:
        unit.emission = pyo.Expression(
            list(unit.gases),
            rule=lambda b, j: (
                b.working_volume * _time_mean(b, {name: b.stripping_mean[name, j] for name in b.kla})
            ),
            doc="Stripped by the air",
        )
    if unit.diffusers:
        _add_blowers(unit, unit.diffusers)
    else:
        capacity = unit.working_volume * unit.oxygen_saturation * mean_kla(unit)
        unit.aeration_power = pyo.Expression(expr=capacity / unit.aeration_efficiency)


def mean_kla(unit: DynamicUnit) -> Term:
    """The time mean of level × the kLa in the balances."""
    return _time_mean(unit, dict(unit.aeration_mean.items()))


def _add_blowers(unit: DynamicUnit, diffusers: aeration.Diffusers) -> None:
    temperature = unit.feed.temperature
    unit.oxygen_saturation = pyo.Expression(expr=diffusers.saturation(temperature), doc="In a full tank")
    unit.field_factor = pyo.Expression(expr=diffusers.field_factor(temperature))
    unit.field_kla = pyo.Expression(list(unit.kla), rule=lambda b, name: b.field_factor * b.kla[name])
    air, work = (
        unit.working_tanks * _time_mean(unit, dict(means.items()))
        for means in (unit.air_mean, unit.blower_mean)
    )
    unit.air_flow = pyo.Expression(expr=diffusers.air_flow(air))
    unit.aeration_power = pyo.Expression(expr=diffusers.power(work))
    unit.peak_kla = pyo.Expression(expr=peak_kla(unit), doc="Summed over the tanks that aerate at once")
    unit.sotr = pyo.Expression(expr=diffusers.sotr(unit.peak_kla))
    unit.peak_air_flow = pyo.Expression(expr=diffusers.air_flow(unit.peak_kla))
    unit.peak_blower_power = pyo.Expression(
        expr=diffusers.power(unit.peak_kla * diffusers.compression()), doc="Against a full tank"
    )


def _add_solids(unit: DynamicUnit) -> None:
    t, means = (
        unit.flowsheet().time.first(),
        {name: unit.solids_of(unit.conc_mean, name) for name in unit.phases},
    )
    held = {
        name: unit.level[name] * mean + unit.net_inflow(name) * unit.solids_of(unit.conc_moment, name)
        for name, mean in means.items()
    }
    if unit.config.hold_solids:  # The controller needs it true under any inflow.
        held = dict(unit.mass_mean.items())
    wasted, escaped = (
        s[t].flow_vol * unit.layout.solids_in(s[t]) for s in (unit.waste_state, unit.effluent_state)
    )
    unit.mean_solids = pyo.Expression(expr=_time_mean(unit, means))
    unit.solids = pyo.Expression(
        expr=_time_mean(unit, held), doc="The time mean of the mass of solids / volume"
    )
    unit.highest_start_solids = pyo.Expression(
        expr=largest([unit.solids_of(unit.conc_start, name) for name in unit.phases])
    )
    unit.peak_solids = pyo.Expression(doc="Solids at the instant where they are highest")
    point_peak_at(unit, None)
    unit.sludge_production = pyo.Expression(expr=wasted + escaped, doc="Solids leaving by both outlets")
    unit.true_srt = pyo.Expression(
        expr=unit.working_volume * unit.solids / unit.sludge_production,
        doc="Solids held / solids leaving",
    )


def point_peak_at(unit: DynamicUnit, outlines: Sequence[Outline] | None, anew: bool = False) -> None:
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


def _add_inflow(unit: DynamicUnit) -> None:
    """The tanks start their cycles at equal intervals, and the plant's inflow is constant."""
    interval = unit.cycle_time / unit.working_tanks
    filling = {name: unit.elapsed[name] / interval for name in unit.fill_share}
    unit.fill_coverage = pyo.Expression(
        expr=sum(filling.values()), doc="The mean number of tanks that are filling"
    )
    if len(filling) <= MAX_FILLS_FOR_EQUALISATION:
        unit.equalisation_volume = pyo.Expression(expr=swing(unit))


def swing(unit: DynamicUnit, corner: float | None = None) -> Term:
    """The volume that waits for the fills. `corner` rounds it, in batches, for an optimiser."""
    interval, batch = unit.cycle_time / unit.working_tanks, unit.exchange_ratio * unit.volume
    if len(unit.fill_share) == 1:
        return batch * larger(1 - unit.fill_coverage, 0, corner)
    if len(unit.fill_share) > MAX_FILLS_FOR_EQUALISATION:
        return batch  # An upper bound.
    elapsed = accumulate((duration / interval for duration in unit.elapsed.values()), initial=0)
    starts = dict(zip(unit.phases, elapsed, strict=False))
    # The extra 1e-7 of an interval gives an instant fill a rate.
    spans = {p: (starts[p], starts[p] + unit.elapsed[p] / interval + 1e-7) for p in unit.fill_share}

    def taken_ahead(at: Term) -> Term:
        """What all tanks have taken beyond the inflow, in batches, up to a constant."""
        return sum(
            unit.fill_share[name] * (_arch(at - end) - _arch(at - start)) / (end - start)
            for name, (start, end) in spans.items()
        )

    corners = [taken_ahead(at) for span in spans.values() for at in span]
    return batch * (largest(corners, corner) + largest([-c for c in corners], corner))


def _arch(x: Term) -> Term:
    """The integral of a sawtooth of period 1."""
    fraction = x - pyo.floor(x)
    return (fraction**2 - fraction) / 2


def inflow_is_continuous(unit: DynamicUnit) -> bool:
    """Whether some tank is filling at every moment, when the tanks start at equal intervals."""
    interval = unit.cycle_time.value / pyo.value(unit.working_tanks)
    edges = dict(zip(unit.phases, pairwise(np.cumsum([0.0, *values_of(unit.elapsed.values())])), strict=True))
    spans = [edges[name] for name, share in unit.fill_share.items() if share.value > 1e-9]
    # A gap, if there is one, opens where a fill ends.
    moments = [end + 1e-6 * interval for _, end in spans]
    return all(any((moment - start) % interval < end - start for start, end in spans) for moment in moments)
