"""BSM1 beside bsm2-python, in one run: python -m benchmarks.bsm1

It needs the extra [benchmark]. Times are CPU seconds, without imports and the peer's compilation.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click
import numpy as np

import sbr_idaes
from sbr_idaes.cases.reader import find_bundled, parse_toml
from sbr_idaes.measurements.locations import locate
from sbr_idaes.validation.bsm1 import DRY_ALLOWED, DRY_EFFLUENT, PROTOCOL, STEADY_EFFLUENT

_COMPONENTS = [
    "S_I",
    "S_S",
    "X_I",
    "X_S",
    "X_BH",
    "X_BA",
    "X_P",
    "S_O",
    "S_NO",
    "S_NH",
    "S_ND",
    "X_ND",
    "S_ALK",
]
_TSS, _FLOW = 13, 14
_SHARED = ("S_NH", "S_NO", "TSS")
"""The dry-weather means that the peer holds as states."""
_MINUTE, _STEADY_ALLOWED = 1 / 1440, 1e-4
_ROUGH = 1e-2
"""The loosest tolerance that a study takes. The row's own error says whether it is enough."""

_Found = TypeVar("_Found")


def _timed(work: Callable[[], _Found]) -> tuple[float, _Found]:
    began = time.process_time()
    found = work()
    return time.process_time() - began, found


def _miss(found: dict[str, float], published: dict[str, float]) -> float:
    return max(abs(found[j] / value - 1) for j, value in published.items())


def _tables(name: str) -> dict[str, Any]:
    return parse_toml(find_bundled(name).read_text("utf-8"), name)


def _dry_rows() -> np.ndarray:
    """In the peer's columns: time, the components, TSS, flow, temperature and five that are unused."""
    given = np.loadtxt(locate("bsm1:dry", Path()), delimiter=",", skiprows=1)
    solids, rest = 0.75 * given[:, 3:8].sum(axis=1), np.tile([15, 0, 0, 0, 0, 0], (len(given), 1))
    return np.column_stack([given[:, :-1], solids, given[:, -1], rest])


def _peer(rows: np.ndarray, step: float) -> Any:
    from bsm2_python.bsm1_ol import BSM1OL

    return BSM1OL(data_in=rows, timestep=step)


def _peer_steady() -> tuple[float, float, Any]:
    """It steps by 15 minutes, as its own test does, and is stopped on the day that it is close enough."""
    feed, rows = _tables("bsm1-layered")["feed"], np.zeros((2, 22))
    rows[:, 1:14] = [feed["concentration"].get(j, 0) for j in _COMPONENTS]
    rows[:, 1 + _TSS], rows[:, 1 + _FLOW], rows[:, 16], rows[1, 0] = (
        0.75 * rows[0, 3:8].sum(),
        feed["flow"],
        15,
        300,
    )
    plant = _peer(rows, 15 * _MINUTE)
    plant.step(0)

    def settle() -> float:
        for k in range(1, len(plant.timesteps)):
            plant.step(k)
            if k % 96 == 0:
                miss = _miss(dict(zip(_COMPONENTS, plant.ys_eff, strict=False)), STEADY_EFFLUENT)
                if miss <= _STEADY_ALLOWED:
                    break
        return miss

    return (*_timed(settle), plant)


def _peer_dry(settled: Any) -> tuple[float, float]:
    """It steps by a minute. Straight lines join the rows, which suits it better than holding them."""
    rows, times = _dry_rows(), np.arange(28 * 1440 + 2) * _MINUTE
    columns = (np.interp(times, rows[:, 0], column, period=14) for column in rows.T[1:])
    plant = _peer(np.column_stack([times, *columns]), _MINUTE)
    for name in *(f"reactor{k}" for k in range(1, 6)), "settler", "ys_out", "y_out5_r":
        setattr(plant, name, getattr(settled, name))
    seconds, _ = _timed(lambda: [plant.step(k) for k in range(28 * 1440)])
    week = plant.ys_eff_all[21 * 1440 : 28 * 1440]
    means = dict(zip([*_COMPONENTS, "TSS"], np.average(week, axis=0, weights=week[:, _FLOW]), strict=False))
    return seconds, _miss(means, {j: DRY_EFFLUENT[j] for j in _SHARED})


def _verdict(is_met: bool) -> str:
    return "met" if is_met else "MISSED"


def _row(
    title: str, ours: tuple[float, float], peer: tuple[float, float], allowed: float, target: int
) -> None:
    ratio = peer[0] / ours[0]
    figures = f"{ours[0]:8.1f}{ours[1]:9.1e}{peer[0]:9.1f}{peer[1]:9.1e}{ratio:8.1f}"
    click.echo(f"{title:26}{figures}   target {target}: {_verdict(ratio >= target and ours[1] <= allowed)}")


def _beside_the_peer() -> None:
    click.echo(f"{'':26}{'ours, s':>8}{'error':>9}{'peer, s':>9}{'error':>9}{'ratio':>8}")
    *peer, settled = _peer_steady()
    seconds, found = _timed(lambda: sbr_idaes.run("bsm1-layered").data)
    _row("Steady state", (seconds, _miss(found["effluent"], STEADY_EFFLUENT)), peer, _STEADY_ALLOWED, 15)
    peer = _peer_dry(settled)
    rough = PROTOCOL | {"study.tolerance": _ROUGH}
    seconds, found = _timed(lambda: sbr_idaes.run("bsm1-dry-weather", rough).data)
    _row("28 days of dry weather", (seconds, _miss(found["effluent"], DRY_EFFLUENT)), peer, DRY_ALLOWED, 5)
    seconds, found = _timed(lambda: sbr_idaes.run("bsm1-dry-weather", {"study.tolerance": 3e-3}).data)
    _row("The repeating week", (seconds, found["error"]), peer, DRY_ALLOWED, 1)


def _with_tanks_cut(pieces: int) -> dict[str, Any]:
    tables, before = _tables("bsm1-layered"), None
    *tanks, settler = tables["unit"]
    tables["unit"] = []
    for tank in tanks:
        for left in reversed(range(pieces)):
            piece = tank | {
                "volume": tank["volume"] / pieces,
                "inlets": [before] if before else tank["inlets"],
            }
            tables["unit"].append(
                piece | ({"name": f"{tank['name']}_{left}", "outflows": {}} if left else {})
            )
            before = tables["unit"][-1]["name"]
    tables["unit"].append(settler)
    return tables


def _following(days: int, folder: Path) -> dict[str, Any]:
    """A series of 96 rows a day."""
    rows, path = _dry_rows(), folder / f"{days}.csv"
    series = rows[np.arange(96 * days + 1) % len(rows)][:, [*range(14), 1 + _FLOW]]
    series[:, 0] = np.arange(len(series)) / 96
    np.savetxt(path, series, "%.8g", ",", header=",".join(["time", *_COMPONENTS, "flow"]), comments="")
    study = {"type": "transient", "start": "steady", "times": [0, days], "feed": str(path), "tolerance": 3e-3}
    return _tables("bsm1-layered") | {"study": study}


def _scaling() -> None:
    click.echo(f"\n{'Ten times the ...':26}{'one, s':>8}{'ten, s':>9}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        pairs = {
            "tanks: 5 and 50": [_with_tanks_cut(pieces) for pieces in (1, 10)],
            "rows: 288 and 2,880": [_following(days, Path(folder)) for days in (3, 30)],
        }
        for title, cases in pairs.items():
            one, ten = (_timed(lambda case=case: sbr_idaes.run(case))[0] for case in cases)
            click.echo(
                f"{title:26}{one:8.1f}{ten:9.1f}{ten / one:8.1f}   target 15: {_verdict(ten <= 15 * one)}"
            )


@click.command(help=__doc__)
@click.option("--only", type=click.Choice(["peer", "scaling"]), help="Run this half alone.")
def main(only: str | None) -> None:
    try:
        _dry_rows()
    except sbr_idaes.InputError as error:
        raise click.ClickException(str(error)) from None
    sbr_idaes.run("mle")  # Libraries load much on first use.
    if only != "scaling":
        _beside_the_peer()
    if only != "peer":
        _scaling()


if __name__ == "__main__":
    main()
