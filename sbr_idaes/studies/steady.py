"""The state that a plant seeded with plenty of healthy sludge settles to."""

from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from sbr_idaes.dynamics.plant import Plant, plant_of
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.seeding import seeded_state
from sbr_idaes.dynamics.solution import DEFAULT_TOLERANCE, integrate_at, solve_at
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.equilibria import Equilibrium, is_supplied
from sbr_idaes.numerics.nlp import keep_on
from sbr_idaes.numerics.search import empty_state
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import CONCENTRATION, Units
from sbr_idaes.results.presentation import bare_result, present
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result, listed
from sbr_idaes.studies.running import TimeLimit, running
from sbr_idaes.unit_models.sbr.phases import CyclePhase
from sbr_idaes.unit_models.sbr.profile import mesh_of, point_peak_at, set_mesh

_SPARE_ELEMENTS = 1.45


def steady(
    model: Any,
    *,
    units: Units | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: TimeLimit = None,
) -> Result:
    """Solve a flowsheet with no degrees of freedom, from a cold start. The model keeps the solution.

    The answer is washout only if nothing else is stable, and unstable only if nothing is.
    """
    # Pyomo makes objects by the hundred thousand here, and the collector would scan them again and again.
    with running(time_limit), PauseGC(), restoring(model):
        plant = plant_of(model)
        return report_state("steady", seeded_state(plant, plant.values()), Readout(plant, units), tolerance)


class Resolver:
    """Solves one model for many values of its fixed variables. No answer depends on those before it.

    Each solve starts from the state and the mesh that the model had when this was made. Nobody reads the
    model's profiles, so an SBR's state comes from the integrator where that suffices, and has no charts.
    """

    def __init__(
        self, model: Any, *, units: Units | None = None, tolerance: float = DEFAULT_TOLERANCE
    ) -> None:
        self._model, self._plant, self._units, self._tolerance = model, plant_of(model), units, tolerance
        with suppress(InputError, SolveError):
            steady(model, units=units, tolerance=tolerance)
        self._state = self._plant.last_state
        # With elements to spare, most plants need only move the edges, which keeps the compiled problem.
        self._meshes = [
            (
                cycle.unit,
                name,
                mesh_of(block).finer(_SPARE_ELEMENTS if _changes(cycle.unit.phases[name]) else 1),
            )
            for cycle in self._plant.cycles
            for name, block in cycle.unit.profile.items()
        ]

    def solve(self) -> Result:
        keep_on(self._model, "plant", self._plant)
        self._plant.last_state = self._state
        for unit, name, mesh in self._meshes:
            set_mesh(unit, name, mesh)
            if unit.layout.particulate:
                point_peak_at(unit, unit.conc_start, name)
        with PauseGC(), restoring(self._model):
            plant = plant_of(self._model)
            # A Newton step follows, so the search need not go beyond the tolerance.
            state, readout = seeded_state(plant, plant.values(), self._tolerance), Readout(plant, self._units)
            accuracy = integrate_at(plant, state, self._tolerance) if plant.discrete else None
            if accuracy is None:
                return report_state("steady", state, readout, self._tolerance)
            data = readout.state(state, accuracy, meshed=False)
            return _with_outlook(bare_result("steady", data, readout), state, readout)


def _changes(phase: CyclePhase) -> bool:
    return bool(phase.react or phase.fill or phase.draw or phase.has_air)


def report_state(study: str, state: Equilibrium, readout: Readout, tolerance: float) -> Result:
    """Solve the Pyomo model at an equilibrium, and describe it."""
    data = readout.state(state, solve_at(readout.plant, state.x, tolerance))
    return _with_outlook(present(study, data, readout), state, readout)


def _with_outlook(result: Result, state: Equilibrium, readout: Readout) -> Result:
    """Add whether the plant can lose its culture, or will leave this state."""
    plant, data = readout.plant, result.data
    _check_solids_are_held(readout, state)
    all_lost = len(state.absent) == len(plant.groups)
    data["washout_stable"] = bool(plant.groups) and (state.stable if all_lost else _washout_is_stable(plant))
    if data["washout_stable"] and not all_lost:
        result.verdict += " Washout is stable too, so a small inoculum or a shock can lose the culture."
    if plant.unsearched and (all_lost or not state.stable):
        result.warnings.append(
            f"The search for states with {listed(plant.unsearched)} was not completed, so a living one may "
            "have been missed. Run a transient study from a healthy culture."
        )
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
