"""The verdict, tables and charts of one steady or periodic state."""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from sbr_idaes.dynamics.segments import SegmentModel
from sbr_idaes.quantities import FLOW, RATE, TIME
from sbr_idaes.results.cautions import cautions, negative_measures
from sbr_idaes.results.costs import add_costs, costs_of
from sbr_idaes.results.design import add_design
from sbr_idaes.results.indices import indices
from sbr_idaes.results.overview import cycle_overview, tanks_overview
from sbr_idaes.results.readout import Readout, stage_name
from sbr_idaes.results.result import Result, listed, with_unit
from sbr_idaes.results.sheet_readout import add_sheet
from sbr_idaes.results.state_charts import (
    blanket_chart,
    cycle_chart,
    network_charts,
    stages_chart,
)

_NOTABLE_LAYER_CHANGE = 0.1


def verdict_on(state: dict[str, Any], readout: Readout) -> str:
    """One or two plain sentences on a state's stability and on what lives in it."""
    populations = {group.name for group in readout.plant.groups}
    if "multipliers" in state:
        kind, leading = "cycle", state["multipliers"][0]
        evidence, marginal = f"largest Floquet multiplier {leading:.4g}", abs(leading - 1) < 1e-7
    else:
        kind, leading = "steady state", state["eigenvalues"][0]
        evidence = f"largest eigenvalue {leading:.3g} {readout.units.label(RATE)}"
        marginal = abs(leading * readout.units.size(RATE) * readout.plant.time_unit) < 1e-9
    stability = "Marginally stable" if marginal else "Stable" if state["stable"] else "Unstable"
    lost = state["washed_out"]
    if populations and len(lost) == len(populations):
        return f"Washout: no biomass survives. {stability} {kind} ({evidence})."
    gone = {"": lost} | {
        f" of stage {stage['name']}": [name for name in stage["washed_out"] if name not in lost]
        for stage in state.get("stages", [])
    }
    life = [
        f"{listed(names)} {'has' if len(names) == 1 else 'have'} washed out{place}."
        for place, names in gone.items()
        if names
    ]
    return " ".join(
        [f"{stability} {kind} ({evidence}).", *(life or ["Nothing washes out."] * bool(populations))]
    )


def _state_cautions(state: dict[str, Any], readout: Readout) -> list[str]:
    """`cautions`, and the signs that a state lies where the kinetics no longer hold."""
    streams = [state["effluent"], state.get("waste", {}), *(s["tank"] for s in state.get("stages", []))]
    negative = [
        warning
        for stream in filter(None, streams)
        for warning in negative_measures(stream, dict.fromkeys(stream, max(stream.values())))
    ]
    return cautions(readout) + list(dict.fromkeys(negative)) + _layer_cautions(state, readout)


def _layer_checks(state: dict[str, Any]) -> list[dict[str, Any]]:
    batches = {name: batch.get("sbr", {}) for name, batch in state.get("reactors", {"sbr": state}).items()}
    return [own["layer_check"] | {"unit": name} for name, own in batches.items() if "layer_check" in own]


def _layer_cautions(state: dict[str, Any], readout: Readout) -> list[str]:
    return [
        f"The effluent's solids still depend on {check['unit']}.layers. With {check['layers']} layers they "
        f"move by {check['change']:+.0%}, to {check['effluent_solids']:.3g} {readout.units.concentration}."
        for check in _layer_checks(state)
        if abs(check["change"]) > _NOTABLE_LAYER_CHANGE
    ]


def bare_result(study: str, state: dict[str, Any], readout: Readout) -> Result:
    """A state's keys, verdict and warnings, without tables or charts."""
    warnings = _state_cautions(state, readout)
    result = Result(study, readout.units, verdict_on(state, readout), state, warnings=warnings)
    add_sheet(result, readout.feed)
    return result


def present(study: str, state: dict[str, Any], readout: Readout) -> Result:
    """The result for the state that the model holds."""
    result = bare_result(study, state, readout)
    add_tables(result, state, readout)
    checks = [
        ("error against the integrator (relative)", f"{state['error']:.1e}"),
        ("balance closure (relative)", f"{state['balance_closure']:.1e}"),
        *(
            (f"effluent solids with {c['layers']} layers", f"{c['change']:+.1%}")
            for c in _layer_checks(state)
        ),
    ]
    result.tables["Checks"] = pd.DataFrame(checks, columns=["check", "value"])
    for number, cycle in enumerate(readout.plant.cycles):
        suffix, width = f"_{number + 1}" if number else "", 3 + len(cycle.states)
        result.frames[f"profile{suffix}"] = profile = readout.profile(cycle)
        result.charts.append(cycle_chart(f"profile{suffix}", profile.iloc[:, :width]))
        if len(profile.columns) > width:
            result.charts.append(blanket_chart(f"blanket{suffix}", profile, width, readout))
        if cycle.timed:
            result.tables[f"Phase times{suffix.replace('_', ' ')}"] = _phase_times(cycle.segments, readout)
    if readout.plant.tanks:
        result.charts.append(stages_chart(state, readout))
    add_design(result, state, readout)
    if readout.plant.cycles:
        result.charts.append(cycle_overview(result.frames["profile"], readout))
    else:
        tanks = {stage["name"]: stage["tank"] for stage in state["stages"]}
        result.charts.append(
            tanks_overview({"feed": state["feed"], **tanks, "effluent": state["effluent"]}, readout)
        )
    return result


def add_tables(result: Result, state: dict[str, Any], readout: Readout) -> None:
    """The streams and the figures of a state, or of the means that the model holds."""
    result.frames["streams"] = streams = _streams(state, readout)
    result.tables["Concentrations"] = _with_one_bod(streams)
    result.tables["Design and performance"] = result.frames["figures"] = _figures(state, readout)
    if "network" in state:
        _add_network(result, state, readout)
    if "indices" in state:
        result.tables["Benchmark indices (BSM1)"] = indices_table(state, readout)
    if (costs := costs_of(readout)) is not None:
        result.data.setdefault("cost", state["cost"])
        add_costs(result, costs)


def indices_table(state: dict[str, Any], readout: Readout) -> pd.DataFrame:
    figures = indices(readout).items()
    rows = [(name, readout.units.label(figure.unit), state["indices"][name]) for name, figure in figures]
    return pd.DataFrame(rows, columns=["index", "unit", "value"])


def _add_network(result: Result, state: dict[str, Any], readout: Readout) -> None:
    units, (network, *_) = readout.units, readout.plant.networks
    figures = network.figures(readout.t).items()
    rows = [(name, units.label(figure.unit), readout.number(figure)) for name, figure in figures]
    result.tables["The whole plant"] = pd.DataFrame(rows, columns=["figure", "unit", "value"])
    rows = [(link["stream"], link["to"] or "(leaves)", link["flow"]) for link in state["streams"]]
    headings = ["stream", "to", with_unit("flow", units.label(FLOW))]
    result.tables["Flows"] = result.frames["flows"] = pd.DataFrame(rows, columns=headings)
    result.charts += network_charts(state, readout)


def _streams(state: dict[str, Any], readout: Readout) -> pd.DataFrame:
    columns = {"feed": state["feed"]}
    if "start" in state:
        columns["tank at start"] = state["start"]
    columns |= {f"tank {stage['name']}": stage["tank"] for stage in state.get("stages", [])}
    columns["effluent"] = state["effluent"]
    if "effluent_peak" in state:
        columns["effluent peak"] = state["effluent_peak"]
    if state["flow"].get("waste"):
        columns["waste"] = state["waste"]
    names = list(state["effluent"])
    return pd.DataFrame(
        {
            "component": names,
            "unit": [readout.label(name) for name in names],
            **{heading: [values.get(name, np.nan) for name in names] for heading, values in columns.items()},
        }
    )


def _with_one_bod(streams: pd.DataFrame) -> pd.DataFrame:
    """A feed's BOD5 is by the factor for raw sewage, and that of other streams by the one for effluent."""
    names = streams["component"]
    if not {"BOD5", "BOD5_raw"} <= set(names):
        return streams.copy()
    table = streams[names != "BOD5_raw"].copy()
    table.loc[table["component"] == "BOD5", "feed"] = streams.loc[names == "BOD5_raw", "feed"].item()
    return table.reset_index(drop=True)


def _figures(state: dict[str, Any], readout: Readout) -> pd.DataFrame:
    """One column for each reactor. The schedule and the settling constants are left to the JSON."""
    plant, units = readout.plant, readout.units
    given: tuple[str, ...] = (
        "depth",
        "svi",
        "settling_velocity",
        "hindrance",
        "max_settling_velocity",
        "aeration_efficiency",
    )
    given += ("flocculation", "unsettleable")
    owners = {stage_name(cycle.unit): cycle.unit for cycle in plant.cycles}
    owners |= {stage_name(tank): tank.owner for tank in plant.continuous}
    rows: dict[str, dict[str, Any]] = {}
    for heading, owner in owners.items():
        figures, numbers = owner.figures(readout.t), readout.figures(owner, state["washed_out"])
        if not numbers.get("out_of_service"):
            numbers |= dict.fromkeys(["out_of_service", "working_volume"])
        if numbers.get("tanks") == 1:
            numbers |= dict.fromkeys(["tanks", "total_volume", "fill_coverage", "equalisation_volume"])
        for name, number in numbers.items():
            if number is not None and not name.startswith(("phase.", "oxygen_saturation", *given)):
                rows.setdefault(name, {"figure": name, "unit": units.label(figures[name].unit)})[heading] = (
                    number
                )
    flow = {
        "figure": "feed flow",
        "unit": f"{units.volume}/{units.time}",
        next(iter(owners)): state["flow"]["feed"],
    }
    doses = [
        flow | {"figure": f"dose.{name}.flow", next(iter(owners)): dose["flow"]}
        for name, dose in state.get("dose", {}).items()
    ]
    return pd.DataFrame([flow, *doses, *rows.values()])


def _phase_times(segments: list[SegmentModel], readout: Readout) -> pd.DataFrame:
    size, unit = readout.units.size(TIME), readout.units.time
    rows = [(s.name, pyo.value(s.segment.duration) / size, round(s.elapsed / size, 9)) for s in segments]
    return pd.DataFrame(rows, columns=["phase", with_unit("duration", unit), with_unit("elapsed", unit)])
