"""How far a design stands from losing a population, and the least inoculum that starts it up."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.errors import InputError, SolveError
from sbr_idaes.numerics.arclength import Point, Stalled
from sbr_idaes.numerics.bifurcations import Family, Sheet
from sbr_idaes.numerics.branches import Branch, branch_off, find_special, start_at
from sbr_idaes.numerics.equilibria import (
    Equilibrium,
    Group,
    absent_groups,
    mask_without,
    relax,
    supplied_groups,
)
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import CONCENTRATION, Units
from sbr_idaes.studies.inputs import Input
from sbr_idaes.studies.parameter_space import family_of
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.readout import Readout
from sbr_idaes.studies.result import Result, listed, with_unit
from sbr_idaes.studies.steady import report_state
from sbr_idaes.unit_models.plant import Plant, plant_of
from sbr_idaes.unit_models.restoring import restoring
from sbr_idaes.unit_models.seeding import check_design, plenty, seeded_state
from sbr_idaes.unit_models.solution import DEFAULT_TOLERANCE

REACH = 10.0
"""Without a range, an input is moved down to 1/REACH and up to REACH times its value."""

_EXACT_STEPS = 100


def margins(
    model: Any,
    parameters: Sequence[Any] = (),
    *,
    ranges: Mapping[str, Sequence[float]] | None = None,
    start: Mapping[str, float | str] | None = None,
    units: Units | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
) -> Result:
    """The steady result, with how far each fixed variable can slowly move before a population is lost.

    Where a population cannot grow from a trace, the result also has its least inoculum. That is added
    to the tank as it runs without the population, or to the concentrations `start`.
    """
    with restoring(model):
        plant = plant_of(model)
        readout, p = Readout(plant, units), plant.values()
        state = seeded_state(plant, p)
        alive = state.stable and len(state.absent) < len(plant.groups)
        inputs, found = [], {}
        with progress("Margins", len(parameters)) as advance:
            for parameter in parameters:
                with restoring(model, keep="nothing"):
                    moved = Input.of(
                        parameter() if isinstance(parameter, partial) else parameter, readout.units
                    )
                    inputs.append(moved)
                    if alive:
                        found[moved.name] = _margins_of(
                            moved, Readout(plant_of(model), units), state.x, ranges or {}
                        )
                advance()
        inocula = _least_inocula(readout, state, p, start) if alive else {}
        result = report_state("margins", state, readout, tolerance)

    result.data |= {"margins": found, "least_inoculum": inocula}
    rows = [
        {"input": moved.heading, "value": moved.value, "moved": side, "limit": edge["limit"]}
        | {
            "change (%)": np.nan if edge["change"] is None else 100 * edge["change"],
            "what happens": _outcome(edge),
        }
        for moved in inputs
        for side, edge in found.get(moved.name, {}).items()
        if side != "value"
    ]
    first = {"Margins": pd.DataFrame(rows).astype({"limit": float})} if rows else {}
    if inocula:
        heading = with_unit("least inoculum", readout.units.concentration)
        first["Start-up"] = pd.DataFrame(
            {"population": list(inocula), heading: np.array(list(inocula.values()), float)}
        )
    result.tables = first | result.tables
    result.frames |= {name.lower(): frame for name, frame in first.items()}
    if edges := [row for row in rows if np.isfinite(row["change (%)"])]:
        nearest = min(edges, key=lambda row: abs(row["change (%)"]))
        result.verdict += f" The nearest edge is {nearest['input']} at {nearest['limit']:.5g} ({nearest['change (%)']:+.1f}%): {nearest['what happens']}."
        bars = [Series([0, row["change (%)"]], [k, k], style="bar") for k, row in enumerate(edges)]
        panel = Panel("change that the plant survives (%)", "", bars, rows=[row["input"] for row in edges])
        result.charts.insert(0, Chart("margins", "Margins", [panel]))
    elif not alive:
        result.verdict += " There is no stable, living state, so there is no margin."
    for name, amount in inocula.items():
        if amount is not None:
            result.verdict += (
                f" Start-up needs at least {amount:.4g} {readout.units.concentration} of {name}."
            )
    return result


def _margins_of(
    moved: Input, readout: Readout, x: Array, ranges: Mapping[str, Sequence[float]]
) -> dict[str, Any]:
    plant = readout.plant
    limits = ranges.get(moved.name) or _reach(plant, moved)
    if not limits[0] <= moved.value <= limits[1]:
        raise InputError(f"study.ranges: that of {moved.name} must hold its value, {moved.value:g}.")
    family, state = (
        family_of(plant, [moved], [limits], "study.parameters"),
        Equilibrium.at(plant, x, plant.values()),
    )
    return {
        "value": moved.value,
        "down": _margin(readout, family, state, -1),
        "up": _margin(readout, family, state, 1),
    }


def _outcome(edge: dict[str, Any]) -> str:
    if edge["limit"] is None:
        return f"nothing is lost as far as {edge['searched_to']:.5g}" + " (the branch stalled)" * (
            not edge["complete"]
        )
    kind = edge["kind"].replace("_", " ")
    return f"{listed(edge['lost'])} is lost ({kind})" if edge["lost"] else f"the state gives way ({kind})"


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
            if not point.extra.state.stable:
                break
    except Stalled:
        branch.complete = False
    find_special(branch)
    return branch


def _margin(readout: Readout, family: Family, state: Equilibrium, sign: int) -> dict[str, Any]:
    """Follow the stable state one way. A newcomer that only joins the residents loses nothing."""
    plant, value = readout.plant, float(family.theta[0])
    end = float((family.high if sign > 0 else family.low)[0])
    residents = [group for group in plant.groups if group not in state.absent]

    def edge(
        limit: float | None, kind: str | None = None, lost: Sequence[Group] = (), **more: Any
    ) -> dict[str, Any]:
        change = None if limit is None or not value else limit / value - 1
        names = sorted({group.name for group in lost})
        return {
            "limit": limit,
            "change": change,
            "kind": kind,
            "lost": names,
            "searched_to": end,
            "complete": True,
        } | more

    begun = start_at(family, state.x, family.theta)
    if begun is None:
        raise SolveError("The design is right on a stability limit, so it has no margin.")
    sheet, start = begun[0], begun[1].heading(sign)
    for _ in range(2 * len(plant.groups) + 1 if end != value else 0):
        branch = _stable_stretch(sheet, start)
        last = branch.points[-1]
        if branch.special:
            special = branch.special[0]
            x, theta = sheet.unpack(special.point.y)
            joined = special.test.group and branch_off(family, x, theta, special.test.group)
            if joined and joined[1].tangent[-1] * sign > 0:
                sheet, start = joined
                continue
            beyond = family.at(np.clip(theta + sign * 0.02 * np.abs(theta), family.low, family.high))
            invaded = x + (
                1e-2 * plant.scale * ~mask_without(plant, [special.test.group]) if special.test.group else 0
            )
            gone = absent_groups(plant, relax(plant, plant.advance(invaded, beyond, _EXACT_STEPS), beyond)[0])
            return edge(special.parameter, special.test.kind, [group for group in gone if group in residents])
        if not (faded := sheet.faded(last.y)):
            return edge(None, searched_to=float(last.y[-1]), complete=branch.complete)
        # The branch stops just short of zero, and its tangent covers the rest.
        place = int(sheet.free[: faded[0].leaders[0]].sum())
        y = last.y - last.tangent * last.y[place] / last.tangent[place]
        if lost := [group for group in faded if group in residents]:
            return edge(float(y[-1]), "transcritical", lost)
        x, theta = sheet.unpack(y + sign * 1e-4 * np.abs(y[-1]) * np.eye(len(y))[-1])
        if (begun := start_at(family, x * mask_without(plant, faded), theta)) is None:
            return edge(None, searched_to=float(theta[0]), complete=False)
        sheet, start = begun[0], begun[1].heading(sign)
    return edge(None)


def _least_inocula(
    readout: Readout, state: Equilibrium, p: Array, start: Mapping[str, float | str] | None
) -> dict[str, float | None]:
    """For each population whose absence is stable too: the least that survives, by bisection. None if none does."""
    plant, found = readout.plant, {}
    present = [group for group in plant.groups if group not in state.absent]
    fed = supplied_groups(plant, state.x, p, present)
    for name in dict.fromkeys(group.name for group in present if group not in fed):
        own = [group for group in present if group.name == name]
        without, converged = relax(plant, state.x * mask_without(plant, own), p)
        if not converged or any(Equilibrium.at(plant, without, p).invasion_rate(group) > 0 for group in own):
            continue
        if start is not None:
            content = readout.layout.read(start, readout.units, "study.start")
            without = np.array([content.get(j, 0.0) for _, j in plant.sites]) * mask_without(plant, own)
        leaders = [k for group in own for k in group.leaders]
        # The inoculum is the design's own sludge, parts and all, diluted.
        sludge = np.where(mask_without(plant, own), 0.0, state.x) / state.x[leaders].max()

        def survives(
            amount: float, base: Array = without, sludge: Array = sludge, own: list[Group] = own
        ) -> bool:
            final = relax(plant, plant.advance(base + amount * sludge, p, _EXACT_STEPS), p)[0]
            return any(group not in absent_groups(plant, final) for group in own)

        low, high = 1e-5 * plant.scale[leaders].min(), 100 * plenty(plant, p)[leaders].max()
        amount: float | None = None
        if survives(high):
            while high > low * (1 + 1e-5):
                middle = float(np.sqrt(low * high))
                low, high = (low, middle) if survives(middle) else (middle, high)
            amount = high / readout.units.size(CONCENTRATION)
        found[name] = amount
    return found
