"""A column's unit, wherever a file or a case states it. The case's units are h, m3 and g/m3."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from measurement_files import read
from pytest import approx

from sbr_idaes import InputError

GALLON, CUBIC_FOOT = 0.003785411784, 0.028316846592
N, P = 14.007, 30.974


def one(folder, heading, name, **options):
    """What the number 2 comes to under a heading that the case maps to a name."""
    other = "S" if name == "time" else "time"
    found = read(folder, f"{other};{heading}|0;2", columns={heading: name}, **options)
    return found.frame[name].item(), found


@pytest.mark.parametrize(
    ("name", "factor", "headings"),
    [
        ("time", 1 / 60, ["time_min", "Elapsed min", "ElapsedMinutes", "t/min", "Minutes since start"]),
        (
            "time",
            1 / 60,
            ["Zeit [min.]", "Run time in minutes", "time.min", "Time-min", "Age (min) corrected"],
        ),
        ("time", 24, ["tdays", "Day of run", "age_d", "Tage"]),
        ("time", 1 / 3600, ["Time..sec.", "t_s", "Elapsed sec"]),
        (
            "X",
            1000,
            [
                "MLSSg/L",
                "X..g.L.",
                "MLSS g/L",
                "mlss_g_l",
                "MLSS_gL",
                "MLSS, kg/m³",
                "MLSS/g/L",
                "g/L MLSS",
                "SS g l-1",
            ],
        ),
        ("X", 1000, ["MLSS (tank 2) (g/L)", "MLSS (g/L) avg", "MLSS g/L (tank 2)", "VSS g.L-1", "X g per L"]),
        ("S", 1, ["S (mg/L as N)", "TKN mg N/L", "TKN (mg-N/L)", "tkn_mgN_L", "COD mg O2/L", "P mg/L as P"]),
        (
            "flow",
            1 / 24,
            [
                "Qm3d",
                "Q_1_m3d",
                "Q_m3d",
                "Q_m3_d",
                "Inflow m3/day",
                "q_m3_per_day",
                "Q m³ d⁻¹",
                "Q (CMD)",
                "Q kL/d",
            ],
        ),
        ("flow", 1000 / 24, ["Q (Ml/d)", "Q ML/d", "Flow MLD", "flow_mld", "Q_Ml_d", "Q (Ml/day)"]),
        ("flow", 1e-6 * 60, ["Q (mL/min)", "Q (ml/min)", "Q (Ml/Min)"]),
        ("flow", CUBIC_FOOT * 3600, ["Q (cfs)", "Discharge CFS", "Q ft3/s", "Q (cu ft/s)"]),
        ("flow", GALLON * 60, ["Q gpm", "FIT101_GPM", "Q (gal/min)"]),
        ("flow", 1e6 * GALLON / 24, ["Q mgd", "FlowMGD", "Q (Mgal/d)", "Q (MGAL/DAY)"]),
        ("flow", 3.6, ["Q l/s", "q_lps", "Q_L_s"]),
        ("S_NO", 1, ["NO3-N mg/L", "NOx (mg NO3-N/L)", "Nitrate as N (mg/L)", "N-NO3 (g N/m3)"]),
        ("S_NO", N / 62.004, ["Nitrate (mg/L as NO3)", "Nitrate (mg NO3/L)", "Nitrate as NO3 (mg/L)"]),
        ("S_NO", N / 62.004, ["Nitrate (as NO₃) (mg/L)", "nitrate_mg_L_as_NO3", "Nitrate (mg/L NO3-)"]),
        ("S_NH", N / 18.039, ["Ammonium (mg/L as NH4)", "Ammonium mg NH4+/L", "Amm (mg/L) as NH4"]),
        ("S_NH", N, ["NH4 (mmol/L)", "NH4 mM"]),
        ("S_PO4", P / 94.971, ["Ortho (mg/L as PO4)", "Ortho mg PO4/L"]),
        ("S_PO4", 1, ["Ortho (mg/L as P)", "PO4-P mg/L", "Ortho (mg PO4-P/L)"]),
        ("S_ALK", 1 / 50.0435, ["Alk (mg/L as CaCO3)", "Alk mg CaCO3/L", "Alkalinity as CaCO₃ (mg/L)"]),
        ("S_ALK", 1, ["Alk (meq/L)", "Alk mmol/L", "alk_meq_l", "KS4.3 (mval/l)"]),
        ("S_ALK", 1 / 61.017, ["Alk (mg/L as HCO3)"]),
    ],
)
def test_a_mapped_heading_keeps_its_unit(tmp_path, name, factor, headings):
    for heading in headings:
        value, found = one(tmp_path, heading, name)
        assert (heading, value, found.warnings) == (heading, approx(2 * factor), [])
        assert found.record.columns[1].unit_from == "heading"


@pytest.mark.parametrize(
    ("heading", "name"),
    [("Reactor A time", "time"), ("Basin F temp", "temperature"), ("MLSS tank 2", "X"), ("Flow min", "flow")],
)
def test_other_words_are_no_units(tmp_path, heading, name):
    value, found = one(tmp_path, heading, name)
    assert (value, found.record.columns[1].unit_from) == (2, "assumed")


@pytest.mark.parametrize(
    ("heading", "name", "cause"),
    [
        ("COD kg/d", "S", "'kg/d' is not a unit of this quantity"),
        ("cod_kg_d", "S", "'kg/d' is not a unit of this quantity"),
        ("our_mg_l_h", "S", "'mg/l/h' is not a unit of this quantity"),
        ("Glucose mM", "S", "'mM' is not a unit"),
        ("Solids %", "X", "'%' is not a unit"),
        ("Air Nm3/h", "flow", "'Nm3/h' is not a unit"),
        ("Q (1000 m3/d)", "flow", "not a unit.*column_units"),
        ("Q x1000 (m3/d)", "flow", "'x1000 m3/d' is not a unit"),
        ("Q thousand m3/d", "flow", "'thousand m3/d' is not a unit"),
        ("Run 0.5 g/L", "S", "'0.5 g/L' is not a unit"),
        ("Solids g/100mL", "X", "'g/100mL' is not a unit"),
        ("Q (ML/MIN)", "flow", "milli or mega"),
        ("Q (Ml/h)", "flow", "milli or mega"),
        ("Q (Mm3/d)", "flow", "milli or mega"),
        ("Nitrate (mg/L as NO3)", "S", "S may be weighed as NO3 or as N, which is 0.2259 times"),
        ("Ammonium (mg NH4/L)", "S_PO4", "it weighs NH4, but S_PO4 is weighed as P"),
        ("Ammonium (mg/L as P)", "S_NH", "it weighs P, but S_NH is weighed as N"),
        ("Nitrate (mg/L as urea)", "S_NO", "not a unit"),
        ("Alk (mg/L)", "S_ALK", "not a unit"),
        ("Alk (meq/L)", "S", "not a unit"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(tmp_path, heading, name, cause):
    with pytest.raises(InputError, match=f"run.dat, row 1, column .*{cause}"):
        one(tmp_path, heading, name)


@pytest.mark.parametrize(
    ("heading", "name", "doubt"),
    [("NO3 (mg/L)", "S_NO", "taken to weigh N"), ("Sludge (mg VSS/L)", "X_BH", "weigh X_BH as COD")],
)
def test_a_doubtful_basis_is_warned_of_until_the_case_states_it(tmp_path, heading, name, doubt):
    assert doubt in one(tmp_path, heading, name)[1].warnings[0]
    assert not one(tmp_path, heading, name, column_units={name: "mg/L"})[1].warnings


@pytest.mark.parametrize(
    ("heading", "name", "unit", "factor"),
    [
        ("MLSS", "X", "g/L", 1000),
        ("Phenol (HPLC)", "S", "µg/L", 0.001),
        ("Q (ML/MIN)", "flow", "mL/min", 6e-5),
        ("Q (1000 m3/d)", "flow", "1000 m3/d", 1000 / 24),
        ("NO3 (mg/L)", "S_NO", "mg/L as NO3", N / 62.004),
        ("Nitrate as NO3", "S_NO", "g/L", 1000 * N / 62.004),
        ("Nitrate (mg/L as NO3)", "S", "0.2259 mg/L", 0.2259),
        ("Alk (mg/L)", "S_ALK", "mg/L as CaCO3", 1 / 50.0435),
    ],
)
def test_a_case_states_a_unit_by_heading_position_or_name(tmp_path, heading, name, unit, factor):
    for key in heading, "2", name:
        value, found = one(tmp_path, heading, name, column_units={key: unit})
        assert (value, found.record.columns[1].unit_from) == (approx(2 * factor), "column_units")


@pytest.mark.parametrize(
    ("content", "source"),
    [
        ("time_min,S_g_L|30,2", "heading"),
        ("min,g/L|Time,S|30,2", "row above"),
        ("Run 4|(min),[g/L]||Time,S|30,2", "row above"),
        ("Units:,min,g/L|ID,Time,S|a,30,2", "row above"),
        ("Time,S|min,g/L|30,2", "row below"),
        ("Time,S|#min,g/L|30,2", "row below"),
        ("Time,S|since the dose,filtered|min,g/L|,Avg|30,2", "row below"),
        ("Time (min),S (filtered)|,g/L|30,2", "row below"),
        ("Time (min),S,Unit|30,2,g/L", "cells"),
        ([["min", "g/L"], ["Time", "S"], [30, 2]], "row above"),
    ],
)
def test_where_a_unit_stands(tmp_path, content, source):
    found = read(tmp_path, content)
    assert found.frame.to_numpy().tolist() == [approx([0.5, 2000])]
    assert [column.unit_from for column in found.record.columns if column.taken_as == "S"] == [source]


@pytest.mark.parametrize(
    ("content", "name", "value"),
    [
        ("time,Q_m3d|0,48", "flow", 2),
        ("time,Flow MLD|0,2.4", "flow", 100),
        ("time,S_NO as NO3 (mg/L)|0,62.004", "S_NO", N),
        ("time,S_NO (as NO3)|h,g/L|0,62.004", "S_NO", 1000 * N),
        ("time,S_NO|0,62.004 mg/L as NO3", "S_NO", N),
        ("time,Temp_F|0,68", "temperature", 20),
        ("Phenol at 0.5 g/L|Initial X (g/L),3|time,S|0,2", "S", 2),
        ("A,C|time,Temp|0,2", "temperature", 2),
    ],
)
def test_headings_that_need_no_mapping(tmp_path, content, name, value):
    assert read(tmp_path, content).frame[name].item() == approx(value)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("h,g/L|Time,S|min,g/L|0,1", {}, "row 1, column 'Time': the unit 'h' differs"),
        ("min,mM|Time,S|0,1", {}, "row 1, column 'S': 'mM' is not a unit"),
        ("All values in g/L|time,S|0,1", {}, "row 1, column 'S': it has no unit, and 'All values in g/L'"),
        ("# time in minutes|time,S|0,1", {}, "row 1, column 'time': it has no unit"),
        (",Concentration (g/L),|time,S,X|0,1,2", {}, "row 1, column 'S': it has no unit"),
        (",g/L,|time,S,X|0,1,2", {}, "row 1, column 'X': it has no unit"),
        ("time,S|0,1|Units: g/L", {}, "row 3, column 'S': it has no unit"),
        ("time,S (g/L)|0,1", {"column_units": {"S": "mg/L"}}, "the file has 'g/L', but column_units has"),
        ("time,S|0,1", {"column_units": {"tiem": "min"}}, "unknown column 'tiem'. Did you mean 'time'"),
        ("time,S|0,1", {"column_units": {"S": "min"}}, "'min' is not a unit of this quantity"),
        ("time,S|0,1", {"column_units": {"S": "0 g/L"}}, "must be above zero"),
        ("time,S|0,1", {"column_units": {"S": "g/L", "2": "mg/L"}}, "two units"),
        ("time,Temp|0,288", {}, "row 2, column 'Temp': 288 °C is no temperature"),
    ],
)
def test_units_in_doubt_are_refused(tmp_path, content, options, message):
    with pytest.raises(InputError, match=f"run.dat.*{message}"):
        read(tmp_path, content, **options)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.sampled_from([("g/L", 1e3), ("mg/L", 1), ("µg/L", 1e-3), ("kg/m3", 1e3), ("mg N/L", 1), ("ppm", 1)]),
    st.sampled_from(["Conc ({})", "Conc [{}]", "Conc {}", "Conc, {}", "Conc in {}", "Conc ({}) mean"]),
    st.floats(0, 90),
)
def test_a_unit_means_the_same_in_every_place(tmp_path_factory, unit, form, value):
    (text, factor), folder, heading = unit, tmp_path_factory.getbasetemp(), form.format(unit[0])
    for found in (
        read(folder, f"time\t{heading}|0\t{value!r}", columns={heading: "S"}),
        read(folder, f"h\t{text}|time\tS|0\t{value!r}"),
        read(folder, f"time\tS|h\t{text}|0\t{value!r}"),
        read(folder, f"time\tS|0\t{value!r} {text}"),
        read(folder, f"time\tS|0\t{value!r}", column_units={"S": text}),
    ):
        assert found.frame["S"].item() == approx(value * factor)
