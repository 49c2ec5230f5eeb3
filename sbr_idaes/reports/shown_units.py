"""Tables and charts in the units that an engineer reads. Stored results keep the case's own."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sbr_idaes.charts import Chart, Panel
from sbr_idaes.errors import InputError
from sbr_idaes.quantities import Dimension, read_unit

_HEADING = re.compile(r"(.*) \(([^()]+)\)")
_SLUDGE_AGE = re.compile(r"(^|[._ ])(srt|sludge.age)\b", re.IGNORECASE)
_METRIC = {"g/h": "kg/d", "g/d": "kg/d"}
_CUSTOMARY = ("gal", "ft", "ft2", "lb/d", "MGD", "mg/L", "hp", "gpd/ft2", "lb/ft2/d")
_BY_NAME = {"air": "cfm", "decant": "gpm", "sotr": "lb/h", "energy": "kWh/d", "settling": "ft/h"}
"""Customary units that a word in a figure's name decides."""

_LOADING = "lb/1000 ft3/d"


def _measure(unit: str) -> tuple[float, Dimension] | None:
    if unit == _LOADING:
        size, dimension = read_unit("lb/ft3/d", "")
        return size / 1000, dimension
    try:
        size, dimension = read_unit(unit, "")
    except InputError:
        return None
    return size, Dimension(*np.round(dimension, 6).tolist())


@dataclass(frozen=True)
class ShownUnits:
    is_customary: bool = False
    is_plant: bool = True
    """A laboratory's reactor keeps its own units, but for the sludge age."""

    def of(self, name: str, unit: str) -> tuple[float, str]:
        """The factor and the unit in which a figure is shown."""
        if not unit or (own := _measure(unit)) is None:
            return 1.0, unit
        wanted = ["d"] * bool(_SLUDGE_AGE.search(name))
        if self.is_customary:
            words = re.findall(r"[a-z]+", name.lower())
            wanted += [*(to for word, to in _BY_NAME.items() if word in words), *_CUSTOMARY, _LOADING]
        elif self.is_plant and unit in _METRIC:
            wanted.append(_METRIC[unit])
        for other in wanted:
            if (theirs := _measure(other)) and theirs[1] == own[1]:
                return own[0] / theirs[0], other
        return 1.0, unit

    def heading(self, heading: str) -> tuple[float, str]:
        if not (parts := _HEADING.fullmatch(heading)):
            return 1.0, heading
        factor, unit = self.of(parts[1], parts[2])
        return factor, f"{parts[1]} ({unit})"

    def table(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A unit stands in a column named "unit", or in brackets after a heading."""
        frame = frame.copy()
        numeric = [name for name, column in frame.items() if column.dtype.kind in "fi"]
        if "unit" in frame and len(frame):
            pairs = zip(frame.iloc[:, 0], frame["unit"], strict=True)
            factors, frame["unit"] = zip(
                *(self.of(str(name), str(unit)) for name, unit in pairs), strict=True
            )
            for name in (name for name in numeric if not _HEADING.fullmatch(str(name))):
                frame[name] = frame[name] * np.array(factors)
        headings = {name: self.heading(str(name)) for name in numeric}
        for name, (factor, _) in headings.items():
            frame[name] = frame[name] * factor if factor != 1 else frame[name]
        return frame.rename(columns={name: heading for name, (_, heading) in headings.items()})

    def chart(self, chart: Chart) -> Chart:
        return replace(chart, panels=list(map(self._panel, chart.panels)))

    def _panel(self, panel: Panel) -> Panel:
        if panel.raster is not None or panel.boxes or panel.notes:
            return panel
        (across, x_label), (up, y_label) = self.heading(panel.x_label), self.heading(panel.y_label)
        series = [
            replace(s, x=np.array(s.x, float) * across, y=np.array(s.y, float) * up) for s in panel.series
        ]
        bands = [(start * across, end * across, name) for start, end, name in panel.bands]
        return replace(panel, x_label=x_label, y_label=y_label, series=series, bands=bands)
