"""Forecasts and loads as people have them. Actuals are in tests/studies/replay."""

from datetime import UTC, datetime
from itertools import chain

import openpyxl
import pandas as pd
import pytest
from pytest import approx

from flexclear.formats import write_request
from flexclear.samples import six_bus
from tests.formats.helpers import TRIANGLE, faults, has_note, read, written
from tests.shared import SHARED, needs_shared

PLANTS = "Name,Bus,Owner\nNorth,20,Acme\nCoast,70,Acme\n"
FORECASTS = {"North": [40, 41.5], "Coast": [30, 29]}


@pytest.fixture
def case(tmp_path):
    return written(tmp_path, "t.m", TRIANGLE)


def tables(case, *texts):
    return [written(case.parent, f"v{number}.csv", text) for number, text in enumerate(texts)]


def forecasts(imported):
    return {ver.id: list(ver.forecast_mw) for ver in imported.request.case.vers}


def wide(*times, header="time"):
    return f"{header},North,Coast\n{times[0]},40,30\n{times[1]},41.5,29\n"


TIMED = {
    "wide": wide("2030-01-13 06:00", "2030-01-13 06:05", header="Timestamp"),
    "long": "Time,Plant,Forecast (MW)\n2030-01-13 06:05,North,41.5\n2030-01-13 06:00,North,40\n"
    "2030-01-13 06:00,coast,30\n2030-01-13 06:05,coast,29\n",
    "kW": "time,North (kW),Coast_kw\n2030-01-13 06:00,40000,30000\n2030-01-13 06:05,41500,29000",
    "units row": "time;North;Coast\nUTC;kW;[MW]\n"
    "13.01.2030 06:00;40000;30\n13.01.2030 06:05;41500;29",
    "pandas index": wide("2030-01-13 06:00:00+00:00", "2030-01-13 06:05:00+00:00", header=""),
    "two header rows": ",North,Coast\n,p50,p50\ntime,,\n"
    "2030-01-13 06:00,40,30\n2030-01-13 06:05,41.5,29",
    "times as columns": "id,2030-01-13 06:00,2030-01-13 06:05\nNorth,40,41.5\nCoast,30,29",
    "unit column": "time,North,Coast,Unit\n2030-01-13 06:00,4e4,3e4,kW\n"
    "2030-01-13 06:05,41500,29e3,",
    "no units": wide("2030-01-13 06:00", "2030-01-13 06:05").replace("\n", "\n,-,-\n", 1),
    "spare columns": wide(
        "7,2030,1,13,2030-01-13 06:00",
        "8,2030,1,13,2030-01-13 06:05",
        header="id,year,month,day,time",
    ),
    "serial": wide("47496.25", "47496.2535"),
    "US": wide("1/13/2030 6:00 AM", "1/13/30 6:05"),
    "day first": wide("13/01/2030 06:00", "13/01/2030 06:05"),
    "words": wide("13 Jan 2030 06:00", "13-Jan-2030 06:05"),
    "date and time": wide("2030-01-13,06:00", "2030-01-13,6:05", header="Date,Time"),
    "calendar": wide("2030,1,13,6,0", "2030,1,13,6,5", header="Year,Month,Day,Hour,Minute"),
    "ends": wide("2030-01-13 06:05", "2030-01-13 06:10", header="Interval End"),
    "zone in title": wide("2030-01-13 07:00", "2030-01-13 07:05", header="Time (Europe/Berlin)"),
}


@pytest.mark.parametrize("form", TIMED)
def test_timed_forecasts_set_the_horizon(case, form):
    imported = read(case, vers=tables(case, TIMED[form], PLANTS))
    assert forecasts(imported) == FORECASTS
    horizon = imported.request.case
    assert (horizon.periods, horizon.interval_minutes) == (2, 5)
    assert horizon.start_time.ToJsonString() == "2030-01-13T06:00:00Z"


@pytest.mark.parametrize("first", [0, 1])
def test_periods_count_from_0_or_1(case, first):
    imported = read(case, vers=tables(case, PLANTS, wide(first, first + 1, header="Period")))
    assert forecasts(imported) == FORECASTS
    assert has_note(imported, "count from 1") == bool(first)


def test_frames_and_workbooks_are_read_as_files_are(case):
    times = pd.date_range("2030-01-13", periods=2, freq="5min", tz="America/Chicago")
    plants = pd.DataFrame({"bus": [20, 70]}, index=["North", "Coast"])
    imported = read(case, vers=[plants, pd.DataFrame(FORECASTS, index=times)])
    assert forecasts(imported) == FORECASTS
    assert imported.request.case.start_time.ToDatetime(UTC) == times[0]
    book = openpyxl.Workbook()
    book.active.append(["Timestamp", "North", "Coast"])
    for minute, *mw in zip((0, 5), *FORECASTS.values(), strict=True):
        book.active.append([datetime(2030, 1, 13, 6, minute), *mw])
    book.save(case.parent / "v.xlsx")
    assert read(case, vers=[plants, case.parent / "v.xlsx"]).request == imported.request


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("id,bus,p10,p50,p90\nA,20,35,40,43", (35, 40, 43)),
        ("id,bus,forecast_mw,p10,p90,P2.5,q0.975,p50\nA,20,40,35,43,31,48,39", (31, 40, 48)),
        ("id,bus,P90,P50,P10\nA,20,35,40,43", (35, 40, 43)),
        ("id,bus,Forecast (kW),5%,95%\nA,20,40000,35,43", (35, 40, 43)),
        ("ID,Bus,Forecast (MW),Lower bound (MW),Upper bound (MW)\nA,20,40,15,43", (15, 40, 43)),
        ("id,bus,forecast,capacity\nA,20,40,45", (28, 40, 45)),
    ],
)
def test_bounds_come_from_their_columns_or_the_outermost_quantiles(case, text, expected):
    imported = read(case, vers=tables(case, text))
    (ver,) = imported.request.case.vers
    assert (*ver.lower_mw, *ver.forecast_mw, *ver.upper_mw) == approx(expected)
    assert has_note(imported, "quantiles", "lower bound") == ("5" in text.partition("\n")[0])


def test_a_wide_table_renews_the_forecasts_of_a_request(tmp_path):
    write_request(six_bus(), case := tmp_path / "r.json")
    text = "period,VER1 p10,VER1 p50,VER1_p90,VER2\n0,5,20,25,100\n"
    first, second = read(case, vers=tables(case, text)).request.case.vers
    assert (first.lower_mw, first.forecast_mw, first.upper_mw) == ([5], [20], [25])
    assert (second.lower_mw, second.forecast_mw, second.upper_mw) == ([70], [100], [130])


def test_only_the_time_in_use_must_be_whole(case):
    text = TIMED["wide"] + "2030-01-13 06:10,,n/a\n" + "2030-01-13 07:00,1,1\n" * 2
    given = tables(case, PLANTS, text)
    assert forecasts(read(case, vers=given, periods=2)) == FORECASTS
    assert faults(case, vers=given, periods=3) == [
        "v1.csv, row 4, column North: is blank, but needs a value",
        "v1.csv, row 4, column Coast: must be a finite number, not 'n/a'",
    ]
    assert faults(case, vers=given, periods=2, start_time="2030-01-13 06:10")[0].endswith(
        "row 5, column Timestamp: follows a gap from 2030-01-13 06:15 to 2030-01-13 06:20"
    )


def test_shorter_steps_are_averaged_and_longer_ones_held(case):
    text = "time,id,bus,forecast,lower,upper\n2030-01-13 06:00,A,20,40,30,45\n"
    given = tables(case, text + "2030-01-13 06:30,A,20,44,32,50\n")
    (ver,) = read(case, vers=given, interval_minutes=60).request.case.vers
    assert (ver.lower_mw, ver.forecast_mw, ver.upper_mw) == ([30], [42], [50])
    held = read(case, vers=given, interval_minutes=15, start_time="2030-01-13 06:15")
    assert forecasts(held) == {"A": [40, 44, 44]}


def test_times_without_a_zone_are_never_shifted_in_silence(case):
    given = tables(case, PLANTS, TIMED["wide"])
    assert has_note(read(case, vers=given), "taken as UTC", "--time-zone")
    local = read(case, vers=given, time_zone="America/Chicago", start_time="2030-01-13 06:05")
    assert forecasts(local) == {"North": [41.5], "Coast": [29]}
    assert local.request.case.start_time.ToJsonString() == "2030-01-13T12:05:00Z"


@pytest.mark.parametrize(
    ("day", "times", "start"),
    [
        ("11-03", "00:30 01:00 01:30 01:00 01:30 02:00", "05:30"),
        ("11-03", "01:30 01:00 01:30 02:00", "06:30"),
        ("11-03", "01:00 01:30 02:00", "07:00"),
        ("11-03", "00:30 01:00 01:30", "05:30"),
        ("03-10", "01:00 01:30 03:00 03:30", "07:00"),
    ],
)
@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_days_on_which_clocks_change(case, day, times, start, order):
    rows = [f"2030-{day} {time},A,20,{n}" for n, time in enumerate(times.split())]
    given = tables(case, "\n".join(["time,id,bus,forecast", *rows[::order]]))
    imported = read(case, vers=given, time_zone="America/Chicago")
    assert forecasts(imported) == {"A": list(range(len(rows)))}
    assert imported.request.case.start_time.ToJsonString() == f"2030-{day}T{start}:00Z"


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (wide("01/02/2030 06:00", "01/02/2030 07:00"), {}, "row 2.*--date-order"),
        (wide("1/13/2030 06:00", "13/1/2030 07:00"), {}, "row 3.*other rows' order"),
        (wide("2030-11-03 01:00", "2030-11-03 01:00"), {}, "row 3.*repeats.*--time-zone"),
        (wide("2030-03-10 01:00", "2030-03-10 02:00"), {"time_zone": "US/Central"}, "not exist"),
        (wide("2030-01-13 06:00", "9999-12-31 24:00"), {}, "row 3.*not from the years"),
        (wide(1, 2, header="Hour"), {"interval_minutes": 5}, "counts hours"),
        (TIMED["wide"], {"periods": 3}, "needs rows from 2030-01-13 06:00 to 2030-01-13 06:10"),
        (TIMED["wide"].replace("North", "North (MWh)"), {}, "is in MWh; give power"),
        (TIMED["wide"].replace("Timestamp", "Zeit"), {}, "no column of times.*accepted are"),
        (TIMED["wide"].replace("Coast", "Cost"), {}, "v0.csv, row 3: VER 'Coast' has no forecast"),
        ("id,Forcast (kW)\nNorth,1", {}, r"accepted are id, time.*did you mean forecast \(kW\)"),
        ("id,bus,forecast\nNorth,70,1", {}, "'North' exists already, at bus '20'"),
        ("id,forecast\nNorth,1\nNorth,2", {}, "row 3.*repeats 'North' from row 2"),
        ("id,forecast\nNorth,1\nNORTH,2", {}, "row 3.*repeats 'North'"),
        ("id,forecast,unit\nNorth,1,MW\nCoast,2,kW", {}, "mixes MW, kW"),
        ("id,forecast,Up linear ($/kW)\nNorth,1,2", {}, "give prices per MW"),
    ],
)
def test_a_refusal_names_its_row_and_the_remedy(case, text, options, words):
    with pytest.raises(ValueError, match=words):
        read(case, vers=tables(case, PLANTS, text), **options)


def test_the_date_order_can_be_given(case):
    given = tables(case, PLANTS, wide("01/02/2030 06:00", "01/02/2030 07:00"))
    for order, month in (("dmy", 2), ("mdy", 1)):
        start = read(case, vers=given, date_order=order).request.case.start_time
        assert start.ToDatetime().month == month


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("period,D20,D70\n1,10,20\n2,11,21", {"D20": [10, 11], "D70": [20, 21]}),
        ("period,bus,MW\n0,10,5\n1,10,6", {"D20": [40], "D70": [110], "D10": [5, 6]}),
        ("period,Load (GW)\n0,0.3\n1,0.15", {"D20": [80, 40], "D70": [220, 110]}),
        ("period,area 1\n0,300\n1,150", {"D20": [80, 40], "D70": [220, 110]}),
    ],
)
def test_demand_by_load_bus_area_or_system(case, text, expected):
    loads = read(case, loads=tables(case, text)[0]).request.case.loads
    assert {load.id: approx(list(load.demand_mw)) for load in loads} == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("period,D20,D99\n0,1,2", "unknown column 'D99'"),
        ("id,demand\nD99,2", "row 2: 'D99' is no load, bus, zone or area"),
        ("period,D20,area 1\n0,1,2", "both give the demand of load 'D20'"),
    ],
)
def test_demand_is_neither_dropped_nor_counted_twice(case, text, words):
    assert words in faults(case, loads=tables(case, text)[0])[0]


@needs_shared
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("long-time", ([280, 287], [400, 410], [520, 533])),
        ("wide", ([280, 287], [400, 410], [520, 533])),
        ("quantiles", ([350], [400], [430])),
        ("units-bound", ([150], [400], [430])),
        ("kw", ([280], [400], [520])),
    ],
)
def test_reference_forecasts(tmp_path, name, expected):
    write_request(six_bus(), case := tmp_path / "r.json")
    plants = tables(case, "id,bus\nNorth,2\nLakes,3\nCoast,4") * (name == "wide")
    ver = read(case, vers=[SHARED / f"faults/files/{name}.csv", *plants]).request.case.vers[2]
    assert [*ver.lower_mw, *ver.forecast_mw, *ver.upper_mw] == approx([*chain(*expected)])
