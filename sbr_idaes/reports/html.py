"""A result as one HTML page that needs no other file, and as a notebook's output."""

import base64
import re
from collections.abc import Sequence
from html import escape

import pandas as pd

from sbr_idaes.reports.outline import Section, outline
from sbr_idaes.reports.terminal import is_numeric, shown
from sbr_idaes.results.result import Result

_STYLE = """
.sbr { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 58rem;
       margin: 0 auto; padding: 1rem; overflow-wrap: anywhere }
.sbr h1 { font-size: 1.7em; margin: .6em 0 }
.sbr h2 { font-size: 1.3em; margin: 1.6em 0 .5em; border-bottom: 2px solid #0072b2; break-after: avoid }
.sbr h3 { font-size: 1em; margin: 1.2em 0 .3em; break-after: avoid }
.sbr .note { color: #555 }
.sbr .verdict, .sbr .warning { padding: .6em 1em; border-left: 4px solid #0072b2; background: #eef5fa;
                               break-inside: avoid }
.sbr .verdict { font-size: 1.1em }
.sbr .warning { border-color: #d55e00; background: #fdf1e8 }
.sbr .scroll { overflow-x: auto }
.sbr table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
.sbr th, .sbr td { padding: .2em .7em; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top }
.sbr th { border-bottom-color: #555 }
.sbr tr, .sbr img, .sbr .short { break-inside: avoid }
.sbr .number { text-align: right }
.sbr .missed { color: #b03000; font-weight: bold }
.sbr img { display: block; max-width: 100%; margin-top: 1em }
"""
_PRINTED = """
@page { margin: 18mm 16mm;
        @bottom-right { content: counter(page) " / " counter(pages); font: 8pt sans-serif } }
@media print {
  body { margin: 0 }
  .sbr { font-size: 9pt; max-width: none; padding: 0; print-color-adjust: exact }
  .sbr .scroll { overflow: visible }
  .sbr .wide { font-size: 7pt; overflow-wrap: anywhere }
  .sbr img { max-height: 225mm }
}
"""
_MISSED = ("NOT MET", "outside")
_MOST_NARROW, _MOST_SHORT = 8, 14
_POWER = re.compile(r"(?<![\w.])(m|ft)([23])\b")


def page(result: Result, sections: Sequence[Section]) -> str:
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(result.title)}</title><style>{_STYLE}{_PRINTED}</style></head><body>",
            _body(result, sections),
            "</body></html>\n",
        ]
    )


def for_notebook(result: Result) -> str:
    """The report without its inputs and its evidence. Jupyter's mathematics stays out of users' text."""
    sections = [own for own in outline(result) if own.heading not in ("Inputs", "Numerical evidence")]
    return (
        f'<style>{_STYLE}</style><div class="tex2jax_ignore mathjax_ignore">{_body(result, sections)}</div>'
    )


def _body(result: Result, sections: Sequence[Section]) -> str:
    parts = ['<main class="sbr">', f"<h1>{escape(result.title)}</h1>"]
    for number, section in enumerate(sections, 1):
        parts.append(f"<h2>{number}. {escape(section.heading)}</h2>")
        texts = [("verdict", section.verdict), *(("warning", text) for text in section.warnings)]
        parts += [
            f'<p class="{kind}">{_text(text)}</p>' for kind, text in [*texts, ("note", section.note)] if text
        ]
        images = [
            f'<img alt="{escape(c.title)}" src="data:image/png;base64,{base64.b64encode(c.png).decode()}">'
            for c in section.charts
        ]
        tables = [_table(heading, frame) for heading, frame in section.tables.items()]
        parts += images + tables if section.heading == "Results" else tables + images
    return "\n".join([*parts, "</main>"])


def _text(cell: object, digits: int = 5) -> str:
    return _POWER.sub(lambda power: power[1] + "²³"[int(power[2]) - 2], escape(shown(cell, digits)))


def _table(heading: str, frame: pd.DataFrame) -> str:
    kinds = ["number" * is_numeric(column) for _, column in frame.items()]

    def row(tag: str, cells: tuple[object, ...]) -> str:
        styles = (
            "missed" if isinstance(c, str) and c in _MISSED else k for k, c in zip(kinds, cells, strict=True)
        )
        found = (f'<{tag} class="{s}">{_text(c, 4)}</{tag}>' for s, c in zip(styles, cells, strict=True))
        return f"<tr>{''.join(found)}</tr>".replace(' class=""', "")

    body = "\n".join(row("td", cells) for cells in frame.itertuples(index=False))
    return (
        f'<div class="{"short" * (len(frame) <= _MOST_SHORT)}"><h3>{escape(heading)}</h3><div class="scroll">'
        f'<table class="{"wide" * (len(frame.columns) > _MOST_NARROW)}">'
        f"<thead>{row('th', tuple(frame.columns))}</thead>\n{body}</table></div></div>"
    )
