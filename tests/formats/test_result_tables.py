import csv
import itertools

import openpyxl
import pytest
from pytest import approx

from flexclear.faults import InvalidInputError
from flexclear.samples import six_bus
from flexclear.tables import to_frames, write_tables
from flexclear.v1.clearing_pb2 import Clearing, Period
from flexclear.v1.policy_pb2 import Matrix
from flexclear_server.engine import clear

FORMULA = '=HYPERLINK("x")'


@pytest.fixture(scope="module")
def clearing():
    request = six_bus()
    request.case.periods = 2
    request.case.start_time.FromJsonString("2020-07-15T14:00:00Z")
    request.case.storage.add(id="S", bus="4", max_discharge_mw=2, max_mwh=9, initial_mwh=9)
    for load, text in zip(request.case.loads, (FORMULA, "007", "a;@b"), strict=True):
        load.id = text
    request.options.worst_cases.line_ids.append("1-4")
    return clear(request)


def test_frames_hold_the_clearing(clearing):
    frames, period = to_frames(clearing), clearing.periods[1]
    vers = frames["vers"].set_index(["period", "id"])
    assert vers.ceiling_mw[1, "VER2"] == period.vers[1].ceiling_mw
    assert vers.payment_flexibility[1, "VER1"] == period.vers[0].payment.flexibility
    assert frames["storage"].mw[1] == period.storage[0].award.mw
    assert dict(frames["summary"].values)["status"] == "STATUS_OPTIMAL"
    assert list(frames["periods"].iloc[1, :4]) == [
        *(1, "2020-07-15T15:00:00Z", "2020-07-15T16:00:00Z", True)
    ]
    assert list(frames["worst_cases"].line_id) == ["1-4"] * 4
    moved_mw = frames["gain"].groupby(["period", "ver_id", "direction"]).surrogate_mw.sum()
    assert moved_mw[1, "VER2", "up"] == approx(-period.vers[1].up_mw)
    assert moved_mw[1, "VER1", "down"] == approx(period.vers[0].down_mw)


def fill(message, numbers):
    """Gives each number and text of a result a value of its own, and yields those values."""
    for field in message.DESCRIPTOR.fields:
        target = getattr(message, field.name)
        if field.name in ("policy", "worst_cases") or field.name.endswith("_time"):
            continue
        if field.message_type and field.message_type.GetOptions().map_entry:
            target["key"] = next(numbers)
            yield target["key"]
        elif field.message_type:
            yield from fill(target.add() if field.is_repeated else target, numbers)
        elif field.type in (field.TYPE_DOUBLE, field.TYPE_INT32, field.TYPE_STRING):
            value = next(numbers)
            value = f"text {value}" if field.type == field.TYPE_STRING else value
            target.append(value) if field.is_repeated else setattr(message, field.name, value)
            yield value


def test_every_number_and_text_of_a_clearing_reaches_a_table():
    clearing = Clearing()
    values = set(fill(clearing, itertools.count(2)))
    cells = {cell for frame in to_frames(clearing).values() for cell in frame.values.ravel()}
    # A storage unit's award repeats the unit's id.
    assert values - cells == {clearing.periods[0].storage[0].award.id}


def test_the_law_of_portfolios_and_zones_reaches_the_tables():
    clearing = Clearing()
    period = clearing.periods.add()
    period.policy.generator_ids.append("G")
    period.policy.ver_ids.extend(["member", "alone"])
    law = period.policy.aggregate
    law.secure = True
    law.portfolios.add(id="P", ver_indices=[0])
    law.load_zones.add(id="Z")
    law.gain.MergeFrom(Matrix(row_index=[0] * 4, column_index=[0, 2, 4, 5], values=[1, 2, 3, 4]))
    period.vers.add(id="alone")
    period.load_zones.add(id="Z").up_limits.add(id="G")
    case = period.worst_cases.add(line_id="L", ver_mw_at_lowest=[1], ver_mw_at_highest=[2])
    case.zone_mw_at_lowest.append(90)
    case.zone_mw_at_highest.append(110)
    frames = to_frames(clearing)
    assert frames["gain"][["ver_id", "zone_id", "direction", "gain"]].values.tolist() == [
        ["alone", "", "down", 1],
        ["", "Z", "up", 2],
        ["P", "", "up", 3],
        ["", "Z", "down", 4],
    ]
    assert frames["periods"].secure[0]
    assert list(frames["range_limits"].loc[0, ["zone_id", "direction", "id"]]) == ["Z", "up", "G"]
    assert list(frames["worst_cases"].iloc[1, 3:]) == ["", 90, 110, "Z"]


def test_outages_and_penalties_reach_the_tables():
    request = six_bus()
    request.options.all_single_outages = True
    request.options.penalties.line_overload_price = 500
    request.options.penalties.uncovered_low_forecast_price = 900
    clearing = clear(request)
    frames, period = to_frames(clearing), clearing.periods[0]
    assert "KIND_LINE_OVERLOAD" in set(frames["relaxations"].kind)
    assert list(frames["relaxations"].mw) == [each.mw for each in period.relaxations]
    assert frames["outage_flows"].contingency_id[0] == period.outage_flows[0].contingency_id
    assert list(frames["periods"].secure) == [False]


def test_every_list_of_a_period_has_a_table_even_when_empty():
    frames = to_frames(Clearing())
    assert {field.name for field in Period.DESCRIPTOR.fields if field.is_repeated} <= set(frames)
    assert frames["buses"].empty and "lmp" in frames["buses"]


def test_ids_stay_text_in_a_workbook(clearing, tmp_path):
    write_tables(clearing, tmp_path / "r.xlsx")
    book = openpyxl.load_workbook(tmp_path / "r.xlsx")
    cells = [(cell.value, cell.data_type) for cell in book["loads"]["B"][1:3]]
    assert cells == [(FORMULA, "s"), ("007", "s")]
    assert book["buses"]["C5"].value == clearing.periods[0].buses[3].lmp


def test_ids_are_no_formulas_in_csv_and_numbers_keep_their_sign(clearing, tmp_path):
    write_tables(clearing, tmp_path / "r")
    text = (tmp_path / "r" / "loads.csv").read_text()
    rows = list(csv.DictReader(text.splitlines()))
    assert [row["id"] for row in rows[:3]] == [f"'{FORMULA}", "007", "a;@b"]
    assert '"a;@b"' in text
    assert float(rows[0]["payment_energy"]) == clearing.periods[0].loads[0].payment.energy < 0


def test_an_unknown_suffix_is_refused(clearing, tmp_path):
    with pytest.raises(InvalidInputError, match=r"must end in \.xlsx"):
        write_tables(clearing, tmp_path / "r.ods")
