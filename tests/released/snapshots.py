"""A result or a model as plain data, and the files that keep such data."""

import gzip
import json
import math

import pyomo.environ as pyo

from . import RELEASE

GRID_FRAMES = ("profile", "branches", "boundaries")
"""Their rows are wherever a mesh or a step happened to fall."""

_AERATION = "kla oxygen_saturation aeration_efficiency oxygen_demand aeration_power"
DOCUMENTED = {
    "SequencingBatchReactor": f"""inlet effluent waste volume duration srt oxygen_setpoint exchange_ratio
        tanks carryover fill_share draw_share waste_share rate_factor cycle_time waste_ratio draw_ratio level
        conc_start conc_mean total_volume retention_time mean_solids peak_solids sludge_production true_srt
        fill_coverage equalisation_volume depth svi settling_velocity hindrance max_settling_velocity
        blanket_height draw_level blanket_clearance {_AERATION}""",
    "Chemostat": f"""inlet outlet recycle volume rate_factor parameter conc material_accumulation production
        retention_time solids growth_rate {_AERATION}""",
    "SludgeSeparator": """inlet effluent underflow waste underflow_split waste_split carryover thickening
        solids_wasted""",
    "RecycleChemostat": """inlet effluent waste volume recycle_ratio waste_fraction solids_setpoint kla
        carryover holdup_factor sludge_age sludge_production viability mixed_liquor return_sludge""",
    "StagedActivatedSludge": "inlet effluent total_volume retention_time sludge_production link",
    "BioReactionParameterBlock": "parameter",
    "Feed": "outlet",
    "Product": "inlet",
}
"""The ports, arcs, variables and expressions that the manual names. Some exist only with an option."""


def of_result(result):
    frames = {
        name: json.loads(frame.to_json(orient="split", index=False, double_precision=15))
        for name, frame in result.frames.items()
    }
    files = [*(f"{name}.csv" for name in frames), *(f"{chart.name}.png" for chart in result.charts)]
    return {"result": result.to_dict(), "frames": frames, "files": sorted([*files, *result.attachments])}


def of_model(model):
    """What a program can read from each unit, by the unit's name in the model."""
    units = {}
    for block in model.block_data_objects():
        kinds = [
            base.__name__.removeprefix("_Scalar").removeprefix("_Indexed")
            for base in type(block.parent_component()).__mro__
        ]
        if kind := next((kind for kind in kinds if kind in DOCUMENTED), None):
            names = [name for name in DOCUMENTED[kind].split() if hasattr(block, name)]
            units[block.name] = {name: _described(getattr(block, name)) for name in names}
    return {"result": units}


def profiles(sbr):
    """An SBR's documented profile variables, as a snapshot's frame."""
    components = sorted({j for _, j in sbr.conc_start})
    rows = [
        [phase, pyo.value(block.progress[point]), *(pyo.value(block.conc[point, j]) for j in components)]
        for phase, block in sbr.profile.items()
        for point in block.progress
    ]
    return {"columns": ["phase", "progress", *components], "data": rows}


def _described(component):
    if isinstance(component, dict):
        return {name: _described(member) for name, member in component.items()}
    if component.ctype.__name__ == "Port":
        return {name: _described(member) for name, member in component.vars.items()}
    if component.ctype.__name__ == "Arc":
        return {"arcs": len(component)}
    members = dict(component.items())
    found = {"values": {str(index): _number(member) for index, member in members.items()}}
    if members:
        found["unit"] = _unit(next(iter(members.values())))
    if members and all(member.is_variable_type() for member in members.values()):
        found["fixed"] = {str(index): member.fixed for index, member in members.items()}
    return found


def _number(member):
    try:
        number = pyo.value(member, exception=False)
    except ZeroDivisionError:
        return None
    return float(number) if number is not None and math.isfinite(number) else None


def _unit(member):
    """Its size in SI units and its dimension, which do not depend on how it is spelt."""
    unit = pyo.units.get_units(member)
    one = pyo.units.pint_registry.Quantity(1.0, "" if unit is None else str(unit)).to_base_units()
    return " ".join([f"{one.magnitude:.6g}", *sorted(f"{n}{p:g}" for n, p in one.dimensionality.items())])


def path_of(name):
    return RELEASE / "snapshots" / f"{name}.json.gz"


def load(name):
    return json.loads(gzip.decompress(path_of(name).read_bytes()))
