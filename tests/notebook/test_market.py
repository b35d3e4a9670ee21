"""Plain values and frames become the request that protobuf would have spelt out."""

import math

import numpy as np
import pandas as pd
import pytest

import flexclear
from flexclear import InvalidInputError, Market
from flexclear.formats import write_request
from flexclear.samples import six_bus
from flexclear.v1.bids_pb2 import Block, Curve
from flexclear.v1.options_pb2 import Options

HOURS = pd.date_range("2030-01-01 06:00", periods=3, freq="h", tz="Europe/Berlin")


def test_frames_build_the_sample_market_exactly():
    sample, market = Market.read(six_bus()), Market("six-bus")
    for table in ("buses", "lines", "generators", "vers", "loads", "energy_offers"):
        market.add(table, sample[table])
    market.update("vers", ["VER1", "VER2"], up_bid={"VER2": 6, "VER1": 5.1})
    assert market.request == six_bus()


def test_a_frame_may_have_an_id_column_numbers_for_ids_and_headers_as_people_write_them():
    market = Market()
    market.add("buses", np.arange(1, 3))
    lines = {"ID": [7, 8], "From bus": [1.0, 2.0], "To bus": [2, 1], "Limit (MW)": [np.nan, np.inf]}
    market.add("lines", pd.DataFrame(lines), reactance_pu=np.float32(0.5))
    first, second = market.request.case.lines
    assert (first.id, first.from_bus, first.to_bus, first.reactance_pu) == ("7", "1", "2", 0.5)
    assert not first.HasField("limit_mw") and not second.HasField("limit_mw")


def test_a_list_is_by_item_for_several_ids_and_by_period_for_one(market):
    market.add("loads", ["x", "y"], bus="port", demand_mw=[1, 2])
    market.add("loads", "z", bus="port", demand_mw=[3, 4])
    market.update("loads", ["city", "y"], demand_mw=pd.DataFrame({"y": [5, 6], "city": [7, 8]}))
    case = market.request.case
    assert [load.demand_mw for load in case.loads] == [[7, 8], [1], [5, 6], [3, 4]]
    assert case.periods == 2


def test_a_time_index_sets_the_horizon_and_later_series_are_aligned_to_it(market):
    market.update("loads", "city", demand_mw=pd.Series([1, 2, 3], HOURS))
    longer = pd.Series(range(6), pd.date_range("2030-01-01 03:00", periods=6, freq="h", tz="UTC"))
    market.update("vers", "ridge", lower_mw=longer[::-1])
    case = market.request.case
    assert (case.start_time.ToJsonString(), case.periods) == ("2030-01-01T05:00:00Z", 3)
    assert (case.interval_minutes, case.vers[0].lower_mw) == (60, [2, 3, 4])
    assert market.notes == ()
    market.update("vers", "ridge", lower_mw=longer.tz_localize(None))
    assert market.notes == ("Times without a zone are taken as UTC.",)


@pytest.mark.parametrize(
    ("index", "words"),
    [
        (HOURS + pd.Timedelta(hours=1), "has no value for 2030-01-01 05:00 UTC"),
        (pd.date_range(HOURS[0], periods=3, freq="5min"), "steps of 5 minutes"),
        (HOURS[[0, 1, 1]], "each time once"),
        (pd.Index([0, 1, 3]), "periods in its index"),
    ],
)
def test_a_series_that_does_not_fit_the_horizon_is_refused(market, index, words):
    market.set(start_time=HOURS[0], periods=3, interval_minutes=60)
    with pytest.raises(InvalidInputError, match=rf"loads\['city'\].demand_mw: .*{words}"):
        market.update("loads", "city", demand_mw=pd.Series([1, 2, 3], index))


def test_prices_are_numbers_blocks_series_or_terms(market):
    market.update("generators", "coal", cost={100: 25, 50: 20}, reserve_up_offer=2)
    market.update("generators", "gas", cost_quadratic=0.1, cost=[40, 50])
    market.update("loads", "city", bid=500)
    bids = market.request.bids
    blocks = [Block(up_to_mw=50, price=20), Block(up_to_mw=100, price=25)]
    assert bids.energy_offers[0].cost == Curve(blocks=blocks)
    curves = [Curve(linear=price, quadratic=0.1) for price in (40, 50)]
    assert bids.energy_offers[1].cost_by_period == curves
    assert (bids.reserve_offers[0].up.linear, bids.demand_bids[0].benefit.linear) == (2, 500)
    market.update("loads", "city", bid=None)
    assert not market.request.bids.demand_bids


def test_groups_links_interfaces_and_products(market):
    market.add("portfolios", "all", ver_ids=["ridge", "shore"], lower_mw=99, upper_mw=150, up_bid=6)
    market.add("load_zones", "system", load_ids="city", down_mw=4, up_mw=5)
    market.add("dc_links", "cable", from_bus="hill", to_bus="town", max_mw=10)
    market.add("interfaces", "west", terms={"A": 1, "C": -0.5}, forward_limit_mw=150)
    market.add("reserve_products", "spin", direction="down", required_mw=10)
    market.add("product_offers", ["spin", "spin"], resource_id=["coal", "gas"], cost=[1, 2])
    market.update("product_offers", "spin", resource_id="gas", cost=3)
    case, bids = market.request.case, market.request.bids
    assert case.portfolios[0].ver_ids == ["ridge", "shore"]
    assert (bids.flexibility_bids[2].ver_id, bids.flexibility_bids[2].up.linear) == ("all", 6)
    assert (case.load_zones[0].load_ids, case.dc_links[0].max_mw) == (["city"], [10])
    assert [(t.line_id, t.weight) for t in case.interfaces[0].terms] == [("A", 1), ("C", -0.5)]
    assert case.reserve_products[0].direction == case.reserve_products[0].DIRECTION_DOWN
    assert [offer.cost.linear for offer in bids.product_offers] == [1, 3]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: m.add("line", "D"), "line: is no table; did you mean lines?"),
        (lambda m: m.update("lines", "A", limit=5), "lines.limit: .* did you mean limit_mw?"),
        (lambda m: m.add("lines", "D", from_bus=1, to_bus=2), "lines.reactance_pu: is required"),
        (lambda m: m.update("lines", ["A", "B"], limit_mw=[1, "x"]), r"lines\['B'\].limit_mw: "),
        (lambda m: m.update("lines", ["A", "B"], limit_mw=[1]), "has 1 values for 2 ids"),
        (lambda m: m.update("lines", ["A", "B"], limit_mw={"A": 1}), "has no label 'B'"),
        (lambda m: m.update("lines", "A", from_bus=None), r"\['A'\].from_bus: needs a value"),
        (lambda m: m.update("lines", "Z", limit_mw=1), r"lines\['Z'\]: does not exist"),
        (lambda m: m.add("buses", ["new", "hill"]), r"buses\['hill'\]: exists already"),
        (lambda m: m.add("buses", [None]), "buses.id: must be an id"),
        (lambda m: m.update("vers", "ridge", lower_mw=[1, math.nan]), "lower_mw: .* not nan"),
        (lambda m: m.update("vers", "ridge", lower_mw=[1, 2], upper_mw=[3] * 3), "3 values for"),
        (lambda m: m.update("vers", "ridge", up_bid="high"), r"vers\['ridge'\].up_bid: "),
        (lambda m: m.set(periods=2**40), "periods: "),
        (lambda m: m.clear(policy="best"), "policy: must be one of surrogate, lifted"),
        (lambda m: m.clear(polcy="lifted"), "polcy: is no setting; did you mean policy?"),
        (lambda m: m.adjust(ver_share=2), "^ver_share: must be from 0 to 1"),
        (lambda m: m.adjust(share=2), "share: is no import option"),
        (lambda m: m.read(5), "source: must be a path"),
    ],
)
def test_a_refusal_names_the_field_and_changes_nothing(market, call, words):
    before = market.request.SerializeToString()
    with pytest.raises(InvalidInputError, match=words):
        call(market)
    assert market.request.SerializeToString() == before


def test_what_only_the_whole_market_shows_is_refused_at_clearing(market):
    market.update("vers", "shore", bus="nowhere")
    with pytest.raises(InvalidInputError, match=r"vers\[1\].bus: .*shore.*nowhere"):
        market.clear()


def test_settings_of_one_clearing_leave_the_market_alone(market):
    result = market.clear(mode="dispatch-only", unserved_load_price=900)
    assert result.request.options.mode == Options.MODE_DISPATCH_ONLY
    assert result.request.options.penalties.unserved_load_price == 900
    assert not market.request.HasField("options")


def test_clear_takes_a_path_with_options_of_the_import_and_of_the_clearing(tmp_path, in_process):
    write_request(six_bus(), path := tmp_path / "six.xlsx")
    result = flexclear.clear(path, ver_share=0.01, ver_count=1, policy="lifted")
    assert (result.status, len(result.vers)) == ("optimal", 3)
    assert "the lifted policy" in repr(result) and "made-up" in repr(result)
    assert any("(see ver_band)" in note for note in result.notes)


def test_a_market_that_was_read_leaves_its_source_alone():
    request = six_bus()
    Market.read(request).update("lines", "1-4", limit_mw=1)
    assert request == six_bus()


def test_a_frames_names_are_its_ids_and_pypsas_columns_get_the_right_hint():
    market = flexclear.Market()
    market.add("buses", pd.DataFrame({"Name": ["a", "b"]}))
    assert market["buses"].index.tolist() == ["a", "b"]
    with pytest.raises(flexclear.InvalidInputError, match=r"bus0: .*did you mean from_bus"):
        market.add("lines", "A", bus0="a")
