"""DC links, interfaces, limits by direction and period, and ties, on markets solved by hand."""

import pytest
from google.protobuf import json_format

from flexclear.v1 import clearing_pb2 as result
from flexclear.v1.request_pb2 import ClearRequest
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.engine import clear
from tests.engine.markets import random_market, seeds, with_options
from tests.engine.physics import breaches, flows_at_mw

METHODS = pytest.mark.parametrize("method", ["METHOD_GENERATED", "METHOD_FULL"])


def two_buses(prices=(10, 50), **case):
    """Each bus has a unit and 100 MW of load."""
    return json_format.ParseDict(
        {
            "case": {
                "buses": [{"id": bus} for bus in "ab"],
                "generators": [{"id": f"G{bus}", "bus": bus, "max_mw": 300} for bus in "ab"],
                "loads": [{"id": f"L{bus}", "bus": bus, "demand_mw": [100]} for bus in "ab"],
                **case,
            },
            "bids": {
                "energy_offers": [
                    {"resource_id": f"G{bus}", "cost": {"linear": price}}
                    for bus, price in zip("ab", prices, strict=True)
                ]
            },
        },
        ClearRequest(),
    )


def cable(**fields):
    limits = {"min_mw": [-30], "max_mw": [40], "loss_share": 0.1, "price": [2]}
    return [{"id": "D", "from_bus": "a", "to_bus": "b", **limits, **fields}]


def line(name, reactance_pu=0.1, **fields):
    return {"id": name, "from_bus": "a", "to_bus": "b", "reactance_pu": reactance_pu, **fields}


@METHODS
@pytest.mark.parametrize(
    ("prices", "flow_mw", "loss_mw", "shadow_price", "objective"),
    [
        ((10, 50), 40, 5, 45 - 10 - 2, 1400 + 65 * 50 + 80),
        ((50, 10), -30, 4, 45 - 10 - 2, 73 * 50 + 1310 + 60),
        # The losses and the price eat up a spread of 3 $.
        ((20, 23), 0, 1, 0, 2000 + 101 * 23),
    ],
)
def test_a_link_joins_two_islands(prices, flow_mw, loss_mw, shadow_price, objective, method):
    request = with_options(two_buses(prices, dc_links=cable(no_load_loss_mw=1)), method=method)
    clearing = clear(request)
    (period,), (link,) = clearing.periods, clearing.periods[0].dc_links
    figures = link.flow_mw, link.loss_mw, link.shadow_price, clearing.objective
    assert figures == pytest.approx((flow_mw, loss_mw, shadow_price, objective))
    assert [bus.lmp for bus in period.buses] == pytest.approx(prices)
    assert link.payment.energy == pytest.approx(abs(flow_mw) * (shadow_price + 2) - prices[1])


def test_a_link_does_not_balance_a_ver_in_the_other_island():
    wind = {"id": "W", "bus": "b", "forecast_mw": [30], "lower_mw": [10], "upper_mw": [30]}
    request = two_buses(dc_links=cable(), vers=[wind])
    request.case.generators[1].ramp_up_mw_per_minute = 5 / 60
    (period,) = clear(request).periods
    assert [unit.reserve_up_mw for unit in period.generators] == pytest.approx([0, 5])
    assert period.vers[0].scheduled_mw == pytest.approx(15)


def test_a_link_that_is_too_weak_is_a_conflict():
    request = two_buses(dc_links=cable())
    request.case.generators[1].max_mw = 55
    (conflict,) = clear(request).conflicts
    assert (conflict.kind, conflict.id) == (Violation.KIND_DC_LINK_OVERLOAD, "D")
    assert conflict.mw == pytest.approx(45 / 0.9 - 40)


def test_a_given_dispatch_names_its_links():
    given = {"Ga": 140, "Gb": 64, "D": 40}
    entries = [{"resource_id": name, "mw": [mw]} for name, mw in given.items()]
    request = with_options(
        two_buses(dc_links=cable()), mode="MODE_RANGE_SEARCH", given_dispatch=entries
    )
    (link,) = clear(request).periods[0].dc_links
    assert (link.flow_mw, link.shadow_price) == (40, 0)


@METHODS
@pytest.mark.parametrize(("after_outages", "flow_mw"), [(False, 60), (True, 45)])
def test_an_interface_limits_a_weighted_sum(after_outages, flow_mw, method):
    """Half of the transfer counts twice and half once. After the outage all of it counts twice."""
    terms = [{"line_id": "1", "weight": 2}, {"line_id": "2"}]
    cut = {"id": "I", "terms": terms, "forward_limit_mw": [90], "after_outages": after_outages}
    outage = {"id": "C", "line_ids": ["2"]}
    request = two_buses(lines=[line("1"), line("2")], interfaces=[cut], contingencies=[outage])
    (period,) = clear(with_options(request, method=method)).periods
    assert period.generators[0].mw == pytest.approx(100 + flow_mw)
    assert period.interfaces[0].flow_mw == pytest.approx(1.5 * flow_mw)
    binding = period.outage_flows[0] if after_outages else period.interfaces[0]
    assert binding.shadow_price == pytest.approx(40 * flow_mw / 90)
    assert period.settlement.congestion_rent.energy == pytest.approx(40 * flow_mw)


def test_an_interface_that_is_too_tight_is_named_as_one():
    cut = {"id": "I", "terms": [{"line_id": "1", "weight": -1}], "reverse_limit_mw": [30]}
    request = two_buses(lines=[line("1")], interfaces=[cut])
    request.case.generators[1].max_mw = 50
    clearing = clear(request)
    assert clearing.status == result.STATUS_INFEASIBLE
    words = "interface I needs 20.0 MW more in period 0, in reverse"
    assert clearing.conflicts[0].description == words


@METHODS
def test_limits_and_offers_differ_by_direction_and_period(method):
    limits = {"limit_mw": 70, "forward_limit_mw": [20, -5, 40]}
    request = two_buses(periods=3, lines=[line("1", **limits)])
    for price in (10, 10, 90):
        request.bids.energy_offers[0].cost_by_period.add(linear=price)
    clearing = clear(with_options(request, method=method))
    assert [period.lines[0].flow_mw for period in clearing.periods] == pytest.approx([20, -5, -70])
    assert [period.buses[0].lmp for period in clearing.periods] == pytest.approx([10, 10, 90])
    assert clearing.objective == pytest.approx(1200 + 4000 + 950 + 5250 + 2700 + 8500)


@METHODS
def test_a_tie_takes_all_the_flow_until_it_opens(method):
    lines = [line("tie", 0, limit_mw=80), line("1", limit_mw=10, emergency_limit_mw=50)]
    for outages, flow_mw in (([], 80), ([{"id": "C", "line_ids": ["tie"]}], 50)):
        request = with_options(two_buses(lines=lines, contingencies=outages), method=method)
        assert [each.flow_mw for each in clear(request).periods[0].lines] == pytest.approx(
            [flow_mw, 0]
        )


@seeds(2)
def test_a_market_with_ties_holds_under_an_independent_power_flow(seed):
    request = random_market(seed, outages=1)
    for each in (request.case.lines[index] for index in (1, 2, 7)):
        each.reactance_pu = 0
    request = with_options(request, all_single_outages=True)
    for each in request.case.lines:
        each.limit_mw = each.emergency_limit_mw = 140
    clearing = clear(request)
    assert breaches(request, clearing) == []
    period = clearing.periods[0]
    flows_mw = flows_at_mw(request.case, period, period.policy.scheduled_mw)[0]
    assert [each.flow_mw for each in period.lines] == pytest.approx(flows_mw, abs=1e-4)


@METHODS
def test_a_flow_that_a_breaker_drove_ends_when_it_opens(method):
    """Both the breaker and the line in series with it are above their emergency limits before."""
    lines = [
        line("breaker", 0, to_bus="yard", emergency_limit_mw=5),
        line("feeder", from_bus="yard", emergency_limit_mw=5),
        line("1"),
    ]
    outage = {"id": "C", "line_ids": ["breaker"]}
    request = two_buses(lines=lines, contingencies=[outage])
    request.case.buses.add(id="yard")
    clearing = clear(with_options(request, method=method))
    assert (clearing.status, clearing.objective) == (result.STATUS_OPTIMAL, pytest.approx(2000))
    assert not clearing.periods[0].outage_flows


@METHODS
@pytest.mark.parametrize("on_interface", [False, True])
@pytest.mark.parametrize(("failed", "flow_mw"), [("1", -30), ("2", -40)])
def test_a_forcing_limit_holds_after_every_outage_but_its_own(
    failed, flow_mw, on_interface, method
):
    """Line 1 must carry 10 MW to the cheap bus. It takes a third of a transfer, or a quarter."""
    forcing = {"forward_limit_mw": [-10]}
    cut = {"id": "I", "terms": [{"line_id": "1"}], "after_outages": True, **forcing}
    lines = [line("1", **{} if on_interface else forcing), line("2", -0.1), line("3", 0.1 / 3)]
    outage = {"id": "C", "line_ids": [failed]}
    request = two_buses(lines=lines, interfaces=[cut] * on_interface, contingencies=[outage])
    clearing = clear(with_options(request, method=method))
    assert clearing.periods[0].generators[0].mw == pytest.approx(100 + flow_mw)
    assert breaches(request, clearing) == []


def test_a_forced_link_has_a_price_where_energy_is_free():
    forced = cable(min_mw=[10], loss_share=0, price=[3])
    (link,) = clear(two_buses((0, 0), dc_links=forced)).periods[0].dc_links
    assert (link.flow_mw, link.shadow_price) == pytest.approx((10, 3))
