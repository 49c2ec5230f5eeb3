"""The state that a plant seeded with plenty of healthy sludge settles to."""

from typing import Any

import pyomo.environ as pyo

from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.equilibria import Equilibrium, is_supplied
from sbr_idaes.numerics.search import empty_state
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import CONCENTRATION, Units
from sbr_idaes.studies.presentation import present
from sbr_idaes.studies.readout import Readout
from sbr_idaes.studies.result import Result
from sbr_idaes.unit_models.plant import Plant, plant_of
from sbr_idaes.unit_models.restoring import restoring
from sbr_idaes.unit_models.seeding import seeded_state
from sbr_idaes.unit_models.solution import DEFAULT_TOLERANCE, solve_at


def steady(model: Any, *, units: Units | None = None, tolerance: float = DEFAULT_TOLERANCE) -> Result:
    """Solve a flowsheet with no degrees of freedom, from a cold start. The model keeps the solution.

    The answer is washout only if nothing else is stable, and unstable only if nothing is.
    """
    with restoring(model):
        plant = plant_of(model)
        return report_state("steady", seeded_state(plant, plant.values()), Readout(plant, units), tolerance)


def report_state(study: str, state: Equilibrium, readout: Readout, tolerance: float) -> Result:
    """Solve the Pyomo model at an equilibrium, and describe it."""
    plant = readout.plant
    data = readout.state(state, solve_at(plant, state.x, tolerance))
    _check_solids_are_held(readout, state)
    all_lost = len(state.absent) == len(plant.groups)
    data["washout_stable"] = bool(plant.groups) and (state.stable if all_lost else _washout_is_stable(plant))
    result = present(study, data, readout)
    if data["washout_stable"] and not all_lost:
        result.verdict += " Washout is stable too, so a small inoculum or a shock can lose the culture."
    if not state.stable:
        result.warnings.append(
            "No stable state was found, so the plant will not stay here. Run a transient study."
        )
    return result


def _washout_is_stable(plant: Plant) -> bool:
    p: Array = plant.values()
    residual = plant.residual(0 * plant.scale, p)
    if any(is_supplied(plant, group, residual) for group in plant.groups):
        return False
    return Equilibrium.at(plant, empty_state(plant, p), p).stable


def _check_solids_are_held(readout: Readout, state: Equilibrium) -> None:
    t, size = readout.t, readout.units.size(CONCENTRATION)
    for tank in readout.plant.tanks:
        if tank.loop is None or not tank.loop.config.hold_solids:
            continue
        wanted, reached = tank.loop.solids_setpoint[t].value / size, pyo.value(tank.solids[t]) / size
        washed_out = 0 < len(readout.lost(state.x, tank)) == len(tank.biology.populations)
        if abs(reached / wanted - 1) > 1e-4 and not washed_out:
            how = "with no wasting at all" if reached < wanted else "with the whole flow wasted"
            raise SolveError(
                f"{tank.loop.key}.solids: {wanted:g} {readout.units.concentration} cannot be held. The stage "
                f"settles at {reached:.4g} {how}. Change the level, the volume or the carryover."
            )
