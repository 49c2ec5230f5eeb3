"""Shares of particulates that an SBR keeps back from its draw and its waste."""

import numpy as np
import pyomo.environ as pyo

from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.errors import InputError, unknown_name

TOTAL_SOLIDS = "X_TSS"
"""ASM2d and ASM3 count the suspended solids again, as a component of their own."""


def add_retention(unit: DynamicUnit) -> None:
    """Add `retained`, and `retained_solids`: what a unit of each of those adds to `TOTAL_SOLIDS`."""
    given, particulate = unit.config.retained, unit.layout.particulate
    for j in given.keys() - particulate:
        raise unknown_name(f"{unit.key}.retained", "particulate", str(j), particulate)
    unit.retained = pyo.Var(list(given), initialize=given, bounds=(0, 1))
    unit.retained.fix()
    unit.retained_solids = _solids_of(unit, list(given)) if given and TOTAL_SOLIDS in particulate else {}


def _solids_of(unit: DynamicUnit, names: list[str]) -> dict[str, float]:
    """Read from the stoichiometry, in which every process changes the total by what it changes the parts."""
    if TOTAL_SOLIDS in names:
        raise InputError(f"{unit.key}.retained.{TOTAL_SOLIDS}: it follows from the others. Name those.")
    parts = [j for j in unit.layout.particulate if j != TOTAL_SOLIDS]
    columns = {j: dict(unit.biology.coefficients[j]) for j in (*parts, TOTAL_SOLIDS)}
    processes = unit.biology.reactions.rate_reaction_idx
    matrix = np.array([[pyo.value(column.get(p, 0.0)) for column in columns.values()] for p in processes])
    inverse = np.linalg.pinv(matrix[:, :-1], rcond=1e-8)
    weights, resolved = inverse @ matrix[:, -1], np.diag(inverse @ matrix[:, :-1])
    is_a_total = np.allclose(matrix[:, :-1] @ weights, matrix[:, -1], atol=1e-2)
    for j in names:
        if not (is_a_total and resolved[parts.index(j)] > 1 - 1e-6):
            raise InputError(
                f"{unit.key}.retained.{j}: the stoichiometry does not show how much of {TOTAL_SOLIDS} it is, "
                "so it cannot be kept back alone."
            )
    return {j: float(weights[parts.index(j)]) for j in names}
