import openpyxl
import pytest
from pytest import approx

from flexclear.faults import InvalidInputError
from flexclear.formats import ImportOptions
from flexclear.v1.clearing_pb2 import STATUS_OPTIMAL
from flexclear_server.engine import clear
from tests.formats.helpers import TRIANGLE, faults, has_note, published, read, written


@pytest.fixture
def case(tmp_path):
    return written(tmp_path, "t.m", TRIANGLE + "mpc.genfuel = {'coal'; 'wind'};")


def bands(imported):
    vers = imported.request.case.vers
    return {v.id: approx([*v.lower_mw, *v.forecast_mw, *v.upper_mw]) for v in vers}


def test_a_side_table_gives_plants_bounds_and_bids(case):
    text = "ID;Bus;Forecast (MW);Lower MW;Upper MW;Up linear;Cost linear\n"
    text += "A;70,0;20,5;10;30;4;1\nB;20;10;;;;"
    imported = read(case, vers=written(case.parent, "v.csv", text), ver_band=0.5, ver_bid=2)
    assert bands(imported) == {"A": [10, 20.5, 30], "B": [5, 10, 15]}
    bids = imported.request.bids
    assert [(bid.ver_id, bid.up.linear) for bid in bids.flexibility_bids] == [("A", 4), ("B", 2)]
    assert (bids.energy_offers[-1].resource_id, bids.energy_offers[-1].cost.linear) == ("A", 1)
    assert has_note(imported, "50%", "VERs: B.")
    assert clear(imported.request).status == STATUS_OPTIMAL


def test_a_side_table_by_period_sets_the_horizon(case):
    book = openpyxl.Workbook()
    for row in (["id", "bus", "period", "forecast_mw"], ["A", 70, 1, 20], ["A", 70.0, 0, "10"]):
        book.active.append(row)
    book.save(case.parent / "v.xlsx")
    imported = read(case, vers=case.parent / "v.xlsx")
    assert imported.request.case.periods == 2
    assert bands(imported) == {"A": [7, 14, 10, 20, 13, 26]}


def test_faults_of_a_side_table_come_by_row(case):
    text = "id,bus,period,forecast_mw\nA,70,0,1\nA,70,0,2\nA,70,3,\nB,99,1,5\n"
    assert faults(case, vers=written(case.parent, "v.csv", text)) == [
        "v.csv, row 3, column period: repeats period 0 of 'A' from row 2",
        "v.csv, row 4, column period: 'A' has no row for period 1, 2",
        "v.csv, row 4, column forecast_mw: is blank, but needs a value",
        "v.csv, row 5, column bus: VER 'B' is at the unknown bus '99'",
        "v.csv, row 5, column period: 'B' has no row for period 0; periods count from 0",
    ]


def test_one_row_holds_for_all_periods_only_without_a_period(case):
    text = "id,bus,period,forecast_mw\nB,20,{},5\nA,70,0,1\nA,70,1,2\n"
    assert faults(case, vers=written(case.parent, "v.csv", text.format(0))) == [
        "v.csv, row 2, column period: 'B' has no row for period 1"
    ]
    imported = read(case, vers=written(case.parent, "v.csv", text.format("")))
    assert [ver.forecast_mw for ver in imported.request.case.vers] == [[5], [1, 2]]


@pytest.mark.parametrize("pattern", ["G2", "Wind", "?2", "G2,wind"])
def test_marking_a_unit_keeps_its_capacity_and_cost(case, pattern):
    imported = read(case, mark_vers=[pattern], ver_band=0.25)
    assert bands(imported) == {"G2": [60, 80, 100]}
    assert [unit.id for unit in imported.request.case.generators] == ["G1"]
    assert imported.request.bids.energy_offers[1].cost.linear == 30


def test_marking_nothing_is_a_fault(case):
    assert faults(case, mark_vers=["solar"]) == [
        "--mark-vers: 'solar' is no generator's id or fuel; there are coal, wind"
    ]


def test_placed_vers_meet_their_share_and_follow_the_seed():
    def placed(seed):
        return read(published("case118"), ver_share=0.2, ver_count=7, seed=seed, ramp_percent=1)

    vers = placed(1).request.case.vers
    assert len({ver.bus for ver in vers}) == 7
    assert sum(ver.forecast_mw[0] for ver in vers) == approx(0.2 * 4242)
    assert placed(1).request == placed(1).request != placed(2).request
    assert has_note(placed(1), "made-up", "seed 1")
    assert clear(placed(1).request).status == STATUS_OPTIMAL


def test_loads_scale_to_a_total(case):
    loads = read(case, load_mw=300).request.case.loads
    assert [load.demand_mw[0] for load in loads] == approx([80, 220])


def test_options_that_are_wrong_or_idle_are_refused_at_once():
    with pytest.raises(InvalidInputError) as caught:
        ImportOptions(load_mw=float("nan"), periods=0, seed=3, encoding="klingon")
    fields = [fault.field for fault in caught.value.faults]
    assert fields == ["--load-mw", "--periods", "--seed", "--encoding"]
