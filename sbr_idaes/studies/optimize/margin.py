"""The room that a design keeps from washout, and what the plant discharges once that room is used."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pyomo.core.base.var import VarData

from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.seeding import seeded_state
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.templates import assign, values_of
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.optimize.limits import NOTABLE_MISS, Limit, misses_of
from sbr_idaes.studies.optimize.problem import Margin
from sbr_idaes.studies.optimize.profiles import integrated_peaks


def slower_rates(readout: Readout, share: float) -> list[tuple[Input, float]]:
    return [(Input.of(reactor.rate_factor, readout.units), -share) for reactor in readout.plant.units]


def margin_of(
    given: float | Sequence[tuple[VarData | Input, float]] | None, readout: Readout
) -> Margin | None:
    if not given:
        return None
    if not isinstance(given, Sequence):
        if not 0 < given < 1:
            raise InputError(f"study.margin: {given:g} is not a share from 0 to 1.")
        return Margin(slower_rates(readout, given))
    changes = [(Input.of(moved, readout.units), share) for moved, share in given]
    for moved, share in changes:
        if not moved.low <= moved.value * (1 + share) <= moved.high:
            raise InputError(
                f"study.margin: a change of {share:+.0%} takes {moved.name} out of its physical domain."
            )
    return Margin(changes)


def at_margin(readout: Readout, margin: Margin, limits: Sequence[Limit]) -> dict[str, Any]:
    """The result keys of the model's design with the margin's changes. The model is left as it was."""
    plant, last = readout.plant, readout.plant.last_state
    with restoring(plant.block, keep="nothing"):
        for moved, share in margin.changes:
            assign(moved.variables, values_of(moved.variables) + moved.rates * share * moved.value)
        state = seeded_state(plant, plant.values())
        plant.load(state.x, plant.values())
        plant.last_state, peaks = last, (peak for unit in plant.units for peak in unit.peaks())
        with integrated_peaks(plant, {id(peak.expression) for peak in peaks}):
            missed = [{"limit": m.name, "value": m.value} for m in misses_of(limits, NOTABLE_MISS)]
        return {"effluent": readout.stream(readout.effluent, readout.lost(state.x)), "missed": missed}


def add_margin(result: Result, found: dict[str, Any]) -> None:
    result.data["margin"] = found
    table = result.tables["Concentrations"][["component", "unit", "effluent"]]
    used = np.array([found["effluent"][name] for name in table["component"]])
    result.tables["At the margin"] = pd.DataFrame(table.assign(**{"at the margin": used}))
    if missed := [f"'{miss['limit']}' at {miss['value']:.4g}" for miss in found["missed"]]:
        result.verdict += f" With the margin used up, the plant lives but misses {', '.join(missed)}."
