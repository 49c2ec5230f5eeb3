"""Files in the forms that people save: each reads like the clean one, or gets a message with its place."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from sbr_idaes.errors import InputError
from sbr_idaes.measurements import FileOptions, locate, read_measurements
from sbr_idaes.measurements.sheets import MAX_BYTES, MAX_ROWS, MAX_UNPACKED_BYTES
from sbr_idaes.quantities import CONCENTRATION, FLOW, TIME

WANTED = {"time": TIME, "S": CONCENTRATION, "X": CONCENTRATION, "flow": FLOW, "temperature": "°C"}
CLEAN = "time,S,X\n0,1200.5,14.216\n0.5,1150,\n1.25,,30.619\n3,0.25,410\n"
VALUES = np.array([[0, 1200.5, 14.216], [0.5, 1150, np.nan], [1.25, np.nan, 30.619], [3, 0.25, 410]])
CELLS = [[None if np.isnan(value) else float(value) for value in row] for row in VALUES]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def timed(heading, *times):
    rows = zip(CLEAN.splitlines(), [heading, *times], strict=True)
    return "".join(f"{time},{row.split(',', 1)[1]}\n" for row, time in rows)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def timed_book(*times):
    return workbook(run=[["Time", "S", "X"], *([t, *row[1:]] for t, row in zip(times, CELLS, strict=True))])


MINUTES = [dt.timedelta(minutes=m) for m in (0, 30, 75, 180)]
EVENING = dt.datetime(2024, 2, 28, 22, 45)
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": SEMICOLONS,
    "quoted decimal commas": "\n".join('"' + row.replace(";", '","') + '"' for row in SEMICOLONS.split()),
    "thousands points": SEMICOLONS.replace("1200", "1.200").replace("1150", "1.150"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"').replace("1150", '"1,150"'),
    "thousands spaces": SEMICOLONS.replace("1200", "1\u00a0200"),
    "aligned by spaces": "time (h)  S  X\n0  1200.5  14.216\n0.5  1150  -\n1.25  -  30.619\n3  2.5E-1  410\n",
    "separator line": "sep=;\n" + SEMICOLONS,
    "titles and empty rows": 'Run 4, by time\n# a 5" flask\n,,\n' + CLEAN.replace("\n", "\n\n") + ",,\n",
    "capitals": CLEAN.replace("time,S,X", " TIME (H) , s (MG/L) , x (Mg/L) "),
    "units": "Time [min],S (g/L),X (µg/L)\n0,1.2005,14216\n30,1.15,\n75,,30619\n180,0.00025,410000\n",
    "units without brackets": timed("time_min", 0, 30, 75, 180).replace("S,X", "S mg COD/L,X / g m-3"),
    "full-width brackets": timed("Time（min）", 0, 30, 75, 180),
    "row of units": timed("Time", 0, 30, 75, 180).replace("X\n", "X\nmin,mg/L,(ppm)\n"),
    "units in cells": timed("t", 0, "30 min", "1.25 h", "180 min"),
    "dashes": CLEAN.replace("1150,", "1150,–").replace(",,", ",-,"),
    "n.d.": CLEAN.replace("1150,", "1150,n.d.").replace(",,", ",#N/A,"),
    "newest first": "\n".join([CLEAN.split()[0], *CLEAN.split()[:0:-1]]),
    "durations": timed("Time (hh:mm)", "0:00", "0:30", "1:15", "3:00"),
    "minutes and seconds": timed("Time (mm:ss)", "0:00", "30:00", "75:00", "180:00"),
    "twelve-hour clock": timed("Time", "11:30 AM", "12:00 PM", "12:45 pm", "2:30:00 PM"),
    "past midnight": timed("Clock", "22:45", "23:15", "00:00", "01:45"),
    "ISO dates": timed("Timestamp", *((EVENING + gap).isoformat() for gap in MINUTES)),
    "summer time": timed(
        "time", *(f"2024-03-31T{t}" for t in ("01:00+01:00", "01:30+01:00", "03:15+02:00", "05:00+02:00"))
    ),
    "month first": timed("time", *(f"{EVENING + gap:%m/%d/%y %H:%M}" for gap in MINUTES)),
    "month names": timed("time", *(f"{EVENING + gap:%d-%b-%Y %H:%M}" for gap in MINUTES)),
    "date beside the time": timed("Date,Time", "28.02.2024,22:45", ",23:15", "29.02.2024,0:00", ",1:45"),
    "day beside the time": timed("Day,Time", "1,22:45", "1,23:15", "2,0:00", "2,1:45"),
    **{
        name: CLEAN.replace("X", "X (g/m³)").replace("\n", "\r\n").encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "xlsx": workbook(
        notes=[["Run 4"]], run=[["Title"], [], [None, "time", "S", "X"], *([None, *r] for r in CELLS)]
    ),
    "xlsx text": workbook(run=[row.split(";") for row in SEMICOLONS.split()]),
    "xlsx dates": timed_book(*(EVENING + gap for gap in MINUTES)),
    "xlsx clock": timed_book(*((EVENING + gap).time() for gap in MINUTES)),
    "xlsx durations": timed_book(*MINUTES),
}


def save(path, content):
    if isinstance(content, openpyxl.Workbook):
        content.save(path)
    else:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.fixture
def read(tmp_path):
    return lambda content, **options: read_measurements(
        save(tmp_path / "run.dat", content), WANTED, options=FileOptions(**options)
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(read, form):
    found = read(FORMS[form])
    assert list(found.frame) == ["time", "S", "X"]
    assert found.frame.to_numpy() == approx(VALUES, rel=1e-12, nan_ok=True)
    assert ["midnight" in warning for warning in found.warnings] == [True] * (
        form in ("past midnight", "xlsx clock")
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("time,S\n", "row 1: there are no data"),
        ("a,b\n1,2\n", "no row has headings for time and any of S, X"),
        ("Title\nwhen,S\n1,2\n", r"row 2: no heading \(when, S\) names the time"),
        ("time,S,s\n0,1,2\n", "row 1: 'S' and 's' both name S"),
        ("time,S (mM)\n0,1\n", r"row 1, column 'S \(mM\)': 'mM' is not a unit of this quantity"),
        ("time (kg),S\n0,1\n", "'kg' is not a unit of this quantity"),
        ("time (h),S\nmin,mg/L\n0,1\n", "row 2.*differs from the heading's"),
        ("time,S\n15 min,1\n30,2\n", "row 3.*no unit, while another cell has 'min'"),
        ("time,S\n0,1\n\n1,about 2\n", "row 4, column 'S': 'about 2' is not a number"),
        ("time,S\n0,1\n1,#DIV/0!\n", "row 3.*is not a number"),
        ("time,S\n0,1e999\n", "row 2.*is not a number"),
        ("time,S\n0,1.2.3\n", "row 2.*is not a number"),
        ("time,S\n0,5\n1,-999\n", "row 3.*cannot be -999"),
        ("time,S\n0,5\n,4\n", "row 3.*values but no time"),
        ("time,S\n0,5\n2,4\n1,3\n", "row 4: the time goes back"),
        ("time,S\n0,5\n1,4,5\n", "row 3: it has 3 cells under 2 headings"),
        ("time,S,X\n0,5,1\n1,4,5,\n", "row 3: it has 4 cells under 3 headings"),
        ("time S X\n0 5 1\n1 4\n", "row 3: it has 2 cells under 3 headings"),
        ('time,S,note\n0,5,"open\n1,4,\n2,3,\n', "row 2.*quotation mark is not closed"),
        ("time;S\n0;1,234\n", "row 2.*may mean 1.234 or 1234.*decimal"),
        ("time;S\n0,5;1.234\n", "row 2.*may mean 1.234 or 1234"),
        ("time,S\n01/02/2024,1\n02/02/2024,2\n", "row 3.*day or the month first"),
        ("time,S\n13/02/2024,1\n02/14/2024,2\n", "order of day and month"),
        ("time,S\n2024-02-28,1\n2024-02-30,2\n", "row 3.*not a clock time or a date"),
        ("time,S\n45362.5,1\n45363,2\n", "row 2.*spreadsheet's day number"),
        ("time,S\n12:15,3\n12:45,2\n1:15,1\n", "row 4.*the clock goes back"),
        ("time (min),S\n0:00,3\n1:30,2\n", "may be hours or minutes"),
        (workbook(a=[["time", "S"], [0, 1]], b=[["time", "S"], [0, 2]]), "sheets a, b all hold data"),
        (workbook(a=[["time", "S"], [0, 1], [1, "=B2*2"]]), "sheet 'a', row 3.*formula has no saved value"),
        (workbook(a=[["time", "S"], [0, dt.date(2024, 5, 1)]]), "row 2.*holds a date"),
        (b"PK\x03\x04 cut short", "not a readable xlsx workbook"),
        (b"\xd0\xcf\x11\xe0 and so on", "old .xls workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)), "not a text file"),
    ],
)
def test_messages_name_file_place_and_cause(read, content, message):
    with pytest.raises(InputError, match=f"run.dat.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("time;S\n0;1,234\n", {"decimal": ","}, [[0, 1.234]]),
        ("time;S\n0;1,234\n", {"decimal": "."}, [[0, 1234]]),
        ("time,S\n01/02/2024,1\n02/02/2024,2\n", {"dates": "dmy"}, [[0, 1], [24, 2]]),
        ("time,S\n01/02/2024,1\n02/02/2024,2\n", {"dates": "mdy"}, [[0, 1], [744, 2]]),
        ("time,S\n9:30,1\n", {"time_zero": "08:00"}, [[1.5, 1]]),
        ("time,S\n2024-03-02 9:30,1\n", {"time_zero": "2024-03-01 08:00"}, [[25.5, 1]]),
        ("time,S\n0,<0.5\n", {"below_limit": "half"}, [[0, 0.25]]),
        ("time,S\n0,<LOD\n", {"below_limit": "zero"}, [[0, 0]]),
        ("time,S\n0,<0.5\n", {"below_limit": "skip"}, [[0, np.nan]]),
        ("time,Phenol (g/L),pH\n0,2,7\n", {"columns": {"phenol": "S", "pH": ""}}, [[0, 2000]]),
        ("время,S\n1,2\n".encode("cp1251"), {"encoding": "cp1251", "columns": {"время": "time"}}, [[1, 2]]),
        (workbook(a=[["time", "S"], [0, 1]], b=[["time", "S"], [0, 2]]), {"sheet": "B"}, [[0, 2]]),
        ("t,T (°F),Q (ML/d)\n0,68,2.4\n", {}, [[0, 20, 100]]),
        ("Days,Temp (K),Flow (mL/min)\n1,283.15,1000\n", {}, [[24, 10, 0.06]]),
    ],
)
def test_options_and_units_settle_a_reading(read, content, options, expected):
    found = read(content, **options)
    assert found.frame.to_numpy() == approx(np.array(expected), nan_ok=True)
    assert not found.warnings


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("time,S\n0,3\n1,<0.5\n", "'<0.5' in row 3 gives only a limit"),
        ("time,S\n0,>200\n1,3\n", "'>200' in row 2 gives only a limit"),
        ("time,S,pH\n0,3,7\n", "column 'pH' is not used"),
        ("time,S,\n0,3,7\n", "column number 3 (no heading) is not used"),
        ("time,S\n0,3\nMean,3\nSampled on Monday\n", "row 3 ('Mean'), 4 ('Sampled on Monday')"),
        ("time,S\n0,3\n1,-0.1\n", "negative in row 3"),
        ("time\tS\n0\t3.200\n", "read with a decimal point"),
    ],
)
def test_nothing_is_dropped_silently(read, content, warning):
    (found,) = read(content).warnings
    assert "run.dat" in found
    assert warning in found


@pytest.mark.slow
def test_size_limits(read, tmp_path):
    with pytest.raises(InputError, match="limit of 10 MB"):
        read(b"0" * (MAX_BYTES + 1))
    with pytest.raises(InputError, match="limit of 100,000 rows"):
        read("time,S\n" + "0,1\n" * (MAX_ROWS + 1))
    path = save(tmp_path / "large.xlsx", timed_book(0, 1, 2, 3))
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(MAX_UNPACKED_BYTES))
    with pytest.raises(InputError, match="unpacks to more than the limit of 50 MB"):
        read_measurements(path, WANTED)


def test_finding_a_file(tmp_path):
    assert locate("data\\run.csv", tmp_path) == tmp_path / "data" / "run.csv"
    assert locate("bundled:wang-pg1.csv", tmp_path).is_file()
    with pytest.raises(InputError, match="Did you mean 'wang-pg1.csv'"):
        locate("bundled:wang-pg1", tmp_path)
    with pytest.raises(InputError, match="absent.csv: cannot be read"):
        read_measurements(tmp_path / "absent.csv", WANTED)


PIECES = [*'0159.,;:-/<"#\n\t e', "time", "S", "date", "(min)", "2024-03-01", "12:30", "n.d.", "pm", "mg/L"]


@pytest.mark.slow
@settings(max_examples=300)
@given(st.sampled_from(["", "time,S\n", "date;time;S\n"]), st.lists(st.sampled_from(PIECES), max_size=25))
def test_any_text_is_read_or_refused(tmp_path_factory, header, pieces):
    path = save(tmp_path_factory.getbasetemp() / "any.csv", header + "".join(pieces))
    try:
        times = read_measurements(path, WANTED).frame["time"]
    except InputError as error:
        assert "any.csv" in str(error)
    else:
        assert times.notna().all() and times.is_monotonic_increasing
