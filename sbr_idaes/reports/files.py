"""A result as files in a folder: JSON, CSV, plots and the HTML report."""

import json
import os
import tempfile
from pathlib import Path

import pandas as pd

from sbr_idaes.errors import InputError
from sbr_idaes.reports.html import page
from sbr_idaes.reports.outline import outline
from sbr_idaes.reports.workbook import workbook
from sbr_idaes.results.result import Result


def as_json(result: Result) -> str:
    return json.dumps(result.to_dict(), indent=2, allow_nan=False)


def as_csv(frame: pd.DataFrame) -> str:
    """A spreadsheet would run text that starts like a formula, so such text gets a leading apostrophe."""

    def inert(cell: object) -> object:
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
        )

    return str(frame.map(inert).rename(columns=inert).to_csv(index=False, lineterminator="\n"))


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot take files, before the work is done."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    except OSError as error:
        raise InputError(f"--out {folder}: {error.strerror}.") from None
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"--out {folder}: {existing} is not a folder that can be written to.")


def write(result: Result, folder: Path) -> list[Path]:
    """Write all files, or none: they are moved into place only when each is complete.

    One that would replace a file that the case read gets another name, and the result a warning.
    """
    names = [
        "result.json",
        "report.html",
        "report.xlsx",
        *result.attachments,
        *(f"{name}.csv" for name in result.frames),
    ]
    saved_as = _free_names(
        [*names, *(f"{chart.name}.png" for chart in result.charts)], folder, result.sources
    )
    result.warnings += [
        f"The case reads {folder / name}, so that file is kept and the result's is {other}."
        for name, other in saved_as.items()
        if other != name
    ]
    sections = outline(result)
    texts = {
        "result.json": as_json(result) + "\n",
        "report.html": page(result, sections),
        **result.attachments,
    }
    texts |= {f"{name}.csv": as_csv(frame) for name, frame in result.frames.items()}
    contents = {name: text.encode() for name, text in texts.items()}
    contents |= {f"{chart.name}.png": chart.png for section in sections for chart in section.charts}
    contents["report.xlsx"] = workbook(result.title, sections)
    contents = {saved_as[name]: content for name, content in contents.items()}
    if blocked := [name for name in contents if (folder / name).is_dir()]:
        raise InputError(f"--out {folder}: {blocked[0]} is a folder, so it cannot be written.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as staging:
            for name, content in contents.items():
                Path(staging, name).write_bytes(content)
            return [Path(staging, name).replace(folder / name) for name in contents]
    except OSError as error:
        raise InputError(f"--out {folder}: cannot be written ({error.strerror}).") from None


def _free_names(names: list[str], folder: Path, sources: list[Path]) -> dict[str, str]:
    """A name for each file that replaces none of `sources`, by a link or another spelling either."""
    found = {}
    for name in names:
        path = folder / name
        while path.exists() and any(source.exists() and path.samefile(source) for source in sources):
            path = path.with_stem(f"{path.stem}-result")
        found[name] = path.name
    return found


def left_over(folder: Path, written: list[Path], sources: list[Path]) -> list[str]:
    """Tables and plots that could be taken for part of this result. They may be the user's, so they stay."""
    known = {path.resolve() for path in (*written, *sources)}
    return sorted(
        p.name for p in folder.iterdir() if p.suffix in (".csv", ".png") and p.resolve() not in known
    )
