"""Charts as data, and their drawing. Studies describe what to show; nothing else needs matplotlib."""

import io
import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Style = Literal["line", "dashed", "dotted", "points", "marker", "cross", "bar"]

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#882255", "#999933")
_STYLES: dict[Style, dict[str, Any]] = {
    "line": {},
    "dashed": {"linestyle": "--"},
    "dotted": {"linestyle": ":"},
    "points": {"linestyle": "none", "marker": "o", "markersize": 4, "markerfacecolor": "none"},
    "marker": {"linestyle": "none", "marker": "o", "markersize": 7, "zorder": 5},
    "cross": {"linestyle": "none", "marker": "x", "markersize": 7, "zorder": 5},
    "bar": {"linewidth": 16, "solid_capstyle": "butt"},
}


@dataclass
class Series:
    """Series with the same `group` (by default, the same label) share a colour. NaN breaks a line."""

    x: ArrayLike
    y: ArrayLike
    label: str = ""
    style: Style = "line"
    group: str | None = None


@dataclass
class Raster:
    """Regions of a plane: for each cell of the grid `x` by `y`, an index into `labels`."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    cells: NDArray[np.intp]
    labels: list[str]


@dataclass
class Panel:
    x_label: str
    y_label: str
    series: list[Series] = field(default_factory=list)
    bands: list[tuple[float, float, str]] = field(default_factory=list)
    """Named stretches of the x axis, such as the phases of a cycle."""
    notes: list[tuple[float, float, str]] = field(default_factory=list)
    rows: list[str] = field(default_factory=list)
    """Names for y = 0, 1, 2 and so on, in place of numbers."""
    raster: Raster | None = None
    log_x: bool = False
    log_y: bool = False
    whole_x: bool = False
    """Ticks at whole numbers only, for a count."""
    boxes: list[tuple[float, float, str]] = field(default_factory=list)
    """With any, the panel is a diagram with no axes."""
    arrows: list[tuple[list[tuple[float, float]], str]] = field(default_factory=list)
    """Each with its corners and its text."""


@dataclass
class Chart:
    """`name` is the stem of its file."""

    name: str
    title: str
    panels: list[Panel]
    columns: int = 0
    """Of panels. By default as many as suit their number."""

    @cached_property
    def png(self) -> bytes:
        """Drawn once, so change the panels before asking for it."""
        image = io.BytesIO()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # A glyph that the font lacks is drawn as a box.
            self.draw().savefig(image, format="png", dpi=120)
        return image.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png

    def draw(self) -> "Figure":
        """A matplotlib Figure. It needs no display, and is not registered with pyplot."""
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        count = len(self.panels)
        columns = 1 if count == 1 else self.columns or (2 if count in (2, 4) else 3)
        rows = math.ceil(count / columns)
        size = (8.0, 5.0) if count == 1 else (min(4.8 * columns, 12.5), 3.2 * rows + 0.5)
        if count == 1 and self.panels[0].rows:
            size = (9.0, 1.6 + 0.35 * len(self.panels[0].rows))
        if count == 1 and self.panels[0].boxes:
            size = (min(3.0 + 1.6 * len(self.panels[0].boxes), 30.0), 3.6)
        # Users' names are text, never TeX.
        with rc_context({"text.parse_math": False, "axes.formatter.useoffset": False, "font.size": 9.5}):
            figure = Figure(figsize=size, layout="constrained")
            figure.suptitle(self.title, wrap=True)
            colours: dict[str, str] = {}
            for number, panel in enumerate(self.panels, 1):
                axes = figure.add_subplot(rows, columns, number)
                if panel.boxes:
                    _draw_diagram(axes, panel)
                else:
                    _draw_panel(axes, panel, colours)
        return figure


def _draw_diagram(axes: "Axes", panel: Panel) -> None:
    frame = {"boxstyle": "round,pad=0.6", "facecolor": "#DCEBF5", "edgecolor": _COLOURS[0]}
    boxes = {
        (x, y): axes.text(x, y, text, ha="center", va="center", bbox=frame) for x, y, text in panel.boxes
    }
    for corners, text in panel.arrows:
        axes.plot(*zip(*corners[:-1], strict=True), color="0.35", linewidth=1)
        axes.update_datalim(corners)
        box = boxes.get(corners[-1])
        head = {"arrowstyle": "-|>", "color": "0.35", "shrinkA": 0, "patchB": box and box.get_bbox_patch()}
        axes.annotate("", corners[-1], corners[-2], arrowprops=head, zorder=2.5).set_in_layout(False)
        loose = [corner for corner in (corners[0], corners[-1]) if corner not in boxes]
        x, y = loose[0] if loose else np.mean(corners[1:-1] or corners, axis=0)
        axes.annotate(
            text, (x, y), (0, -11 if y < 0 else 4), textcoords="offset points", ha="center", size=8.5
        )
    axes.margins(0.08, 0.2)
    axes.autoscale_view()
    axes.set_axis_off()


def _draw_panel(axes: "Axes", panel: Panel, colours: dict[str, str]) -> None:
    legend = {} if panel.raster is None else _draw_raster(axes, panel.raster)
    for series in panel.series:
        group = series.label if series.group is None else series.group
        colour = colours.setdefault(group, _COLOURS[len(colours) % len(_COLOURS)])
        (line,) = axes.plot(series.x, series.y, color=colour, **_STYLES[series.style])
        if series.label:
            legend.setdefault(series.label, line)
    span = sum(end - start for start, end, _ in panel.bands)
    for number, (start, end, name) in enumerate(band for band in panel.bands if band[1] > band[0]):
        axes.axvspan(start, end, color="0.5", alpha=0.1 * (number % 2), linewidth=0)
        if end - start > 0.017 * span * len(name):
            place: dict[str, Any] = {"xycoords": ("data", "axes fraction"), "ha": "center", "va": "bottom"}
            axes.annotate(name, ((start + end) / 2, 1.01), fontsize=8, color="0.3", **place)
    for x, y, text in panel.notes:
        axes.annotate(text, (x, y), xytext=(5, 5), textcoords="offset points", fontsize=8.5)
    if panel.rows:
        axes.set_yticks(range(len(panel.rows)), panel.rows)
        axes.set_ylim(len(panel.rows) - 0.4, -0.6)
    elif panel.raster is None and not panel.log_y:
        low, high = axes.dataLim.intervaly
        if 0 < high - low < 1e-4 * abs(high):  # Otherwise rounding noise would fill the panel.
            axes.set_ylim(high - 0.05 * abs(high), high + 0.05 * abs(high))
    for is_log, axis, set_scale in (
        (panel.log_x, axes.xaxis, axes.set_xscale),
        (panel.log_y, axes.yaxis, axes.set_yscale),
    ):
        if is_log:
            set_scale("log")
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
    if panel.whole_x:
        axes.locator_params(axis="x", integer=True)
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    axes.spines[["top", "right"]].set_visible(False)
    if len(legend) > 1 or panel.raster is not None:
        outside: dict[str, Any] = (
            {"loc": "upper left", "bbox_to_anchor": (1, 1)} if panel.rows or panel.raster else {}
        )
        axes.legend(legend.values(), legend.keys(), fontsize=8.5, frameon=False, **outside)


def _draw_raster(axes: "Axes", raster: Raster) -> dict[str, "Artist"]:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    shades = [colormaps["Pastel1"](k % 9) for k in range(len(raster.labels))]
    limits: dict[str, Any] = {"vmin": -0.5, "vmax": len(shades) - 0.5}
    axes.pcolormesh(raster.x, raster.y, raster.cells, cmap=ListedColormap(shades), rasterized=True, **limits)
    axes.set(xlim=(raster.x[0], raster.x[-1]), ylim=(raster.y[0], raster.y[-1]))
    return {label: Patch(color=shade) for label, shade in zip(raster.labels, shades, strict=True)}
