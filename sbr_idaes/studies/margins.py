"""How far a design stands from losing a population, and the least inoculum that starts it up."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.dynamics.plant import Plant, plant_of
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.seeding import check_design, generous_seed, seeded_state
from sbr_idaes.dynamics.solution import DEFAULT_TOLERANCE
from sbr_idaes.errors import InputError, SolveError, unknown_name
from sbr_idaes.numerics.arclength import Point, Stalled
from sbr_idaes.numerics.bifurcations import Family, Sheet
from sbr_idaes.numerics.branches import Branch, branch_off, find_special, start_at, state_without
from sbr_idaes.numerics.equilibria import (
    Equilibrium,
    Group,
    absent_groups,
    distance,
    growth_rates,
    mask_without,
    relax,
    supplied_groups,
)
from sbr_idaes.numerics.integration import IntegrationError
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import CONCENTRATION, Units
from sbr_idaes.results.cautions import Visited, plant_cautions
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result, listed, with_unit
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.parameter_space import family_of, place_of, stable_points, why_incomplete
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.running import TimeLimit, running
from sbr_idaes.studies.steady import report_state

REACH = 10.0
"""Without a range, an input is moved down to 1/REACH and up to REACH times its value."""

_EXACT_STEPS = 100
"""Cycles, or retention times, that a start-up is integrated for before implicit steps take over."""


class Edge(TypedDict):
    """Where moving an input one way first loses something. `limit` is None if nothing was lost."""

    limit: float | None
    change: float | None
    kind: str | None
    lost: list[str]
    searched_to: float
    complete: bool
    stopped: str | None


class Margin(TypedDict):
    value: float
    down: Edge
    up: Edge


def margins(
    model: BlockData,
    parameters: Sequence[VarData | Input | partial[Input]] = (),
    *,
    ranges: Mapping[str, Sequence[float]] | None = None,
    start: Mapping[str, float | str] | None = None,
    units: Units | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: TimeLimit = None,
) -> Result:
    """The steady result, with how far each fixed variable can slowly move before a population is lost.

    Where a population cannot grow from a trace, the result also has its least inoculum.

    Args:
        model: A steady-state Pyomo model or flowsheet with no degrees of freedom.
        parameters: The fixed variables, each of which is moved alone.
        ranges: (low, high) in `units`, by a variable's full name. By default a tenth to ten times its value.
        start: The concentrations, in `units`, to which an inoculum is added. By default those of the tank as
            it runs without the population.
        units: Those of bare numbers and of the result. By default h, m³ and g/m³.
        tolerance: The relative error allowed in the concentrations.
        time_limit: Seconds of the computer's time, or text such as "30 min". By default 10 minutes.
    """
    with running(time_limit), restoring(model):
        plant = plant_of(model)
        readout, p = Readout(plant, units), plant.values()
        content = None if start is None else readout.layout.read(start, readout.units, "study.start")
        state = seeded_state(plant, p)
        alive = state.stable and len(state.absent) < len(plant.groups)
        on_the_way: list[str] = []
        inputs: list[Input] = []
        found: dict[str, Margin] = {}
        with progress("Margins", len(parameters) + 1) as advance:
            for parameter in parameters:
                with restoring(model, keep="nothing"):
                    given = parameter() if isinstance(parameter, partial) else parameter
                    inputs.append(moved := Input.of(given, readout.units))
                    # Naming an input may have changed which others are held, and so the plant's equations.
                    own = Readout(plant_of(model), units)
                    family = _family(own.plant, moved, ranges or {})
                    if alive:
                        sides = []
                        for sign in -1, 1:
                            followed: list[Branch] = []
                            sides.append(_margin(own, family, state.x, sign, followed))
                            on_the_way += _cautions_along(own, family, moved, followed)
                        found[moved.name] = Margin(value=moved.value, down=sides[0], up=sides[1])
                advance()
            names = [moved.name for moved in inputs]
            for name in (name for name in ranges or {} if name not in names):
                raise unknown_name("study.ranges", "entry of study.parameters", name, names)
            inocula = _least_inocula(readout, state, p, content) if alive else {}
        result = report_state("margins", state, readout, tolerance)

    result.data |= {"margins": found, "least_inoculum": inocula}
    rows: list[dict[str, Any]] = [
        {"input": moved.heading, "value": moved.value, "moved": side, "limit": edge["limit"]}
        | {
            "change (%)": np.nan if edge["change"] is None else 100 * edge["change"],
            "what happens": _outcome(edge),
        }
        for moved in inputs
        if alive
        for side, edge in (("down", found[moved.name]["down"]), ("up", found[moved.name]["up"]))
    ]
    first = {"Margins": pd.DataFrame(rows).astype({"limit": float})} if rows else {}
    if inocula:
        heading = with_unit("least inoculum", readout.units.concentration)
        first["Start-up"] = pd.DataFrame(
            {"population": list(inocula), heading: np.array(list(inocula.values()), float)}
        )
    result.tables = first | result.tables
    result.frames |= {name.lower().replace("-", ""): frame for name, frame in first.items()}
    if edges := [row for row in rows if np.isfinite(row["change (%)"])]:
        nearest = min(edges, key=lambda row: abs(row["change (%)"]))
        result.verdict += (
            f" The nearest edge is {nearest['input']} at {nearest['limit']:.5g} "
            f"({nearest['change (%)']:+.1f}%): {nearest['what happens']}."
        )
        result.charts.insert(0, _chart(inputs, found))
    elif not alive:
        result.verdict += " There is no stable, living state, so there is no margin."
    for name, amount in inocula.items():
        result.verdict += (
            f" No inoculum of {name} was found that starts the plant up."
            if amount is None
            else f" Start-up needs at least {amount:.4g} {readout.units.concentration} of {name}."
        )
    result.warnings += on_the_way + [
        f"At {name} = {edge['searched_to']:.5g}, {edge['stopped']}, so the margin beyond is unknown."
        for name, margin in found.items()
        for edge in (margin["down"], margin["up"])
        if not edge["complete"]
    ]
    return result


def _cautions_along(readout: Readout, family: Family, moved: Input, branches: list[Branch]) -> list[str]:
    """A margin says nothing of settling or pH, which may give out long before a population is lost."""
    points = [pair for branch in branches for pair in stable_points(branch)]
    places = [(x, family.at(theta), f"{place_of([moved], theta)}, within the margin") for x, theta in points]
    return plant_cautions(readout, Visited.of(places), newly=True)


def _chart(inputs: list[Input], found: dict[str, Margin]) -> Chart:
    """For each input a bar over the range that loses nothing, as a multiple of its value."""
    shown = [moved for moved in inputs if moved.value > 0]
    panel = Panel("multiple of the design's value", "", rows=[moved.heading for moved in shown], log_x=True)
    for row, moved in enumerate(shown):
        edges = found[moved.name]["down"], found[moved.name]["up"]
        ends = [edge["searched_to"] if edge["limit"] is None else edge["limit"] for edge in edges]
        ratios = np.maximum(np.array(ends) / moved.value, 1e-3)
        panel.series.append(Series(ratios, [row, row], "nothing is lost", "bar"))
        for edge, ratio in zip(edges, ratios, strict=True):
            if edge["kind"] is not None:
                panel.series.append(Series([ratio], [row], edge["kind"].replace("_", " "), "marker"))
                panel.notes.append((ratio, row - 0.15, f"{edge['change']:+.0%}"))
    panel.series.append(Series([1, 1], [-1, len(shown)], "design", "dotted"))
    return Chart("margins", "Margins", [panel])


def _family(plant: Plant, moved: Input, ranges: Mapping[str, Sequence[float]]) -> Family:
    if moved.name not in ranges:
        return family_of(plant, [moved], [_reach(plant, moved)], "study.parameters")
    family = family_of(plant, [moved], [ranges[moved.name]], "study.ranges")
    if not family.low[0] <= moved.value <= family.high[0]:
        raise InputError(f"study.ranges: that of {moved.name} must hold its value, {moved.value:g}.")
    return family


def _outcome(edge: Edge) -> str:
    if edge["kind"] is None:
        stalled = "" if edge["complete"] else f", where {edge['stopped']}"
        return f"nothing is lost as far as {edge['searched_to']:.5g}{stalled}"
    kind = edge["kind"].replace("_", " ")
    if not edge["lost"]:
        return f"the state gives way ({kind})"
    return f"{listed(edge['lost'])} {'is' if len(edge['lost']) == 1 else 'are'} lost ({kind})"


def _reach(plant: Plant, moved: Input) -> list[float]:
    """The default range, cut back to where there is a plant."""
    if not moved.value > 0:
        raise InputError(f"study.ranges: {moved.name} is not above zero, so give its range.")
    direction, p, ends = plant.direction(moved.variables, moved.rates), plant.values(), []
    for end in max(moved.value / REACH, moved.low), min(moved.value * REACH, moved.high):
        valid, trial = moved.value, end
        for _ in range(12):
            try:
                check_design(plant, p + direction * (trial - moved.value))
                valid = trial
            except InputError:
                end = trial
            if valid == end:
                break
            trial = (valid + end) / 2
        ends.append(valid)
    return ends


def _stable_stretch(sheet: Sheet, start: Point) -> Branch:
    """The branch onward from `start`, up to its first unstable point."""
    branch = Branch(sheet, [start])
    try:
        for point in sheet.curve().follow(start):
            branch.points.append(point)
            if growth_rates(sheet.system, point.extra.state.eigenvalues)[0] > 1e-8:
                break
    except Stalled:
        branch.complete = False
    find_special(branch)
    return branch


def _names(plant: Plant, lost: Sequence[Group], before: Sequence[Group]) -> list[str]:
    """The lost populations. One that lives on elsewhere is named with the tanks that lose it."""
    names = []
    for name in sorted({group.name for group in lost}):
        hosts = {id(plant.sites[k][0]) for group in lost if group.name == name for k in group.leaders}
        tanks = "+".join(str(n) for n, reactor in enumerate(plant.reactors, 1) if id(reactor) in hosts)
        lives_on = any(group.name == name and group not in lost for group in before)
        names.append(f"{name} in tank {tanks}" if lives_on else name)
    return names


def _margin(readout: Readout, family: Family, design: Array, sign: int, followed: list[Branch]) -> Edge:
    """Follow the stable state one way. A newcomer that only joins the residents loses nothing.

    The branches on the way are added to `followed`.
    """
    plant, value = readout.plant, float(family.theta[0])
    end = float((family.high if sign > 0 else family.low)[0])
    residents = [group for group in plant.groups if group not in absent_groups(plant, design)]

    def safe(searched_to: float, stopped: str | None = None) -> Edge:
        return Edge(
            limit=None,
            change=None,
            kind=None,
            lost=[],
            searched_to=searched_to,
            complete=stopped is None,
            stopped=stopped,
        )

    def edge(limit: float, kind: str, gone: Sequence[Group]) -> Edge:
        lost = _names(plant, [group for group in gone if group in residents], residents)
        change = (limit - value) / abs(value) if value else None
        return safe(limit) | {"limit": limit, "change": change, "kind": kind, "lost": lost}

    if end == value:
        return safe(end)
    if (begun := start_at(family, design, family.theta)) is None:
        raise SolveError("The design is right on a stability limit, so it has no margin.")
    sheet, start = begun[0], begun[1].heading(sign)
    for _ in range(4 * len(plant.groups)):
        followed.append(branch := _stable_stretch(sheet, start))
        last = branch.points[-1]
        if branch.special:
            special, invader = branch.special[0], branch.special[0].test.group
            x, theta = sheet.unpack(special.point.y)
            joined = branch_off(family, x, theta, invader) if invader else None
            if joined and sign * joined[1].tangent[-1] > 1e-9 * joined[0].sizes(joined[1].y)[-1]:
                sheet, start = joined
                continue
            return edge(special.parameter, special.test.kind, _gone_beyond(family, x, theta, sign, invader))
        if not (faded := sheet.faded(last.y)):
            reached = abs(last.y[-1] - end) < 1e-6 * abs(end - value)
            return safe(end) if reached else safe(float(last.y[-1]), why_incomplete(plant, branch))
        # The branch stops just short of zero, and its tangent covers the rest.
        place = int(sheet.free[: faded[0].leaders[0]].sum())
        y = last.y - last.tangent * last.y[place] / last.tangent[place]
        beyond = np.append(last.y[:-1], y[-1] + sign * 1e-5 * sheet.sizes(y)[-1])
        after = state_without(sheet, beyond, faded)
        gone = faded if after is None else absent_groups(plant, after)
        if any(group in residents for group in gone):
            return edge(float(y[-1]), "transcritical", gone)
        if after is None or (begun := start_at(family, after, beyond[-1:])) is None:
            break
        sheet, start = begun[0], begun[1].heading(sign)
    return safe(float(last.y[-1]), why_incomplete(plant, branch))


def _gone_beyond(family: Family, x: Array, theta: Array, sign: int, invader: Group | None) -> list[Group]:
    """The groups that are absent once the plant has settled, a little past the limit of the state x."""
    system, step = family.system, sign * 0.01 * np.maximum(np.abs(theta), 1e-3 * (family.high - family.low))
    beyond = family.at(np.clip(theta + step, family.low, family.high))
    if invader is not None:
        x = np.where(mask_without(system, [invader]), x, 1e-2 * system.scale)
    return absent_groups(system, relax(system, x, beyond)[0])


def _least_inocula(
    readout: Readout, state: Equilibrium, p: Array, content: Mapping[str, float] | None
) -> dict[str, float | None]:
    """For each population that cannot grow from a trace, the least that establishes itself, if any does."""
    plant, found = readout.plant, {}
    present = [group for group in plant.groups if group not in state.absent]
    fed = supplied_groups(plant, state.x, p, present)
    for name in dict.fromkeys(group.name for group in present if group not in fed):
        own = [group for group in present if group.name == name]
        without, converged = relax(plant, state.x * mask_without(plant, own), p)
        rest = Equilibrium.at(plant, without, p)
        if not converged or all(rest.invasion_rate(group) > 0 for group in own if group not in fed):
            continue
        # The inoculum is the design's own sludge, diluted, with the partners that cannot live alone.
        seeded = [group for group in present if group in rest.absent]
        leaders = [k for group in own for k in group.leaders]
        design = float(state.x[leaders].max())
        sludge = np.where(mask_without(plant, seeded), 0.0, state.x) / design
        if content is not None:
            without = plant.state_from(lambda _, j: content.get(j, 0.0)) * mask_without(plant, own)
        starts_up = partial(_starts_up, state, rest.x, p, own, without, sludge)
        least = _threshold(
            starts_up, design, 1e-5 * plant.scale[leaders].min(), 100 * generous_seed(plant, p).max()
        )
        if least != 0:
            found[name] = least and least / readout.units.size(CONCENTRATION)
    return found


def _starts_up(
    design: Equilibrium, failed: Array, p: Array, own: list[Group], base: Array, sludge: Array, amount: float
) -> bool:
    """Whether the groups `own` last, once an amount of sludge is added to `base`."""
    system, x, stride = design.system, base + amount * sludge, 5
    leaders = [k for group in own for k in group.leaders]
    try:
        for _ in range(_EXACT_STEPS // stride):
            before, x = x, system.advance(x, p, stride)
            if distance(system, x - design.x, design.x) < 1e-2:
                return True
            dwindling = np.all(x[leaders] < np.minimum(before[leaders], 1e-2 * amount * sludge[leaders]))
            if dwindling and distance(system, x - failed, failed, floor=1.0) < 0.1:
                return False
        final = relax(system, x, p)[0]
    except IntegrationError:
        raise SolveError(f"A start-up with {own[0].name} could not be integrated.") from None
    return not any(group in own for group in absent_groups(system, final))


def _threshold(is_enough: Callable[[float], bool], guess: float, least: float, most: float) -> float | None:
    """The amount from which on a test holds. Zero if it does at `least`, and None if not even at `most`."""
    low = high = guess
    while not is_enough(high):
        low, high = high, 4 * high
        if low > most:
            return None
    while low == high and is_enough(low := low / 4):
        high = low
        if high < least:
            return 0.0
    while high > low * (1 + 1e-5):
        middle = float(np.sqrt(low * high))
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high
