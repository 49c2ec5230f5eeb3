"""An IDAES property package for the components of a matrix, with WaterTAP's state variables."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import idaes.core as idaes
import pyomo.environ as pyo
from idaes.core.base.property_meta import PropertyClassMetadata
from idaes.core.util.exceptions import ConfigurationError
from idaes.core.util.initialization import fix_state_vars, revert_state_vars
from pyomo.common.config import ConfigValue
from pyomo.core.base.block import BlockData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.environ import units

from sbr_idaes.errors import InputError
from sbr_idaes.kinetics.expression import evaluate, names_in
from sbr_idaes.kinetics.matrix import Kinetics
from sbr_idaes.numerics.templates import Term
from sbr_idaes.quantities import CONCENTRATION, ZERO_CELSIUS, Dimension, Units

BASE_UNITS = {
    "time": units.s,
    "length": units.m,
    "mass": units.kg,
    "amount": units.kmol,
    "temperature": units.K,
}
MASS_CONCENTRATION = units.kg / units.m**3
MOLAR_CONCENTRATION = units.kmol / units.m**3
BICARBONATE = 61.0
"""kg/kmol. Alkalinity enters mass balances as bicarbonate."""

_STATE_NAMES = ("flow_vol", "conc_mass_comp", "alkalinity", "temperature", "pressure")

_FixedFlags = dict[tuple[object, ...], bool]

BioParameterBlock: Any
BioStateBlock: Any


@cache
def pyomo_units(given: Units, dimension: Dimension) -> NumericValue:
    """The Pyomo units in which a matrix states a parameter of some dimension."""
    product = units.dimensionless
    bases = (*given.pint_names(), "mol/m**3")
    for name, power in zip(bases, dimension, strict=True):
        if power:
            product = product * getattr(units, name) ** power
    return units.get_units(product)


def add_parameter(block: BlockData, kinetics: Kinetics, name: str) -> VarData:
    """Declare a matrix parameter on a package as a fixed variable, and return it."""
    parameter = kinetics.parameters[name]
    stated_in = pyomo_units(parameter.units or kinetics.units, parameter.dimension)
    variable = pyo.Var(initialize=parameter.value, units=stated_in)
    block.add_component(f"{name}_" if hasattr(block, name) else name, variable)
    variable.fix()
    return variable


def as_number(variable: VarData) -> Term:
    """A variable without its units, as a matrix's expressions take it."""
    return (
        variable if variable.get_units() in (None, units.dimensionless) else variable / variable.get_units()
    )


@idaes.declare_process_block_class("BioParameterBlock")
class BioParameterData(idaes.PhysicalParameterBlock):
    """Dilute components in water. `kinetics` is a `Kinetics`, such as `library.load("monod")`."""

    CONFIG = idaes.PhysicalParameterBlock.CONFIG()
    CONFIG.declare("kinetics", ConfigValue(description="The matrix that names the components"))

    def build(self) -> None:
        super().build()
        kinetics = self.config.kinetics
        if not isinstance(kinetics, Kinetics):
            raise ConfigurationError(
                f"{self.name} needs kinetics=library.load(NAME) or kinetics=Kinetics(TABLE)."
            )
        self._state_block_class = BioStateBlock  # noqa: F821  IDAES's decorator defines it.
        self.Liq = idaes.LiquidPhase()
        self.H2O = idaes.Solvent()
        self.dens_mass = pyo.Param(initialize=997.0, mutable=True, units=MASS_CONCENTRATION)
        self.cp_mass = pyo.Param(initialize=4182.0, mutable=True, units=units.J / units.kg / units.K)
        self.temperature_ref = pyo.Param(initialize=298.15, mutable=True, units=units.K)
        self.particulate_component_set = pyo.Set(initialize=kinetics.particulate)
        self.non_particulate_component_set = pyo.Set(initialize=(*kinetics.soluble, "H2O"))
        counted = names_in(kinetics.measures["TSS"]) if "TSS" in kinetics.measures else kinetics.particulate
        self.tss_component_set = pyo.Set(initialize=[j for j in kinetics.particulate if j in counted])
        self.parameter: dict[str, VarData] = {}
        for name in kinetics.components:
            if hasattr(self, name):
                raise InputError(f"kinetics: IDAES reserves the name '{name}', so no component can have it.")
            self.add_component(name, idaes.Component() if name == kinetics.alkalinity else idaes.Solute())
        # As in WaterTAP, the parameters that stream measures need live here and the rest with the reactions.
        for tree in kinetics.measures.values():
            for name in names_in(tree):
                if name in kinetics.parameters and name not in self.parameter:
                    self.parameter[name] = add_parameter(self, kinetics, name)

    @classmethod
    def define_metadata(cls, obj: PropertyClassMetadata) -> None:
        obj.add_properties({name: {"method": None} for name in ("flow_vol", "pressure", "temperature")})
        obj.add_properties({"conc_mass_comp": {"method": None}})
        obj.add_default_units(BASE_UNITS)


class _BioStateBlock(idaes.StateBlock):
    """The states have no equations, so initializing them only holds and releases their variables."""

    def fix_initialization_states(self) -> None:
        fix_state_vars(self)

    def initialize(
        self,
        state_args: Mapping[str, object] | None = None,
        state_vars_fixed: bool = False,
        hold_state: bool = False,
        **_: object,
    ) -> _FixedFlags | None:
        flags = None if state_vars_fixed else fix_state_vars(self, state_args)
        if hold_state:
            return flags
        self.release_state(flags)
        return None

    def release_state(self, flags: _FixedFlags | None, outlvl: int = 0) -> None:
        if flags is not None:
            revert_state_vars(self, flags)


@idaes.declare_process_block_class("BioStateBlock", block_class=_BioStateBlock)
class BioStateBlockData(idaes.StateBlockData):
    """A stream or a tank's content. Each measure of the matrix, such as `TSS`, is an attribute."""

    def build(self) -> None:
        super().build()
        positive = {"domain": pyo.NonNegativeReals}
        self.flow_vol = pyo.Var(initialize=1.0, units=units.m**3 / units.s, **positive)
        self.conc_mass_comp = pyo.Var(
            self.params.solute_set, initialize=0.1, units=MASS_CONCENTRATION, **positive
        )
        if self.params.config.kinetics.alkalinity:
            self.alkalinity = pyo.Var(initialize=0.005, units=MOLAR_CONCENTRATION, **positive)
        self.temperature = pyo.Var(initialize=ZERO_CELSIUS + 20, bounds=(260, 380), units=units.K)
        self.pressure = pyo.Var(initialize=101325.0, bounds=(1e3, 1e7), units=units.Pa)

    def __getattr__(self, name: str) -> Any:
        package = self.__dict__.get("_params")
        if package is None or name not in package.config.kinetics.measures:
            return super().__getattr__(name)
        return self.measure(name)

    def measure(self, name: str) -> ExpressionData:
        """A measure of the matrix. One that is named like a part of a state block is not an attribute."""
        taken = name in _STATE_NAMES or name in self._Block_reserved_words or hasattr(type(self), name)
        taken |= name in self.__dict__ and not isinstance(self.component(name), pyo.Expression)
        stored = f"_measure_{name}" if taken else name
        if self.component(stored) is None:
            package, kinetics = self.params, self.params.config.kinetics
            numbers = self.matrix_values() | {key: as_number(item) for key, item in package.parameter.items()}
            size = kinetics.units.size(CONCENTRATION) * MASS_CONCENTRATION
            self.add_component(stored, pyo.Expression(expr=evaluate(kinetics.measures[name], numbers) * size))
        return self.component(stored)

    def matrix_values(self) -> dict[str, Term]:
        """Concentrations and temperature as the pure numbers that the matrix's expressions take."""
        kinetics = self.params.config.kinetics
        per_unit = 1 / (kinetics.units.size(CONCENTRATION) * MASS_CONCENTRATION)
        numbers = {name: per_unit * variable for name, variable in self.conc_mass_comp.items()}
        if kinetics.alkalinity:
            numbers[kinetics.alkalinity] = 1000 / MOLAR_CONCENTRATION * self.alkalinity
        return numbers | {"temperature": self.temperature / units.K - ZERO_CELSIUS}

    def get_material_density_terms(self, p: str, j: str) -> Term:
        if j == "H2O":
            return self.params.dens_mass
        if j == self.params.config.kinetics.alkalinity:
            return BICARBONATE * units.kg / units.kmol * self.alkalinity
        return self.conc_mass_comp[j]

    def get_material_flow_terms(self, p: str, j: str) -> Term:
        return self.flow_vol * self.get_material_density_terms(p, j)

    def get_energy_density_terms(self, p: str) -> Term:
        return self.params.dens_mass * self.params.cp_mass * (self.temperature - self.params.temperature_ref)

    def get_enthalpy_flow_terms(self, p: str) -> Term:
        return self.flow_vol * self.get_energy_density_terms(p)

    def default_material_balance_type(self) -> idaes.MaterialBalanceType:
        return idaes.MaterialBalanceType.componentPhase

    def default_energy_balance_type(self) -> idaes.EnergyBalanceType:
        return idaes.EnergyBalanceType.enthalpyTotal

    def get_material_flow_basis(self) -> idaes.MaterialFlowBasis:
        return idaes.MaterialFlowBasis.mass

    def define_state_vars(self) -> dict[str, pyo.Var]:
        return {name: self.component(name) for name in _STATE_NAMES if self.component(name) is not None}

    def define_display_vars(self) -> dict[str, pyo.Var | pyo.Expression]:
        measures = map(self.measure, self.params.config.kinetics.measures)
        return self.define_state_vars() | {measure.local_name: measure for measure in measures}
