"""The paper's workbook and RTS-GMLC."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from pytest import approx

from flexclear.faults import InvalidInputError
from flexclear.formats import ImportOptions, RtsGmlc
from flexclear.v1.clearing_pb2 import STATUS_OPTIMAL
from flexclear_server.engine import clear
from flexclear_server.intake.validation import request_faults
from tests.formats.helpers import edited, faults, has_note, published, read, written
from tests.shared import SHARED, needs_shared, read_shared

WORKBOOK = SHARED / "data" / "118_bus_data.xlsx"
START = "2020-01-03 12:00"
UNIT_HEADER = (
    "GEN UID,Bus ID,Unit Type,Fuel,PMax MW,PMin MW,Ramp Rate MW/Min,Min Down Time Hr,"
    "Min Up Time Hr,Start Heat Cold MBTU,Non Fuel Start Cost $,Fuel Price $/MMBTU,"
    "Output_pct_0,Output_pct_1,Output_pct_2,HR_avg_0,HR_incr_1,HR_incr_2,Category"
)


@needs_shared
def test_the_papers_workbook_holds_the_case_of_its_table_12():
    case = read(WORKBOOK, load_mw=3060).request.case
    reference = read_shared(SHARED / "cases" / "paper" / "table12-a25.json").case
    assert (case.buses, case.lines) == (reference.buses, reference.lines)
    for name, count in (("loads", 91), ("vers", 18), ("generators", 54)):
        items = {item.id: item for item in getattr(case, name)}
        assert len(items) == count
        for expected in getattr(reference, name):
            for field, value in expected.ListFields():
                assert getattr(items[expected.id], field.name) == approx(value, abs=1e-5)


@needs_shared
def test_the_papers_workbook_gives_curves_and_needs_a_load():
    imported = read(WORKBOOK, load_mw=6060)
    cost, bid = (
        imported.request.bids.energy_offers[0].cost,
        imported.request.bids.flexibility_bids[0],
    )
    assert (cost.quadratic, cost.linear, cost.constant) == (0.069663, 26.2438, 31.67)
    assert (bid.up.linear, bid.up.quadratic, bid.down.linear) == (8, -0.25, 5)
    assert has_note(imported, "sheet load", "beside the table")
    assert faults(WORKBOOK)[0].startswith("--load-mw: is needed")


def series(column, per_day, values):
    rows = (f"2020,1,{n // per_day + 1},{n % per_day + 1},{mw}" for n, mw in enumerate(values))
    return f"Year,Month,Day,Period,{column}\n" + "\n".join(rows)


def test_an_option_that_one_interval_needs_holds_for_the_others(small):
    data, zone = RtsGmlc(small), {"time_zone": "UTC+01:00"}
    later = ImportOptions(start_time=f"{START}Z", **zone)
    with pytest.raises(InvalidInputError, match="--time-zone: has no effect"):
        data.request(later)
    first = data.request(ImportOptions(start_time=START, **zone)).request.case.start_time
    assert data.request(later).request.case.start_time.seconds == first.seconds + 3600


@pytest.fixture
def small(tmp_path):
    """Four days of a two-bus system in the layout of RTS-GMLC."""
    source = tmp_path / "SourceData"
    source.mkdir()
    (tmp_path / "Series").mkdir()
    wind_mw = np.clip(40 + np.random.default_rng(0).normal(0, 1, 4 * 288).cumsum(), 0, 100)
    files = {
        "bus.csv": "Bus ID,MW Load,Area,lat,lng\n1,10,7,33.5,-113\n2,30,7,,",
        "dc_branch.csv": "UID,From Bus,To Bus,MW Load\nDC,1,2,25",
        "reserves.csv": "Reserve Product,Timeframe (sec),Eligible Regions,"
        "Eligible Device SubCategories,Direction\n"
        'Spin_Up,600,"(7,8)","(Oil CT,Wind)",Up\nReg_Up,300,7,(Oil CT),Up',
        "branch.csv": "UID,From Bus,To Bus,X,Cont Rating,STE Rating,Tr Ratio\nA,1,2,0.1,400,500,0",
        "gen.csv": f"{UNIT_HEADER}\nT,1,CT,Oil,400,40,9,1,2,50,7,2,0.1,1,NA,12000,9000,NA,Oil CT\n"
        "W,2,WIND,Wind,100,0,0,0,0,0,0,0,0,0,NA,0,0,NA,Wind",
        "timeseries_pointers.csv": "Simulation,Category,Object,Parameter,Data File\n"
        "DAY_AHEAD,Area,7,MW Load,../SERIES/load.csv\n"
        "REAL_TIME,Area,7,MW Load,../SERIES/demand.csv\n"
        "DAY_AHEAD,Reserve,Spin_Up,Requirement,../SERIES/spin.csv\n"
        "DAY_AHEAD,Generator,W,PMax MW,../SERIES/plan.csv\n"
        "REAL_TIME,Generator,W,PMax MW,../SERIES/wind.csv",
        "../Series/load.csv": series(7, 24, 200 + np.arange(96)),
        "../Series/demand.csv": series(7, 288, 199.5 + (np.arange(4 * 288) + 0.5) / 12 + wind_mw),
        "../Series/spin.csv": series("Spin_Up", 24, np.arange(96)),
        "../Series/plan.csv": series("W", 24, [50] * 96),
        "../Series/wind.csv": series("W", 288, wind_mw),
    }
    for name, text in files.items():
        written(source, name, text)
    return tmp_path


def test_a_folder_gives_loads_costs_and_commitment(small):
    imported = read(small, start_time=START, periods=2)
    case, cost = imported.request.case, imported.request.bids.energy_offers[0].cost
    assert [list(load.demand_mw) for load in case.loads] == [[65, 65.25], [195, 195.75]]
    assert (cost.constant, cost.blocks[0].price) == approx((40 * (24 - 18), 18))
    assert case.generators[0].commitment.startup_cost == 107
    assert [(bus.area, bus.x, bus.HasField("y")) for bus in case.buses] == [
        ("7", -113, True),
        ("7", 0, False),
    ]
    assert (case.dc_links[0].min_mw, case.dc_links[0].max_mw) == ([-25], [25])
    assert not case.reserve_products and not case.load_zones
    assert clear(imported.request).status == STATUS_OPTIMAL


def test_blank_start_up_cells_count_as_zero(small):
    path = small / "SourceData" / "gen.csv"
    path.write_text(edited(path.read_text(), ("1,2,50,7,", "1,,NA,,")))
    imported = read(small, start_time=START)
    commitment = imported.request.case.generators[0].commitment
    assert (commitment.startup_cost, commitment.min_up_minutes, commitment.min_down_minutes) == (
        0,
        0,
        60,
    )
    assert has_note(imported, "Blank start-up cells", "T")


def test_spinning_reserves_are_taken_on_request(small):
    imported = read(small, start_time=START, periods=2, reserves=True)
    (product,) = imported.request.case.reserve_products
    assert (product.id, product.response_minutes, product.resource_ids) == ("Spin_Up", 10, ["T"])
    assert product.required_mw == [60, 61]
    assert has_note(imported, "Left out reserves", "Reg_Up")


def test_a_series_that_is_not_asked_for_may_be_absent(small):
    for name in ("demand.csv", "spin.csv"):
        (small / "Series" / name).unlink()
    assert read(small, start_time=START).request.case.loads
    assert faults(small, start_time=START, reserves=True)[0].endswith("spin.csv is absent")
    with pytest.raises(InvalidInputError, match=r"demand\.csv is absent"):
        RtsGmlc(small).load_actual_mw()


def test_uncertain_load_is_forecast_from_its_last_error(small):
    data = RtsGmlc(small)
    case = data.request(
        ImportOptions(start_time=START, interval_minutes=5), uncertain_load=True
    ).request.case
    (zone,) = case.load_zones
    assert (zone.id, zone.load_ids) == ("7", ["D1", "D2"])
    # The error is a random walk with steps of 1 MW, and the day-ahead load rises 1 MW an hour.
    last_mw = data.load_actual_mw().loc["2020-01-03 11:55Z", "7"]
    assert sum(load.demand_mw[0] for load in case.loads) == approx(last_mw + 1 / 12, abs=0.5)
    assert [*zone.down_mw, *zone.up_mw] == approx([1.96, 1.96], abs=0.6)


def test_short_periods_interpolate_and_long_ones_average(small):
    data = RtsGmlc(small)

    def total_mw(minutes):
        options = ImportOptions(start_time=START, periods=2, interval_minutes=minutes)
        return np.sum([load.demand_mw for load in data.request(options).request.case.loads], axis=0)

    assert total_mw(30) == approx([259.75, 260.25])
    assert total_mw(120) == approx([260.5, 262.5])


@pytest.mark.parametrize("actuals", ["wind.csv", "demand.csv"])
def test_forecasts_use_the_last_actual_before_the_start_and_nothing_after(small, actuals):
    path = small / "Series" / actuals
    lines, known = path.read_text().split("\n"), 1 + 2 * 288 + 144

    def request_if_changed_from(row):
        changed = [line.rpartition(",")[0] + ",99" for line in lines[row:]]
        path.write_text("\n".join(lines[:row] + changed))
        options = ImportOptions(start_time=START, periods=100, interval_minutes=5)
        return RtsGmlc(small).request(options, uncertain_load=True).request

    original = request_if_changed_from(len(lines))
    assert request_if_changed_from(known) == original
    assert request_if_changed_from(known - 1) != original


def test_without_history_the_bounds_are_zero_and_capacity(small):
    (ver,) = read(small, start_time="2020-01-01 03:00").request.case.vers
    assert (ver.lower_mw, ver.forecast_mw, ver.upper_mw) == ([0], [50], [100])


def test_gaps_and_duplicates_in_a_series_are_refused_by_file_and_row(small):
    path = small / "Series" / "load.csv"
    path.write_text(edited(path.read_text(), ("2020,1,1,4,203\n", ""), ("1,2,1,", "1,1,24,")))
    assert faults(small, start_time=START) == [
        "Series/load.csv, row 5: follows a gap from 2020-01-01 03:00 to 2020-01-01 04:00",
        "Series/load.csv, row 25: repeats 2020-01-01 23:00 of row 24",
        "Series/load.csv, row 26: follows a gap from 2020-01-02 00:00 to 2020-01-02 01:00",
    ]


def test_an_area_without_its_load_series_is_refused(small):
    path = small / "SourceData" / "timeseries_pointers.csv"
    path.write_text(edited(path.read_text(), ("MW Load", "MVAR Load")))
    assert faults(small, start_time=START)[0].endswith("no day-ahead MW Load or PMax MW for 7")


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({}, "--start-time: is needed"),
        ({"start_time": "2020-01-04 23:00", "periods": 2}, "--start-time: the horizon is not"),
        ({"start_time": "2020-01-02 00:01"}, "--start-time: must fall on"),
        ({"start_time": START, "interval_minutes": 7}, "--interval-minutes: must be a multiple"),
    ],
)
def test_a_horizon_that_the_data_cannot_give(small, options, fault):
    (found,) = faults(small, **options)
    assert found.startswith(fault)


@pytest.fixture(scope="module")
def rts():
    return RtsGmlc(SHARED / "data" / "rts-gmlc")


@needs_shared
def test_rts_gmlc_agrees_with_its_matpower_case(rts):
    request = rts.request(ImportOptions(start_time="2020-07-15 14:00", periods=24)).request
    assert request_faults(request) == []
    assert (len(request.case.vers), len(request.case.storage)) == (4, 1)
    other = read(published("case_RTS_GMLC")).request
    for ours, theirs in zip(
        request.bids.energy_offers[:20], other.bids.energy_offers, strict=False
    ):
        assert ours.cost.constant == approx(theirs.cost.constant, abs=0.01)
        prices = [[block.price for block in offer.cost.blocks] for offer in (ours, theirs)]
        assert prices[0] == approx(prices[1], abs=1e-3)


@needs_shared
def test_rts_gmlc_clears_with_its_dc_line_and_spinning_reserves(rts):
    request = rts.request(ImportOptions(start_time="2020-07-15 14:00", reserves=True)).request
    clearing = clear(request)
    assert clearing.status == STATUS_OPTIMAL
    (period,) = clearing.periods
    assert [link.id for link in period.dc_links] == ["DC1"]
    assert [product.id for product in period.reserve_products] == [f"Spin_Up_R{n}" for n in "123"]


@needs_shared
def test_rts_gmlc_wind_and_load_fall_inside_their_bounds_about_as_often_as_stated(rts):
    actual, inside = rts.wind_actual_mw(), []
    load, load_inside = rts.load_actual_mw(), []
    assert (len(actual), len(rts.wind_day_ahead_mw())) == (366 * 288, 366 * 24)
    for step in range(250):
        start = datetime(2020, 2, 1) + timedelta(hours=31 * step)
        options = ImportOptions(start_time=start, interval_minutes=5)
        row = actual.loc[f"{start}Z"]
        case = rts.request(options, uncertain_load=True).request.case
        vers, demand_mw = case.vers, {each.id: each.demand_mw[0] for each in case.loads}
        for zone in case.load_zones:
            error_mw = load.loc[f"{start}Z", zone.id] - sum(map(demand_mw.get, zone.load_ids))
            load_inside.append(-zone.down_mw[0] <= error_mw <= zone.up_mw[0])
        inside += [ver.lower_mw[0] <= row[ver.id] <= ver.upper_mw[0] for ver in vers]
    assert [np.mean(inside), np.mean(load_inside)] == approx([0.95, 0.95], abs=0.025)
