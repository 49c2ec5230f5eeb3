"""Lobo's two-coefficient model of an SBR's biomass: its regression, and its forecast from cycle to cycle."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from sbr_idaes.charts import Chart, Panel, Series, Style
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.errors import InputError
from sbr_idaes.kinetics.closed_forms import (
    ClosedForms,
    Content,
    Regression,
    next_biomass,
    periodic_biomass,
    regress,
)
from sbr_idaes.quantities import CONCENTRATION, TIME, Dimension
from sbr_idaes.results.result import Result, plain, with_unit
from sbr_idaes.schema import Amount, Positive, Table, validate
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.shortcut.assumptions import LEAST_SPEED
from sbr_idaes.studies.shortcut.full_cycle import FullCycle, FullState

VARIANTS = {"closed_form": "closed form", "refined": "refined"}
"""The forms as published, with eq. 37's critical time, and with the critical time solved for."""

_MOST_CYCLES = 5000
_MOST_STATES = 200
_MOST_TABLE_ROWS = 12


class _RegressionTable(Table):
    srt: Annotated[list[Amount], Field(min_length=2, max_length=_MOST_STATES)]
    biomass: list[Amount] | None = None


class _Coefficients(Table):
    observed_yield: Positive | None = None
    decay_factor: Annotated[float, Field(gt=0, le=1)] | None = None


class _Step(_Coefficients):
    time: Amount
    srt: Amount | None = None
    concentration: dict[str, Amount] = {}


class _ForecastTable(_Coefficients):
    cycles: Annotated[int, Field(ge=1, le=_MOST_CYCLES)]
    start: Amount | None = None
    step: Annotated[list[_Step], Field(max_length=_MOST_CYCLES)] = []


def relative_error(estimate: float | None, exact: float | None) -> float | None:
    if estimate is None or exact is None:
        return None
    return estimate / exact - 1 if exact else None if estimate else 0.0


def _positive(full: FullCycle, given: float | str, dimension: Dimension, place: str) -> float:
    if not (number := full.units.read(given, dimension, place)) > 0:
        raise InputError(f"{place}: it must be above zero, not {given}.")
    return number


def _set_srt(full: FullCycle, given: float | str, place: str) -> float:
    srt, least = _positive(full, given, TIME, place), full.cycle_time / full.unit.exchange_ratio.value
    if not full.unit.waste_share:
        raise InputError(f"{place}: the plant wastes no sludge. Give it an srt, and a phase with waste = 1.")
    if srt < least:
        raise InputError(
            f"{place}: {srt:g} {full.units.time} is below the hydraulic retention time, {least:.4g}. "
            'If it is in days, write it as in "20 d".'
        )
    full.unit.srt.set_value(srt * full.units.size(TIME))
    return srt


def add_regression(result: Result, given: Mapping[str, object], full: FullCycle) -> Regression | None:
    """Y_obs and f_D from periodic states at several sludge ages. Returns them if those were measured."""
    place = "study.regression"
    table, forms = validate(_RegressionTable, plain(dict(given)), place), full.closed_forms()
    name, label = forms.model.biomass, full.readout.heading(forms.model.biomass)
    if table.biomass is not None and len(table.biomass) != len(table.srt):
        raise InputError(f"{place}.biomass: give one value for each of the {len(table.srt)} sludge ages.")
    measured = table.biomass and [
        _positive(full, x, CONCENTRATION, f"{place}.biomass") for x in table.biomass
    ]
    ages, exact, each = [], [], []
    with restoring(full.plant.block, keep="nothing"):
        for amount in table.srt:
            ages.append(_set_srt(full, amount, f"{place}.srt"))
            each.append(full.closed_forms())
            state = full.periodic_state()
            exact.append(0.0 if state.equilibrium.absent else state.start[name])
    if len(set(ages)) < 2:
        raise InputError(f"{place}.srt: give at least two different sludge ages.")
    kept = np.array([item.operation.solids_kept for item in each])
    if not all(exact) and not measured:
        lost = ages[exact.index(0)]
        raise InputError(f"{place}.srt: {name} washes out at {lost:g} {full.units.time}. Leave that age out.")
    of_model = regress(kept, exact, forms.load) if all(exact) else None
    fitted = regress(kept, measured, forms.load) if measured else of_model
    if fitted is None:
        raise InputError(
            f"{place}.{'biomass' if measured else 'srt'}: {name} does not rise with the sludge age as the "
            "closed forms have it, so no yield and decay factor fit. Check the order of the lists."
        )
    if fitted.decay_factor > 1 + 1e-3:
        result.warnings.append(
            f"The regression's decay factor is {fitted.decay_factor:.3g}, but decay cannot add biomass. "
            "The states may not be periodic yet, or the feed may bring solids."
        )
    own = forms.model.observed_yield, forms.decay_factor(forms.published_critical_time)
    curve = periodic_biomass(kept, fitted.observed_yield * forms.load, fitted.decay_factor)
    data = {"srt": ages, "measured": measured, "full": exact, "fitted": curve} | fitted._asdict()
    for key, time in zip(VARIANTS, ("published_critical_time", "periodic_critical_time"), strict=True):
        data[key] = [item.periodic_state(getattr(item, time))["start"][name] for item in each]
    data["of_full_model"] = of_model and of_model._asdict()
    data["of_kinetics"] = dict(zip(Regression._fields, own, strict=False))
    result.data["regression"] = data

    rows = {"regression on the measurements": fitted} if measured else {}
    rows |= {"regression on the full model": of_model} if of_model else {}
    result.tables["Observed yield and decay factor"] = pd.DataFrame(
        [(source, y, dy, f, df, r2) for source, (y, f, dy, df, r2) in rows.items()]
        + [("the kinetics, by eqs. 15 and 39", own[0], np.nan, own[1], np.nan, np.nan)],
        columns=[
            "from",
            "observed yield",
            "yield's standard error",
            "decay factor",
            "factor's standard error",
            "r²",
        ],
    )
    columns = {"measured": "measured"} if measured else {}
    columns |= {"full": "full model", **VARIANTS, "fitted": "regression"}
    x_label = with_unit("sludge age", full.units.time)
    frame = pd.DataFrame({x_label: ages} | {heading: data[key] for key, heading in columns.items()})
    frame = frame.sort_values(x_label, ignore_index=True)
    result.tables[f"{label} after the fill, by sludge age"] = result.frames["regression"] = frame
    styles: dict[str, Style] = {
        "measured": "marker",
        "closed form": "dashed",
        "refined": "points",
        "regression": "dotted",
    }
    series = [Series(frame[x_label], frame[c], c, styles.get(c, "line")) for c in columns.values()]
    result.charts.append(Chart("regression", "Biomass against sludge age", [Panel(x_label, label, series)]))
    result.verdict += (
        f" The regression on {'the measurements' if measured else 'the full model'} gives an observed yield "
        f"of {fitted.observed_yield:.3g} and a decay factor of {fitted.decay_factor:.3g}."
    )
    return fitted if measured else None


def _steps_by_cycle(table: _ForecastTable, full: FullCycle) -> dict[int, list[tuple[str, _Step]]]:
    """A step acts from the first fill at or after its time."""
    found: dict[int, list[tuple[str, _Step]]] = {}
    previous = 0.0
    for number, step in enumerate(table.step, 1):
        place = f"study.forecast.step.{number}"
        time = full.units.read(step.time, TIME, f"{place}.time")
        if not time >= previous:
            raise InputError(f"{place}.time: times must rise, from 0 or later.")
        if (cycle := math.ceil(time / full.cycle_time - 1e-9)) >= table.cycles:
            raise InputError(
                f"{place}.time: the last cycle of the forecast starts before it, at "
                f"{(table.cycles - 1) * full.cycle_time:g} {full.units.time}. Ask for more cycles."
            )
        found.setdefault(cycle, []).append((place, step))
        previous = time
    return found


def _apply(step: _Step, forms: ClosedForms, full: FullCycle, place: str) -> ClosedForms:
    layout = full.unit.layout
    if step.srt is not None:
        _set_srt(full, step.srt, f"{place}.srt")
    densities = layout.read(step.concentration, full.units, f"{place}.concentration")
    for j in step.concentration:
        variable = layout.variable(full.unit.feed, j)
        if not variable.fixed:
            raise InputError(f"{place}.concentration.{j}: the SBR's inlet is computed, so it cannot be set.")
        variable.set_value(densities[j] / layout.density_per_variable(j))
    # The substrate stays the same one, even in a spell without it.
    return ClosedForms(forms.model, full.operation())


def _failing(forms: ClosedForms, start: Content) -> list[str]:
    """The assumptions that one cycle breaks."""
    model, critical = forms.model, forms.critical_time(start)
    lowest = forms.profile(start, critical)
    return [f"{model.substrate} runs out"] * (critical >= forms.operation.reaction_time) + [
        f"{j} does not slow growth"
        for j in model.needs
        if j != model.substrate
        and not (lowest[j] > 0 and model.share_of_full_speed(j, lowest[j]) >= LEAST_SPEED)
    ]


def add_forecast(
    result: Result, given: Mapping[str, object], full: FullCycle, state: FullState, fitted: Regression | None
) -> None:
    """The biomass after each fill by eq. 41, by eqs. 12 to 17 cycle after cycle, and by the full model."""
    table, forms = validate(_ForecastTable, plain(dict(given)), "study.forecast"), full.closed_forms()
    name, steps, tank = forms.model.biomass, _steps_by_cycle(table, full), state.before_fill
    if table.start is not None:
        tank = full.with_biomass(
            tank, name, _positive(full, table.start, CONCENTRATION, "study.forecast.start")
        )
    elif state.equilibrium.absent:
        raise InputError(
            f"study.forecast.start: {name} washes out of this plant, so give the biomass to start from."
        )
    source = "the regression" if fitted else "the kinetics"
    own = forms.model.observed_yield, forms.decay_factor(forms.published_critical_time)
    observed_yield, decay_factor = fitted[:2] if fitted else own
    observed_yield, decay_factor = table.observed_yield or observed_yield, table.decay_factor or decay_factor
    if any(item.observed_yield or item.decay_factor for item in [table, *table.step]):
        source = "the forecast's own keys"
    data: dict[str, Any] = {"observed_yield": observed_yield, "decay_factor": decay_factor}

    content = full.filled(tank)
    biomass = content[name]
    rows = [(biomass, biomass, biomass)]
    failures: dict[str, list[int]] = {}
    with restoring(full.plant.block, keep="nothing"), progress("Cycles", table.cycles) as advance:
        for cycle in range(table.cycles):
            for place, step in steps.get(cycle, []):
                old_feed, forms = forms.operation.feed, _apply(step, forms, full, place)
                observed_yield = step.observed_yield or observed_yield
                decay_factor = step.decay_factor or decay_factor
                # The fill that starts this cycle is already of the new feed.
                exchange, feed = forms.operation.exchange, forms.operation.feed
                content = {j: level + exchange * (feed[j] - old_feed[j]) for j, level in content.items()}
            for assumption in _failing(forms, content):
                failures.setdefault(assumption, []).append(cycle + 1)
            biomass = next_biomass(
                biomass, forms.operation.solids_kept, observed_yield * forms.load, decay_factor
            )
            content, tank = (
                forms.refilled(forms.profile(content, forms.operation.reaction_time)),
                full.next_cycle(tank),
            )
            rows.append((full.filled(tank)[name], biomass, content[name]))
            advance()
    result.warnings += [
        f"The forecast assumes that {assumption}, and that fails in {len(cycles)} of {table.cycles} cycles, "
        f"first in cycle {cycles[0]}. Use the full model's figures."
        for assumption, cycles in failures.items()
    ]
    data["time"] = full.cycle_time * np.arange(table.cycles + 1)
    data |= dict(zip(["full", *VARIANTS], np.array(rows).T, strict=True))
    _present_forecast(result, data, full, name, source)


def _present_forecast(result: Result, data: dict[str, Any], full: FullCycle, name: str, source: str) -> None:
    exact, label = data["full"], full.readout.heading(name)
    data["error"] = {
        key: np.max(np.abs(data[key] - exact) / np.maximum(exact, 1e-3 * exact.max())) for key in VARIANTS
    }
    result.data["forecast"] = data | {"coefficients_from": source}
    x_label, named = with_unit("time", full.units.time), {"full": "full model"} | VARIANTS
    frame = pd.DataFrame({"cycles done": np.arange(len(exact)), x_label: data["time"]})
    result.frames["forecast"] = frame = frame.assign(**{heading: data[key] for key, heading in named.items()})
    shown = np.unique(np.linspace(0, len(exact) - 1, _MOST_TABLE_ROWS).round().astype(int))
    result.tables[f"Forecast of {label} after the fill"] = frame.iloc[shown]
    styles: tuple[Style, ...] = "line", "dashed", "dotted"
    series = [
        Series(data["time"], frame[c], c, style) for c, style in zip(named.values(), styles, strict=True)
    ]
    result.charts.append(Chart("forecast", "Biomass from cycle to cycle", [Panel(x_label, label, series)]))
    result.verdict += (
        f" The forecast, with coefficients from {source}, ends at {data['closed_form'][-1]:.4g} "
        f"{full.readout.label(name)} and is within {data['error']['closed_form']:.1%} of the full model "
        f"(refined: {data['error']['refined']:.1%})."
    )
