"""Where other people's packages mislead. Each check looks at the equations, so a mended package passes."""

from collections.abc import Sequence

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from sbr_idaes.errors import listed
from sbr_idaes.properties.biology import Biology
from sbr_idaes.properties.iwa_names import IWA_CHARGES, IWA_HETEROTROPHS, IWA_NITRIFIERS


def package_warnings(biology: Biology) -> list[str]:
    """What a user of a foreign property and reaction package must be told."""
    if not biology.is_foreign:
        return []
    found = _settling_warnings(biology)
    if shared := _borrowed_by_nitrifiers(biology):
        found.append(
            f"The reaction package gives its nitrifiers the heterotrophs' {listed(shared)}, as WaterTAP's "
            "ASM2d does. The IWA model has K_NH4 1 and K_O2 0.5 g/m³ for them, against 0.05 and 0.2. So it "
            "overstates nitrification, and its ammonium may be many times too low. Do not size with it: "
            'library = "asm2d" has the IWA constants.'
        )
    if processes := _unbalanced_in_charge(biology):
        found.append(
            f"The reaction package does not conserve charge in {listed(processes)}, so do not rely on S_ALK."
        )
    if omitted := biology.layout.left_out_of_cod:
        found.append(
            f"The property package's own COD leaves out {listed(omitted)}. The COD of results and case "
            "files counts them, so it is higher than a state block's."
        )
    return found


def _settling_warnings(biology: Biology) -> list[str]:
    layout = biology.layout
    package = layout.sample.params.name
    if not layout.particulate:
        return [
            f"{package} names no component in a particulate_component_set, so nothing settles and carryover "
            "has no effect. Give it a Pyomo Set of that name before building the units."
        ]
    if afloat := [j for j in biology.populations if j not in layout.particulate]:
        return [f"{package}.particulate_component_set lacks {listed(afloat)}, which then never settles."]
    return []


def _borrowed_by_nitrifiers(biology: Biology) -> list[str]:
    """The ammonium, oxygen and alkalinity constants that nitrifiers and heterotrophs both grow by."""
    laws = getattr(biology.sample, "rate_expression", {})

    def constants(populations: Sequence[str]) -> set[str]:
        return {
            variable.local_name
            for j in populations
            for process, coefficient in biology.coefficients.get(j, [])
            if process in laws and pyo.value(coefficient) > 0
            for variable in identify_variables(laws[process].expr)
        }

    shared = constants(IWA_NITRIFIERS) & constants(IWA_HETEROTROPHS)
    return [name for name in ("K_NH4", "K_O2", "K_ALK") if name in shared]


def _unbalanced_in_charge(biology: Biology) -> list[str]:
    """The processes of an IWA model whose alkalinity does not make up for their ions."""
    if biology.alkalinity is None:
        return []
    charges = IWA_CHARGES | {biology.alkalinity: -1 / biology.layout.density_per_variable(biology.alkalinity)}
    terms: dict[str, list[float]] = {}
    for j, charge in charges.items():
        for process, coefficient in biology.coefficients.get(j, []):
            terms.setdefault(process, []).append(charge * pyo.value(coefficient))
    return [name for name, row in terms.items() if abs(sum(row)) > 0.02 * max(map(abs, row)) + 1e-9]
