"""Initialization of continuous units over a discretised time axis, by integrating from point to point."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae.flatten import flatten_dae_components

from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.ipopt import solve_scaled
from sbr_idaes.numerics.nlp import compiled
from sbr_idaes.numerics.templates import assign, values_of
from sbr_idaes.unit_models.plant import Plant, outer_blocks
from sbr_idaes.unit_models.reactor import ReactorData
from sbr_idaes.unit_models.scaler import concentration_factors
from sbr_idaes.unit_models.seeding import seeded_state
from sbr_idaes.unit_models.solution import only_equations


def solve_equations(block: Any) -> None:
    """Solve a square block by IPOPT from its present values."""
    with only_equations(block):
        nlp = compiled(block)
        options = {"tol": 1e-10, "bound_push": 1e-10, "bound_frac": 1e-10, "mu_init": 1e-10}
        outcome = solve_scaled(nlp, concentration_factors(block), options)
    if not outcome.converged:
        raise SolveError(
            f"IPOPT stopped with '{outcome.status.replace('_', ' ')}'. Check the unit's inputs, and in a "
            "dynamic flowsheet use more time points where concentrations change fast."
        )
    assign(nlp.variables, outcome.point)


def initialize_in_time(unit: Any) -> None:
    """Start from `conc` where it is fixed at the first time, and from the steady state elsewhere.

    The caller restores which variables are fixed.
    """
    time, first = unit.flowsheet().time, unit.flowsheet().time.first()
    tanks = [part for part in outer_blocks(unit) if isinstance(part, ReactorData)]
    dynamic = bool(unit.config.dynamic)
    if dynamic and not time.get_discretization_info():
        raise InputError("Discretise the flowsheet's time first.")
    starts = [tank.conc[first, j] for tank in tanks for j in tank.layout.components]
    given = np.array([variable.value if variable.fixed else np.nan for variable in starts])
    for variable in starts:
        variable.unfix()

    timeless, timed = flatten_dae_components(unit, time, pyo.Constraint)
    equations = timeless + [series[first] for series in timed if first in series]
    plant = Plant(unit, [e for e in equations if not e.parent_component().local_name.endswith("_disc_eq")])
    series_of = {
        id(s[first]): s for s in flatten_dae_components(unit, time, (pyo.Var, pyo.Param))[1] if first in s
    }

    def at(items: list[Any], t: float) -> list[Any]:
        return [series_of[id(item)][t] if id(item) in series_of else item for item in items]

    x, before, path = given, first, []
    for t in time:
        p = values_of(at(plant.parameters, t))
        if not dynamic or (t == first and np.isnan(given).any()):
            x = np.where(np.isnan(given), seeded_state(plant, p).x, given)
        elif t > first:
            x = plant.flow(x, p, p, t - before)
        before = t
        path.append((t, x, p))
    for t, x, p in path:
        assign(at(plant.states, t), x)
        assign(at(plant.unknowns, t), plant.unknowns_at(x, np.zeros(0), p))
        if dynamic:
            slopes = [tank.material_accumulation[t, j] for tank, j in plant.sites]
            assign(
                slopes,
                np.where([slope.fixed for slope in slopes], np.nan, plant.residual(x, p) / plant.time_unit),
            )
    for variable, (tank, j) in zip(starts, plant.sites, strict=True):
        variable.fixed = dynamic and not tank.material_accumulation[first, j].fixed
    solve_equations(unit)
