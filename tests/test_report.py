"""The permit, the design figures, and the report as a client gets it."""

import json
import os
import re
import shutil
import subprocess
from functools import cache
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from operated import HELD, changed, result
from pytest import approx

from sbr_idaes import InputError, Result, Units
from sbr_idaes.reports.outline import outline
from sbr_idaes.reports.shown_units import ShownUnits
from sbr_idaes.reports.workbook import workbook

HOSTILE = '=1+1 <script>document.title="run"</script> $x^2$'
TOWN = changed(
    HELD, sbr__solids=None, sbr__srt=360, sbr__depth=5, permit={"S_NH": 1, "TN": "15 mg/L"}, title=HOSTILE
)
TANK = {
    "kinetics": {"library": "monod"},
    "feed": {"flow": 10, "concentration": {"S": 300}},
    "stage": [{"volume": 80}],
}


@cache
def town():
    return result(TOWN, study={"tolerance": 1e-3})


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    town().write(folder := tmp_path_factory.mktemp("report"))
    return folder


@pytest.mark.slow
def test_the_design_figures_are_those_of_hand_arithmetic():
    data = town().data
    design, mass = data["design"], 4 * 3000 * data["sbr"]["solids"] / 1000
    leaving = (
        4 * 3000 / 15 * data["waste"]["TSS"] + 24 * data["flow"]["effluent"] * data["effluent"]["TSS"]
    ) / 1000
    bod = 660 * 24 * 0.65 * (69.5 + 202.32 + 0.92 * 28.17) / 1000
    by_hand = {"flow": 15840, "tanks": 4, "total_volume": 12000, "tank_area": 600, "top_level": 5}
    by_hand |= {
        "bottom_level": 5 * (1 - 990 / 3000),
        "decant_rate": (990 - 50) / 0.5,
        "retention_time": 12000 / 660,
    }
    by_hand |= {
        "sludge_age": mass / leaving,
        "aerobic_sludge_age": mass / leaving / 2,
        "food_to_mass": bod / mass,
    }
    by_hand |= {"alkalinity_left": 50.04 * data["effluent"]["S_ALK"], "sludge_production": leaving}
    assert {name: design[name] for name in by_hand} == approx(by_hand, rel=1e-6)
    assert {check["figure"] for check in data["practice"] if not check["met"]} == {"mlss", "retention_time"}


@pytest.mark.slow
def test_the_report_leads_with_the_permit_and_ends_with_the_evidence():
    sections = outline(town())
    headings = ["Verdict", "Design", "Design practice", "Plots", "Inputs", "Numerical evidence"]
    assert [section.heading for section in sections] == headings
    assert sections[0].verdict.startswith("The plant does not meet its permit: total nitrogen is 17.3 g/m3")
    assert "Floquet" not in sections[0].verdict and "Floquet" in sections[-1].note
    assert sections[0].tables["Permit"]["permit"].tolist() == ["met", "NOT MET"]
    plotted = [panel.y_label.split(" (")[0] for panel in sections[3].charts[0].panels]
    assert plotted == ["ammonium", "nitrate", "oxygen", "solids", "water level"]
    assert [chart.name for chart in sections[1].charts] == ["schedule"]


@pytest.mark.slow
def test_the_spreadsheet_has_the_pages_tables_and_no_formula(written):
    book, page = openpyxl.load_workbook(written / "report.xlsx"), (written / "report.html").read_text("utf-8")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert set(re.findall("<h3>(.*?)</h3>", page)) <= {cell.value for cell in cells}
    assert book["Verdict"]["A1"].value == HOSTILE and not [cell for cell in cells if cell.data_type == "f"]
    rows = {row[0]: row[1:3] for row in book["Design"].iter_rows(values_only=True)}
    assert rows["Top water level"] == (5, "m")


_PROBE = """<script>addEventListener("load", () => { document.body.textContent = JSON.stringify({
    title: document.title, heading: document.querySelector("h1").textContent,
    images: [...document.images].map(image => image.naturalWidth),
    overflow: document.documentElement.scrollWidth - innerWidth,
    fetched: performance.getEntriesByType("resource").length }) })</script>"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="no chromium on the path")
def test_a_browser_shows_the_report_on_a_phone_and_prints_it(written, tmp_path):
    probed = tmp_path / "alone.html"
    probed.write_text((written / "report.html").read_text("utf-8") + _PROBE, "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update window-size=500,900" + " no-sandbox" * (
        os.name == "posix" and os.geteuid() == 0
    )
    browser = [
        "chromium",
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    page = subprocess.run(
        [*browser, "--dump-dom", probed.as_uri()], capture_output=True, text=True, timeout=120
    )
    seen = json.loads(
        re.search("<body>(.*)</body>", page.stdout)[1].replace("&lt;", "<").replace("&gt;", ">")
    )
    assert seen["title"] == seen["heading"] == HOSTILE
    assert len(seen["images"]) == 3 and min(seen["images"]) > 500
    assert seen["overflow"] <= 0 and seen["fetched"] == 0
    printing = [f"--print-to-pdf={tmp_path / 'report.pdf'}", (written / "report.html").as_uri()]
    subprocess.run([*browser, *printing], capture_output=True, timeout=120)
    assert 4 <= len(re.findall(rb"/Type\s*/Page\b", (tmp_path / "report.pdf").read_bytes())) <= 9


@pytest.mark.slow
def test_the_notebook_runs_and_shows_tables_and_plots(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    book = nbformat.read(Path(__file__).parents[1] / "examples" / "permit.ipynb", 4)
    NotebookClient(book, timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()
    shown = [out["data"] for cell in book.cells for out in cell.get("outputs", ()) if "data" in out]
    assert "meets its permit" in shown[0]["text/html"] and "<img" in shown[0]["text/html"]
    assert "NOT MET" in shown[1]["text/html"] and "image/png" in shown[3]
    assert (tmp_path / "results" / "report.xlsx").exists()


@pytest.mark.slow
def test_the_permit_is_an_optimums_limit():
    study = {"type": "optimize", "minimize": "stage.1.volume", "vary": {"stage.1.volume": [30, 400]}}
    found = result(TANK, study=study, permit={"S": 5, "minimum": {"X": 10}}).data
    assert found["objective"] == approx(10 * (7.4 + 5) / (0.304 * 5), rel=1e-4) and found["complies"]


def test_a_study_with_no_one_effluent_says_that_the_permit_is_not_checked():
    found = result(TANK, permit={"S": 5}, study={"type": "transient", "start": {"X": 100}, "times": [1]})
    assert "complies" not in found.data and "Give study.mean_from" in found.warnings[-1]


@pytest.mark.parametrize(
    ("permit", "message"),
    [
        ({"Ss": 1}, "permit: unknown component or measure 'Ss'"),
        ({"S": 0}, "permit.S: a limit must be above zero"),
        ({"S": "1 h"}, "permit.S: '1 h' has the wrong unit"),
        ({"S": [1]}, "permit.S"),
        ({"peak": {"S": 1}}, "permit.peak.S: a peak needs feed.pattern"),
    ],
)
def test_a_bad_permit_is_refused(permit, message):
    with pytest.raises(InputError, match=message):
        result(TANK, permit=permit)


@pytest.mark.parametrize(
    ("name", "unit", "amount", "shown"),
    [
        ("Mean inflow", "m3/d", 3785.411784, "MGD"),
        ("Top water level", "m", 0.3048, "ft"),
        ("Peak air flow", "m3/h", 1.69901080, "cfm"),
        ("Decant rate of one tank", "m3/h", 0.227124707, "gpm"),
        ("oxygen_demand", "g/h", 453.59237 / 24, "lb/d"),
        ("BOD5 load on the tanks' volume", "kg/m3/d", 0.0160184634, "lb/1000 ft3/d"),
        ("Energy for aeration", "kWh/d", 1, "kWh/d"),
        ("true_srt", "h", 24, "d"),
    ],
)
def test_one_customary_unit_has_its_defined_size(name, unit, amount, shown):
    table = ShownUnits(is_customary=True).table(
        pd.DataFrame({"figure": [name], "unit": [unit], "value": [amount]})
    )
    assert table.iloc[0].tolist() == [name, shown, approx(1)]


@settings(max_examples=15)
@given(st.text(max_size=30))
def test_any_text_is_written_as_text(text):
    found = Result(
        "own", Units(), text or "-", {}, {text: pd.DataFrame({text: [text], "unit": [text]})}, title=text
    )
    assert workbook(text, outline(found)).startswith(b"PK")
    assert found._repr_html_().count("<") == Result(
        "own", Units(), "-", {}, {"": pd.DataFrame({"x" * (text != "unit") or "unit": [""], "unit": [""]})}
    )._repr_html_().count("<")
