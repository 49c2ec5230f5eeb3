"""Every steady or periodic state, unstable ones included."""

from typing import Any

import numpy as np
import pandas as pd

from sbr_idaes.charts import Chart, Panel, Series
from sbr_idaes.errors import SolveError
from sbr_idaes.numerics.equilibria import Equilibrium, absent_groups, distance, mask_without, newton
from sbr_idaes.numerics.search import Search
from sbr_idaes.numerics.templates import Array
from sbr_idaes.quantities import Units
from sbr_idaes.studies.presentation import cautions
from sbr_idaes.studies.progress import progress
from sbr_idaes.studies.readout import Readout
from sbr_idaes.studies.result import Result, listed, with_unit
from sbr_idaes.unit_models.plant import Plant, plant_of
from sbr_idaes.unit_models.restoring import restoring
from sbr_idaes.unit_models.seeding import check_solids_can_go, plenty
from sbr_idaes.unit_models.solution import DEFAULT_TOLERANCE, Accuracy, NegativeConcentration, solve_at

MOST_SOLVED_BY_IPOPT = 32
"""With more states than this, the unstable ones are reported as Newton's method finds them."""

_MOST_SHOWN = 40


def every_state(plant: Plant, p: Array, on_progress: Any = lambda: None) -> tuple[list[Array], list[str]]:
    """The states in which nothing is negative, and the populations whose search stalled."""
    check_solids_can_go(plant, p)
    search = Search(plant, p, plenty(plant, p), plant.blocks, on_progress)
    return [x for x in search.run() if np.all(x > -1e-5 * plant.scale)], sorted(set(search.incomplete))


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


def states(model: Any, *, units: Units | None = None, tolerance: float = DEFAULT_TOLERANCE) -> Result:
    """All states of a flowsheet, by falling total biomass. The model is left at the first stable one."""
    with restoring(model):
        plant = plant_of(model)
        readout, p = Readout(plant, units), plant.values()
        with progress("Searching") as advance:
            found, stalled = every_state(plant, p, advance)
        warnings = [f"The search stalled on {listed(stalled)}, so states may be missing."] if stalled else []
        described, profiles, kept = [], [], []
        with progress("Solving states", len(found)) as advance:
            for x in sorted(found, key=readout.biomass, reverse=True):
                state = Equilibrium.at(plant, x, p)
                try:
                    data, profile = _describe(
                        state, readout, tolerance, state.stable or len(found) <= MOST_SOLVED_BY_IPOPT
                    )
                except NegativeConcentration as error:
                    warnings.append(f"The state with {survivors(readout, x)} is left out. {error}")
                    continue
                described.append(
                    data | {"survivors": survivors(readout, x), "total_biomass": readout.biomass(x)}
                )
                profiles.append(profile)
                kept.append(state)
                advance()
        if not kept:
            raise SolveError(
                "No state was found in which all concentrations stay at or above zero. Run a steady study."
            )
        _describe(next((state for state in kept if state.stable), kept[0]), readout, tolerance, True)

    frame = _frame(described, readout)
    stable = [data["survivors"] for data in described if data["stable"]]
    outcome = {
        0: "None is stable, so the plant never settles.",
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
        {"states": described, "complete": not stalled},
        tables={"States" if len(shown) == len(frame) else "Stable states": shown},
        frames={"states": frame},
        charts=_charts(described, profiles, readout),
        warnings=warnings + cautions(readout),
    )


def _describe(
    state: Equilibrium, readout: Readout, tolerance: float, by_ipopt: bool
) -> tuple[dict[str, Any], Any]:
    plant, p = readout.plant, readout.plant.values()
    if by_ipopt:
        try:
            data = readout.state(state, solve_at(plant, state.x, tolerance))
            return data | {"solved_by": "ipopt"}, readout.profile(plant.cycles[0]) if plant.cycles else None
        except SolveError:
            pass  # Right beside a fold, the discretised model may have no state where the exact one has two.
    again = newton(plant, state.x, p, mask_without(plant, absent_groups(plant, state.x)), iterations=1)
    plant.load(state.x, p)
    accuracy = Accuracy(np.nan if again is None else distance(plant, again - state.x, state.x), 0)
    return readout.state(state, accuracy, meshed=False) | {"solved_by": "newton"}, None


def _frame(described: list[dict[str, Any]], readout: Readout) -> pd.DataFrame:
    key, heading = (
        ("multipliers", "largest multiplier")
        if readout.plant.discrete
        else ("eigenvalues", "largest eigenvalue")
    )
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


def _charts(described: list[dict[str, Any]], profiles: list[Any], readout: Readout) -> list[Chart]:
    """Each state in the plane of a substrate and total biomass. A cycle is a loop there."""
    living = list(readout.plant.reactors[0].biology.populations)
    substrates = readout.substrates()[:4]
    panels = [
        Panel(readout.heading(j), with_unit("total biomass", readout.units.concentration)) for j in substrates
    ]
    for number, (data, profile) in enumerate(zip(described, profiles, strict=True), 1):
        content = data["start"] if "start" in data else data["stages"][-1]["tank"]
        label = "stable" if data["stable"] else "unstable"
        for j, panel in zip(substrates, panels, strict=True):
            where = content[j], sum(content[name] for name in living)
            panel.series.append(
                Series([where[0]], [where[1]], label, "marker" if data["stable"] else "cross")
            )
            panel.notes += [(*where, str(number))] * (len(described) <= _MOST_SHOWN)
            if profile is not None:
                total = sum((profile[readout.heading(name)] for name in living), 0 * profile.iloc[:, 0])
                panel.series.append(
                    Series(
                        profile[readout.heading(j)], total, "", "line" if data["stable"] else "dashed", label
                    )
                )
    return [Chart("states", "States", panels)] if panels else []
