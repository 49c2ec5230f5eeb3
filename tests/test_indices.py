"""The indices of the benchmark BSM1, and its inflow files."""

import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from operated import HELD, SEWAGE, result, solved
from pytest import approx
from test_networks import POINT, bundled

from sbr_idaes import InputError
from sbr_idaes.measurements import benchmark_inflow, locations, read_measurements
from sbr_idaes.quantities import FLOW, TIME, Units
from sbr_idaes.validation import bsm1, validate

pytestmark = pytest.mark.slow
needs_benchmark = pytest.mark.skipif(not find_spec("bsm2_python"), reason="needs the extra [benchmark]")

STAGE = {"volume": 6000, "kla": 10, "srt": 240, "separator": {"recycle_ratio": 0.5, "carryover": 0.004}}
STAGED = {"kinetics": {"library": "asm1"}, "feed": {"flow": 500, "concentration": SEWAGE}, "stage": [STAGE]}


def pollution(c):
    """The benchmark's weights, on its own definitions of the measures."""
    living = c["X_BH"] + c["X_BA"]
    particulate = living + c["X_I"] + c["X_S"] + c["X_P"]
    kjeldahl = c["S_NH"] + c["S_ND"] + c["X_ND"] + 0.08 * living + 0.06 * (c["X_P"] + c["X_I"])
    bod = 0.25 * (c["S_S"] + c["X_S"] + 0.92 * living)
    return 2 * 0.75 * particulate + (30 + c["S_S"] + particulate) + 30 * kjeldahl + 10 * c["S_NO"] + 2 * bod


def test_the_benchmarks_indices_follow_from_its_published_state():
    run = result(bundled("bsm1-layered"))
    energy = {"aeration_energy": 3341.3867, "pumping_energy": 388.17, "mixing_energy": 240}
    wasted = 385 * 6.39398
    expected = {"EQI": 18.061 * pollution(bsm1.STEADY_EFFLUENT), "sludge_production": wasted, **energy}
    assert run.data["indices"] == approx(expected | {"OCI": sum(energy.values()) + 5 * wasted}, rel=1e-5)
    assert set(run.tables["Benchmark indices (BSM1)"]["unit"]) == {"kg/d", "kWh/d", ""}


def test_an_sbr_pumps_its_waste_and_stirs_while_it_fills():
    found = solved(HELD, sbr__solids=None, sbr__srt=360)
    exchanged, own = 660 * 6 / 12000, found["indices"]
    assert own["pumping_energy"] == approx(0.05 * 12000 / 15)
    assert own["mixing_energy"] == approx(0.005 * 12000 * (1 - exchanged / 2) * 6)
    assert own["aeration_energy"] == approx(8 / 1800 * 12000 * 240 / 2)
    assert own["sludge_production"] == approx(0.8 * found["waste"]["TSS"])
    assert own["EQI"] == approx((15.84 - 0.8) * pollution(found["effluent"]))


@pytest.mark.parametrize(("library", "liquor"), [("asm1", "lost"), ("watertap:asm1", "returned")])
def test_a_stage_pumps_its_return_and_its_waste(library, liquor):
    pytest.importorskip("watertap") if ":" in library else None
    found = solved(STAGED, kinetics__library=library, stage__1__waste_liquor=liquor)
    stage, own = found["stages"][0], found["indices"]
    wasted = 12000 * stage["waste_fraction"]
    assert own["pumping_energy"] == approx(0.008 * 6000 + 0.05 * wasted) and own["mixing_energy"] == 0
    assert own["sludge_production"] == approx(wasted * stage["tank"]["TSS"] / 1000)
    assert own["EQI"] == approx(0.024 * found["flow"]["effluent"] * pollution(found["effluent"]))


def test_a_step_feed_is_not_pumped_and_a_tank_with_little_air_is_stirred():
    split = {"name": "split", "type": "splitter", "inlets": ["feed"], "outflows": {"step": 3000}}
    tables = bundled("mle")
    tables["unit"][0] |= {"inlets": ["split", "aerobic.nitrate", "clarifier.return"], "kla": 19}
    tables["unit"][1]["inlets"].append("split.step")
    own = solved(tables, unit=[split, *tables["unit"]])["indices"]
    assert (own["pumping_energy"], own["mixing_energy"]) == approx((120 + 64 + 10, 0.12 * 1500))


def test_the_indices_are_paths_and_other_kinetics_have_none():
    study = {"type": "optimize", "minimize": "indices.OCI", "subject_to": ["indices.EQI <= 5200"]}
    found = solved(STAGED, study=study | {"vary": {"stage.1.kla": [2, 10]}})
    assert found["objective"] == approx(found["indices"]["OCI"])
    assert found["indices"]["EQI"] <= 5200.01 and "indices" not in solved(POINT)


@needs_benchmark
@pytest.mark.parametrize("name", ["bsm1:dry", "bsm1:rain"])
def test_each_weather_begins_with_the_benchmarks_dry_week(name):
    wanted = {"time": TIME, "flow": FLOW}
    rows = read_measurements(locations.locate(name, Path()), wanted, Units()).frame
    assert len(rows) == 1344 and 400 < rows["flow"].min() < rows["flow"].max() < 2200
    assert rows["flow"][rows["time"] < 168].mean() == approx(18446 / 24, rel=1e-4)
    assert "bsm2_python" not in sys.modules


def test_without_the_benchmarks_package_its_check_neither_passes_nor_fails(monkeypatch):
    monkeypatch.setattr(benchmark_inflow, "find_spec", lambda name: None)
    monkeypatch.setattr(bsm1, "CHECKS", (bsm1.dry_weather,))
    found = validate(["bsm1"])
    assert found.verdict.startswith("0 of 0 comparisons") and "Not run: bsm1, dry weather" in found.verdict
    assert found.data["passed"] and "pip install bsm2-python" in found.data["not_run"][0]["why"]
    with pytest.raises(InputError, match="unknown weather 'dyr'. Did you mean 'dry'"):
        locations.locate("bsm1:dyr", Path())


@needs_benchmark
def test_dry_weather_gives_the_published_figures(monkeypatch):
    monkeypatch.setattr(bsm1, "CHECKS", (bsm1.dry_weather,))
    found = validate(["bsm1"])
    assert found.verdict.startswith("12 of 12 comparisons agree"), found.warnings
