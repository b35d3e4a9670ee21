"""What a clearing says of itself: extremes, their causes, and the corners of the input."""

import itertools

import numpy as np
import pytest

from flexclear.samples import six_bus
from flexclear.v1 import clearing_pb2 as result
from flexclear.v1.clearing_pb2 import RangeLimit
from flexclear_server.engine import clear
from tests.engine.markets import copper_plate, random_market, seeds, with_options
from tests.engine.physics import breaches, corners, flows_at_mw, unit_mw_at

OPTIONS = [
    {"mode": mode, "policy": policy, "method": method}
    for mode, policy, method in itertools.product([1, 2, 3, 4], [1, 2, 3], [1, 2])
    if mode != 2 or policy == 1
]


@seeds(3)
def test_worst_cases_are_the_extremes_over_all_corners(seed):
    request = random_market(seed)
    case = request.case
    wanted = {
        "line_ids": [n.id for n in case.lines],
        "generator_ids": [g.id for g in case.generators],
    }
    period = clear(with_options(request, worst_cases=wanted)).periods[0]

    def figures_mw(ver_mw):
        return np.c_[flows_at_mw(case, period, ver_mw), unit_mw_at(period.policy, ver_mw)]

    everywhere_mw = figures_mw(corners(period.policy)[0])
    reported_mw = [(line.lowest_flow_mw, line.highest_flow_mw) for line in period.lines]
    reported_mw += [(unit.lowest_mw, unit.highest_mw) for unit in period.generators]
    for index, (cause, extremes_mw) in enumerate(zip(period.worst_cases, reported_mw, strict=True)):
        brute_mw = everywhere_mw[:, index].min(), everywhere_mw[:, index].max()
        caused_mw = figures_mw(np.array([cause.ver_mw_at_lowest, cause.ver_mw_at_highest]))
        assert extremes_mw == pytest.approx(brute_mw, abs=1e-6)
        assert extremes_mw == pytest.approx(caused_mw[:, index], abs=1e-6)


def reasons(limits):
    return {(RangeLimit.Kind.Name(limit.kind), limit.id) for limit in limits}


@pytest.mark.parametrize(
    ("unit", "limit_mw", "up_mw", "reason"),
    [
        ({}, 99, 20, ("KIND_FORECAST", "")),
        ({"ramp_down_mw_per_minute": 0.1}, 99, 6, ("KIND_RAMP", "G0")),
        ({"min_mw": 62}, 99, 8, ("KIND_CAPACITY", "G0")),
        ({}, 39, 9, ("KIND_LINE", "spur")),
    ],
)
def test_a_range_names_what_bounds_it(unit, limit_mw, up_mw, reason):
    request = copper_plate([100], {"price": 10, "max_mw": 200, **unit})
    case = request.case
    case.vers.add(
        id="W", bus=case.buses.add(id="hill").id, forecast_mw=[30], lower_mw=[9], upper_mw=[50]
    )
    case.lines.add(id="spur", from_bus="hill", to_bus="bus", reactance_pu=0.1, limit_mw=limit_mw)
    request.bids.flexibility_bids.add(ver_id="W").up.linear = 1
    for mode in ("MODE_CO_OPTIMIZE", "MODE_RANGE_SEARCH"):
        ver = clear(with_options(request, mode=mode)).periods[0].vers[0]
        assert ver.up_mw == pytest.approx(up_mw)
        assert reasons(ver.up_limits) - {("KIND_BID", "")} == {reason}


def test_without_a_bid_the_upward_range_is_still_the_widest():
    request = six_bus()
    del request.bids.flexibility_bids[:]
    period = clear(with_options(request, ignore_line_limits=True)).periods[0]
    room_mw = [
        min(award.mw - unit.min_mw, 60 * unit.ramp_down_mw_per_minute)
        for unit, award in zip(request.case.generators, period.generators, strict=True)
    ]
    assert sum(ver.up_mw for ver in period.vers) == pytest.approx(sum(room_mw))
    assert max(abs(ver.up_price) for ver in period.vers) < 0.01


def no_vers(request):
    del request.case.vers[:], request.bids.flexibility_bids[:]


def no_bids(request):
    request.ClearField("bids")


def no_units(request):
    del request.case.generators[:], request.case.loads[:], request.bids.energy_offers[:]


def only_a_bus(request):
    request.Clear()
    request.case.buses.add(id="1")


def a_stranded_ver(request):
    bus = request.case.buses.add(id="7").id
    request.case.vers.add(id="alone", bus=bus, forecast_mw=[5], lower_mw=[1], upper_mw=[9])


def a_unit_that_cannot_move(request):
    unit = request.case.generators[2]
    unit.min_mw = unit.max_mw = 15
    request.bids.energy_offers[2].cost.quadratic = 0.1


def unlimited_ramps(request):
    for unit in request.case.generators:
        unit.ClearField("ramp_up_mw_per_minute")
        unit.ClearField("ramp_down_mw_per_minute")


def negative_reactance_and_load(request):
    request.case.lines[4].reactance_pu = -0.01
    request.case.loads.add(id="rooftop", bus="4", demand_mw=[-20])


def a_calm(request):
    for ver in request.case.vers:
        ver.lower_mw[0] = ver.forecast_mw[0] = ver.upper_mw[0] = 0


@pytest.mark.parametrize(
    "change",
    [
        no_vers,
        no_bids,
        no_units,
        only_a_bus,
        a_stranded_ver,
        a_unit_that_cannot_move,
        unlimited_ramps,
        negative_reactance_and_load,
        a_calm,
    ],
)
def test_odd_markets_clear_in_every_mode(change):
    request = six_bus()
    request.case.lines[1].limit_mw = 110
    change(request)
    objectives = {}
    for options in OPTIONS:
        clearing = clear(with_options(request, **options))
        assert clearing.status == result.STATUS_OPTIMAL, (options, clearing.message)
        assert change is only_a_bus or breaches(request, clearing) == []
        first = objectives.setdefault((options["mode"], options["policy"]), clearing.objective)
        assert clearing.objective == pytest.approx(first, abs=1e-3)


def test_a_load_on_a_bus_of_its_own_is_the_conflict():
    request = six_bus()
    request.case.loads.add(id="cut off", bus=request.case.buses.add(id="7").id, demand_mw=[3])
    assert "load cut off is short of 3.0 MW" in clear(request).message
