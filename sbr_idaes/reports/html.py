"""A result as one HTML page that needs no other file."""

import base64
from collections.abc import Mapping
from html import escape

import pandas as pd

from sbr_idaes.reports.terminal import is_numeric, shown
from sbr_idaes.results.result import Result

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 62rem;
       margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0 }
h2 { font-size: 1.15rem; margin: 2rem 0 .4rem }
.about { color: #555; margin-top: .2rem }
.verdict, .warning { padding: .7rem 1rem; border-left: 4px solid #0072b2; background: #eef5fa }
.warning { border-color: #d55e00; background: #fdf1e8 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #ddd; text-align: left }
.number { text-align: right }
img { max-width: 100%; margin-top: 1rem }
"""


def page(result: Result, images: Mapping[str, bytes]) -> str:
    """`images` holds each chart as PNG, by its name."""
    units = result.units
    about = f"{result.study} study · time in {units.time}, volume in {units.volume}, "
    about += f"concentration in {units.concentration}"
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(result.title)}</title><style>{_STYLE}</style></head><body>",
        f'<h1>{escape(result.title)}</h1><p class="about">{escape(about)}</p>',
        f'<p class="verdict">{escape(result.verdict)}</p>',
        *(f'<p class="warning">{escape(warning)}</p>' for warning in result.warnings),
    ]
    for chart in result.charts:
        encoded = base64.b64encode(images[chart.name]).decode()
        parts.append(f'<img alt="{escape(chart.title)}" src="data:image/png;base64,{encoded}">')
    for heading, frame in result.tables.items():
        parts.append(f'<h2>{escape(heading)}</h2><div class="scroll">{_table(frame)}</div>')
    return "\n".join([*parts, "</body></html>\n"])


def _table(frame: pd.DataFrame) -> str:
    classes = [' class="number"' if is_numeric(column) else "" for _, column in frame.items()]

    def row(tag: str, cells: tuple[object, ...]) -> str:
        pairs = zip(classes, cells, strict=True)
        return (
            "<tr>"
            + "".join(f"<{tag}{style}>{escape(shown(cell))}</{tag}>" for style, cell in pairs)
            + "</tr>"
        )

    body = "\n".join(row("td", cells) for cells in frame.itertuples(index=False))
    return f"<table>{row('th', tuple(frame.columns))}\n{body}</table>"
