"""Which rows and cells of a file are data: names, limits, codes, notes, further tables and no headings."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from measurement_files import read

from sbr_idaes import InputError

BY_POSITION = {"columns": {"1": "time", "2": "S"}}


def samples(found):
    return found.frame[["time", "S"]].dropna().round(12).to_numpy().tolist()


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("ID,time,S|A,0,5|#3,1,4", {}),
        ("ID,time,S|#1,0,5|#2,1,4", {}),
        ("ID,time,S|#A,0,5|#B,1,4|# diluted, twice", {}),
        ('#,time,S|#1,0,"5,0"|#2,1,"4,0"', {}),
        ("ID,time,S|1,0,5|#2,0.5,77|3,1,4", {}),
        ("ID,time,S|A,0,5|#B2,0.5,77|C,1,4", {}),
        ("time,S|0,5|#0.5,77|1,4", {}),
        ("time,S|0,5|30 mg/L|2nd dose added|1,4", {}),
        ("time,S|0,5||Pump stopped for a while at noon, and was restarted by hand|1,4", {}),
        ("time,S|0,5|1,4|Std. Dev.,0.7|Maximum,5|n,2|Total (all),9", {}),
        ("time,S|0,5|1,4||Rows exported,2|Printed,2024-03-01", {}),
        ("time,Rep,S|0,a,5|0,SD,0.1|1,a,4|1,Mean,4", {}),
        ("Kind,time,S|Average,0,5|Average,1,4", {}),
        ("time,S|h,mg/L|0,5||time,S|h,mg/L|1,4", {}),
        ("Date,Temp|2024-03-01,20||time,S,X|0,5,1|1,4,1", {}),
        ("time,S|0,5|1,4||Standard,Absorbance|10,0.1", {"last_row": 3}),
        ("time,S|0,9|1,8||S,time|5,0|4,1", {"heading_row": 5}),
        ("time,S|0,5|0.5,-999|0.7,#DIV/0!|1,4", {"missing": [-999, "#div/0!"]}),
        ("time,S,Quality|0,5,Good|0.5,0,Bad|1,4,Good", {}),
        ("time,S,X,Quality|0,5,1,Good|0.5,0,0,BadCommFailure|1,4,1,Good", {}),
        ("time,S,Status|0,5,Running|1,4,Offline", {}),
        ("time,,S|0,,5|1,<,8", {"below_limit": "half"}),
        ("time,S,Flag|0,5,|1,8,U", {"below_limit": "half"}),
        ("time,S|0,5|1,ND (<8)", {"below_limit": "half"}),
        ("time,S|0,5|1,< LOQ (4)", {"below_limit": "limit"}),
        ("time,S|0,5|1,8 U", {"below_limit": "half"}),
        ("0,5|1,4", BY_POSITION),
        ("0;5,0;7|1;4,0;7", BY_POSITION),
        ("Logger 7|0 5|1 4", BY_POSITION),
        ("0,5,2,1|1,4,2,1", BY_POSITION),
        ("0,5|60,4", BY_POSITION | {"column_units": {"1": "min"}}),
        ("Run 4|When (min),Phenol g/L|0,0.005|60,0.004", BY_POSITION),
        ("When,Phenol|min,g/L|0,0.005|60,0.004", BY_POSITION),
        ("2024-03-01,08:00,5|2024-03-01,09:00,4", {"columns": {"1": "date", "2": "time", "3": "S"}}),
        ("time,S,S|0,9,5|1,9,4", {"columns": {"2": ""}}),
        ("time,S,S|0,9,5|1,9,4", {"columns": {"3": "S"}}),
        ("time,2,1|0,9,5|1,9,4", {"columns": {"1": "S"}}),
        ("0,1|0,5|1,4", {"columns": {"0": "time", "1": "S"}}),
        ([[0, 5], [1, 4]], BY_POSITION),
        ([["ID", "time", "S"], ["#1", 0, 5], ["#2", 0.5, "#N/A"], ["#3", 1, 4], ["Mean", None, 4.5]], {}),
    ],
)
def test_only_the_samples_are_read(tmp_path, content, options):
    assert samples(read(tmp_path, content, **options)) == [[0, 5], [1, 4]]


@pytest.mark.parametrize("cell", ["ND", "N.D.", "BDL", "<LOD", "< RL", "Not detected", "non-detect", "n.n."])
def test_not_detected(tmp_path, cell):
    assert samples(read(tmp_path, f"time,S|0,5|1,{cell}", below_limit="zero")) == [[0, 5], [1, 0]]
    found = read(tmp_path, f"time,S|0,5|1,{cell}")
    assert samples(found) == [[0, 5]]
    assert f"'{cell}' in row 3 gives only a limit" in found.warnings[0]


@pytest.mark.parametrize(
    "cell", ["Bad", "Bad Input", "I/O Timeout", "Comm Fail", "No Data", "Over Range", "[-11059] No Good Data"]
)
def test_a_historians_status_is_a_gap_with_a_warning(tmp_path, cell):
    found = read(tmp_path, f"time,S|0,{cell}|1,4")
    assert samples(found) == [[1, 4]]
    assert f"'{cell}' in row 2 marks no valid value" in found.warnings[0]


def test_a_high_value_is_no_code(tmp_path):
    assert samples(read(tmp_path, "time,S|0,9999|1,8000")) == [[0, 9999], [1, 8000]]
    assert "missing = [999]" in read(tmp_path, "time,S|0,999|1,8").warnings[0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,flow|0,20000|1,-999", {}, r"row 3, column 'flow': it cannot be -999.*missing = \[-999\]"),
        ("time,Temp|0,12|1,-99.9", {}, "row 3.*cannot be -99.9"),
        ("time,S|0,-9999|1,-9999", {}, "row 2.*cannot be -9999"),
        ("time,S|0,5|1,9999", {}, "row 3.*cannot be 9999"),
        ("time,S|0,5|1,32767", {}, "row 3.*cannot be 32767"),
        ("time,S|0,5|1,3.4e38", {}, "row 3.*cannot be 3.4e38"),
        ("time,S|0,5|1,n.d.", {"below_limit": "zero"}, "row 3.*not detected or not determined"),
        ("time,S,X|0,5,1||time,X,S|1,2,4", {}, "row 4: a second table.*last_row = 2 or heading_row = 4"),
        ("time,S|0,5|time (min),S|60,4", {}, "row 3: a second table"),
        ("time,S|h,mg/L|0,5|time,S|min,g/L|60,4", {}, "row 5: a second table"),
        ("time,S|0,5||Standard,Absorbance|10,0.1", {}, "row 4: a second table"),
        ("time,S|0,5|1,4||time,S,X|2,3,1", {}, "row 5: a second table"),
        ("time,S,time.1,X|0,5,0,1|1,4,2,1", {}, "column 'time.1': it seems to be the time of a second table"),
        ("time,S,,t,X|0,5,,0,1|1,4,,2,1", {}, "column 't': it seems to be the time of a second table"),
        ("time,Tag,S|0,FIT1,5|0,AIT2,4", {}, "mix several quantities"),
        ("time,S|8:00,5|Day 2|9:00,4", {}, "row 3: 'Day 2' seems to change the day"),
        ("time,S|0,5|final,4", {}, "row 3.*'final' is not a number"),
        ("time,S,,X|0,5,<,1", {}, "column '3': its signs may belong"),
        ("0,5|1,4", {}, "In a file without headings, number them"),
        ("0,5|1,4", {"columns": {"1": "time", "3": "S"}}, "names column 3, but there are only 2"),
        ("0,5|1,4", {"columns": {"2": "S"}}, "no column gives the time"),
        ("0,5|1,4", {"columns": {"1": "time"}}, "no column is a measured quantity"),
        ("0,5|1,4,5", BY_POSITION, "row 2: it has 3 cells where the first has 2"),
        ("time,S|0,5", {"heading_row": 2}, "row 2 has no headings"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, content, options, message):
    with pytest.raises(InputError, match=f"run.dat.*{message}"):
        read(tmp_path, content, **options)


OTHER_ROWS = ["", ",,", "# checked", "Sampled by hand", "Mean,,3", "ID,time,S", "#9", "see note,,"]


@pytest.mark.slow
@settings(max_examples=60)
@given(st.lists(st.one_of(st.integers(1, 90), st.sampled_from(OTHER_ROWS)), max_size=10))
def test_every_row_is_used_or_listed_as_skipped(tmp_path_factory, rows):
    lines = [f"#{k},{k},{row}" if isinstance(row, int) else row for k, row in enumerate([7, *rows])]
    found = read(tmp_path_factory.getbasetemp(), "|".join(["ID,time,S", *lines]))
    assert found.frame["S"].tolist() == [row for row in [7, *rows] if isinstance(row, int)]
    accounted = [*found.frame.index, *(skipped.row for skipped in found.record.skipped)]
    assert sorted(accounted) == [number for number, line in enumerate(lines, 2) if line.strip(",")]


HEADINGS = [
    "time",
    "Date",
    "Year",
    "Month",
    "Day",
    "Hour",
    "Min",
    "T",
    "S",
    "Unit",
    "Flag",
    "Time (hh:mm)",
    "",
]
CELLS = [
    "",
    "0",
    "1",
    "8.30",
    "2024",
    "-999",
    "1e50",
    "24-03-01",
    "2024-03-01",
    "9:00",
    "ND",
    "Bad",
    "<",
    "#3",
]
CELLS += ["g/L", "min", "Mean", "time", "as N", "5 h"]
OPTIONS = [{}, BY_POSITION, {"time_zero": "8:00"}, {"last_row": 2}, {"below_limit": "zero"}]
OPTIONS += [{"column_units": {"time": unit}} for unit in ("hhmm", "spreadsheet date", "2 h")]


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.lists(st.sampled_from(HEADINGS), min_size=1, max_size=4),
    st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=5), min_size=1, max_size=3),
    st.sampled_from(OPTIONS),
)
def test_any_table_is_read_or_refused(tmp_path_factory, headings, rows, options):
    content = "|".join(",".join(row[: len(headings) + 1]) for row in [[*headings, "X"], *rows])
    try:
        times = read(tmp_path_factory.getbasetemp(), content, **options).frame["time"]
    except InputError as error:
        assert "run.dat" in str(error)
    else:
        assert times.notna().all() and times.is_monotonic_increasing
