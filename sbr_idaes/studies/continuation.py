"""The states along one input: their branches, stability and special points."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.numerics.arclength import Point
from sbr_idaes.numerics.bifurcations import Family
from sbr_idaes.numerics.branches import MAX_BRANCHES, Branch, Special
from sbr_idaes.numerics.equilibria import growth_rates
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import RATE, Units
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.parameter_space import Axis, branches_of, family_of, on_axis
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.readout import Readout
from sbr_idaes.studies.result import Result, with_unit
from sbr_idaes.studies.states import survivors
from sbr_idaes.unit_models.plant import plant_of
from sbr_idaes.unit_models.restoring import restoring

DEFAULT_PROBES = 3
RESOLUTION = 1e-5
"""The relative accuracy promised for special points."""

_MOST_LABELLED = 8


def continuation(
    model: Any,
    parameter: Any,
    limits: Sequence[float],
    *,
    probes: int = DEFAULT_PROBES,
    axis: Axis | None = None,
    units: Units | None = None,
) -> Result:
    """Follow every state as a fixed variable moves between two limits, given in `units`.

    All states are sought at `probes` evenly spaced values. A closed branch between two of them,
    joined to no other, would be missed.
    """
    with restoring(model, keep="nothing"):
        plant = plant_of(model)
        readout = Readout(plant, units)
        moved = Input.of(parameter, readout.units)
        family = family_of(plant, [moved], [limits], "study.range")
        with progress("Branches") as advance:
            branches, complete = branches_of(plant, family, probes, advance)
        branches.sort(
            key=lambda branch: -max(readout.biomass(point.extra.state.x) for point in branch.points)
        )
        described = [_branch(branch, readout, family, axis) for branch in branches]
        special, unresolved = _resolved(_special(branches, readout, family, axis))
    warnings = [
        f"The branch with {data['survivors']} is incomplete: it was followed only from {moved.name} = "
        f"{data['parameter'][0]:.5g} to {data['parameter'][-1]:.5g}, where it stalled or a concentration turned negative."
        for data in described
        if not data["complete"]
    ]
    warnings += [
        f"A fold lies within {RESOLUTION:g} of the transcritical point at {fold['parameter']:.6g}. The bistable "
        "window between them is too narrow to resolve, so only the transcritical point is listed."
        for fold in unresolved
    ]
    if not complete:
        warnings.append(
            f"Some branches may be missing: a search stalled, or there are more than {MAX_BRANCHES}."
        )
    table = pd.DataFrame(
        [
            {"kind": s["kind"], moved.heading: s["parameter"]}
            | ({axis.label: s["axis"]} if axis else {})
            | {"on the branch with": s["survivors"], "population": s["population"] or ""}
            for s in special
        ]
    )
    named = [f"{s['kind'].replace('_', ' ')} at {s['parameter']:.6g}" for s in special]
    verdict = f"{len(branches)} branch{'es' * (len(branches) != 1)} along {moved.heading}. "
    verdict += (
        f"Special points: {', '.join(named[:8])}{', ...' * (len(named) > 8)}."
        if named
        else "No special point."
    )
    complete &= all(data["complete"] for data in described)
    return Result(
        "continuation",
        readout.units,
        verdict + " The result is incomplete." * (not complete),
        {
            "parameter": moved.name,
            "range": list(limits),
            "branches": described,
            "special": special,
            "complete": complete,
        },
        tables={"Special points": table} if special else {},
        frames={"branches": _frame(described, readout, moved)} | ({"special": table} if special else {}),
        charts=[_chart(described, special, readout, axis.label if axis else moved.heading)],
        warnings=warnings,
    )


def _is_stable(points: list[Point], k: int, special: bool) -> bool:
    """A special point closes a stable stretch, so it counts as stable if a neighbour is."""
    return any(
        point.extra.state.stable for point in (points[max(k - 1, 0) : k + 2 : 2] if special else [points[k]])
    )


def _branch(branch: Branch, readout: Readout, family: Family, axis: Axis | None) -> dict[str, Any]:
    plant, curve = readout.plant, branch.sheet.curve()
    places = {float(k): point for k, point in enumerate(branch.points)}
    marks = [0.0, *(special.position for special in branch.special), len(branch.points) - 1.0]
    # Every stretch between special points gets a point of its own, however narrow it is.
    for start, end in zip(marks[:-1], marks[1:], strict=True):
        if end > start and not any(start < place < end for place in places):
            k, middle = min(int((start + end) / 2), len(branch.points) - 2), (start + end) / 2
            places[middle] = curve.between(branch.points[k], branch.points[k + 1], middle - k)
    places |= {special.position: special.point for special in branch.special}
    order = sorted(places, reverse=bool(branch.points[0].y[-1] > branch.points[-1].y[-1]))
    points = [places[place] for place in order]
    x, theta = (
        np.array(column) for column in zip(*(branch.sheet.unpack(point.y) for point in points), strict=True)
    )
    effluent = plant.observe(readout.effluent_terms(), x, np.array([family.at(value) for value in theta]))
    leading = np.array([growth_rates(plant, point.extra.state.eigenvalues)[0] for point in points])
    per_time = 1 / plant.time_unit / readout.units.size(RATE)
    middle = x[len(x) // 2]
    return {
        "survivors": survivors(readout, middle),
        "washed_out": readout.lost(middle),
        "complete": branch.complete,
        "parameter": theta[:, 0],
        "axis": on_axis(plant, family, 0, axis, theta[:, 0]),
        "stable": [_is_stable(points, k, place in marks[1:-1]) for k, place in enumerate(order)],
        **({"multiplier": leading + 1} if plant.discrete else {"eigenvalue": leading * per_time}),
        "total_biomass": [readout.biomass(row) for row in x],
        "start" if plant.discrete else "tank": readout.series(
            plant.reactors[-1], x[:, plant.indices_of(plant.reactors[-1])]
        ),
        "effluent": readout.series(plant.reactors[-1], effluent),
    }


def _special(
    branches: list[Branch], readout: Readout, family: Family, axis: Axis | None
) -> list[dict[str, Any]]:
    found: list[tuple[int, Special]] = []
    for number, branch in enumerate(branches):
        for special in branch.special:
            # Populations that do not interact repeat each other's special points on several branches.
            same = (
                s for _, s in found if (s.test.kind, s.test.group) == (special.test.kind, special.test.group)
            )
            if not any(
                abs(s.parameter - special.parameter) < 1e-8 * (family.high[0] - family.low[0]) for s in same
            ):
                found.append((number, special))
    plant = readout.plant
    return [
        {
            "kind": special.test.kind,
            "parameter": special.parameter,
            "axis": on_axis(plant, family, 0, axis, special.parameter)[0],
            "branch": number,
            "survivors": survivors(readout, x := special.point.extra.state.x),
            "population": None if special.test.group is None else special.test.group.name,
            "total_biomass": readout.biomass(x),
            "start" if plant.discrete else "tank": readout.content(plant.reactors[-1], x),
        }
        for number, special in sorted(found, key=lambda pair: pair[1].parameter)
    ]


def _resolved(special: list[dict[str, Any]]) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The special points, and apart from them the folds that coincide with their branch's birth."""

    def coincides(fold: dict[str, Any]) -> bool:
        births = (s for s in special if s["population"] is not None and s["population"] in fold["survivors"])
        return any(abs(s["parameter"] - fold["parameter"]) < RESOLUTION * abs(s["parameter"]) for s in births)

    unresolved = [s for s in special if s["kind"] == "fold" and coincides(s)]
    return [s for s in special if not any(s is fold for fold in unresolved)], unresolved


def _frame(described: list[dict[str, Any]], readout: Readout, moved: Input) -> pd.DataFrame:
    content, leading = ("start", "multiplier") if readout.plant.discrete else ("tank", "eigenvalue")
    return pd.concat(
        pd.DataFrame(
            {
                "branch": number,
                "survivors": data["survivors"],
                moved.heading: data["parameter"],
                "stable": data["stable"],
                f"largest {leading}": data[leading],
                **{
                    f"{key} {readout.heading(j)}": data[key][j]
                    for key in (content, "effluent")
                    for j in data[key]
                },
            }
        )
        for number, data in enumerate(described)
    ).reset_index(drop=True)


def _stretches(x: Array, y: Any, stable: list[bool]) -> list[tuple[Array, Array, bool]]:
    """A branch cut where its stability changes. Neighbouring stretches share their end."""
    steps = [first and second for first, second in zip(stable[:-1], stable[1:], strict=True)]
    found, start = [], 0
    for is_stable, run in groupby(steps):
        end = start + len(list(run))
        found.append((x[start : end + 1], np.asarray(y)[start : end + 1], is_stable))
        start = end
    return found


def _chart(
    described: list[dict[str, Any]], special: list[dict[str, Any]], readout: Readout, x_label: str
) -> Chart:
    content = "start" if readout.plant.discrete else "tank"
    place = "at the cycle's start" if readout.plant.discrete else "in the last tank"
    panels = []
    for name in [*readout.substrates()[:3], None]:

        def value(data: dict[str, Any], name: str | None = name) -> Any:
            return data["total_biomass"] if name is None else data[content][name]

        y_label = (
            with_unit("total biomass", readout.units.concentration) if name is None else readout.heading(name)
        )
        panel = Panel(x_label, y_label)
        for data in described:
            for x, y, stable in _stretches(data["axis"], value(data), data["stable"]):
                label = data["survivors"] if stable and len(described) <= _MOST_LABELLED else ""
                panel.series.append(Series(x, y, label, "line" if stable else "dashed", data["survivors"]))
        panel.series += [
            Series([s["axis"]], [value(s)], s["kind"].replace("_", " "), "marker") for s in special
        ]
        panels.append(panel)
    return Chart("branches", f"States {place}: stable solid, unstable dashed", panels)
