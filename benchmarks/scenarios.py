"""The speed of designs for several scenarios: python -m benchmarks.scenarios"""

import resource
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import click
import numpy as np
from scipy.optimize import minimize

import sbr_idaes
from benchmarks.liquor import Array, Case
from sbr_idaes.cases import reader
from sbr_idaes.cases.overrides import with_overrides
from sbr_idaes.cases.runner import prepare
from sbr_idaes.studies.steady import Resolver

T = TypeVar("T")

_VOLUMES, _AGES, _AMMONIUM, _SOLIDS = (400.0, 4000.0), (120.0, 960.0), 1.0, 4000.0


def _timed(work: Callable[[], T]) -> tuple[float, T]:
    began = time.perf_counter()
    answer = work()
    return time.perf_counter() - began, answer


def seasons(count: int) -> Case:
    """The least volume of the town's four tanks, from 10 to 22 °C, with a sludge age for each season."""
    town = reader.read(reader.find("town"))
    scenarios = [
        {"name": f"{celsius:.1f}", "set": {"feed.temperature": celsius}}
        for celsius in np.linspace(10, 22, count).tolist()
    ]
    study = {"type": "optimize", "minimize": "sbr.volume", "scenario": scenarios}
    study |= {"vary": {"sbr.volume": [*_VOLUMES]}, "adjust": {"sbr.srt": [*_AGES]}}
    study["subject_to"] = [f"effluent.S_NH <= {_AMMONIUM}", f"sbr.solids <= {_SOLIDS}"]
    return with_overrides(town, {"study": study, "permit": None, "costs": None, "sbr.tanks": 4})


def by_slsqp(case: Case) -> tuple[float, int]:
    """The least volume, and the simulations for it. Each is a sweep's point: a kept model, started warm."""
    plants = [with_overrides(case, own["set"] | {"study": {}}) for own in case["study"]["scenario"]]
    built = [prepare(plant, Path())[0] for plant in plants]
    resolvers = [Resolver(own.model) for own in built]
    sizes = np.array([case["sbr"]["volume"], *[360.0] * len(plants)])

    @cache
    def room(k: int, volume: float, age: float) -> tuple[float, float]:
        try:
            built[k].apply(with_overrides(plants[k], {"sbr.volume": volume, "sbr.srt": age}))
            state: dict[str, Any] = resolvers[k].solve().data
        except (sbr_idaes.InputError, sbr_idaes.SolveError):
            return -10.0, -10.0
        return np.log(_AMMONIUM / state["effluent"]["S_NH"]), 1 - state["sbr"]["solids"] / _SOLIDS

    def rooms(x: Array) -> Array:
        volume, *ages = (x * sizes).tolist()
        return np.concatenate([room(k, volume, age) for k, age in enumerate(ages)])

    found = minimize(
        lambda x: x[0],
        np.ones(len(sizes)),
        method="SLSQP",
        bounds=np.array([_VOLUMES, *[_AGES] * len(plants)]) / sizes[:, None],
        constraints={"type": "ineq", "fun": rooms},
        options={"eps": 1e-3, "ftol": 1e-5},
    )
    return float(found.x[0] * sizes[0]) if found.success else np.nan, room.cache_info().misses


@click.command(help=__doc__)
def main() -> None:
    sbr_idaes.run("wang-c2")
    seconds, _ = _timed(partial(sbr_idaes.run, "town"))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    click.echo(f"The town: {seconds:.0f} s and {megabytes:.0f} MB   target 60 s and 1 GB")
    (few, _), (many, _) = (_timed(partial(sbr_idaes.run, seasons(count))) for count in (2, 20))
    click.echo(f"2 scenarios {few:.1f} s, 20 scenarios {many:.1f} s: {many / few:.1f} times   target 15")
    ours, result = _timed(partial(sbr_idaes.run, seasons(4)))
    theirs, (volume, simulations) = _timed(partial(by_slsqp, seasons(4)))
    click.echo(
        f"4 scenarios: {result.data['objective']:.2f} m3 in {ours:.1f} s. SLSQP: {volume:.2f} m3 in "
        f"{theirs:.1f} s and {simulations} simulations, {theirs / ours:.1f} times as long"
    )


if __name__ == "__main__":
    main()
