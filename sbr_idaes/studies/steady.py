"""The state that a plant seeded with plenty of healthy sludge settles to."""

from contextlib import suppress

from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from sbr_idaes.dynamics.plant import Plant, plant_of
from sbr_idaes.dynamics.profiles import set_mesh
from sbr_idaes.dynamics.real_time import needs_real_time
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.seeding import seeded_state
from sbr_idaes.dynamics.solution import DEFAULT_TOLERANCE, integrate_at, solve_at
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.equilibria import Equilibrium, is_supplied
from sbr_idaes.numerics.nlp import keep_on
from sbr_idaes.numerics.search import empty_state
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import Units
from sbr_idaes.results.presentation import bare_result, present
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result, listed
from sbr_idaes.results.state_keys import state_keys
from sbr_idaes.studies.pattern import Pattern
from sbr_idaes.studies.repeating import Repeating
from sbr_idaes.studies.running import TimeLimit, running

_SPARE_ELEMENTS = 1.45


def steady(
    model: BlockData,
    *,
    pattern: Pattern | None = None,
    units: Units | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: TimeLimit = None,
) -> Result:
    """Solve a flowsheet with no degrees of freedom, from a cold start. The model keeps the solution.

    The answer is washout only if nothing else is stable, and unstable only if nothing is.

    Args:
        model: a steady-state flowsheet, recycles and other packages' units included.
        pattern: inputs that repeat. The state is then found by shooting, as it is for an SBR with
            `pulses`, and the model is left as it was.
        units: those of the result; by default h, m³ and g/m³.
        tolerance: the largest relative difference from the integrator, from 1e-8 to 1e-2.
        time_limit: seconds of the computer's time, or text such as "30 min"; by default 600.
    """
    # Pyomo makes objects by the hundred thousand here, and the collector would scan them again and again.
    with running(time_limit), PauseGC(), restoring(model):
        plant = plant_of(model)
        if pattern is not None or needs_real_time(plant):
            with restoring(model, keep="nothing"):
                return Repeating(Readout(plant, units), pattern, tolerance).result("steady")
        return report_state("steady", seeded_state(plant, plant.values()), Readout(plant, units), tolerance)


class Resolver:
    """Solves one model for many values of its fixed variables. No answer depends on those before it.

    Each solve starts from the state and the mesh that the model had when this was made. Nobody reads the
    model's profiles, so an SBR's state comes from the integrator where that suffices, and has no charts.
    """

    def __init__(
        self, model: BlockData, *, units: Units | None = None, tolerance: float = DEFAULT_TOLERANCE
    ) -> None:
        self._model, self._plant, self._units, self._tolerance = model, plant_of(model), units, tolerance
        with suppress(InputError, SolveError):
            steady(model, units=units, tolerance=tolerance)
        self._state = self._plant.last_state
        # With elements to spare, most plants need only move the edges, which keeps the compiled problem.
        self._meshes = [
            (cycle.unit, segment.name, segment.mesh.finer(1 if segment.ode.is_still else _SPARE_ELEMENTS))
            for cycle in self._plant.cycles
            for segment in cycle.segments
        ]

    def solve(self) -> Result:
        if needs_real_time(self._plant):
            return steady(self._model, units=self._units, tolerance=self._tolerance)
        keep_on(self._model, "plant", self._plant)
        self._plant.last_state = self._state
        for unit, name, mesh in self._meshes:
            set_mesh(unit, name, mesh)
            unit.note_outlines(None)
        with PauseGC(), restoring(self._model):
            plant = plant_of(self._model)
            # A Newton step follows, so the search need not go beyond the tolerance.
            state, readout = seeded_state(plant, plant.values(), self._tolerance), Readout(plant, self._units)
            accuracy = integrate_at(plant, state, self._tolerance)
            if accuracy is None:
                return report_state("steady", state, readout, self._tolerance)
            data = state_keys(readout, state, accuracy, meshed=False)
            return _with_outlook(bare_result("steady", data, readout), state, readout)


def report_state(study: str, state: Equilibrium, readout: Readout, tolerance: float) -> Result:
    """Solve the Pyomo model at an equilibrium, and describe it."""
    data = state_keys(readout, state, solve_at(readout.plant, state.x, tolerance))
    return _with_outlook(present(study, data, readout), state, readout)


def _with_outlook(result: Result, state: Equilibrium, readout: Readout) -> Result:
    """Add whether the plant can lose its culture, or will leave this state."""
    plant, data = readout.plant, result.data
    for reactor in plant.reactors:
        gone = 0 < len(readout.lost(state.x, reactor)) == len(reactor.biology.populations)
        reactor.check_solution(readout.units, gone)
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
