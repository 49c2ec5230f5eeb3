"""What a state's result holds for the client's report: the design, its checks, and its basis."""

from typing import Any

import pandas as pd
import pyomo.environ as pyo

from sbr_idaes.dynamics.segments import CycleModel
from sbr_idaes.properties.bio_reactions import BioReactionParameterData
from sbr_idaes.properties.feeds import temperature_is_stated
from sbr_idaes.quantities import NUMBER, ZERO_CELSIUS, Units
from sbr_idaes.results.design_figures import design_figures, tanks_table
from sbr_idaes.results.practice import practice_checks
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result
from sbr_idaes.results.state_charts import schedule_chart
from sbr_idaes.unit_models.aeration import SETTINGS, Diffusers

_MOST_SCHEDULED_TANKS = 16


def add_design(result: Result, state: dict[str, Any], readout: Readout) -> None:
    plant = readout.plant
    result.data["design"] = design = design_figures(state, readout)
    if checks := practice_checks(design):
        result.data["practice"] = checks
    if plant.continuous or len(plant.cycles) > 1:
        result.report_tables["Tanks"] = tanks_table(readout)
    for number, cycle in enumerate(plant.cycles):
        if 1 < pyo.value(cycle.unit.working_tanks) <= _MOST_SCHEDULED_TANKS:
            result.charts.append(schedule_chart("schedule" + f"_{number + 1}" * bool(number), cycle, readout))
    for cycle in plant.cycles[:1]:
        result.report_tables["Cycle"] = _cycle_table(cycle)
    if aerated := [own for unit in plant.reactors if (own := getattr(unit, "diffusers", None))]:
        result.report_tables["Aeration"] = _aeration_table(aerated, readout)
    result.about |= basis(readout)


def _aeration_table(aerated: list[Diffusers], readout: Readout) -> pd.DataFrame:
    """The settings, defaults included, and what follows from them. Tanks are named where they differ."""
    rows = []
    for diffusers in aerated:
        settings, temperature = diffusers.settings, diffusers.tank.inlet_state[readout.t].temperature
        terms = {name: figure.expression for name, figure in settings.figures().items()}
        terms |= {"depth": diffusers.depth, "sote": diffusers.sote}
        own = [(s.doc, name, terms[name], s.unit) for name, s in SETTINGS.items() if name in terms]
        own += [
            ("Field kLa / clean-water kLa at 20 °C", "", diffusers.field_factor(temperature), NUMBER),
            ("Oxygen saturation in a full tank", "", diffusers.saturation(temperature), "g/m3"),
        ]
        for label, key, term, unit in own:
            label += f" ({settings.config.diffuser} bubbles)" * (key == "sote")
            rows.append(
                (diffusers.tank.key, label, key, pyo.value(term) / Units().size(unit), Units().label(unit))
            )
    table = pd.DataFrame(rows, columns=["tank", "setting", "key", "value", "unit"])
    differs = table.groupby("setting")["value"].transform("nunique") > 1
    table.loc[differs, "setting"] += ": " + table.loc[differs, "tank"]
    return table.drop(columns="tank").drop_duplicates("setting", ignore_index=True)


def _cycle_table(cycle: CycleModel) -> pd.DataFrame:
    unit, rows, begin = cycle.unit, [], 0.0
    for name, phase in unit.phases.items():
        minutes = round(pyo.value(unit.elapsed[name]) / 60, 6)
        moves = [
            (verb, getattr(phase, key))
            for verb, key in (("fills", "fill"), ("decants", "draw"), ("wastes", "waste"))
        ]
        doing = [verb for verb, share in moves if share] + [f"doses {dose}" for dose in phase.dose]
        doing += ["aerates" if phase.has_air else "settles" if phase.is_settling else "mixes"] * bool(minutes)
        doing += [f"until {phase.until}"] * (phase.until is not None)
        kla = unit.kla[name].value * 3600 if name in unit.kla else None
        fill = (
            100 * unit.fill_share[name].value
            if name in unit.fill_share and len(unit.fill_share) > 1
            else None
        )
        rows.append((name, begin, minutes, ", ".join(doing), fill, kla))
        begin += minutes
    table = pd.DataFrame(
        rows, columns=["phase", "starts (min)", "lasts (min)", "the tank", "fill (%)", "kLa (1/h)"]
    )
    return table.dropna(axis=1, how="all")


def basis(readout: Readout) -> dict[str, str]:
    """The model, its temperature, and what it takes for granted."""
    biology, plant = readout.plant.reactors[0].biology, readout.plant
    if isinstance(biology.reactions, BioReactionParameterData):
        kinetics = biology.reactions.config.property_package.config.kinetics
        found = {"Model": kinetics.description or "The case's own matrix", "Its source": kinetics.source}
    else:
        found = {"Model": type(biology.reactions).__name__.removeprefix("_Scalar")}
    given = "" if temperature_is_stated(readout.feed) else ", assumed"
    own = f"{biology.reference_temperature:.3g} °C"
    rates = f"are corrected from {own}" if biology.follows_temperature else f"are those of {own}, uncorrected"
    found["Temperature"] = (
        f"{readout.feed.temperature.value - ZERO_CELSIUS:.3g} °C{given}. The rates {rates}."
    )
    is_layered = any(not unit.is_mixed or getattr(unit, "layers", None) for unit in plant.units)
    found["Mixing"] = "Each tank is fully mixed" + ", except where it settles in layers." * is_layered
    found["Mixing"] = found["Mixing"].rstrip(".") + "."
    found["Effluent solids"] = (
        "They follow from settling in layers, with no compression."
        if is_layered
        else "They are not predicted: they follow from the stated carryover."
    )
    found["Calibration"] = "The results are only as good as the kinetic constants are for this wastewater."
    return {item: statement for item, statement in found.items() if statement}
