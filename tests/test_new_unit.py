"""The manual's unit, written outside the package, in six studies against Monod's closed forms."""

import re
import sys
from pathlib import Path
from types import ModuleType

import pytest
from pyomo.util.check_units import assert_units_consistent
from pytest import approx

from sbr_idaes import studies

PAGE = Path(__file__).parents[1] / "docs" / "new-unit.md"
CODE = re.search(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[1]
MU, K, Y, FEED, RETENTION = 0.304, 7.4, 0.48, 300, 2


def substrate(hours):
    return K / (MU * hours - 1)


@pytest.fixture(scope="module")
def page():
    module = sys.modules["new_unit"] = ModuleType("new_unit")  # IDAES puts the block's class in its module.
    exec(CODE, vars(module))
    yield module
    del sys.modules["new_unit"]


def test_it_is_short_and_uses_public_names_alone():
    assert len(CODE.splitlines()) < 80 and "sbr_idaes." not in " ".join(re.findall(r"(?m)^from .*", CODE))


@pytest.mark.slow
def test_steady_and_states(page):
    biomass = Y * (FEED - substrate(48)) * 48 / RETENTION
    found = page.results["steady"].data
    assert found["effluent"] == approx({"S": substrate(48), "X": 0}) and found["balance_closure"] < 1e-9
    assert found["stages"][0]["tank"]["X"] == approx(biomass)
    states = page.results["states"].data["states"]
    assert [(s["stable"], s["total_biomass"]) for s in states] == [(True, approx(biomass)), (False, 0)]


def test_continuation_and_transient(page):
    (edge,) = page.results["continuation"].data["special"]
    assert (edge["kind"], edge["parameter"]) == ("transcritical", approx((K + FEED) / (MU * FEED)))
    assert page.results["transient"].data["concentration"]["S"][-1] == approx(substrate(48), rel=1e-5)


def test_optimize_and_sweep(page):
    assert page.results["optimize"].data["objective"] / 3600 == approx((K + 1) / MU, rel=1e-4)
    rows = page.results["sweep"].data["rows"]
    assert [row["effluent.S"] for row in rows] == approx([substrate(24 * days) for days in (1, 2, 4)])


def test_it_is_an_idaes_unit(page):
    m = page.plant()
    assert_units_consistent(m)
    m.fs.tank.initialize()
    assert studies.verify(m).data["trusted"]
