"""Deadlines, cancellation and solver trouble, on a clock that ticks once a solve."""

from types import SimpleNamespace

import highspy
import pytest

from flexclear.v1 import clearing_pb2 as result
from flexclear_server import engine
from flexclear_server.engine import CancelledError, budget, clear
from flexclear_server.engine.backends import highs
from flexclear_server.engine.solve.colgen import tuning
from tests.engine.markets import random_market, seeds, with_options
from tests.engine.physics import breaches
from tests.small_markets import day


@pytest.fixture
def clock(monkeypatch):
    clock, run = SimpleNamespace(seconds=0), highspy.Highs.run

    def ticking(solver):
        status = run(solver)
        clock.seconds += 100
        return status

    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: clock.seconds))
    monkeypatch.setattr(highspy.Highs, "run", ticking)
    return clock


@seeds(1)
@pytest.mark.parametrize("mode", ["MODE_CO_OPTIMIZE", "MODE_RANGE_SEARCH"])
def test_wherever_time_runs_out_the_answer_is_secure_or_absent(mode, seed, clock):
    request = with_options(random_market(seed + 3, periods=2, quadratic=True, outages=1), mode=mode)
    best, statuses = clear(request), []
    for solves in range(0, best.statistics.rounds + 4, 2):
        clearing = clear(request, time_limit_seconds=100 * solves + 50)
        statuses.append(clearing.status)
        assert clearing.solve_seconds <= 100 * solves + 100
        if clearing.status == result.STATUS_TIMED_OUT:
            assert not clearing.periods
            continue
        assert breaches(request, clearing) == []
        if mode == "MODE_CO_OPTIMIZE":
            assert clearing.prices_final == (clearing.status == result.STATUS_OPTIMAL)
            proven = clearing.relative_gap * abs(clearing.objective)
            assert -0.01 <= clearing.objective - best.objective <= proven + 0.01
    assert statuses[0] == result.STATUS_TIMED_OUT and result.STATUS_FEASIBLE in statuses


def test_the_requests_own_limit_counts_too(clock):
    request = with_options(random_market(3), time_limit_seconds=50)
    assert clear(request).status == result.STATUS_TIMED_OUT


def test_progress_carries_cost_bound_and_security(clock):
    events = []
    clearing = clear(random_market(3, quadratic=True), on_progress=events.append)
    assert not events[0].secure and any(event.secure for event in events)
    for event in events:
        assert not event.HasField("bound") or event.bound <= clearing.objective + 0.01
        assert not event.secure or event.cost >= clearing.objective - 0.01


def test_cancelling_stops_before_the_next_solve(clock):
    with pytest.raises(CancelledError):
        clear(random_market(3, quadratic=True), cancelled=lambda: clock.seconds >= 200)
    assert clock.seconds == 200


def failing(monkeypatch, fails):
    run = highs._run

    def stalled(program, budget, start, options):
        if fails(start, options):
            options = {"simplex_iteration_limit": 0, "presolve": "off"}
            start = None
        return run(program, budget, start, options)

    monkeypatch.setattr(highs, "_run", stalled)


@pytest.mark.parametrize(
    "fails",
    [lambda start, _: start is not None, lambda _, options: options.get("solver") != "ipm"],
    ids=["warm starts", "all simplex"],
)
def test_a_stalled_solver_is_retried_another_way(fails, monkeypatch):
    best = clear(random_market(3))
    failing(monkeypatch, fails)
    clearing = clear(random_market(3))
    assert clearing.status == result.STATUS_OPTIMAL
    assert clearing.objective == pytest.approx(best.objective)


def test_a_solver_that_always_fails_is_a_typed_result(monkeypatch):
    failing(monkeypatch, lambda *_: True)
    clearing = clear(random_market(3))
    assert clearing.status == result.STATUS_FAILED and "HiGHS" in clearing.message


SLOW_COURSES = {
    "entries": ({"periods": 2, "quadratic": True, "outages": 1}, {}),
    "directions": ({"periods": 3, "storage": 2}, {}),
    "range search": ({"periods": 2}, {"mode": "MODE_RANGE_SEARCH_AT_BEST_COST"}),
    "ties": ({"periods": 3}, {"policy": "POLICY_LIFTED"}),
}


@seeds(1)
@pytest.mark.parametrize("slow_results", [False, True])
@pytest.mark.parametrize("course", SLOW_COURSES)
def test_half_as_much_time_again_changes_nothing(course, slow_results, seed, clock, monkeypatch):
    shape, options = SLOW_COURSES[course]
    request = with_options(random_market(seed + 3, **shape), **options)
    monkeypatch.setattr(tuning, "simplex_leg_end", lambda spent_work: max(1e4, 2 * spent_work))
    if slow_results:
        monkeypatch.setattr(engine, "_finishing_seconds", lambda _: 1e9)
    best = clear(request)
    limited = clear(request, time_limit_seconds=1.5 * best.solve_seconds)
    assert best.status == result.STATUS_OPTIMAL
    assert limited == best


def test_a_mip_may_use_more_than_two_thirds_of_the_limit(monkeypatch):
    limits_seconds, run = [], highs._run

    def recording(program, own_budget, start, options):
        limits_seconds.append(options.get("time_limit"))
        return run(program, own_budget, start, options)

    monkeypatch.setattr(highs, "_run", recording)
    clear(day(), time_limit_seconds=3000)
    assert 2000 < next(filter(None, limits_seconds)) < 3000


def test_a_solve_with_no_answer_pauses_for_one_and_then_goes_on(clock, monkeypatch):
    request, events = random_market(3, periods=2, quadratic=True, outages=1), []
    best = clear(request)
    solved_seconds = 100 * best.statistics.rounds
    monkeypatch.setattr(budget, "_FIRST_ANSWER_SHARE", 0.1)
    limited = clear(request, time_limit_seconds=8 * solved_seconds, on_progress=events.append)
    first = next(event for event in events if event.secure)
    assert first.cost > best.objective + 0.01
    assert (limited.status, limited.objective) == (best.status, pytest.approx(best.objective))
