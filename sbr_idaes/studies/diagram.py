"""The operating diagram: where in the plane of two inputs the stable states change."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.interpolate import CubicHermiteSpline

from sbr_idaes.charts import Chart, Panel, Raster, Series
from sbr_idaes.dynamics.plant import plant_of
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.arclength import Point
from sbr_idaes.numerics.bifurcations import RESOLUTION, Family, Sheet, Test, special_curve
from sbr_idaes.numerics.branches import Branch, Special, borders_stability, both_ways, passes_through
from sbr_idaes.numerics.equilibria import Equilibrium
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import Units
from sbr_idaes.results.cautions import Visited, cautions
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.parameter_space import (
    Axis,
    Survey,
    check_axis,
    family_of,
    on_axis,
    place_of,
    stable_points,
)
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.running import TimeLimit, running
from sbr_idaes.studies.states import merged_notes, survivors

DEFAULT_LINES = 3
_CELLS = 400
_CHECKED = 5
"""Points on each branch at which the plant is checked for being able to work."""

_EDGE = 0.05
"""A curve stops at this share of a population's scale, just short of the curve that it joins."""

_INCOMPLETE = "A curve or a search stalled or was missed, so regions may be merged. Try more study.lines."

_Labels = tuple[str, ...]


@dataclass
class Mark:
    """A named design to show in the diagram.

    Args:
        name: Its label.
        values: Pairs of a fixed variable and its value there, in the study's units. Others are as in the
            model.
    """

    name: str
    values: Sequence[tuple[Any, float]]


@dataclass
class _Boundary:
    sheet: Sheet
    test: Test
    points: list[Point]
    complete: bool

    @property
    def borders_stability(self) -> bool:
        return any(map(borders_stability, self.points))

    def wall(self) -> Array:
        """`dense`, run on a little at both ends, to close the gap to the curve that it joins."""
        span, theta = self.sheet.family.high - self.sheet.family.low, self.dense()[0]
        reach = np.linspace(0, 3 / _CELLS, 10)[:, None]
        for point, sign in (self.points[0], -1), (self.points[-1], 1):
            heading = sign * point.tangent[-2:] / (np.linalg.norm(point.tangent[-2:] / span) + 1e-300)
            theta = np.vstack([theta, point.y[-2:] + reach * heading])
        return theta

    def dense(self) -> tuple[Array, Array]:
        """θ along the curve, interpolated more finely than the cells, and where it borders stability."""
        span = self.sheet.family.high - self.sheet.family.low
        y, tangents = (np.array([getattr(point, name) for point in self.points]) for name in ("y", "tangent"))
        sizes = np.array([self.sheet.sizes(row) for row in y])
        length = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(y, axis=0) / sizes[1:], axis=1) + 1e-12))
        if len(y) < 2:
            return y[:, -2:], np.array([self.borders_stability])
        slopes = tangents / np.linalg.norm(tangents / sizes, axis=1, keepdims=True)
        counts = np.ceil(3 * _CELLS * np.abs(np.diff(y[:, -2:], axis=0) / span).max(axis=1)).astype(int) + 2
        places = np.concatenate(
            [np.linspace(a, b, n) for a, b, n in zip(length[:-1], length[1:], counts, strict=True)]
        )
        borders = np.interp(places, length, list(map(borders_stability, self.points))) > 0
        return CubicHermiteSpline(length, y[:, -2:], slopes[:, -2:])(places), borders


def diagram(
    model: Any,
    parameters: Sequence[Any],
    ranges: Sequence[Sequence[float]],
    *,
    lines: int = DEFAULT_LINES,
    axes: Sequence[Axis | None] = (None, None),
    marks: Sequence[Mark] = (),
    units: Units | None = None,
    time_limit: TimeLimit = None,
) -> Result:
    """Trace the special points of two fixed variables' plane, and name each region's stable states.

    Args:
        model: A steady-state Pyomo model or flowsheet with no degrees of freedom.
        parameters: Two fixed variables: x, then y.
        ranges: (low, high) for each, in `units`. A temperature is in °C.
        lines: Curves are picked up on this many horizontal and as many vertical lines, the edges included. A
            closed curve that crosses none of them would be missed.
        axes: For each parameter, another scale on which to show it, or None.
        marks: Designs to show.
        units: Those of bare numbers and of the result. By default h, m³ and g/m³.
        time_limit: Seconds of the computer's time, or text such as "30 min". By default 10 minutes.
    """
    if len(parameters) != 2 or len(ranges) != 2:
        raise InputError("study.parameters: a diagram takes two parameters, and a range for each.")
    if lines < 2:
        raise InputError("study.lines: give at least 2, one for each edge of the plane.")
    with running(time_limit), restoring(model, keep="nothing"), progress("Curves") as advance:
        plant = plant_of(model)
        readout, survey = Readout(plant, units), Survey(plant, advance)
        inputs = [Input.of(parameter, readout.units) for parameter in parameters]
        family = family_of(plant, inputs, ranges, "study.ranges")
        if np.linalg.matrix_rank(family.directions / np.linalg.norm(family.directions, axis=0)) < 2:
            raise InputError(f"study.parameters: {inputs[0].name} and {inputs[1].name} are the same input.")
        for index, place in enumerate(["study.x_axis", "study.y_axis"]):
            check_axis(plant, family, index, axes[index], place)
        placed = [_place(readout, survey, family, inputs, mark) for mark in marks]
        boundaries, samples = _boundaries(readout, survey, family, inputs, lines)
        cells, regions = _regions(readout, survey, family, inputs, boundaries, samples)
        warnings = cautions(readout, Visited.of(survey.stable))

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
        curves: list[dict[str, Any]] = []
        for boundary in boundaries:
            theta = np.array([point.y[-2:] for point in boundary.points])
            x = boundary.points[len(theta) // 2].extra.state.x
            curves.append(
                {
                    "kind": boundary.test.kind,
                    "population": None if boundary.test.group is None else boundary.test.group.name,
                    "survivors": survivors(readout, x),
                    "borders_stability": boundary.borders_stability,
                    "complete": boundary.complete,
                    "x": theta[:, 0],
                    "y": theta[:, 1],
                    **dict(zip(("x_axis", "y_axis"), shown(theta), strict=True)),
                }
            )
            panel.series += _series(boundary, shown)
        spans = np.ptp(shown(np.array([family.low, family.high])), axis=1)
        for items in regions, placed:
            for item in items:
                (item["x_axis"],), (item["y_axis"],) = shown(np.array([[item["x"], item["y"]]]))
            panel.notes += merged_notes([(i["x_axis"], i["y_axis"], i["name"]) for i in items], spans)
        panel.series += [Series([m["x_axis"]], [m["y_axis"]], "", "marker", "marks") for m in placed]
    for mark in placed:
        mark["region"] = next(
            (r["name"] for r in regions if sorted(r["stable_states"]) == sorted(mark["stable_states"])), None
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
    complete = survey.complete and all(b.complete for b in boundaries if b.borders_stability)
    return Result(
        "diagram",
        readout.units,
        f"{len(regions)} region{'s' * (len(regions) != 1)}. {'. '.join(names[:8])}."
        + " The diagram is incomplete." * (not complete),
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
        [_INCOMPLETE] * (not complete) + warnings,
    )


def _series(boundary: _Boundary, shown: Callable[[Array], tuple[Array, Array]]) -> list[Series]:
    """A curve is solid where it changes what is stable, and dotted elsewhere."""
    (theta, borders), kind = boundary.dense(), boundary.test.kind.replace("_", " ")
    x, y = shown(theta)
    solid = Series(x, np.where(borders, y, np.nan), kind, "line")
    dotted = Series(x, np.where(borders, np.nan, y), f"{kind} of an unstable state", "dotted", kind)
    return [series for series in (solid, dotted) if np.isfinite(series.y).any()]


def _in_words(stable_states: list[str]) -> str:
    names = [name if n == 1 else f"{name} ({n} states)" for name, n in Counter(stable_states).items()]
    return " or ".join(names) or "nothing stable"


def _boundaries(
    readout: Readout, survey: Survey, family: Family, inputs: list[Input], lines: int
) -> tuple[list[_Boundary], list[tuple[Array, _Labels]]]:
    """The curves, and the stable states at a point of each stretch of the lines that found them."""
    found: list[_Boundary] = []
    samples = []
    for index in 0, 1:
        for through in np.linspace(family.low, family.high, lines):
            try:
                branches = survey.branches(family.along(index, through), 2)
            except InputError:
                if np.array_equal(through, family.low) or np.array_equal(through, family.high):
                    continue  # An edge of the plane may be degenerate, as with no wasting at all.
                raise
            whole = all(branch.complete for branch in branches)
            survey.complete &= whole
            own, cuts = np.arange(2) == index, [family.low[index], family.high[index]]
            for x, value in (pair for branch in branches for pair in stable_points(branch, _CHECKED)):
                theta = np.where(own, value[0], through)
                survey.stable.append((x, family.at(theta), place_of(inputs, theta)))
            for special in (s for branch in branches if not branch.is_neutral for s in branch.special):
                cuts.append(special.parameter)
                traced = _trace(family, special, np.where(own, special.parameter, through), index, found)
                survey.complete &= traced or not borders_stability(special.point)
                survey.on_progress()
            for low, high in pairwise(sorted(cuts)):
                # Where an input is zero, a state may exist on the plane's edge alone.
                if whole and through[1 - index] and high - low > RESOLUTION * abs(high):
                    stable = _stable_on(readout, branches, (low + high) / 2)
                    samples.append((np.where(own, (low + high) / 2, through), stable))
    return found, samples


def _stable_on(readout: Readout, branches: list[Branch], value: float) -> _Labels:
    """Who lives in the stable states at a parameter value, which is not that of a special point."""
    found = []
    for branch in branches:
        places = {float(k): point for k, point in enumerate(branch.points)}
        places |= {special.position: special.point for special in branch.special}
        for (start, first), (end, second) in pairwise(sorted(places.items(), key=lambda item: item[0])):
            if (first.y[-1] < value) != (second.y[-1] < value):
                # Stability is the same all along a step, unless it ends at a special point.
                state = (second if start % 1 else first).extra.state
                if start % 1 and end % 1:
                    state = branch.sheet.curve().between(first, second, 0.5).extra.state
                found += [state.x] * state.stable
    return tuple(survivors(readout, x) for x in sorted(found, key=readout.biomass, reverse=True))


def _trace(family: Family, special: Special, theta: Array, index: int, found: list[_Boundary]) -> bool:
    """Add the curve through a special point, unless it is known. False if it could not be started."""
    x, kind = special.point.extra.state.x, (special.test.kind, special.test.group)
    sheet = Sheet(family, x, _EDGE)
    test = next((test for test in sheet.tests() if (test.kind, test.group) == kind), None)
    if test is None:
        return True  # The point exists only on an edge of the plane, as where no biomass is fed.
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


def _stable_at(readout: Readout, survey: Survey, p: Array, place: str) -> _Labels:
    census, labels = survey.census(p), []
    for found, remark in (census.states, ""), (census.negative, " (with a negative concentration)"):
        for x in sorted(found, key=readout.biomass, reverse=True):
            if Equilibrium.at(readout.plant, x, p).stable:
                labels.append(survivors(readout, x) + remark)
                survey.stable.append((x, p, place))
    return tuple(labels)


def _regions(
    readout: Readout,
    survey: Survey,
    family: Family,
    inputs: list[Input],
    boundaries: list[_Boundary],
    samples: list[tuple[Array, _Labels]],
) -> tuple[Any, list[dict[str, Any]]]:
    """Cut the plane along the curves, and find the stable states at the heart of each piece.

    The samples check that no curve is missing, and reveal regions that are thinner than a cell.
    """
    span, walls = family.high - family.low, np.zeros((_CELLS, _CELLS), dtype=bool)

    def cell_of(theta: Array) -> Any:
        return tuple(
            np.clip(np.rint((theta - family.low) / span * (_CELLS - 1)), 0, _CELLS - 1).astype(int).T
        )

    for boundary in (boundary for boundary in boundaries if boundary.borders_stability):
        walls[cell_of(boundary.wall())] = True
    pieces, count = ndimage.label(~walls)
    depth = ndimage.distance_transform_edt(np.pad(~walls, 1))[1:-1, 1:-1]
    hearts = ndimage.maximum_position(depth, pieces, range(1, count + 1))
    regions: dict[_Labels, dict[str, Any]] = {}

    def region_of(theta: Array, stable: _Labels) -> int:
        key = tuple(sorted(stable))
        regions.setdefault(key, {"stable_states": list(stable), "x": theta[0], "y": theta[1]})
        return list(regions).index(key)

    kind_of, areas = np.full(pieces.shape, -1), np.bincount(pieces.ravel())
    for heart in sorted(hearts, key=lambda heart: -depth[heart]):
        if areas[pieces[heart]] > 20:
            theta = family.low + span * np.array(heart) / (_CELLS - 1)
            stable = _stable_at(readout, survey, family.at(theta), place_of(inputs, theta))
            kind_of[pieces == pieces[heart]] = region_of(theta, stable)
    clearance = ndimage.distance_transform_edt(~walls) if walls.any() else np.full(walls.shape, np.inf)
    for theta, stable in samples:
        cell, kind = cell_of(theta), region_of(theta, stable)
        survey.complete &= bool(kind_of[cell] in (kind, -1) or clearance[cell] < 2)
    nearest = ndimage.distance_transform_edt(kind_of < 0, return_distances=False, return_indices=True)
    numbers = _numbers(list(regions))
    ranked = sorted(regions, key=numbers.__getitem__)
    rank = np.array([ranked.index(key) for key in regions])[kind_of[tuple(nearest)]]
    return rank, [
        {"name": _roman(numbers[key]), **regions[key], "share": np.mean(rank == n)}
        for n, key in enumerate(ranked)
    ]


def _numbers(keys: list[_Labels]) -> dict[_Labels, int]:
    """Numbered as the field does: I is washout alone, II washout or life, and III life alone."""
    keys = sorted(keys, key=lambda key: (not key, "washout" in key, len(key), key))
    numbers: dict[_Labels, int] = {key: 1 for key in keys if key == ("washout",)}
    numbers |= dict.fromkeys([key for key in keys if "washout" in key and len(key) > 1][:1], 2)
    return numbers | {key: n for n, key in enumerate((key for key in keys if key not in numbers), 3)}


def _roman(number: int) -> str:
    return "X" * (number // 10) + ["", "I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX"][number % 10]


def _place(
    readout: Readout, survey: Survey, family: Family, inputs: list[Input], mark: Mark
) -> dict[str, Any]:
    """A mark's stable states are those at all its own values, which may lie off the diagram's plane."""
    plant, p, theta = readout.plant, family.p, {moved.name: moved.value for moved in inputs}
    for given, value in mark.values:
        moved = Input.of(given, readout.units)
        moved.check_value(value, f"study.mark.{mark.name}")
        p = p + plant.direction(moved.variables, moved.rates) * (value - moved.value)
        theta[moved.name] = value
    p = np.where(np.abs(p) < 1e-14 * np.abs(family.p), 0.0, p)
    try:
        stable = list(_stable_at(readout, survey, p, f"At the mark {mark.name}"))
    except InputError as error:
        raise InputError(f"study.mark.{mark.name}: {error}") from None
    return {
        "name": mark.name,
        "x": theta[inputs[0].name],
        "y": theta[inputs[1].name],
        "stable_states": stable,
    }
