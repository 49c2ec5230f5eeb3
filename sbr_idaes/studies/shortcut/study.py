"""Lobo's closed forms for an SBR, each beside the full model's answer."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.kinetics.closed_forms import ClosedForms
from sbr_idaes.quantities import CONCENTRATION, RATE, Units
from sbr_idaes.results.cautions import cautions
from sbr_idaes.results.result import Result, listed, with_unit
from sbr_idaes.studies.running import TimeLimit, running
from sbr_idaes.studies.shortcut.assumptions import check_assumptions
from sbr_idaes.studies.shortcut.biomass import VARIANTS, add_forecast, add_regression, relative_error
from sbr_idaes.studies.shortcut.full_cycle import PROFILE_POINTS, FullCycle, FullState, oxygen_dip

_DEFAULT_OXYGEN_MINIMUM = "2 g/m3"
_MOMENTS = {"start": "after the fill", "critical": "at the critical time", "end": "at the end"}
_WORTH_A_WARNING = 0.1


def shortcut(
    model: BlockData,
    *,
    oxygen_minimum: float | str | None = None,
    regression: Mapping[str, object] | None = None,
    forecast: Mapping[str, object] | None = None,
    units: Units | None = None,
    time_limit: TimeLimit = None,
) -> Result:
    """The periodic state, profiles and kLa of an SBR by closed forms, with their errors and assumptions.

    Args:
        model: A flowsheet of one SBR, with no degrees of freedom. It is left as it was.
        oxygen_minimum: The lowest oxygen concentration that the needed kLa must hold, in `units` or as text.
            By default 2 g/m³.
        regression: The keys of a case file's [study.regression].
        forecast: The keys of a case file's [study.forecast].
        units: Those of bare numbers and of the result. By default h, m³ and g/m³.
        time_limit: Seconds of the computer's time, or text such as "30 min". By default 10 minutes.
    """
    with running(time_limit), restoring(model, keep="nothing"):
        full = FullCycle(model, units)
        forms = full.closed_forms()
        lowest = _oxygen_minimum(oxygen_minimum, forms, full)
        state = full.periodic_state()
        assumptions = check_assumptions(forms, full)
        full.plant.load(state.equilibrium.x, full.plant.values())
        result = Result("shortcut", full.units, "", {}, warnings=cautions(full.readout))
        result.data["assumptions"] = [assumption._asdict() for assumption in assumptions]
        result.tables["Assumptions"] = pd.DataFrame(assumptions).rename(columns={"name": "assumption"})
        result.warnings += [
            f"The closed forms assume that {name}, and here that fails: {finding}."
            for name, holds, finding in assumptions
            if not holds
        ]
        if forms.survives and not forms.has_published_critical_time:
            result.warnings.append(
                "Decay is so fast that the paper's estimate of the critical time exceeds the reaction time. "
                "The closed form's figures are the refined ones instead."
            )
        _add_periodic_state(result, forms, full, state, lowest)
        result.verdict = _verdict(result.data, forms, full)
        _add_profiles(result, forms, full, state)
        fitted = None if regression is None else add_regression(result, regression, full)
        if forecast is not None:
            add_forecast(result, forecast, full, state, fitted)
        return result


def _oxygen_minimum(given: float | str | None, forms: ClosedForms, full: FullCycle) -> float | None:
    place, saturation = "study.oxygen_minimum", forms.operation.oxygen_saturation
    if forms.model.oxygen is None:
        if given is not None:
            raise InputError(f"{place}: the kinetics have no oxygen.")
        return None
    lowest = full.units.read(_DEFAULT_OXYGEN_MINIMUM if given is None else given, CONCENTRATION, place)
    if not 0 < lowest < saturation:
        raise InputError(f"{place}: {lowest:g} is not between 0 and the saturation, {saturation:g}.")
    return lowest


def _closed_figures(forms: ClosedForms, critical_time: float, lowest: float | None) -> dict[str, Any]:
    model, state = forms.model, forms.periodic_state(critical_time)
    figures: dict[str, Any] = {
        moment: {j: max(float(level), 0.0) for j, level in content.items() if j != model.oxygen}
        for moment, content in state.items()
    }
    for moment in ("critical", "end") if forms.survives else ():
        figures[moment][model.substrate] = 0.0  # Not the rounding error of a difference.
    figures["critical_time"] = forms.critical_time(state["start"]) if forms.survives else None
    figures["decay_factor"] = forms.decay_factor(critical_time) if forms.survives else None
    if model.oxygen and lowest is not None:
        figures["lowest_oxygen"] = max(float(state["critical"][model.oxygen]), 0.0)
        needed = forms.kla_needed(state["critical"][model.biomass], lowest)
        figures["kla_needed"] = needed if forms.survives else None
    return figures


def _full_figures(
    forms: ClosedForms, full: FullCycle, state: FullState, lowest: float | None
) -> dict[str, Any]:
    """The full model has no corner, so its critical time is that of the most biomass."""
    model, biomass = forms.model, state.profile[forms.model.biomass]
    shown = [j for j in full.components if j != model.oxygen]
    alive = not state.equilibrium.absent
    # Without decay the peak is a plateau, and what counts is when it is reached.
    peak = int(np.argmax(biomass >= biomass.max() - 1e-6 * np.ptp(biomass)))
    figures: dict[str, Any] = {
        "start": {j: state.start[j] for j in shown},
        "critical": {j: state.profile[j][peak] for j in shown},
        "end": {j: state.profile[j][-1] for j in shown},
        "critical_time": state.time[peak] if alive else None,
        "decay_factor": biomass[-1] / biomass.max() if alive else None,
    }
    if model.oxygen and lowest is not None:
        figures |= {"lowest_oxygen": oxygen_dip(state.profile[model.oxygen]), "kla_needed": None}
        if forms.survives:
            peak_biomass = forms.periodic_state(forms.periodic_critical_time)["critical"][model.biomass]
            try:
                with restoring(full.plant.block, keep="nothing"):
                    guess = forms.kla_needed(peak_biomass, lowest) / full.field_factor
                    figures["kla_needed"] = full.kla_needed(model.oxygen, lowest, guess)
            except SolveError:
                pass  # Reported below, as for a search that finds nothing.
    return figures


def _errors(closed: dict[str, Any], exact: dict[str, Any], forms: ClosedForms) -> dict[str, Any]:
    """Relative to the full model's value; for the substrate, which ends at zero, to its starting value."""
    substrate = forms.model.substrate
    found = {key: relative_error(closed[key], exact[key]) for key in exact if key not in _MOMENTS}
    return found | {
        moment: {j: relative_error(closed[moment][j], level) for j, level in exact[moment].items()}
        | {substrate: (closed[moment][substrate] - exact[moment][substrate]) / exact["start"][substrate]}
        for moment in _MOMENTS
    }


def _add_periodic_state(
    result: Result, forms: ClosedForms, full: FullCycle, state: FullState, lowest: float | None
) -> None:
    model, units, data = forms.model, full.units, result.data
    times = forms.published_critical_time, forms.periodic_critical_time
    data |= {key: _closed_figures(forms, time, lowest) for key, time in zip(VARIANTS, times, strict=True)}
    for key in (key for key in VARIANTS if data[key].get("kla_needed") is not None):
        data[key]["kla_needed"] /= full.field_factor
    data["full"] = _full_figures(forms, full, state, lowest)
    data["error"] = {key: _errors(data[key], data["full"], forms) for key in VARIANTS}
    data["full"] |= full.readout.stability(state.equilibrium)
    data |= {"biomass": model.biomass, "substrate": model.substrate, "oxygen_minimum": lowest}
    data["observed_yield"] = model.observed_yield
    if lowest is not None and forms.survives and data["full"]["kla_needed"] is None:
        result.warnings.append(
            f"No kLa was found at which the full model's oxygen dips to {lowest:g} {units.concentration}, "
            "so the closed forms' kLa is unchecked."
        )

    def row(name: str, unit: str, *keys: str) -> dict[str, str | float]:
        def at(tree: Any) -> float:
            for key in keys:
                tree = tree[key]
            return np.nan if tree is None else float(tree)

        cells: dict[str, str | float] = {"figure": name, "unit": unit, "full model": at(data["full"])}
        for key, heading in VARIANTS.items():
            cells |= {heading: at(data[key]), f"{heading} error (%)": round(100 * at(data["error"][key]), 2)}
        return cells

    order = dict.fromkeys([model.biomass, model.substrate, *data["full"]["start"]])
    rows = [
        row(f"{j} {when}", full.readout.label(j), moment, j)
        for j in order
        for moment, when in _MOMENTS.items()
    ]
    rows += [row("critical time", units.time, "critical_time"), row("decay factor", "", "decay_factor")]
    if lowest is not None:
        rows.append(row(f"lowest {model.oxygen}", units.concentration, "lowest_oxygen"))
        rows.append(row(f"kLa for {model.oxygen} >= {lowest:g}", units.label(RATE), "kla_needed"))
    result.tables["The periodic state"] = result.frames["periodic_state"] = pd.DataFrame(rows)


def _add_profiles(result: Result, forms: ClosedForms, full: FullCycle, state: FullState) -> None:
    time = np.linspace(0, forms.operation.reaction_time, PROFILE_POINTS)
    exact = {j: np.interp(time, state.time, levels) for j, levels in state.profile.items()}
    profile: dict[str, Any] = {"time": time, "full": exact, "error": {}}
    for key, critical in zip(
        VARIANTS, (forms.published_critical_time, forms.periodic_critical_time), strict=True
    ):
        closed = forms.profile(forms.periodic_state(critical)["start"], time)
        profile[key] = {j: np.maximum(closed[j].round(12), 0.0) for j in exact}
        profile["error"][key] = {
            j: np.abs(profile[key][j] - levels).mean() / levels.max() if levels.max() else np.nan
            for j, levels in exact.items()
        }
    result.data["profile"] = profile
    result.tables["Profiles: mean error over the reaction, as a share of the peak"] = pd.DataFrame(
        {"component": list(exact)}
        | {
            f"{heading} (%)": np.round(100 * np.array(list(profile["error"][key].values())), 2)
            for key, heading in VARIANTS.items()
        }
    )
    x_label, named = with_unit("reaction time", full.units.time), {"full": "full model"} | VARIANTS
    result.frames["profile"] = pd.DataFrame(
        {x_label: time}
        | {
            f"{full.readout.heading(j)}, {name}": profile[key][j]
            for j in exact
            for key, name in named.items()
        }
    )
    panels = [
        Panel(
            x_label,
            full.readout.heading(j),
            [
                Series(state.time, state.profile[j], "full model"),
                Series(time, profile["closed_form"][j], VARIANTS["closed_form"], "dashed"),
                Series(time[::10], profile["refined"][j][::10], VARIANTS["refined"], "points"),
            ],
        )
        for j in exact
    ]
    result.charts.append(Chart("profile", "The periodic cycle: closed forms against the full model", panels))


def _verdict(data: dict[str, Any], forms: ClosedForms, full: FullCycle) -> str:
    name, failed = forms.model.biomass, [item["name"] for item in data["assumptions"] if not item["holds"]]
    exact, label = data["full"]["start"][name], full.readout.label(name)
    judgement = (
        f"Do not rely on the closed forms here. They wrongly assume that {listed(failed)}."
        if failed
        else "All assumptions of the closed forms hold."
    )
    if data["full"]["washed_out"]:
        if forms.survives:
            return (
                f"Do not rely on the closed forms here: {name} survives by them, but the full model loses it."
            )
        return f"Washout: {name} cannot make up for its losses, by the closed forms and in the full model."
    closed, refined = (
        f"{data[key]['start'][name]:.4g} ({data['error'][key]['start'][name]:+.1%})" for key in VARIANTS
    )
    verdict = (
        f"{judgement} {name} after the fill is {exact:.4g} {label} in the full model, {closed} by the "
        f"closed form and {refined} by the refined one."
    )
    if not failed and abs(data["error"]["refined"]["start"][name]) > _WORTH_A_WARNING:
        verdict += " Do not rely on either: this near to washout, slightly slower growth matters."
    elif not failed and abs(data["error"]["closed_form"]["start"][name]) > _WORTH_A_WARNING:
        verdict += " The paper's estimate of the critical time is poor here: use the refined figures."
    return verdict
