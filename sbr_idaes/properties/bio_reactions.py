"""An IDAES reaction package for the processes of a matrix."""

from typing import Any

import idaes.core as idaes
import pyomo.environ as pyo
from idaes.core.base.property_meta import PropertyClassMetadata
from idaes.core.util.exceptions import ConfigurationError
from pyomo.core.base.var import VarData
from pyomo.environ import units

from sbr_idaes.kinetics.expression import evaluate
from sbr_idaes.numerics.templates import Term
from sbr_idaes.properties.bio_properties import (
    BASE_UNITS,
    BICARBONATE,
    MASS_CONCENTRATION,
    BioParameterData,
    add_parameter,
    as_number,
)
from sbr_idaes.quantities import CONCENTRATION, Dimension

BioReactionParameterBlock: Any
BioReactionBlock: Any


@idaes.declare_process_block_class("BioReactionParameterBlock")
class BioReactionParameterData(idaes.ReactionParameterBlock):
    """The processes of the property package's matrix.

    Each parameter is a fixed `Var`, found by name in the dictionary `parameter`.
    """

    def build(self) -> None:
        super().build()
        properties = self.config.property_package
        if not isinstance(properties, BioParameterData):
            raise ConfigurationError(f"{self.name} needs a BioParameterBlock as its property_package.")
        self._reaction_block_class = BioReactionBlock  # noqa: F821  IDAES's decorator defines it.
        kinetics = properties.config.kinetics
        self.rate_reaction_idx = pyo.Set(initialize=list(kinetics.processes))
        self.rate_reaction_stoichiometry: dict[tuple[str, str, str], Term] = {}
        self.parameter: dict[str, VarData] = {}
        for name in kinetics.parameters:
            shared = name in properties.parameter
            self.parameter[name] = (
                properties.parameter[name] if shared else add_parameter(self, kinetics, name)
            )

        numbers = self.matrix_values()
        # The matrix counts alkalinity in mol/m³, and IDAES's balances count it by mass.
        alkalinity_by_mass = BICARBONATE / 1000 / kinetics.units.size(CONCENTRATION)
        for name, process in kinetics.processes.items():
            for j in properties.component_list:
                coefficient = evaluate(process.stoichiometry.get(j, 0), numbers)
                factor = alkalinity_by_mass if j == kinetics.alkalinity else 1
                self.rate_reaction_stoichiometry[name, "Liq", j] = factor * coefficient

    def matrix_values(self) -> dict[str, Term]:
        """The parameters as the pure numbers that the matrix's expressions take."""
        return {name: as_number(variable) for name, variable in self.parameter.items()}

    @classmethod
    def define_metadata(cls, obj: PropertyClassMetadata) -> None:
        obj.add_properties({"reaction_rate": {"method": "_build_rates"}})
        obj.add_default_units(BASE_UNITS)


class _BioReactionBlock(idaes.ReactionBlockBase):
    def initialize(self, **_: object) -> None:
        """The rates are solved with the unit that holds them."""


@idaes.declare_process_block_class("BioReactionBlock", block_class=_BioReactionBlock)
class BioReactionBlockData(idaes.ReactionBlockDataBase):
    """The process rates at one state."""

    def _build_rates(self) -> None:
        kinetics = self.state_ref.params.config.kinetics
        rate_units = MASS_CONCENTRATION / units.s
        size = kinetics.units.size(Dimension(time=-1, concentration=1)) * rate_units
        numbers = self.state_ref.matrix_values() | self.params.matrix_values()
        self.reaction_rate = pyo.Var(self.params.rate_reaction_idx, initialize=0, units=rate_units)
        self.rate_expression = pyo.Constraint(
            self.params.rate_reaction_idx,
            rule=lambda b, r: b.reaction_rate[r] == size * evaluate(kinetics.processes[r].rate, numbers),
        )

    def get_reaction_rate_basis(self) -> idaes.MaterialFlowBasis:
        return idaes.MaterialFlowBasis.mass
