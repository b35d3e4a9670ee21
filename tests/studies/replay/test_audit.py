"""The audit is the judge of every replay, so each kind of violation is planted for it."""

from dataclasses import replace

import numpy as np
import pytest

from flexclear import Policy
from flexclear.samples import six_bus
from flexclear.studies._replay.audit import Audit
from flexclear.studies._replay.power_flow import FlowLimits, PowerFlow
from flexclear.studies._replay.unit_audit import stored_mwh
from flexclear.v1.case_pb2 import Case
from flexclear_server.engine import clear
from tests.featured_market import featured
from tests.small_markets import line


def triangle():
    case = Case(buses=[{"id": bus} for bus in "abcz"])
    for ends in ("ab", "bc", "ac"):
        case.lines.add(id=ends, from_bus=ends[0], to_bus=ends[1], reactance_pu=0.1, limit_mw=70)
    return case


def overload_mw(case, injection_mw, failed_ids=()):
    limits = FlowLimits(case, after_outage=bool(failed_ids))
    return limits.overload_mw(PowerFlow(case, failed_ids), injection_mw).item()


def test_flows_follow_reactances_taps_shifts_and_outages():
    case, injection_mw = triangle(), np.array([[90.0, 0, -90, 0]])
    assert PowerFlow(case).flow_mw(injection_mw)[0] == pytest.approx([30, 30, 60])
    assert overload_mw(case, injection_mw, ["ab"]) == pytest.approx(20)
    case.lines[2].emergency_limit_mw = 85
    assert overload_mw(case, injection_mw, ["ab"]) == pytest.approx(5)
    case.lines[2].tap_ratio = 2
    assert PowerFlow(case).flow_mw(injection_mw)[0] == pytest.approx([45, 45, 45])
    case.lines[2].phase_shift_degrees = np.degrees(0.04)
    assert PowerFlow(case).flow_mw(injection_mw)[0] == pytest.approx([55, 55, 35])


def test_a_tie_joins_two_buses_at_one_angle():
    case = triangle()
    case.lines[0].reactance_pu = 0
    flow_mw = PowerFlow(case).flow_mw(np.array([[90.0, 0, -90, 0]]))
    assert flow_mw[0] == pytest.approx([45, 45, 45])


def test_limits_hold_by_direction_and_on_interfaces():
    case, injection_mw = triangle(), np.array([[90.0, 0, -90, 0]])
    case.lines[2].reverse_limit_mw[:] = [50]
    assert [overload_mw(case, sign * injection_mw) for sign in (1, -1)] == pytest.approx([0, 10])
    terms = [{"line_id": "ab", "weight": 2}, {"line_id": "ac"}]
    cut = case.interfaces.add(id="cut", terms=terms, forward_limit_mw=[115])
    assert overload_mw(case, injection_mw) == pytest.approx(5)
    assert overload_mw(case, injection_mw, ["ac"]) == pytest.approx(20)
    cut.after_outages = True
    assert overload_mw(case, injection_mw, ["ac"]) == pytest.approx(65)


def test_each_island_balances_on_its_own_loads():
    flow = PowerFlow(triangle())
    injection_mw, load_mw = np.array([[80.0, -30, -60, 5]]), np.array([[0.0, 30, 60, 0]])
    assert flow.imbalance_mw(injection_mw)[0] == pytest.approx([-10, 5])
    assert flow.balanced_mw(injection_mw, load_mw)[0] == pytest.approx([80, -80 / 3, -160 / 3, 0])


@pytest.fixture
def at_floors():
    """The six-bus market where line 1-4 is full and every unit is at its ramp limit."""
    request = six_bus()
    clearing = clear(request)
    policy = Policy(clearing.periods[0].policy)
    return request, clearing, policy.redispatch(np.array([policy.floor_mw]))


def excess_mw(request, clearing, answer, zone_mw=()):
    return Audit(request.case).excess_mw(request, clearing, answer, np.array([zone_mw])).item()


def tighten_line(request):
    line(request, "1-4").limit_mw -= 3


def tighten_ramp(request):
    request.case.generators[0].ramp_up_mw_per_minute -= 3 / 60


def tighten_capacity(request):
    request.case.generators[2].max_mw_by_period[:] = [10 - 3]


def start_far_away(request):
    request.case.generators[2].initial_mw = 5 + 5 + 3


def start_too_high(request):
    request.case.generators[2].commitment.initially_off = True
    request.case.generators[2].startup_limit_mw = 10 - 3


def test_a_secure_clearing_at_its_limits_passes(at_floors):
    assert excess_mw(*at_floors) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "plant", [tighten_line, tighten_ramp, tighten_capacity, start_far_away, start_too_high]
)
def test_a_limit_that_is_3_mw_tighter_is_passed_by_3_mw(at_floors, plant):
    plant(at_floors[0])
    assert excess_mw(*at_floors) == pytest.approx(3)


def test_an_imbalance_counts(at_floors):
    request, clearing, answer = at_floors
    short = replace(answer, generator_mw=answer.generator_mw - [3, 0, 0])
    assert excess_mw(request, clearing, short) == pytest.approx(3)


def test_outages_count_and_ignored_limits_do_not(at_floors):
    request, _, answer = at_floors
    for each in request.case.lines:
        each.emergency_limit_mw = 150 if each.id == "1-4" else 1000
    request.case.contingencies.add(id="out", line_ids=["1-2"])
    assert excess_mw(*at_floors) == pytest.approx(answer.generator_mw[0, 0] - 150)
    request.case.ClearField("contingencies")
    tighten_line(request)
    request.options.ignore_line_limits = True
    assert excess_mw(*at_floors) == pytest.approx(0, abs=1e-6)


def test_a_store_that_runs_empty_counts():
    request = six_bus()
    store = request.case.storage.add(
        id="S", bus="4", max_discharge_mw=10, max_mwh=20, initial_mwh=20, discharge_efficiency=0.8
    )
    clearing = clear(request)
    policy = Policy(clearing.periods[0].policy)
    answer = policy.redispatch(np.array([policy.floor_mw]))
    store.initial_mwh = answer.generator_mw[0, 3] / 0.8 - 3
    assert excess_mw(request, clearing, answer) == pytest.approx(3)


def test_inflow_fills_a_store_and_the_rest_is_spilled():
    case = Case(storage=[{"id": "S", "max_mwh": 12, "initial_mwh": 10, "inflow_mw": [9]}])
    assert stored_mwh(case, np.array([[6.0], [0], [15]])).ravel() == pytest.approx([11, 12, 10])


@pytest.fixture
def featured_at_its_worst():
    """The portfolio and the other plant are at their floors, and the zone at its highest."""
    request = featured()
    clearing = clear(request)
    policy = Policy(clearing.periods[0].policy)
    output_mw, fall_mw = policy.floor_mw.copy(), policy.scheduled_mw[:2] - policy.floor_mw[:2]
    share = clearing.periods[0].portfolios[0].down_mw / fall_mw.sum()
    output_mw[:2] = policy.scheduled_mw[:2] - share * fall_mw
    answer = policy.redispatch([output_mw], zone_demand_mw=policy.zone_highest_mw)
    assert answer.secure
    return request, clearing, answer, policy.zone_highest_mw


def test_a_zones_demand_and_a_links_loss_are_in_the_balance(featured_at_its_worst):
    request, clearing, answer, zone_mw = featured_at_its_worst
    assert excess_mw(request, clearing, answer, zone_mw) == pytest.approx(0, abs=1e-6)
    assert excess_mw(request, clearing, answer, zone_mw + 3) == pytest.approx(3)
    request.case.dc_links[0].loss_share += 0.1
    lost_mw = 0.1 * clearing.periods[0].dc_links[0].flow_mw
    assert excess_mw(request, clearing, answer, zone_mw) == pytest.approx(lost_mw) and lost_mw > 0.1


def test_a_links_limit_and_a_reserve_requirement_count(featured_at_its_worst):
    case, period = featured_at_its_worst[0].case, featured_at_its_worst[1].periods[0]
    case.dc_links[0].max_mw[:] = [period.dc_links[0].flow_mw - 2]
    assert excess_mw(*featured_at_its_worst) == pytest.approx(2)
    case.reserve_products[0].required_mw[0] += 3
    assert excess_mw(*featured_at_its_worst) == pytest.approx(3)


def test_headroom_that_was_sold_as_reserve_may_not_be_used(featured_at_its_worst):
    request, clearing, answer, _ = featured_at_its_worst
    award = max(clearing.periods[0].reserve_products[0].awards, key=lambda each: each.mw)
    unit = answer.generator_ids.index(award.resource_id)
    request.case.generators[unit].max_mw = answer.generator_mw[0, unit]
    assert excess_mw(*featured_at_its_worst) == pytest.approx(award.mw) and award.mw > 1
