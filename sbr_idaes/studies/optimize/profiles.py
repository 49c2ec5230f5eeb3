"""What an optimisation needs of the profiles within a plant's cycles."""

from collections.abc import Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from sbr_idaes.dynamics.plant import Plant
from sbr_idaes.dynamics.segments import CycleModel
from sbr_idaes.dynamics.solution import discretise
from sbr_idaes.studies.optimize.limits import Limit


def not_negative(plant: Plant, components: Sequence[str], size: float) -> list[Limit]:
    """Some rate laws go on consuming what has run out, and an optimiser would profit from that.

    `size` is the user's unit of concentration, in kg/m³.
    """
    limits = []
    for cycle in plant.cycles:
        scales = (plant.scale[plant.indices_of(cycle.unit)] / size).tolist()
        for segment, ends in zip(cycle.segments, cycle.ends, strict=True):
            for j, left, scale in zip(cycle.unit.layout.components, ends, scales, strict=True):
                if segment.reacts and j in components:
                    # At exactly zero, the mesh's own error would decide the sign.
                    limits.append(
                        Limit(f"{j} lasts through {segment.name}", left / size, 1e-4 * scale, -1, scale)
                    )
    return limits


@contextmanager
def integrated_peaks(plant: Plant, wanted: Container[int]) -> Iterator[None]:
    """Inside, a loaded plant's peaks are the integrator's, if the ids of their expressions are `wanted`."""
    with ExitStack() as undo:
        for cycle in plant.cycles:
            for peak in (peak for peak in cycle.unit.peaks() if id(peak.expression) in wanted):
                undo.callback(peak.expression.set_value, peak.expression.expr)
                peak.expression.set_value(float((cycle.sketch() @ peak.weights).max()))
        yield


def refit_meshes(plant: Plant, tolerance: float) -> bool:
    """Fit a loaded plant's meshes, and point its peaks at their places. True if none had to change."""
    held = True
    for cycle in plant.cycles:
        before = _meshes_and_peaks(cycle)
        discretise(plant, cycle, tolerance, widest=0.2)
        held &= _meshes_and_peaks(cycle) == before
    return held


def _meshes_and_peaks(cycle: CycleModel) -> list[object]:
    meshes = [segment.mesh.widths.round(12).tolist() for segment in cycle.segments]
    return [*meshes, *(id(peak.expression.expr) for peak in cycle.unit.peaks())]
