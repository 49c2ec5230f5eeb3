"""The staging flowsheet against Harder (1979). His figures are model-transcribed from a scan."""

from math import exp

import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

import sbr_idaes

# Two stages, the first, the second and one stage in hours; then the intermediate substrate in g/L.
TABLE_8 = [
    (3.2, 1.7, 1.5, 5.1, 0.310),
    (3.7, 1.9, 1.8, 6.7, 0.284),
    (4.4, 2.3, 2.1, 9.4, 0.252),
    (5.5, 3.0, 2.5, 16.1, 0.207),
    (6.2, 3.5, 2.7, 23.0, 0.187),
]
# The scan has lost most of Table 9's first stages, and shows its 9.0 upside down.
TABLE_9 = [
    (4.3, None, 1.8, 12.5, 0.171),
    (3.7, None, 1.5, 10.0, 0.147),
    (3.2, None, 1.2, 8.3, 0.129),
    (2.3, 1.5, 0.8, 5.5, 0.105),
    (4.5, None, 2.1, 13.0, 0.250),
    (4.0, 2.0, 2.0, 10.7, 0.286),
    (3.5, 1.7, 1.8, 9.0, 0.316),
    (2.7, None, 1.6, 5.8, 0.389),
]
TABLE_13 = [(5.5, 3.0, 2.5, 16.1, 0.207), (3.5, 2.5, 1.0, 4.7, 0.165)]
TIMES = ["two stages (h)", "first (h)", "second (h)", "one stage (h)"]


@pytest.mark.slow
def test_staging_flowsheet():
    """One test, since parallel workers would each repeat a shared run."""
    result = sbr_idaes.run("harder-staging", {"most_stages": 3})
    assert_published_tables(result)
    assert_printed_form(result)
    assert_more_stages(result)
    assert_curves_touch_their_optima(result)


def rows(result, table, uptake):
    return [row for row in result.to_dict()[table] if row["uptake"] == uptake]


def assert_published_tables(result):
    for table, published in ("table_8", TABLE_8), ("table_9", TABLE_9), ("table_13", TABLE_13):
        for row, (*hours, substrate) in zip(
            rows(result, table, "relative to the inlet"), published, strict=True
        ):
            known = {name: value for name, value in zip(TIMES, hours, strict=True) if value is not None}
            assert {name: row[name] for name in known} == approx(known, abs=0.1)
            assert row["intermediate S (g/L)"] == approx(substrate, abs=0.004)


def assert_printed_form(result):
    """The formulas as printed, eqs. 105 to 107 with 111 and 112, give other tables."""

    def two_stages(middle, effluent):
        k, a = 0.114 * exp(1.474 * middle), 0.325 * exp(1.182 * middle)
        return (0.631 - middle) / (0.308 * middle**0.71) + (middle - effluent) / (k * effluent**a)

    for row, effluent in zip(
        rows(result, "table_8", "as printed"), [0.126, 0.095, 0.063, 0.032, 0.02], strict=True
    ):
        best = minimize_scalar(two_stages, bounds=(effluent, 0.631), args=(effluent,))
        assert row["two stages (h)"] == approx(best.fun, rel=1e-5)
        assert row["one stage (h)"] == approx((0.631 - effluent) / (0.308 * effluent**0.71), rel=1e-5)


def assert_more_stages(result):
    """Pirt's law: sludge is the yield of what is removed, less the maintenance of what is held."""
    for uptake in "relative to the inlet", "as printed":
        more = rows(result, "more_stages", uptake)
        assert [row["stages"] for row in more] == [1, 2, 3]
        assert more[0]["total (h)"] > more[1]["total (h)"] > more[2]["total (h)"]
        for row in more:
            assert row["sludge (g/h)"] == approx(1.03 * (0.599 - 0.012 * row["total (h)"]), rel=1e-5)
        growth = more[0]["sludge (g/h)"] / more[0]["total (h)"]
        assert more[0]["viable (g)"] == approx(more[0]["total (h)"] * growth / (0.01 + growth), rel=1e-5)


def assert_curves_touch_their_optima(result):
    relative, printed, optima = result.charts[0].panels[0].series
    for curve, least in zip((relative, printed), optima.y, strict=True):
        assert least <= min(curve.y) <= 1.01 * least
