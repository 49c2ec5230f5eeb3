"""All that an optimisation needs to know of particular kinds of unit."""

from collections.abc import Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product

import pyomo.environ as pyo
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.solution import discretise
from sbr_idaes.studies.optimize.limits import Limit


def least_levels(plant: Plant) -> list[Limit]:
    """Nothing else stops an optimiser from emptying the tank, where the balances have no solution."""
    return [Limit(*limit, 1) for unit in plant.reactors for limit in unit.design_limits()]


def not_negative(plant: Plant, components: Sequence[str], size: float) -> list[Limit]:
    """Some rate laws go on consuming what has run out, and an optimiser would profit from that.

    `size` is the user's unit of concentration, in kg/m³.
    """
    limits = []
    for unit in (cycle.unit for cycle in plant.cycles):
        scales = dict(zip(unit.layout.components, plant.scale[plant.indices_of(unit)] / size, strict=True))
        for name, j in product(unit.phases, components):
            if unit.phases[name].react and j in scales:
                left, scale = unit.conc_start[unit.phase_names.nextw(name), j] / size, float(scales[j])
                # At exactly zero, the mesh's own error would decide the sign.
                limits.append(Limit(f"{j} lasts through {name}", left, 1e-4 * scale, -1, scale))
    return limits


def swapped_equations(plant: Plant) -> list[tuple[ConstraintData, ConstraintData]]:
    """Each equation that serves the dynamics, with the one that replaces it in an optimisation."""
    return [pair for unit in plant.reactors for pair in unit.optimising_equations()]


def reacting_concentrations(plant: Plant) -> list[VarData]:
    """The stream variables that rate laws read."""
    return [v for tank in plant.tanks for v in tank.layout.variables(tank.liquor_state[plant.time])]


@contextmanager
def integrated_peaks(plant: Plant, wanted: Container[int]) -> Iterator[None]:
    """Inside, a loaded plant's peaks are the integrator's, if the ids of their expressions are `wanted`."""
    with ExitStack() as undo:
        for cycle in plant.cycles:
            if id(peak := cycle.unit.component("peak_solids")) in wanted:
                weights = cycle.unit.layout.solids_weights()
                undo.callback(peak.set_value, peak.expr)
                peak.set_value(float((cycle.sketch() @ weights).max()))
        yield


def refit_meshes(plant: Plant, tolerance: float) -> bool:
    """Fit a loaded plant's meshes, and point its peaks at their places. True if none had to change."""
    held = True
    for cycle in plant.cycles:
        before = _mesh_and_peak(cycle.unit)
        discretise(plant, cycle, tolerance, widest=0.2)
        held &= _mesh_and_peak(cycle.unit) == before
    return held


def _mesh_and_peak(unit: pyo.Block) -> tuple[list[float], int | None]:
    widths = [round(width.value, 12) for profile in unit.profile.values() for width in profile.width.values()]
    return widths, id(unit.peak_solids.expr) if unit.layout.particulate else None
