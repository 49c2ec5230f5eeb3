"""Every steady or periodic state, unstable ones included."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from sbr_idaes.charts import Chart, Panel, Series, Style
from sbr_idaes.dynamics.plant import Plant, plant_of
from sbr_idaes.dynamics.restoring import restoring
from sbr_idaes.dynamics.seeding import check_solids_can_go, generous_seed
from sbr_idaes.dynamics.solution import (
    DEFAULT_TOLERANCE,
    Accuracy,
    NegativeConcentration,
    check_not_negative,
    solve_at,
)
from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.equilibria import Equilibrium, absent_groups, distance, mask_without, newton
from sbr_idaes.numerics.search import Search
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import Units
from sbr_idaes.results.cautions import Visited, cautions
from sbr_idaes.results.readout import Readout
from sbr_idaes.results.result import Result, listed, with_unit
from sbr_idaes.results.state_keys import state_keys
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.running import TimeLimit, running

MOST_SOLVED_BY_IPOPT = 32
"""With more states than this, the unstable ones are reported as Newton's method finds them."""

_MOST_SHOWN = 40


@dataclass
class Census:
    """What a search found. `negative` holds the states in which some concentration is below zero."""

    states: list[Array]
    negative: list[Array]
    stalled: list[str]
    neutral: list[str]


def every_state(plant: Plant, p: Array, on_progress: Callable[[], None] = lambda: None) -> Census:
    check_solids_can_go(plant, p)
    search = Search(plant, p, generous_seed(plant, p), plant.blocks, on_progress)
    census = Census([], [], [], [])
    for x in search.run():
        (census.states if np.all(x > -1e-5 * plant.scale) else census.negative).append(x)
    census.stalled, census.neutral = sorted(set(search.incomplete)), sorted(set(search.neutral))
    return census


def merged_notes(notes: list[tuple[float, float, str]], spans: Array) -> list[tuple[float, float, str]]:
    """A chart's labels, with those that would overlap joined into one."""
    merged: list[tuple[float, float, str]] = []
    for x, y, text in notes:
        for k, (other_x, other_y, other) in enumerate(merged):
            if np.all(np.abs([x - other_x, y - other_y]) <= spans * [0.05, 0.03]):
                merged[k] = other_x, other_y, f"{other}, {text}"
                break
        else:
            merged.append((x, y, text))
    return merged


def survivors(readout: Readout, x: Array) -> str:
    """Who lives in a state, as a label. With several tanks, where a population is missing from some."""
    plant, lost = readout.plant, readout.lost(x)
    names = []
    for name in dict.fromkeys(group.name for group in plant.groups if group.name not in lost):
        hosts = [
            str(n) for n, reactor in enumerate(plant.reactors, 1) if name not in readout.lost(x, reactor)
        ]
        names.append(name if len(hosts) == len(plant.reactors) else f"{name} in tank {'+'.join(hosts)}")
    return listed(names) or "washout"


def states(
    model: BlockData,
    *,
    units: Units | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: TimeLimit = None,
) -> Result:
    """All states of a flowsheet, by falling total biomass. The model is left at the first stable one.

    Args:
        model: A steady-state Pyomo model or flowsheet with no degrees of freedom.
        units: Those of bare numbers and of the result. By default h, m³ and g/m³.
        tolerance: The relative error allowed in the concentrations.
        time_limit: Seconds of the computer's time, or text such as "30 min". By default 10 minutes.
    """
    with running(time_limit), PauseGC(), restoring(model):
        plant = plant_of(model)
        readout, p = Readout(plant, units), plant.values()
        with progress("Searching") as advance:
            census = every_state(plant, p, advance)
        found = sorted(census.states + census.negative, key=readout.biomass, reverse=True)
        described, profiles, kept, refusals = [], [], [], []
        with progress("Solving states", len(found)) as advance:
            for state in (Equilibrium.at(plant, x, p) for x in found):
                advance()
                by_ipopt = state.stable or len(found) <= MOST_SOLVED_BY_IPOPT
                try:
                    data, profile = _describe(state, readout, tolerance, by_ipopt)
                except NegativeConcentration as error:
                    refusals.append((state, error))
                    continue
                labels = {"survivors": survivors(readout, state.x), "total_biomass": readout.biomass(state.x)}
                described.append(data | labels)
                profiles.append(profile)
                kept.append(state)
        if not any(state.stable for state in kept):
            for state, refusal in refusals:
                if state.stable or not kept:
                    raise refusal
        if not kept:
            raise SolveError("No state was found. Run a transient study to see what the plant does.")
        _describe(next((state for state in kept if state.stable), kept[0]), readout, tolerance, True)
        stable_ones = [(s.x, p, f"In state {number}") for number, s in enumerate(kept, 1) if s.stable]
        implausible = cautions(readout, Visited.of(stable_ones) if stable_ones else None)

    warnings = [f"The state with {survivors(readout, s.x)} is left out. {why}" for s, why in refusals[:5]]
    warnings += _doubts(census, described)
    frame = _frame(described, readout)
    stable = [str(data["survivors"]) for data in described if data["stable"]]
    outcome = {
        0: "None is stable." if census.stalled or census.neutral else "None is stable, so it never settles.",
        1: f"The only stable one is: {''.join(stable[:1])}.",
    }.get(
        len(stable),
        f"{len(stable)} are stable, so the outcome depends on the start: {'; '.join(stable[:6])}.",
    )
    shown = frame if len(frame) <= _MOST_SHOWN else frame[frame["stable"]].head(_MOST_SHOWN)
    shown = shown.iloc[:, :9]
    return Result(
        "states",
        readout.units,
        f"{len(described)} state{'s' * (len(described) != 1)}. {outcome}",
        {"states": described, "complete": not (census.stalled or census.neutral)},
        tables={"States" if len(shown) == len(frame) else "Stable states": shown},
        frames={"states": frame},
        charts=_charts(described, profiles, readout),
        warnings=warnings + implausible,
    )


def _doubts(census: Census, described: list[dict[str, Any]]) -> list[str]:
    found = []
    if census.stalled:
        found.append(f"The search stalled on {listed(census.stalled)}, so states may be missing.")
    if census.neutral:
        found.append(
            f"Any amount of {listed(census.neutral)} breaks even, so there is a whole line of neutral "
            "states. Only its ends are listed, and their stability is marginal."
        )
    for number, data in enumerate(described[:_MOST_SHOWN], 1):
        found += [
            f"In state {number}, stage {stage['name']} cannot hold its solids: it has {stage['solids']:.4g}."
            for stage in data.get("stages", [])
            if data["stable"]
            and stage.get("solids_setpoint")
            and 1e-4 < abs(stage["solids"] / stage["solids_setpoint"] - 1) != 1
        ]
    return found


def _describe(
    state: Equilibrium, readout: Readout, tolerance: float, by_ipopt: bool
) -> tuple[dict[str, Any], pd.DataFrame | None]:
    plant, p = readout.plant, readout.plant.values()
    for reactor in plant.reactors:
        check_not_negative(plant, reactor, state.x[None, plant.indices_of(reactor)])
    if by_ipopt:
        try:
            data = state_keys(readout, state, solve_at(plant, state.x, tolerance))
            return data | {"solved_by": "ipopt"}, readout.first_profile()
        except SolveError:
            pass  # Right beside a fold, the discretised model may have no state where the exact one has two.
    again = newton(plant, state.x, p, mask_without(plant, absent_groups(plant, state.x)), iterations=1)
    plant.load(state.x, p)
    accuracy = Accuracy(np.nan if again is None else distance(plant, again - state.x, state.x), 0)
    return state_keys(readout, state, accuracy, meshed=False) | {"solved_by": "newton"}, None


def _frame(described: list[dict[str, Any]], readout: Readout) -> pd.DataFrame:
    key, heading = f"{readout.leading_key}s", f"largest {readout.leading_key}"
    return pd.DataFrame(
        {
            "state": number,
            "survivors": data["survivors"],
            "stable": data["stable"],
            heading: data[key][0],
            with_unit("total biomass", readout.units.concentration): data["total_biomass"],
            **{f"effluent {readout.heading(j)}": amount for j, amount in data["effluent"].items()},
        }
        for number, data in enumerate(described, 1)
    )


def _charts(
    described: list[dict[str, Any]], profiles: list[pd.DataFrame | None], readout: Readout
) -> list[Chart]:
    """Each state in the planes of two populations, and of a substrate and all biomass. A cycle is a loop."""
    living = list(readout.plant.reactors[0].biology.populations)
    planes = [(first, [second]) for first, second in combinations(living, 2)] if len(living) < 4 else []
    planes += [(j, living) for j in readout.substrates()[: 1 if planes else 4]]
    total = with_unit("total biomass", readout.units.concentration)
    panels = []
    for across, up in planes:
        panel = Panel(readout.heading(across), readout.heading(up[0]) if len(up) == 1 else total)
        places = []
        for data, profile in zip(described, profiles, strict=True):
            content = data["start"] if "start" in data else data["stages"][-1]["tank"]
            places.append((content[across], sum(content[name] for name in up)))
            if profile is not None:
                x, y = profile[readout.heading(across)], profile[list(map(readout.heading, up))].sum(axis=1)
                style: tuple[Style, str] = ("line", "stable") if data["stable"] else ("dashed", "unstable")
                panel.series.append(Series(x, y, "", *style))
        points, stable = np.array(places), np.array([data["stable"] for data in described])
        markers = [
            Series(points[~stable, 0], points[~stable, 1], "unstable", "cross"),
            Series(points[stable, 0], points[stable, 1], "stable", "marker"),
        ]
        # Colours go by first appearance, so the stable states come first.
        panel.series[:0] = [markers[1], *markers]
        if len(described) <= _MOST_SHOWN:
            notes = [(x, y, str(number)) for number, (x, y) in enumerate(places, 1)]
            panel.notes = merged_notes(notes, np.ptp(points, axis=0))
        panels.append(panel)
    return [Chart("states", "States, numbered as in the table", panels)] if panels else []
