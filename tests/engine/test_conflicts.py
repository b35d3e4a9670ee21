"""Widening exactly what the conflicts name lets the market clear."""

from collections import defaultdict

import numpy as np
import pytest

from flexclear.v1 import clearing_pb2 as result
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.engine import clear
from tests.engine import features
from tests.engine.markets import copper_plate, random_market, seeds, with_options

UNIT = {"price": 10, "max_mw": 100}


def widened(request, conflicts):
    """A field that holds for all periods is widened by the most that any of them needs."""
    request, needs = with_options(request), defaultdict(float)
    case = request.case
    for conflict in conflicts:
        items, field, change = _remedy(case, conflict)
        (item,) = (each for each in getattr(case, items) if each.id == conflict.id)
        series, mw = getattr(item, field), change * (conflict.mw + 1e-6)
        if isinstance(series, float):
            setattr(item, field, series + max(0, mw - needs[item.id, field]))
            needs[item.id, field] = max(mw, needs[item.id, field])
        else:
            series[:] = np.broadcast_to(series, case.periods)
            series[conflict.period] = round(series[conflict.period] + mw, 9)
    for ver in case.vers:
        ver.lower_mw[:] = np.minimum(ver.lower_mw, ver.forecast_mw)
    for series in (each for zone in case.load_zones for each in (zone.up_mw, zone.down_mw)):
        series[:] = np.maximum(series, 0)
    return request


def _remedy(case, conflict):
    """The list and the field to change, and by how much for each MW."""
    words = conflict.description
    if conflict.kind == Violation.KIND_LINE_OVERLOAD:
        items = "interfaces" if words.startswith("interface") else "lines"
        for ending, field in ((", forward", "forward_limit_mw"), ("reverse", "reverse_limit_mw")):
            if words.endswith(ending):
                return items, field, 1
        return items, "emergency_limit_mw" if conflict.contingency_id else "limit_mw", 1
    per_minute = 1 / case.interval_minutes
    remedies = {
        "ramp up": ("generators", "ramp_up_mw_per_minute", per_minute),
        "ramp down": ("generators", "ramp_down_mw_per_minute", per_minute),
        "start-up limit": ("generators", "startup_limit_mw", 1),
        "shut-down limit": ("generators", "shutdown_limit_mw", 1),
        "VER ": ("vers", "lower_mw", 1),
        "portfolio ": ("portfolios", "lower_mw", 1),
        "rise in its demand": ("load_zones", "up_mw", -1),
        "fall in its demand": ("load_zones", "down_mw", -1),
        "reserve ": ("reserve_products", "required_mw", -1),
        "a maximum": ("dc_links", "max_mw", 1),
        "a minimum": ("dc_links", "min_mw", -1),
        "load ": ("loads", "demand_mw", -1),
    }
    return next(remedy for phrase, remedy in remedies.items() if phrase in words)


def remedied(request):
    """The conflicts of a request, once they have proved to be enough."""
    clearing = clear(request)
    assert clearing.status == result.STATUS_INFEASIBLE and clearing.conflicts, clearing.message
    again = clear(widened(request, clearing.conflicts))
    assert again.status == result.STATUS_OPTIMAL, (clearing.message, again.message)
    return [each.description for each in clearing.conflicts]


def in_town(request):
    request.case.loads[0].bus = request.case.buses.add(id="town").id
    return request.case


def test_a_line_is_named_intact_and_after_an_outage():
    request = copper_plate([80], UNIT)
    case, ends = in_town(request), {"from_bus": "bus", "to_bus": "town", "reactance_pu": 0.1}
    case.lines.add(id="weak", limit_mw=30, emergency_limit_mw=35, **ends)
    case.contingencies.add(id="storm", line_ids=[case.lines.add(id="strong", **ends).id])
    assert remedied(request) == [
        "line weak needs 45.0 MW more in period 0 after outage storm",
        "line weak needs 10.0 MW more in period 0",
    ]


def test_an_interface_is_named_in_each_direction_that_a_band_drives_it():
    request = copper_plate([50], UNIT)
    case = in_town(request)
    case.lines.add(id="feeder", from_bus="bus", to_bus="town", reactance_pu=0.1)
    cut = case.interfaces.add(id="cut", forward_limit_mw=[53], reverse_limit_mw=[-46])
    cut.terms.add(line_id="feeder")
    case.load_zones.add(id="Z", load_ids=["load"], up_mw=[10], down_mw=[10])
    assert remedied(request) == [
        "interface cut needs 7.0 MW more in period 0, forward",
        "interface cut needs 6.0 MW more in period 0, in reverse",
    ]


def test_a_link_a_requirement_and_a_band_are_named():
    request = copper_plate([80], UNIT)
    case = in_town(request)
    case.dc_links.add(id="cable", from_bus="town", to_bus="bus", min_mw=[-70], max_mw=[70])
    case.reserve_products.add(id="spin", required_mw=[25])
    case.load_zones.add(id="Z", load_ids=["load"], up_mw=[3])
    assert remedied(request) == [
        "DC link cable needs a minimum 10.0 MW lower in period 0",
        "reserve spin is short of 5.0 MW in period 0",
        "load zone Z lacks cover for 3.0 MW of a rise in its demand in period 0",
    ]


def test_a_portfolio_is_named_with_its_members():
    request = copper_plate([130], UNIT)
    for name in "AB":
        request.case.vers.add(id=name, bus="bus", forecast_mw=[20], lower_mw=[0], upper_mw=[30])
    request.case.portfolios.add(id="P", ver_ids=["A", "B"], lower_mw=[20], upper_mw=[50])
    assert any(words.startswith("portfolio P lacks cover") for words in remedied(request))


def test_limits_on_starting_and_stopping_are_named():
    limits = {"startup_limit_mw": 15, "shutdown_limit_mw": 30, "initial_mw": 42}
    unit = {**UNIT, **limits, "min_mw": 20, "online": [False, True]}
    assert remedied(copper_plate([50, 50], UNIT, unit)) == [
        "unit G1 needs a shut-down limit 12.0 MW higher in period 0",
        "unit G1 needs a start-up limit 5.0 MW higher in period 1",
    ]


def test_the_printed_amount_is_enough():
    (conflict,) = clear(copper_plate([112.34], UNIT)).conflicts
    assert (conflict.mw, "12.4 MW" in conflict.description) == (pytest.approx(12.34), True)


@pytest.mark.parametrize("mode", ["MODE_RANGE_SEARCH", "MODE_RANGE_SEARCH_AT_BEST_COST"])
def test_a_range_search_that_cannot_cover_a_band_names_the_zone(mode):
    request = copper_plate([90], UNIT)
    request.case.load_zones.add(id="Z", load_ids=["load"], up_mw=[14], down_mw=[14])
    assert remedied(with_options(request, mode=mode)) == [
        "load zone Z lacks cover for 4.0 MW of a rise in its demand in period 0"
    ]


@seeds(6)
def test_the_conflicts_of_a_strangled_market_are_enough(seed):
    extras = (features.zone, features.link, features.reserves, features.portfolio)
    request = random_market(seed, periods=2, outages=2, features=extras[: seed % 5])
    rng = np.random.default_rng(seed)
    for line in request.case.lines:
        line.limit_mw, line.emergency_limit_mw = rng.uniform(1, 15, 2)
    for unit in request.case.generators[:3]:
        unit.bus = request.case.buses[0].id
    for unit in request.case.generators[3:] if seed % 3 == 2 else ():
        unit.commitment.min_down_minutes, request.options.commit_units = 30, True
    assert any("after outage" in words for words in remedied(request))
