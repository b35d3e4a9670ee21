"""The audit is the judge of every replay, so each kind of violation is planted for it."""

from dataclasses import replace

import numpy as np
import pytest

from flexclear import Policy
from flexclear.samples import six_bus
from flexclear.v1.case_pb2 import Case
from flexclear_server.engine import clear
from flexclear_server.replay.audit import Audit
from flexclear_server.replay.power_flow import PowerFlow
from tests.report.markets import line


def triangle():
    case = Case(buses=[{"id": bus} for bus in "abcz"])
    for ends in ("ab", "bc", "ac"):
        case.lines.add(id=ends, from_bus=ends[0], to_bus=ends[1], reactance_pu=0.1, limit_mw=70)
    return case


def test_flows_follow_reactances_taps_shifts_and_outages():
    case, injection_mw = triangle(), np.array([90.0, 0, -90, 0])
    assert PowerFlow(case).flow_mw(injection_mw) == pytest.approx([30, 30, 60])
    assert PowerFlow(case, ["ab"]).overload_mw(injection_mw) == pytest.approx(20)
    case.lines[2].emergency_limit_mw = 85
    assert PowerFlow(case, ["ab"]).overload_mw(injection_mw) == pytest.approx(5)
    case.lines[2].tap_ratio = 2
    assert PowerFlow(case).flow_mw(injection_mw) == pytest.approx([45, 45, 45])
    case.lines[2].phase_shift_degrees = np.degrees(0.04)
    assert PowerFlow(case).flow_mw(injection_mw) == pytest.approx([55, 55, 35])


def test_each_island_balances_on_its_own_loads():
    flow = PowerFlow(triangle())
    injection_mw, load_mw = np.array([80.0, -30, -60, 5]), np.array([0.0, 30, 60, 0])
    assert flow.imbalance_mw(injection_mw) == pytest.approx([-10, 5])
    assert flow.balanced_mw(injection_mw, load_mw) == pytest.approx([80, -80 / 3, -160 / 3, 0])


@pytest.fixture
def at_floors():
    """The six-bus market where line 1-4 is full and every unit is at its ramp limit."""
    request = six_bus()
    clearing = clear(request)
    policy = Policy(clearing.periods[0].policy)
    return request, clearing, policy.redispatch(np.array([policy.floor_mw]))


def excess_mw(request, clearing, answer):
    return Audit(request.case).excess_mw(request, clearing, answer).item()


def tighten_line(request):
    line(request, "1-4").limit_mw -= 3


def tighten_ramp(request):
    request.case.generators[0].ramp_up_mw_per_minute -= 3 / 60


def tighten_capacity(request):
    request.case.generators[2].max_mw_by_period[:] = [10 - 3]


def start_far_away(request):
    request.case.generators[2].initial_mw = 5 + 5 + 3


def test_a_secure_clearing_at_its_limits_passes(at_floors):
    assert excess_mw(*at_floors) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("plant", [tighten_line, tighten_ramp, tighten_capacity, start_far_away])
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
