"""Initialization of continuous units over a discretised time axis, by integrating from point to point."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.dae.flatten import flatten_dae_components

from sbr_idaes.dynamics.blocks import outer_blocks
from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.protocol import DynamicUnit
from sbr_idaes.dynamics.seeding import seeded_state
from sbr_idaes.dynamics.sizes import concentration_factors
from sbr_idaes.dynamics.solution import check_not_negative, only_equations
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.ipopt import solve_scaled
from sbr_idaes.numerics.nlp import compiled
from sbr_idaes.numerics.templates import Term, assign, values_of
from sbr_idaes.quantities import measure_of


def solve_equations(block: BlockData) -> None:
    """Solve a square block by IPOPT from its present values."""
    for part in outer_blocks(block):
        if hasattr(part, "check_design"):
            part.check_design()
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


def initialize_in_time(unit: BlockData) -> None:
    """Start from `conc` where it is fixed at the first time, and from the steady state elsewhere.

    The caller restores which variables are fixed.
    """
    time, first = unit.flowsheet().time, unit.flowsheet().time.first()
    tanks = [part for part in outer_blocks(unit) if isinstance(part, DynamicUnit)]
    dynamic = bool(unit.config.dynamic)
    if dynamic and not time.get_discretization_info():
        raise InputError("Discretise the flowsheet's time first.")
    starts = [tank.conc[first, j] for tank in tanks for j in tank.layout.components]
    given = np.array([start.value if dynamic and start.fixed else np.nan for start in starts])
    for start in starts:
        start.unfix()

    plant, at = _first_instant(unit, time)
    inputs = [values_of(at(plant.parameters, t)) for t in time]
    second = measure_of(unit.flowsheet().time_units)[0] if dynamic else 1.0
    states = [given]
    if np.isnan(given).any():
        states = [np.where(np.isnan(given), seeded_state(plant, inputs[0]).x, given)]
    for span, (before, p) in zip(np.diff(list(time)), pairwise(inputs), strict=True):
        if dynamic:
            # Implicit schemes apply an input over the interval that ends at its time.
            states.append(plant.flow(states[-1], p, p, span * second))
        else:
            states.append(states[-1] if np.array_equal(p, before) else seeded_state(plant, p).x)

    for t, x, p in zip(time, states, inputs, strict=True):
        assign(at(plant.states, t), x)
        assign(at(plant.unknowns, t), plant.unknowns_at(x, np.zeros(0), p))
        if dynamic:
            slopes = [tank.material_accumulation[t, j] for tank, j in plant.sites]
            rates = plant.residual(x, p) * second / plant.time_unit
            assign(slopes, np.where([slope.fixed for slope in slopes], np.nan, rates))
    for tank in tanks:
        check_not_negative(plant, tank, np.array(states)[:, plant.indices_of(tank)])
    for start, (tank, j), value in zip(starts, plant.sites, given, strict=True):
        start.fixed = dynamic and not tank.material_accumulation[first, j].fixed
        if dynamic and not start.fixed and not np.isnan(value):
            raise InputError(f"{start.name} and its accumulation are both fixed. Fix one of them.")
    solve_equations(unit)


def _first_instant(unit: BlockData, time: pyo.Set) -> tuple[Plant, Callable[[list[Term], float], list[Term]]]:
    """The unit's dynamics at the first time, and a function that finds its variables at another time."""
    first = time.first()
    timeless, timed = flatten_dae_components(unit, time, pyo.Constraint)
    equations = timeless + [series[first] for series in timed if first in series]
    plant = Plant(unit, [e for e in equations if not e.parent_component().local_name.endswith("_disc_eq")])
    series_of = {
        id(series[first]): series
        for kind in (pyo.Var, pyo.Param)
        for series in flatten_dae_components(unit, time, kind)[1]
        if first in series
    }

    def at(items: list[Term], t: float) -> list[Term]:
        return [series_of[id(item)][t] if id(item) in series_of else item for item in items]

    return plant, at
