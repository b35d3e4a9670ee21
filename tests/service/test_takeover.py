"""What a summary and an answer say about being in force."""

import time
from contextlib import closing

import numpy as np
import pytest
from typer.testing import CliRunner

import flexclear
from flexclear.samples import six_bus
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import STATUS_INFEASIBLE
from flexclear.v1.policy_pb2 import Policy
from flexclear.v1.takeover_pb2 import Takeover
from flexclear_cli import app
from flexclear_server.service.policies.ramps import InitialMw, ramp_warnings
from tests.service.harness import eventually, scripted, timed

HOUR = 3600
YEAR = 365.25 * 24 * HOUR
CALM = {"a": 10, "b": 10}


def remark(clearing):
    return clearing.message.partition("}")[2].strip()


def test_the_summary_says_whether_and_when_a_clearing_takes_force(client, market):
    past = client.clear(timed(scripted(market), -3 * HOUR, HOUR))
    assert past.takeover.state == Takeover.STATE_EXPIRED
    assert remark(past).startswith("Controllers get it as expired") and "2 hours ago" in remark(
        past
    )

    live = client.clear(timed(scripted(market), -HOUR / 2, HOUR))
    assert (live.takeover.state, remark(live)) == (Takeover.STATE_IN_FORCE, "")
    assert live.takeover.end_time == live.periods[0].policy.end_time

    late = client.clear(timed(scripted(market), -3 * HOUR, HOUR))
    assert late.takeover.state == Takeover.STATE_NEVER and not late.takeover.HasField("start_time")
    assert remark(late).startswith("It never takes force, because its last period ended")

    mistyped = client.clear(timed(scripted(market), 36 * YEAR, HOUR))
    assert mistyped.takeover.state == Takeover.STATE_PENDING
    assert mistyped.takeover.start_time == mistyped.periods[0].policy.start_time
    assert remark(mistyped).endswith("UTC, in 36 years.")
    assert client.get_clearing(mistyped.id) == mistyped

    failed = client.clear(scripted(market, status=STATUS_INFEASIBLE))
    assert failed.takeover.state == Takeover.STATE_NEVER
    assert not client.clear(scripted()).HasField("takeover")


def test_only_the_period_that_the_market_follows_is_in_force(client, market):
    def in_force(market_id=market, **target):
        with client.redispatch_stream(market_id, **target) as stream:
            return stream.query(CALM).in_force

    over = client.clear(timed(scripted(market), -2 * HOUR, HOUR))
    assert not in_force(clearing_id=over.id)
    replaced = client.clear(scripted(market))
    running = client.clear(timed(scripted(market), -1.5 * HOUR, HOUR, periods=3))
    pending = client.clear(timed(scripted(market), YEAR, HOUR))
    assert in_force() and in_force(clearing_id=running.id)
    assert [in_force(period=period) for period in range(3)] == [False, True, False]
    assert not in_force(clearing_id=replaced.id) and not in_force(clearing_id=pending.id)
    assert not in_force("", clearing_id=client.clear(scripted()).id)
    client.withdraw_clearing(market, running.id)
    assert not in_force(clearing_id=running.id)


def test_without_a_start_time_storage_is_guaranteed_for_one_interval(client, market):
    request = scripted(market)
    request.case.interval_minutes = 5
    assert not client.clear(request).takeover.HasField("end_time")
    request.case.storage.add(id="battery", bus="bus")
    began = time.time()
    clearing = client.clear(request)
    end_seconds = clearing.takeover.end_time.ToMicroseconds() / 1e6
    for each in (clearing, client.get_clearing(clearing.id)):
        assert each.periods[0].policy.end_time == clearing.takeover.end_time
    assert began + 300 < end_seconds < time.time() + 300
    assert client.get_policy(market).end_time.timestamp() == pytest.approx(end_seconds, abs=1e-5)

    request.case.interval_minutes = 0.3 / 60
    brief = client.clear(request)
    with (
        flexclear.Controller(client, market) as controller,
        client.redispatch_stream(market) as stream,
        closing(client.watch_policy(market)) as watcher,
    ):
        assert next(each for each in watcher if each.expired).clearing_id == brief.id
        eventually(lambda: controller.policy)
        assert controller.redispatch(CALM).expired and stream.query(CALM).expired


def test_a_schedule_that_units_cannot_ramp_to_gets_a_warning(client, market):
    def clear(mw, start_hours):
        request = timed(scripted(market, mw=mw), start_hours * HOUR, HOUR, periods=2)
        request.case.generators[1].ramp_up_mw_per_minute = 0.5
        return client.clear(request)

    first = clear(100, -0.5)
    # It takes over from the second period, in which each unit is at 101 MW.
    assert not clear(131, 1).warnings
    steep = clear(131, -0.5)
    assert "'G1' must move 31 MW and can move 30." in steep.warnings[0]
    assert first.id in steep.warnings[0] and "cannot ramp" in steep.message
    client.reinstate_clearing(market, first.id)
    assert client.reinstate_clearing(market, steep.id).warnings == steep.warnings[:1]


def test_initial_outputs_count_unless_they_are_out_of_date(client, market):
    def clear(mw, start_hours, periods=1):
        request = timed(scripted(market, mw=mw), start_hours * HOUR, HOUR, periods)
        request.case.generators[1].ramp_up_mw_per_minute = 0.5
        request.case.generators[1].initial_mw = mw - 10
        return client.clear(request)

    first, measured = clear(100, -0.5), clear(200, -0.5)
    assert not measured.warnings
    client.reinstate_clearing(market, first.id)
    assert "must move 100 MW" in client.reinstate_clearing(market, measured.id).warnings[0]
    late = clear(300, -1.5, periods=2)
    assert "must move 101 MW" in late.warnings[0]
    # The first of these was measured under the policy before it, and the second cannot have been.
    assert not clear(400, 0.5).warnings
    assert "must move 100 MW" in clear(500, 1.5).warnings[0]


@pytest.mark.parametrize("ahead", [False, True])
def test_a_market_that_rolls_from_its_measured_outputs_gets_no_warning(real_server, market, ahead):
    request, began, schedules_mw = six_bus(), time.time(), []
    request.market_id, units = market, request.case.generators
    for step, demand_mw in enumerate([20, 35, 50]):
        if ahead:
            request.case.start_time.FromSeconds(int(began + (step + 1) * HOUR))
        request.case.loads[0].demand_mw[0] = demand_mw
        clearing = real_server.client.clear(request)
        assert not clearing.warnings
        policy = flexclear.Policy(clearing.periods[0].policy)
        schedules_mw.append(policy.generator_mw)
        for unit, mw in zip(units, policy.redispatch(policy.floor_mw).generator_mw, strict=True):
            unit.initial_mw = mw
    # From schedule to schedule, a unit does move further than it can.
    reach_mw = [unit.ramp_up_mw_per_minute * 60 + 0.1 for unit in units]
    assert (np.diff(schedules_mw, axis=0) > reach_mw).any()


@pytest.mark.parametrize(("to_mw", "move_mw"), [(67, None), (68, 11), (37, None), (36, 11)])
def test_a_unit_that_cannot_be_measured_may_be_anywhere_in_its_range(to_mw, move_mw):
    # The first VER moves it up by 4 MW or by 2, and the second up by 3 MW or down by 3.
    moves = {"row_index": [0] * 4, "column_index": [0, 2, 1, 3], "values": [4, 2, 3, -3]}
    before = Policy(generator_ids=["U"], generator_mw=[50], ver_ids=["a", "b"], surrogate=moves)
    after = Policy(generator_ids=["U"], generator_mw=[to_mw])
    unit = {"id": "U", "ramp_up_mw_per_minute": 2, "ramp_down_mw_per_minute": 2}
    for fleet in (
        {"storage": [{"id": "U", "ramp_mw_per_minute": 2}]},
        {"generators": [unit | {"initial_mw": to_mw}]},
    ):
        found = ramp_warnings(Case(interval_minutes=5, **fleet), before, after, InitialMw.EXPECTED)
        assert [f"must move {move_mw} MW" in each for each in found] == ([True] if move_mw else [])


def test_a_publication_names_the_pending_clearings_that_it_cancels(server, client, market):
    def clear(start_hours, periods=1):
        return client.clear(timed(scripted(market), start_hours * HOUR, HOUR, periods))

    soon, later, last = (clear(hours) for hours in (1, 3, 20))
    for harmless in (last, clear(-0.5)):
        assert not harmless.warnings and not harmless.takeover.cancelled_clearing_ids
    correction = clear(-0.5, periods=12)
    assert correction.takeover.cancelled_clearing_ids == [soon.id, later.id]
    assert remark(correction) == "It cancels 2 pending clearings."
    (warning,) = correction.warnings
    assert soon.id in warning and later.id in warning and last.id not in warning
    assert not clear(-0.5, periods=12).warnings

    assert not client.reinstate_clearing(market, later.id).warnings
    assert [each.clearing_id for each in client.list_in_force(market)][1:] == [later.id, last.id]
    words = ["reinstate", market, correction.id, "--server", server.address]
    assert f"cancels a pending clearing: {later.id}" in CliRunner().invoke(app, words).stderr
    assert client.clear(scripted(market)).takeover.cancelled_clearing_ids == [last.id]


@pytest.mark.parametrize(
    ("unit", "from_mw", "to_mw", "reach_mw"),
    [
        ({}, 50, 60, None),
        ({}, 50, 61, 10),
        ({}, 50, 44, 5),
        ({"min_mw": 0}, 50, 0, 5),
        ({}, 50, 0, None),
        ({"shutdown_limit_mw": 40}, 50, 0, 40),
        ({}, 0, 30, None),
        ({}, 0, 31, 30),
        ({"startup_limit_mw": 25}, 0, 26, 25),
        ({"ramp_down_mw_per_minute": None}, 90, 20, None),
    ],
)
def test_the_ramp_check_knows_directions_starts_and_stops(unit, from_mw, to_mw, reach_mw):
    usual = {"id": "G", "min_mw": 20, "ramp_up_mw_per_minute": 2, "ramp_down_mw_per_minute": 1}
    case = Case(interval_minutes=5, generators=[usual | unit])
    before, after = (Policy(generator_ids=["G"], generator_mw=[mw]) for mw in (from_mw, to_mw))
    found = [f"can move {reach_mw}." in warning for warning in ramp_warnings(case, before, after)]
    assert found == ([True] if reach_mw else [])
