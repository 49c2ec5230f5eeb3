"""The laboratory sheet that a feed was fixed from, kept with its state for paths and results."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from idaes.core import StateBlockData

from sbr_idaes.numerics.templates import Term
from sbr_idaes.properties.fractionation import Fractionation
from sbr_idaes.properties.sheet_basis import CONTENTS, SheetBasis
from sbr_idaes.properties.streams import StreamLayout
from sbr_idaes.quantities import CONCENTRATION, MOLARITY, Dimension, Units


def dimension_of(analysis: str) -> Dimension:
    return MOLARITY if analysis == "alkalinity" else CONCENTRATION


def per_gram(name: str, units: Units) -> float:
    """From g/m³ of an analysis or a role to some units. Alkalinity stays in mol/m³."""
    return Units().size(dimension_of(name)) / units.size(dimension_of(name))


@dataclass
class MeasuredFeed:
    split: Fractionation
    layout: StreamLayout
    fitted: dict[str, float]
    """The constants of a foreign package that were set to match the sheet."""

    def readings(self, state: StateBlockData, units: Units) -> dict[str, Term]:
        """Each analysis that the model can tell, as a pure number in a stream's variables."""
        variables = {role: self.layout.variable(state, j) for role, j in self.split.basis.names.items()}
        return {
            name: sum(
                weight * per_gram(name, units) * Units().per(variables[role].get_units()) * variables[role]
                for role, weight in weights.items()
                if weight
            )
            for name, weights in self.split.readings().items()
        }


def fitted_contents(
    basis: SheetBasis,
    sheet: Mapping[str, float],
    sewage: str,
    shares: Mapping[str, float],
    kept: Collection[str],
) -> dict[str, float]:
    """What X_S must weigh and hold, for a package that cannot gain components. `kept` are the user's own."""
    has_solids = "TSS" in sheet or "VSS" in sheet
    free = [
        name for name in basis.contents if name not in kept and (has_solids or CONTENTS[name][1] != "VSS")
    ]
    amounts = Fractionation(basis.with_free(free), sheet, sewage, shares).amounts
    return {name: amounts[CONTENTS[name][0]] / amounts["X_S"] for name in free if amounts["X_S"]}


def concentrations(split: Fractionation, units: Units) -> dict[str, float]:
    """By component."""
    return {j: split.amounts[role] * per_gram(role, units) for role, j in split.basis.names.items()}


def sheet_of(state: StateBlockData) -> MeasuredFeed | None:
    found: MeasuredFeed | None = state.__dict__.get("_measured_feed")
    return found
