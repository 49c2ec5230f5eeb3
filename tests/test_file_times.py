"""Dates, clocks and their parts, as hours since the first row."""

import datetime as dt

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from measurement_files import read
from pytest import approx

from sbr_idaes import InputError


def hours(folder, content, **options):
    """Adds a column S to the columns of the time."""
    heading, *rows = content.split("|")
    content = "|".join([f"{heading},S", *(f"{row},1" for row in rows)])
    return read(folder, content, **options).frame["time"].tolist()


def unit(text):
    return {"column_units": {"1": text}}


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("Date|24-03-01|24-03-02", {"dates": "ymd"}, [0, 24]),
        ("Date (yy-mm-dd)|24-03-01|24-03-02", {}, [0, 24]),
        ("Date (mm/dd/yyyy)|03/01/2024|03/02/2024", {}, [0, 24]),
        ("Date|25/03/24|26/03/24", {}, [0, 24]),
        ("Date|01.03.24|02.03.24", {}, [0, 24]),
        ("Date|01-Mar-24|02-Mar-24", {}, [0, 24]),
        ("Date|03.01.2024|03.02.2024", {"dates": "mdy"}, [0, 24]),
        ("Date|31/12/99|01/01/00", {}, [0, 24]),
        ("Date|20240228|20240301", {}, [0, 48]),
        ("Timestamp|20240301T083000|20240301T090000", {}, [0, 0.5]),
        ("Date|45352.5|45353.25", unit("spreadsheet date"), [0, 18]),
        ("Time|1709280000|1709281800", unit("unix time"), [0, 0.5]),
        ("Year,Month,Day|2023,12,31|2024,1,2", {}, [0, 48]),
        ("Day,Month,Year|28,Feb,24|1,Mar,24", {}, [0, 48]),
        ("Year,Month,Day,Hour|2024,2,28,23|2024,3,1,1", {}, [0, 26]),
        ("Year,Month,Day,Hour,Minute|2024,2,28,23,30|2024,2,29,0,15", {}, [0, 0.75]),
        ("Year,Month,Day,Time|2024,2,28,23:30|2024,2,29,0:15", {}, [0, 0.75]),
        ("a,m,j|2024,2,28|2024,3,1", {"columns": {"a": "year", "m": "month", "j": "day"}}, [0, 48]),
        (
            "Fecha,Hora|2024-03-01,8:00|2024-03-02,9:00",
            {"columns": {"Fecha": "date", "Hora": "time"}},
            [0, 25],
        ),
        ("Date,Hour|2024-03-01,0|2024-03-01,12|2024-03-02,0", {}, [0, 12, 24]),
        ("Date,Hour|2024-03-01,6|2024-03-03,8", {}, [0, 50]),
        ("Date,Hour|2024-03-01,24|2024-03-02,1", {}, [0, 1]),
        ("Date,Time|2024-03-01,8|2024-03-02,8", {}, [0, 24]),
        ("Date,Time|2024-03-01,10|2024-03-02,12", {"column_units": {"Time": "hour of day"}}, [0, 26]),
        ("Date,Day,Hour|2024-03-01,Fri,22|2024-03-02,Sat,2", {}, [0, 4]),
        ("Date,Day|2024-03-01,Fri|2024-03-02,Sat", {}, [0, 24]),
        ("Day,Hour|1,8|1,20|2,8", {}, [0, 12, 24]),
        ("Hour,Min|8,30|9,15", {}, [0, 0.75]),
        ("Date,Time (h)|2024-03-01,0|2024-03-01,6|2024-03-02,20", {}, [0, 6, 20]),
        ("Date,Time (h)|2024-03-01,2|2024-03-02,30", {}, [2, 30]),
        ("Date,Day|2024-03-01,0|2024-03-04,3", {}, [0, 72]),
        ("Date,t|2024-03-01,0|2024-03-03,48", {}, [0, 48]),
        ("Date,T|2024-03-01,14.5|2024-03-02,13.1", {"columns": {"T": "temperature"}}, [0, 24]),
        ("Date,T (°C)|2024-03-01,14.5|2024-03-02,13.1", {}, [0, 24]),
        ("Time (EST)|8:00|9:00", {}, [0, 1]),
        ("Days,Hours|0,0|0.25,6|0.5,12", {}, [0, 6, 12]),
        ("Day,Hour|0,0|0,12|1,24", {}, [0, 12, 24]),
        ("Time|5.0|7.1|9.2", {}, [5, 7.1, 9.2]),
        ("Time|600|720|840", {}, [600, 720, 840]),
        ("T|0|1.5", {}, [0, 1.5]),
        ("Time (hh:mm)|8.00|8.30|9.45", {}, [0, 0.5, 1.75]),
        ("Time (hh.mm)|23.3|0.15", {}, [0, 0.75]),
        ("Time (hh:mm)|0.333333|0.354167|0.406250", {}, [0, 0.5, 1.75]),
        ("Time (hhmm)|2330|15", {}, [0, 0.75]),
        ("Time|0.5|0.75", unit("day fraction"), [0, 6]),
        ("Time|8.00|8.30|9.45", unit("hh.mm"), [0, 0.5, 1.75]),
        ("Time|8.00|8.30|9.45", unit("h"), [8, 8.3, 9.45]),
        ("Time|0.00|0.25|0.50|1.00|1.50", {}, [0, 0.25, 0.5, 1, 1.5]),
        ("Time|0|0.166667|0.333333|0.5", {}, [0, 0.166667, 0.333333, 0.5]),
        ("Time|8h30|9h00|10:15 Uhr", {}, [0, 0.5, 1.75]),
        ("Time|11 AM|12.30 pm|1 p.m.", {}, [0, 1.5, 2]),
        ("Time|01.03.2024 8.30|02.03.2024 9.00", {}, [0, 24.5]),
        ("Elapsed|0:30|13:00|25:15", {}, [0.5, 13, 25.25]),
        ("Time|0 days 00:00:00|1 days 02:30:00", {}, [0, 26.5]),
    ],
)
def test_times(tmp_path, content, options, expected):
    assert hours(tmp_path, content, **options) == approx(expected)


def test_a_workbooks_clock_past_24_hours(tmp_path):
    rows = [["Time", "S"], [dt.time(0), 1], [dt.time(23), 1], [dt.datetime(1900, 1, 1, 1), 1]]
    assert read(tmp_path, rows).frame["time"].tolist() == [0, 23, 25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Date|24-03-01|24-03-02", "row 3.*'24-03-02' may have the day or the year first.*dates = \"ymd\""),
        ("Date|24.03.01|24.03.02", "may have the day or the year first"),
        ("Date|24-Mar-01|24-Mar-02", "the year first"),
        ("Date|10/11/12|10/11/13", "the day or the month or the year first"),
        ("Date|45352|45353", "row 2.*'45352' is not a date.*spreadsheet date"),
        ("Time|20240301|20240302", "looks like a date as yyyymmdd"),
        ("Time|1709280000|1709281800", "unix time"),
        ("Year,Month,Day|2023,2,28|2023,2,29", "row 3.*'2023 2 29' is not a date"),
        ("Month,Day|2,27|3,28", "the months have no year"),
        ("Time|8.00|8.30|9.00|9.45", "row 2.*look like a time in the form 'hh.mm'.*column_units"),
        ("Time|0.00|0.30|1.00|1.30", "'hh.mm'"),
        ("Time|0800|0830", "'hhmm'"),
        ("Time|800|830|915", "'hhmm'"),
        ("Time|0.333333|0.354167|0.375", "'day fraction'"),
        ("Time (hh:mm)|8.00|8.50|9.25", "plain numbers, not times as hh:mm"),
        ("Time (mm:ss)|1.30|2.45", "plain numbers, not times as mm:ss"),
        ("Time (hh.mm)|8.30|8.75", "row 3.*8.75 is not a time in the form 'hh.mm'"),
        ("Date,Time|2024-03-01,0.5|2024-03-02,0.75|2024-03-03,0.5", "do not keep step with the dates"),
        ("Date,Time|2024-03-01,0|2024-03-03,2880", "do not keep step with the dates"),
        ("Date,Hour|2024-03-01,6|2024-03-02,20|2024-03-02,22", "hour of the day or the elapsed time"),
        ("Date,Time|2024-03-01,22:00|,01:00", "row 3.*midnight seems to pass"),
        ("Hour,Min|0,0|0.5,30", "row 3.*0.5 is no part of a clock time"),
        ("T|10|15|20", "T may be the time or a temperature"),
        ("Date,T|2024-03-01,14.5|2024-03-02,13.1", "T may be the time or a temperature"),
        ("Date,T|2024-01-01,3.5|2024-01-02,3.1|2024-01-03,2.4", "do not keep step with the dates"),
        ("Date,H|2024-03-01,4.1|2024-03-03,4.2", "do not keep step with the dates"),
    ],
)
def test_a_time_in_doubt_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=f"run.dat.*{message}"):
        hours(tmp_path, content)


FORMATS = {
    "Date": ["%y-%m-%d %H:%M", "%d/%m/%y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H:%M", "%d-%b-%y %H:%M"],
    "Date,Time": ["%Y/%m/%d,%H:%M", "%m/%d/%Y,%H:%M", "%Y%m%d,%H:%M"],
    "Date,Time (hhmm)": ["%Y-%m-%d,%H%M"],
    "Date,Hour,Minute": ["%Y-%m-%d,%H,%M"],
    "Year,Month,Day,Hour,Minute": ["%Y,%m,%d,%H,%M"],
}


@pytest.mark.slow
@settings(max_examples=150)
@given(
    st.sampled_from([(heading, form) for heading, forms in FORMATS.items() for form in forms]),
    st.dates(dt.date(1995, 1, 1), dt.date(2035, 1, 1)),
    st.lists(st.integers(0, 60 * 24 * 70), min_size=2, max_size=6, unique=True).map(sorted),
)
def test_dates_are_read_rightly_or_their_order_is_asked_for(tmp_path_factory, form, day, minutes):
    moments = [dt.datetime.combine(day, dt.time()) + dt.timedelta(minutes=m) for m in minutes]
    content = "|".join([form[0], *(moment.strftime(form[1]) for moment in moments)])
    try:
        found = hours(tmp_path_factory.getbasetemp(), content)
    except InputError as error:
        order = {"%y": "ymd", "%d": "dmy", "%m": "mdy"}[form[1][:2]]
        assert f'dates = "{order}"' in str(error)
        found = hours(tmp_path_factory.getbasetemp(), content, dates=order)
    assert found == approx([(m - minutes[0]) / 60 for m in minutes])
