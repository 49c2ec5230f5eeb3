"""The figures that a designer quotes for the whole plant, in the units that they are quoted in."""

from typing import Any, NamedTuple

import pandas as pd
import pyomo.environ as pyo

from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.quantities import CONCENTRATION, Units
from sbr_idaes.results.readout import Readout, stage_name
from sbr_idaes.unit_models.reactor import value_or_none

CACO3_PER_EQUIVALENT = 50.04
"""g/mol."""


class Quoted(NamedTuple):
    label: str
    unit: str


FIGURES = {
    "flow": Quoted("Mean inflow", "m3/d"),
    "tanks": Quoted("Tanks", ""),
    "out_of_service": Quoted("Tanks out of service", ""),
    "tank_volume": Quoted("Volume of each tank, at its top level", "m3"),
    "total_volume": Quoted("Volume of all tanks", "m3"),
    "tank_area": Quoted("Floor area of each tank", "m2"),
    "top_level": Quoted("Top water level", "m"),
    "bottom_level": Quoted("Bottom water level", "m"),
    "bottom_volume": Quoted("Volume at the bottom level", "m3"),
    "equalisation_volume": Quoted("Equalisation before the tanks", "m3"),
    "cycle_time": Quoted("Cycle", "h"),
    "decanted_share": Quoted("Share of a full tank that is decanted", "%"),
    "decant_rate": Quoted("Decant rate of one tank", "m3/h"),
    "retention_time": Quoted("Hydraulic retention time (HRT)", "h"),
    "sludge_age": Quoted("Sludge age, with the effluent's solids", "d"),
    "aerobic_sludge_age": Quoted("Aerobic sludge age", "d"),
    "mlss": Quoted("Mixed liquor solids (MLSS), in full tanks", "g/m3"),
    "bod_load": Quoted("BOD5 load", "kg/d"),
    "bod_loading": Quoted("BOD5 load on the tanks' volume", "kg/m3/d"),
    "food_to_mass": Quoted("F/M, as BOD5 on MLSS", "1/d"),
    "sludge_production": Quoted("Sludge, wasted and in the effluent", "kg/d"),
    "waste_flow": Quoted("Waste sludge flow", "m3/d"),
    "oxygen_demand": Quoted("Oxygen transferred", "kg/d"),
    "sotr": Quoted("Standard oxygen transfer rate (SOTR)", "kg/h"),
    "air_flow": Quoted("Mean air flow", "m3/h"),
    "peak_air_flow": Quoted("Peak air flow", "m3/h"),
    "peak_blower_power": Quoted("Peak blower power", "kW"),
    "aeration_energy": Quoted("Energy for aeration", "kWh/d"),
    "alkalinity_left": Quoted("Alkalinity left, as CaCO3", "g/m3"),
}

_SUMMED = {
    **{name: name for name in ("oxygen_demand", "sotr", "air_flow", "peak_air_flow", "peak_blower_power")},
    "aeration_energy": "aeration_power",
}
_Numbers = dict[str, float | None]
"""In SI units."""


def design_figures(state: dict[str, Any], readout: Readout) -> dict[str, float]:
    """Those of `FIGURES` that the plant has, at the model's present values."""
    plant, flow = readout.plant, readout.feed.flow_vol.value
    tanks = [(tank, _numbers(tank.owner, readout.t)) for tank in plant.reactors]
    volumes = [own.get("working_volume") or own["volume"] or 0.0 for _, own in tanks]
    masses = [volume * (own.get("solids") or 0.0) for volume, (_, own) in zip(volumes, tanks, strict=True)]
    found: _Numbers = {
        "flow": flow,
        "total_volume": sum(volumes),
        "retention_time": _over(sum(volumes), flow),
    }
    for name, part in _SUMMED.items():
        if amounts := [amount for _, own in tanks if (amount := own.get(part)) is not None]:
            found[name] = sum(amounts)
    whole = (
        _numbers(plant.networks[0], readout.t) if plant.networks else tanks[0][1] if len(tanks) == 1 else {}
    )
    if sum(masses) > 1e-9 * sum(volumes):
        leaving = whole.get("sludge_production")
        found |= {"mlss": sum(masses) / sum(volumes), "sludge_production": leaving or _left_by_all(readout)}
        found["sludge_age"] = _over(sum(masses), leaving)
        if "oxygen_demand" in found:
            aerated = sum(mass * _aerated_share(own) for mass, (_, own) in zip(masses, tanks, strict=True))
            found["aerobic_sludge_age"] = _over(aerated, leaving)
    if (bod := state["feed"].get("BOD5_raw", state["feed"].get("BOD5"))) is not None:
        found["bod_load"] = load = flow * bod * readout.units.size(CONCENTRATION)
        found |= {"bod_loading": load / sum(volumes), "food_to_mass": _over(load, sum(masses))}
    if alkalinity := plant.reactors[-1].biology.alkalinity:
        found["alkalinity_left"] = state["effluent"][alkalinity] * CACO3_PER_EQUIVALENT / 1000
    if len(plant.cycles) == 1:
        cyclic = _of_batches(plant.cycles[0].unit, readout.t)
        built = (cyclic["tanks"] or 0.0) * (cyclic["tank_volume"] or 0.0)
        found |= cyclic | {
            "total_volume": sum(volumes) - pyo.value(plant.cycles[0].unit.working_volume) + built
        }
    return {
        name: amount / (0.01 if unit == "%" else Units().size(unit) if unit else 1.0)
        for name, (_, unit) in FIGURES.items()
        if (amount := found.get(name)) is not None
    }


def _left_by_all(readout: Readout) -> float | None:
    """The solids that leave a unit which holds all the tanks. Their sludges have no one age."""
    holder, *others = (tank.owner.parent_block() for tank in readout.plant.reactors)
    leaving = holder.component("sludge_production")
    return (
        None
        if leaving is None or any(other is not holder for other in others)
        else value_or_none(leaving[readout.t])
    )


def _numbers(unit: DynamicUnit, t: float) -> _Numbers:
    return {name: value_or_none(figure.expression) for name, figure in unit.figures(t).items()}


def _over(above: float, below: float | None) -> float | None:
    return above / below if below else None


def _aerated_share(own: _Numbers) -> float:
    if not (length := own.get("cycle_time")):
        return float(bool(own.get("kla")))
    aired = (name.removesuffix("kla") for name, kla in own.items() if name.endswith(".kla") and kla)
    return sum(own.get(f"{phase}elapsed") or 0.0 for phase in aired) / length


def _of_batches(unit: DynamicUnit, t: float) -> _Numbers:
    """Under a pattern, these are of the largest batch."""
    own, volume, top = _numbers(unit, t), unit.volume.value, pyo.value(unit.peak_volume)
    bottom, drawn = (
        volume * min(v.value for v in unit.level.values()),
        unit.draw_ratio.value * volume + top - volume,
    )
    spans = {name: pyo.value(unit.elapsed[name]) for name in unit.draw_share}
    found: _Numbers = {
        "tanks": own["tanks"],
        "out_of_service": own["out_of_service"] or None,
        "tank_volume": top,
        "bottom_volume": bottom,
        "cycle_time": own["cycle_time"],
        "decanted_share": drawn / top,
        "waste_flow": unit.waste_state[t].flow_vol.value or None,
    }
    if min(spans.values()) > 1e-3:
        found["decant_rate"] = max(drawn * unit.draw_share[name].value / span for name, span in spans.items())
    if (store := own.get("equalisation_volume") or 0.0) > 1e-6 * volume:
        found["equalisation_volume"] = store
    if depth := own.get("depth"):
        found |= {
            "tank_area": volume / depth,
            "top_level": depth * top / volume,
            "bottom_level": depth * bottom / volume,
        }
    return found


def design_table(design: dict[str, float]) -> pd.DataFrame:
    rows = [(FIGURES[name].label, amount, FIGURES[name].unit) for name, amount in design.items()]
    return pd.DataFrame(rows, columns=["figure", "value", "unit"])


def tanks_table(readout: Readout) -> pd.DataFrame:
    """The size and the duty of each unit of a continuous plant."""
    columns = {
        "volume": Quoted("volume", "m3"),
        "area": Quoted("area", "m2"),
        "depth": Quoted("depth", "m"),
        "solids": Quoted("MLSS", "g/m3"),
        "kla": Quoted("kLa", "1/h"),
        "oxygen_demand": Quoted("oxygen", "kg/d"),
        "air_flow": Quoted("air", "m3/h"),
        "overflow_rate": Quoted("overflow rate", "m/h"),
    }
    rows = []
    for unit in readout.plant.units:
        own = _numbers(unit.owner, readout.t)
        given = {quoted: amount for name, quoted in columns.items() if (amount := own.get(name)) is not None}
        rows.append(
            {"name": stage_name(unit)}
            | {f"{label} ({u})": v / Units().size(u) for (label, u), v in given.items()}
        )
    return pd.DataFrame(rows)
