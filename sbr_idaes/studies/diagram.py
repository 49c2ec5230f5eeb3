"""The operating diagram: where in the plane of two inputs the stable states change."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.interpolate import CubicHermiteSpline

from sbr_idaes.charts import Chart, Panel, Raster, Series
from sbr_idaes.numerics.arclength import Point
from sbr_idaes.numerics.bifurcations import Family, Sheet, Test, special_curve
from sbr_idaes.numerics.branches import Special, both_ways, passes_through
from sbr_idaes.numerics.equilibria import Equilibrium
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import Units
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.parameter_space import Axis, branches_of, family_of, moved_to, on_axis
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.readout import Readout
from sbr_idaes.studies.result import Result
from sbr_idaes.studies.states import every_state, survivors
from sbr_idaes.unit_models.plant import plant_of
from sbr_idaes.unit_models.restoring import restoring

DEFAULT_LINES = 3
_CELLS = 400
_FOLD_EDGE = 0.05
"""A fold curve stops at this share of a population's scale, just short of the transcritical curve that it joins."""


@dataclass
class Mark:
    """A named design to show in the diagram. `values` pairs fixed variables with their values there."""

    name: str
    values: Sequence[tuple[Any, float]]


@dataclass
class _Boundary:
    sheet: Sheet
    test: Test
    points: list[Point]
    complete: bool

    def dense(self) -> Array:
        """θ along the curve, by cubic interpolation, more finely than the cells."""
        span = self.sheet.family.high - self.sheet.family.low
        y, tangents = (np.array([getattr(point, name) for point in self.points]) for name in ("y", "tangent"))
        sizes = np.array([self.sheet.sizes(row) for row in y])
        length = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(y, axis=0) / sizes[1:], axis=1) + 1e-12))
        if len(y) < 2:
            return np.asarray(y[:, -2:])
        slopes = tangents / np.linalg.norm(tangents / sizes, axis=1, keepdims=True)
        counts = np.ceil(3 * _CELLS * np.abs(np.diff(y[:, -2:], axis=0) / span).max(axis=1)).astype(int) + 2
        places = np.concatenate(
            [np.linspace(a, b, n) for a, b, n in zip(length[:-1], length[1:], counts, strict=True)]
        )
        return np.asarray(CubicHermiteSpline(length, y[:, -2:], slopes[:, -2:])(places))


def diagram(
    model: Any,
    parameters: Sequence[Any],
    ranges: Sequence[Sequence[float]],
    *,
    lines: int = DEFAULT_LINES,
    axes: Sequence[Axis | None] = (None, None),
    marks: Sequence[Mark] = (),
    units: Units | None = None,
) -> Result:
    """Trace the special points of two fixed variables' plane, and name each region's stable states.

    Curves are picked up on `lines` horizontal and as many vertical lines, the edges included. A
    closed curve that crosses none of them would be missed.
    """
    with restoring(model, keep="nothing"), progress("Curves") as advance:
        plant = plant_of(model)
        readout = Readout(plant, units)
        inputs = [Input.of(parameter, readout.units) for parameter in parameters]
        family = family_of(plant, inputs, ranges, "study.ranges")
        boundaries, complete = _boundaries(readout, family, lines, advance)
        cells, regions = _regions(readout, family, boundaries, advance)
        placed = [_place(readout, family, inputs, mark) for mark in marks]

        def shown(theta: Array) -> tuple[Array, Array]:
            return on_axis(plant, family, 0, axes[0], theta[:, 0]), on_axis(
                plant, family, 1, axes[1], theta[:, 1]
            )

        labels = [axis.label if axis else moved.heading for axis, moved in zip(axes, inputs, strict=True)]
        names = [f"{region['name']}: {_in_words(region['stable_states'])}" for region in regions]
        panel = Panel(
            labels[0],
            labels[1],
            raster=Raster(*shown(np.linspace(family.low, family.high, _CELLS)), cells.T, names),
        )
        curves = []
        for boundary in boundaries:
            theta = np.array([point.y[-2:] for point in boundary.points])
            x = boundary.points[len(theta) // 2].extra.state.x
            curves.append(
                {
                    "kind": boundary.test.kind,
                    "population": None if boundary.test.group is None else boundary.test.group.name,
                    "survivors": survivors(readout, x),
                    "complete": boundary.complete,
                    "x": theta[:, 0],
                    "y": theta[:, 1],
                    **dict(zip(("x_axis", "y_axis"), shown(theta), strict=True)),
                }
            )
            style: Any = "line" if boundary.test.kind == "transcritical" else "dashed"
            panel.series.append(Series(*shown(boundary.dense()), boundary.test.kind.replace("_", " "), style))
        for items, is_mark in (regions, False), (placed, True):
            for item in items:
                (x_shown,), (y_shown,) = shown(np.array([[item["x"], item["y"]]]))
                panel.notes.append((x_shown, y_shown, item["name"]))
                panel.series += [Series([x_shown], [y_shown], "", "marker", "marks")] * is_mark
    for mark in placed:
        mark["region"] = next(
            (r["name"] for r in regions if r["stable_states"] == mark["stable_states"]), None
        )

    def table(items: list[dict[str, Any]], heading: str) -> pd.DataFrame:
        return pd.DataFrame(
            {heading: item["name"], inputs[0].heading: item["x"], inputs[1].heading: item["y"]}
            | ({"region": item["region"]} if "region" in item else {"share of the plane": item["share"]})
            | {"stable states": _in_words(item["stable_states"])}
            for item in items
        )

    tables = {"Regions, each with a point inside": table(regions, "region")} | (
        {"Marks": table(placed, "mark")} if placed else {}
    )
    frames = dict(zip(("regions", "marks"), tables.values(), strict=False))
    frames["boundaries"] = pd.DataFrame(
        [
            (n, c["kind"], c["survivors"], x, y)
            for n, c in enumerate(curves)
            for x, y in zip(c["x"], c["y"], strict=True)
        ],
        columns=["curve", "kind", "survivors", inputs[0].heading, inputs[1].heading],
    )
    complete &= all(boundary.complete for boundary in boundaries)
    return Result(
        "diagram",
        readout.units,
        f"{len(regions)} region{'s' * (len(regions) != 1)}. {'. '.join(names[:8])}.",
        {
            "parameters": [moved.name for moved in inputs],
            "ranges": ranges,
            "boundaries": curves,
            "regions": regions,
        }
        | {"marks": placed, "complete": complete},
        tables,
        frames,
        [Chart("diagram", "Operating diagram: the stable states of each region", [panel])],
        []
        if complete
        else ["A curve or a search stalled, so the diagram is incomplete and regions may be merged."],
    )


def _in_words(stable_states: list[str]) -> str:
    return " or ".join(stable_states) or "nothing stable"


def _boundaries(readout: Readout, family: Family, lines: int, advance: Any) -> tuple[list[_Boundary], bool]:
    found: list[_Boundary] = []
    complete = True
    for index in 0, 1:
        for through in np.linspace(family.low, family.high, lines):
            branches, followed = branches_of(readout.plant, family.along(index, through), 2, advance)
            complete &= followed and all(branch.complete for branch in branches)
            for special in (special for branch in branches for special in branch.special):
                theta = through.copy()
                theta[index] = special.parameter
                complete &= _trace(family, special, theta, index, found)
                advance()
    return found, complete


def _trace(family: Family, special: Special, theta: Array, index: int, found: list[_Boundary]) -> bool:
    """Add the curve through a special point, unless it is known. False if it could not be started."""
    x, kind = special.point.extra.state.x, (special.test.kind, special.test.group)
    sheet = Sheet(family, x, theta, _FOLD_EDGE)
    test = next(test for test in sheet.tests() if (test.kind, test.group) == kind)
    curve, y = special_curve(sheet, test), sheet.pack(x, theta)
    alike = [b for b in found if b.sheet.absent == sheet.absent and (b.test.kind, b.test.group) == kind]
    if any(passes_through(curve, boundary.points, y) for boundary in alike):
        return True
    across = np.eye(len(y))[len(y) - 1 - index]
    if (start := curve.correct(y, across, across)) is None:
        return False
    start.y[-1 - index] = theta[1 - index]
    found.append(_Boundary(sheet, test, *both_ways(curve, start)))
    return True


def _stable_at(readout: Readout, p: Array) -> list[str]:
    plant = readout.plant
    with moved_to(plant, p):
        found = sorted(every_state(plant, p)[0], key=readout.biomass, reverse=True)
    return [survivors(readout, x) for x in found if Equilibrium.at(plant, x, p).stable]


def _regions(
    readout: Readout, family: Family, boundaries: list[_Boundary], advance: Any
) -> tuple[Any, list[dict[str, Any]]]:
    """Cut the plane along the curves, and find the stable states at the heart of each piece."""
    span, walls = family.high - family.low, np.zeros((_CELLS, _CELLS), dtype=bool)
    for boundary in boundaries:
        places = np.clip(
            np.rint((boundary.dense() - family.low) / span * (_CELLS - 1)).astype(int), 0, _CELLS - 1
        )
        walls[tuple(places.T)] = True
    pieces, count = ndimage.label(~walls)
    depth = ndimage.distance_transform_edt(np.pad(~walls, 1))[1:-1, 1:-1]
    order = sorted(range(1, count + 1), key=lambda piece: -depth[pieces == piece].max())
    regions: dict[tuple[str, ...], dict[str, Any]] = {}
    kind_of = np.full(pieces.shape, -1)
    for piece in (piece for piece in order if np.sum(pieces == piece) > 20):
        heart = np.array(np.unravel_index(np.argmax(np.where(pieces == piece, depth, 0)), pieces.shape))
        theta = family.low + span * heart / (_CELLS - 1)
        stable = _stable_at(readout, family.at(theta))
        key = tuple(sorted(stable))
        regions.setdefault(key, {"stable_states": stable, "x": theta[0], "y": theta[1]})
        kind_of[pieces == piece] = list(regions).index(key)
        advance()
    kind_of = kind_of[
        tuple(ndimage.distance_transform_edt(kind_of < 0, return_distances=False, return_indices=True))
    ]
    # Numbered as the field does: washout alone, then washout or life, then life alone.
    ranked = sorted(regions, key=lambda key: ("washout" not in key, len(key), key))
    rank = np.array([ranked.index(key) for key in regions])[kind_of]
    return rank, [
        {"name": _roman(n + 1), **regions[key], "share": np.mean(rank == n)} for n, key in enumerate(ranked)
    ]


def _roman(number: int) -> str:
    return "X" * (number // 10) + ["", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX"][number % 10]


def _place(readout: Readout, family: Family, inputs: list[Input], mark: Mark) -> dict[str, Any]:
    """A mark's stable states are those at all its own values, which may lie off the diagram's plane."""
    plant, p, theta = readout.plant, family.p, {moved.name: moved.value for moved in inputs}
    for given, value in mark.values:
        moved = Input.of(given, readout.units)
        moved.check_value(value, f"study.mark.{mark.name}")
        p = p + plant.direction(moved.variables, moved.rates) * (value - moved.value)
        theta[moved.name] = value
    stable = _stable_at(readout, np.where(np.abs(p) < 1e-14 * np.abs(family.p), 0.0, p))
    return {
        "name": mark.name,
        "x": theta[inputs[0].name],
        "y": theta[inputs[1].name],
        "stable_states": stable,
    }
