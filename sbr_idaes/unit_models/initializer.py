"""The initializer of every unit in this package. It needs no guess."""

from idaes.core.initialization import InitializationStatus, ModularInitializerBase
from idaes.core.util.exceptions import InitializationError
from pyomo.common.config import ConfigValue, PositiveFloat
from pyomo.core.base.block import BlockData
from pyomo.network import Port

from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.dynamics.plant import plant_of
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.seeding import seeded_state
from sbr_idaes.dynamics.solution import DEFAULT_TOLERANCE, solve_at
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.unit_models.marching import initialize_in_time, solve_equations
from sbr_idaes.unit_models.reactor import ReactorData, is_inlet
from sbr_idaes.unit_models.scaler import ReactorScaler


class ReactorInitializer(ModularInitializerBase):
    """Finds the state that the unit settles to from plenty of sludge, by integration and Newton's method.

    It then fits the mesh, solves the unit with IPOPT and scales it. Free inputs are held at their
    present values meanwhile. `summary[unit]` has `stable`, `washed_out` and `error`.
    """

    CONFIG = ModularInitializerBase.CONFIG()
    CONFIG.declare(
        "tolerance",
        ConfigValue(
            default=DEFAULT_TOLERANCE, domain=PositiveFloat, description="Relative, against the integrator"
        ),
    )

    def initialize(
        self,
        model: BlockData,
        initial_guesses: dict[str, float] | None = None,
        json_file: str | None = None,
        **_: object,
    ) -> InitializationStatus:
        # IDAES's own sequence leaves variables fixed if its precheck fails, and cannot follow a new mesh.
        for unit in model.values() if model.is_indexed() else [model]:
            self._update_summary(unit, "status", InitializationStatus.Error)
            with restoring(unit):
                self.load_initial_guesses(unit, initial_guesses=initial_guesses, json_file=json_file)
                try:
                    self.fix_initialization_states(unit)
                    self.initialization_routine(unit)
                except (InputError, SolveError) as error:
                    raise InitializationError(f"{unit.name} could not be initialized. {error}") from None
                ReactorScaler(overwrite=True).scale_model(unit)
            self._update_summary(unit, "status", InitializationStatus.Ok)
        return InitializationStatus.Ok

    def fix_initialization_states(self, model: BlockData) -> None:
        """Fix the inlets and the inputs, and free the rest."""
        inlets = [p for p in model.component_objects(Port, descend_into=False) if is_inlet(p.local_name)]
        given = [variable for port in inlets for member in port.vars.values() for variable in member.values()]
        for variable in model.hold_design(given):
            if variable.value is None:
                raise InputError(f"{variable.name} has no value.")

    def initialization_routine(self, model: BlockData) -> None:
        if not any(isinstance(part, ReactorData) for part in outer_blocks(model)):
            solve_equations(model)
            return
        if len(model.flowsheet().time) > 1:
            initialize_in_time(model)
            return
        plant = plant_of(model)
        state = seeded_state(plant, plant.values())
        accuracy = solve_at(plant, state.x, self.config.tolerance)
        self._update_summary(model, "stable", state.stable)
        self._update_summary(model, "washed_out", sorted({group.name for group in state.absent}))
        self._update_summary(model, "error", accuracy.error)
