"""What every study returns."""

import copy
import math
from dataclasses import asdict, dataclass, field
from importlib import import_module
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from sbr_idaes.charts import Chart
from sbr_idaes.errors import listed as listed
from sbr_idaes.quantities import Units

FORMAT = 1


@dataclass
class Result:
    """A study's answer.

    Args:
        study: The kind of study, such as "steady".
        units: Those of the numbers in `data` and `frames`.
        verdict: The answer in a sentence or two.
        data: The study's own keys of `to_dict()`.
        tables: Short tables for people, by heading.
        frames: Full data, such as profiles, by the stem of its CSV file.
        charts: What `plot` draws.
        warnings: What to know before a number is used.
        title: The case's title.
        attachments: Further text files for `--out`, by name.
        sources: The files that the case read, which `--out` never replaces.
        inputs: The tables of the case that was run, for the report.
        report_tables: Further tables, which only the report shows.
        about: The report's statements on the model, its temperature and its assumptions.
        is_customary: Whether tables and the report are shown in US customary units.
    """

    study: str
    units: Units
    verdict: str
    data: dict[str, Any]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    frames: dict[str, pd.DataFrame] = field(default_factory=dict)
    charts: list[Chart] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    title: str = ""
    attachments: dict[str, str] = field(default_factory=dict)
    sources: list[Path] = field(default_factory=list)
    inputs: dict[str, Any] = field(default_factory=dict)
    report_tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    about: dict[str, str] = field(default_factory=dict)
    is_customary: bool = False

    def to_dict(self) -> dict[str, Any]:
        """Plain data that `json.dumps` takes. An undefined number is None."""
        head = {"format": FORMAT, "title": self.title, "study": self.study, "units": asdict(self.units)}
        return head | {"verdict": self.verdict, "warnings": copy.copy(self.warnings)} | plain(self.data)

    def plot(self, name: str | None = None) -> Any:
        """The first chart, or the named one, as a matplotlib Figure."""
        by_name = {chart.name: chart for chart in self.charts}
        if name is not None and name not in by_name or not by_name:
            raise KeyError(f"This result's charts are: {', '.join(by_name) or 'none'}.")
        return (self.charts[0] if name is None else by_name[name]).draw()

    def write(self, folder: str | PathLike[str]) -> list[Path]:
        """Write the report, its spreadsheet, the data and the plots, as `--out` does. Returns their paths.

        Args:
            folder: It is made if it is missing.
        """
        return list(_report_writer("files").write(self, Path(folder)))

    def _repr_html_(self) -> str:
        return str(_report_writer("html").for_notebook(self))

    def __repr__(self) -> str:
        return f"<Result of the {self.study} study: {self.verdict}>"


def _report_writer(name: str) -> ModuleType:
    """Reports are built on results, so they are loaded only when a result is asked for one."""
    return import_module(f"sbr_idaes.reports.{name}")


def plain(item: Any) -> Any:
    """Nested data without NumPy types or non-finite numbers."""
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, dict):
        return {str(key): plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [plain(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def with_unit(name: str, label: str) -> str:
    return f"{name} ({label})" if label else name
