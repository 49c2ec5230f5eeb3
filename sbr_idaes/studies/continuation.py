"""The states along one input: their branches, stability and special points."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.dynamics.plant import plant_of
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.errors import InputError
from sbr_idaes.numerics.arclength import Stalled
from sbr_idaes.numerics.bifurcations import RESOLUTION, Family
from sbr_idaes.numerics.branches import MAX_BRANCHES, Branch, Special, borders_stability
from sbr_idaes.numerics.equilibria import Mask, growth_rates
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import Units
from sbr_idaes.results.cautions import Visited, cautions
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result, with_unit
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.parameter_space import (
    Axis,
    Survey,
    check_axis,
    family_of,
    on_axis,
    place_of,
    stable_points,
    why_incomplete,
)
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.running import TimeLimit, running
from sbr_idaes.studies.states import survivors

DEFAULT_PROBES = 3
_MOST_LABELLED = 6


def continuation(
    model: BlockData,
    parameter: VarData | Input,
    limits: Sequence[float],
    *,
    probes: int = DEFAULT_PROBES,
    axis: Axis | None = None,
    units: Units | None = None,
    time_limit: TimeLimit = None,
) -> Result:
    """Follow every state as a fixed variable moves between two limits.

    Args:
        model: A steady-state Pyomo model or flowsheet with no degrees of freedom.
        parameter: The fixed variable to move.
        limits: Its lowest and highest value, in `units`. A temperature is in °C.
        probes: At how many evenly spaced values all states are sought, the ends included. A closed branch
            between two of them, joined to no other, would be missed.
        axis: Another scale on which to show the parameter.
        units: Those of bare numbers and of the result. By default h, m³ and g/m³.
        time_limit: Seconds of the computer's time, or text such as "30 min". By default 10 minutes.
    """
    if probes < 2:
        raise InputError("study.probes: give at least 2, one for each end of the range.")
    with running(time_limit), restoring(model, keep="nothing"):
        plant = plant_of(model)
        readout = Readout(plant, units)
        moved = Input.of(parameter, readout.units)
        family = family_of(plant, [moved], [limits], "study.range")
        check_axis(plant, family, 0, axis, "study.axis")
        with progress("Branches") as advance:
            survey = Survey(plant, advance)
            branches = survey.branches(family, probes)
        branches.sort(key=lambda b: -max(readout.biomass(point.extra.state.x) for point in b.points))
        described = [_branch(branch, readout, family, axis) for branch in branches]
        distinct, unresolved = _distinct(branches, family)
        special = [_special(number, found, readout, family, axis) for number, found in distinct]
        stable = [pair for branch in branches for pair in stable_points(branch)]
        visited = Visited.of([(x, family.at(theta), place_of([moved], theta)) for x, theta in stable])
        implausible = cautions(readout, visited)
    warnings = _warnings(branches, described, survey, moved) + [
        f"A fold lies within {RESOLUTION:g} of the transcritical point at {value:.6g}. The bistable "
        "window between them is too narrow to resolve, so only the transcritical point is listed."
        for value in unresolved
    ]
    columns = {"kind": "kind", moved.heading: "parameter"} | ({axis.label: "axis"} if axis else {})
    columns |= {"on the branch with": "survivors", "population": "population"}
    table = pd.DataFrame({heading: [s[key] for s in special] for heading, key in columns.items()})
    table["population"] = [s["population"] or "" for s in special]
    named = [f"{s['kind'].replace('_', ' ')} at {s['parameter']:.6g}" for s in special]
    verdict = f"{len(branches)} branch{'es' * (len(branches) != 1)} along {moved.heading}. "
    verdict += (
        f"Special points: {', '.join(named[:8])}{', ...' * (len(named) > 8)}."
        if named
        else "No special point."
    )
    complete = survey.complete and not survey.stable_only and all(b.complete for b in branches)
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
        frames={"branches": _frame(described, readout, moved)} | {"special": table},
        charts=[_chart(described, special, readout, axis.label if axis else moved.heading)],
        warnings=warnings + implausible,
    )


def _warnings(
    branches: list[Branch], described: list[dict[str, Any]], survey: Survey, moved: Input
) -> list[str]:
    found = []
    for branch, data in zip(branches, described, strict=True):
        name, values = f"The branch with {data['survivors']}", data["parameter"]
        if not branch.complete:
            found.append(
                f"{name} is incomplete: it was followed from {moved.name} = {values[0]:.5g} to "
                f"{values[-1]:.5g}. It ends because {why_incomplete(survey.plant, branch)}."
            )
        if not branch.special and len(set(data["stable"])) > 1:
            found.append(
                f"{name} changes stability at no special point. If a component multiplies itself, "
                "list it under kinetics.biomass."
            )
    if neutral := sorted(branch.points[0].y[-1] for branch in branches if branch.is_neutral):
        values = ", ".join(f"{value:.6g}" for value in neutral[:6]) + ", ..." * (len(neutral) > 6)
        found.append(
            f"Competitors break even at {moved.name} = {values}: their mixtures there are all neutral."
        )
    if not any(point.jacobian[:, -1].any() for branch in branches for point in branch.points):
        found.append(f"{moved.name} has no effect on the plant's states.")
    if survey.stable_only:
        found.append("There are too many branches, so only those that meet a stable one were followed.")
    if not survey.complete:
        found.append(f"Branches may be missing: a search stalled, or there are more than {MAX_BRANCHES}.")
    return found


def _stability(leading: Array, is_special: Mask) -> list[bool]:
    """A point too near the limit to tell, or a special one, counts as stable if the next clear one is."""
    clear = np.flatnonzero(~is_special & (np.abs(leading) > 1e-8))
    after = np.searchsorted(clear, np.arange(len(leading)))
    return [
        bool(leading[k] < 0 if k in clear else np.any(leading[clear[max(n - 1, 0) : n + 1]] < 0))
        for k, n in enumerate(after)
    ]


def _branch(branch: Branch, readout: Readout, family: Family, axis: Axis | None) -> dict[str, Any]:
    plant, curve = readout.plant, branch.sheet.curve()
    places = {float(k): point for k, point in enumerate(branch.points)}
    marks = [0.0, *(special.position for special in branch.special), len(branch.points) - 1.0]
    # Every stretch between special points gets a point of its own, however narrow it is.
    for start, end in pairwise(marks):
        if end > start and not any(start < place < end for place in places):
            k, middle = min(int((start + end) / 2), len(branch.points) - 2), (start + end) / 2
            with suppress(Stalled):
                places[middle] = curve.between(branch.points[k], branch.points[k + 1], middle - k)
    places |= {special.position: special.point for special in branch.special}
    order = sorted(places, reverse=bool(branch.points[0].y[-1] > branch.points[-1].y[-1]))
    points = [places[place] for place in order]
    x, theta = (
        np.array(column) for column in zip(*(branch.sheet.unpack(point.y) for point in points), strict=True)
    )
    effluent = plant.observe(readout.effluent_terms(), x, np.array([family.at(value) for value in theta]))
    leading = np.array([growth_rates(plant, point.extra.state.eigenvalues)[0] for point in points])
    middle = x[len(x) // 2]
    return {
        "survivors": survivors(readout, middle),
        "washed_out": readout.lost(middle),
        "complete": branch.complete,
        "parameter": theta[:, 0],
        "axis": on_axis(plant, family, 0, axis, theta[:, 0]),
        "stable": _stability(leading, np.isin(order, marks[1:-1]) | branch.is_neutral),
        readout.leading_key: readout.leading(leading),
        "total_biomass": [readout.biomass(row) for row in x],
        readout.content_key: readout.series(plant.reactors[-1], x[:, plant.indices_of(plant.reactors[-1])]),
        "effluent": readout.series(plant.reactors[-1], effluent),
    }


def _distinct(branches: list[Branch], family: Family) -> tuple[list[tuple[int, Special]], list[float]]:
    """The special points with their branches, and the transcritical points that hide a fold."""

    def coincide(first: Special, second: Special, within: float) -> bool:
        size = max(abs(first.parameter), 1e-4 * (family.high[0] - family.low[0]))
        return abs(first.parameter - second.parameter) < within * size

    def identity(special: Special) -> tuple[str, str | None]:
        return special.test.kind, special.test.group.name if special.test.group else None

    every = [(number, special) for number, branch in enumerate(branches) for special in branch.special]
    found: list[tuple[int, Special]] = []
    hiding: list[Special] = []
    # Populations that do not interact repeat each other's special points on several branches.
    for number, special in sorted(every, key=lambda pair: not borders_stability(pair[1].point)):
        births = [
            birth
            for parent, birth in every
            if special.test.kind == "fold"
            and birth.test.group in branches[number].sheet.fading
            and set(branches[number].sheet.absent) < set(branches[parent].sheet.absent)
            and coincide(birth, special, RESOLUTION)
        ]
        if births:
            # Closer still, the fold is only the integrator's noise.
            hiding += [] if coincide(births[0], special, 1e-7) or births[0] in hiding else births[:1]
        elif not any(identity(s) == identity(special) and coincide(s, special, 3e-7) for _, s in found):
            found.append((number, special))
    return sorted(found, key=lambda pair: pair[1].parameter), [birth.parameter for birth in hiding]


def _special(
    branch: int, special: Special, readout: Readout, family: Family, axis: Axis | None
) -> dict[str, Any]:
    plant, x = readout.plant, special.point.extra.state.x
    return {
        "kind": special.test.kind,
        "parameter": special.parameter,
        "axis": on_axis(plant, family, 0, axis, special.parameter)[0],
        "branch": branch,
        "survivors": survivors(readout, x),
        "population": None if special.test.group is None else special.test.group.name,
        "total_biomass": readout.biomass(x),
        readout.content_key: readout.content(plant.reactors[-1], x),
    }


def _frame(described: list[dict[str, Any]], readout: Readout, moved: Input) -> pd.DataFrame:
    content, leading = readout.content_key, readout.leading_key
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


def _stretches(x: Array, y: ArrayLike, stable: list[bool]) -> list[tuple[Array, Array, bool]]:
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
    content, place = readout.content_key, readout.content_place
    named = len({data["survivors"] for data in described}) <= _MOST_LABELLED
    living = list(readout.plant.reactors[-1].biology.populations)
    shown: list[str | None] = [*readout.substrates()[:3]]
    shown += living if 1 < len(living) <= 3 else [None] * bool(living)
    panels: list[Panel] = []
    for name in shown or readout.layout.components[:4]:

        def value(data: dict[str, Any], name: str | None = name) -> Any:
            return data["total_biomass"] if name is None else data[content][name]

        y_label = (
            with_unit("total biomass", readout.units.concentration) if name is None else readout.heading(name)
        )
        panel = Panel(x_label, y_label)
        for data in described:
            for x, y, stable in _stretches(data["axis"], value(data), data["stable"]):
                label = data["survivors"] if named else "stable" if stable else "unstable"
                panel.series.append(Series(x, y, label, "line" if stable else "dashed"))
        # The legend shows a label's first line, which is to be a solid one.
        panel.series.sort(key=lambda series: series.style != "line")
        panel.series += [
            Series([s["axis"]], [value(s)], s["kind"].replace("_", " "), "marker") for s in special
        ]
        for series in panel.series if panels else ():
            series.label, series.group = "", series.label
        panels.append(panel)
    return Chart("branches", f"States {place}: stable solid, unstable dashed", panels)
