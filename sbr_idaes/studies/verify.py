"""Whether the solution that some solver has left in a model is the state that the plant runs in."""

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData

from sbr_idaes.dynamics.holding import as_simulation
from sbr_idaes.dynamics.plant import Plant, plant_of
from sbr_idaes.dynamics.seeding import check_design, seeded_state
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.equilibria import TRACE, Equilibrium, distance, mask_without, newton, supplied_groups
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import Units
from sbr_idaes.results.cautions import cautions
from sbr_idaes.results.presentation import verdict_on
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result, listed
from sbr_idaes.studies.running import TimeLimit, running

_REMEDY = "Fix the design and call studies.steady, which needs no guess, or call studies.optimize."


def verify(
    model: BlockData, *, units: Units | None = None, tolerance: float = 1e-3, time_limit: TimeLimit = None
) -> Result:
    """Check the values in a solved flowsheet. The result's key `trusted` says whether they passed.

    They must be within the tolerance of a true steady or periodic state, which is stable, and has every
    population that a well-seeded plant keeps. The model is left as it was.

    Args:
        model: a steady-state flowsheet, as any solver left it. Free design variables are held where they are.
        units: those of the result; by default h, m³ and g/m³.
        tolerance: the largest relative difference from the integrator that passes.
        time_limit: seconds of the computer's time, or text such as "30 min"; by default 600.
    """
    with running(time_limit), as_simulation(model):
        plant = plant_of(model)
        if len(plant.reactors[0].flowsheet().time) > 1:
            raise InputError("verify takes a steady-state flowsheet, and this one has several time points.")
        readout, p = Readout(plant, units), plant.values()
        held = [*plant.states, *(readout.layout.variables(readout.effluent))]
        if unset := [variable.name for variable in held if variable.value is None]:
            raise InputError(f"{unset[0]} has no value, so the model is not solved.")
        x, reported = np.array([v.value for v in plant.states], float), readout.stream(readout.effluent)
        check_design(plant, p)
        nearest, seeded = _nearest_state(plant, x, p), seeded_state(plant, p)

        error, faults = np.inf, []
        if nearest is not None:
            plant.load(nearest.x, p)
            exact, floor = readout.stream(readout.effluent), 1e-4 * max(reported.values())
            misses = [
                abs(reported[j] - amount) / (abs(amount) + floor + 1e-300) for j, amount in exact.items()
            ]
            error = max(distance(plant, nearest.x - x, nearest.x), *misses)
        is_negative = np.any(x < -1e-5 * plant.scale) or min(reported.values()) < -1e-5 * max(
            reported.values()
        )
        if nearest is None or is_negative:
            faults.append("It is no state that the plant can be in.")
        elif error > tolerance:
            faults.append(
                f"It is {error:.1e} off the nearest true state: it is not solved, or its mesh is too coarse."
            )
        if nearest is not None and not nearest.stable:
            faults.append("That state is unstable, so the plant would leave it.")
        lost = [] if nearest is None else sorted({g.name for g in nearest.absent if g not in seeded.absent})
        if lost and seeded.stable:
            faults.append(f"It has no {listed(lost)}, which a well-seeded plant keeps.")

        plant.load(seeded.x, p)
        settled, warnings = readout.stream(readout.effluent, readout.lost(seeded.x)), cautions(readout)
        data = {"stable": False} if nearest is None else readout.stability(nearest)
        outlook = "" if nearest is None else verdict_on(data, readout)
    if not faults and nearest is not None and distance(plant, seeded.x - nearest.x, seeded.x) > 1e-2:
        warnings.insert(0, "The plant has another stable state, and a well-seeded one settles there.")
    table = pd.DataFrame(
        {"component": j, "unit": readout.label(j), "in the model": amount, "a seeded plant": settled[j]}
        for j, amount in reported.items()
    )
    return Result(
        "verify",
        readout.units,
        f"Do not trust this solution. {' '.join(faults)} {_REMEDY}" if faults else f"Verified. {outlook}",
        {"trusted": not faults, "error": error, **data, "effluent": reported, "seeded_effluent": settled},
        tables={"The effluent": table},
        frames={"effluent": table},
        warnings=warnings,
    )


def _nearest_state(plant: Plant, x: Array, p: Array) -> Equilibrium | None:
    """A solver leaves rounding noise where a population is absent."""
    faint = [g for g in plant.groups if np.all(np.abs(x / plant.scale)[list(g.leaders)] < TRACE)]
    supplied = supplied_groups(plant, np.maximum(x, 0), p, faint)
    free = mask_without(plant, [group for group in faint if group not in supplied])
    root = newton(plant, x * free, p, free)
    return None if root is None else Equilibrium.at(plant, root, p)
