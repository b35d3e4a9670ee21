"""How a `Controller` chooses its policy: across boundaries, clocks and replicas."""

import time
from contextlib import closing
from unittest import mock

import pytest

import flexclear
from flexclear.v1.redispatch_service_pb2 import PolicyResponse
from tests.service.harness import eventually, scripted, timed
from tests.service.stand_in import StandIn

HOUR = 3600
CALM = {"a": 10, "b": 10}


def later(seconds):
    """Both of this machine's clocks, moved on."""
    wall, monotonic = time.time(), time.monotonic()
    return mock.patch.multiple(
        "time", time=lambda: wall + seconds, monotonic=lambda: monotonic + seconds
    )


def test_it_crosses_each_boundary_on_the_tick_without_its_server(client, market):
    first = client.clear(timed(scripted(market), -HOUR / 2, HOUR, periods=3))
    second = client.clear(timed(scripted(market, mw=200), 2 * HOUR, HOUR, periods=2))
    with flexclear.Controller(client, market) as controller:
        eventually(lambda: len(controller._latest[0]) == 5)
    for period in [*first.periods[1:], *second.periods]:
        policy = period.policy
        with later(policy.start_time.ToMicroseconds() / 1e6 + 1e-3 - time.time()):
            answer = controller.redispatch(CALM)
        assert (answer.clearing_id, answer.period) == (policy.clearing_id, policy.period)
        assert answer.secure and answer.in_force and answer.stale_seconds > HOUR / 3
    with later(5 * HOUR):
        assert controller.redispatch(CALM).expired


def test_past_the_periods_that_it_holds_it_is_neither_secure_nor_in_force(client, market):
    client.clear(timed(scripted(market), -HOUR / 2, HOUR, periods=20))
    with flexclear.Controller(client, market) as controller:
        eventually(lambda: len(controller._latest[0]) == 13)
    with later(13 * HOUR):
        answer = controller.redispatch(CALM)
    assert (answer.period, answer.expired, answer.in_force) == (12, True, False)


@pytest.mark.parametrize(("error_hours", "flag"), [(-1, "early"), (1, "expired")])
def test_with_a_wrong_clock_it_keeps_the_servers_period_and_calls_it_insecure(
    client, market, error_hours, flag
):
    client.clear(timed(scripted(market), -1.5 * HOUR, HOUR, periods=4))
    with flexclear.Controller(client, market) as controller:
        eventually(lambda: len(controller._latest[0]) == 3)
    with mock.patch("time.time", return_value=time.time() + error_hours * HOUR):
        answer = controller.redispatch(CALM)
    assert answer.period == 1 and getattr(answer, flag) and not answer.secure


def news(clearing_id, revision, *, stale_seconds=0, start_seconds=None):
    """A timetable with one policy, and a heartbeat."""
    entries = [{"clearing_id": clearing_id}]
    timetable = PolicyResponse(timetable={"revision": revision, "entries": entries})
    policy = PolicyResponse(policy={"clearing_id": clearing_id, "secure": True})
    if start_seconds:
        policy.policy.start_time.FromMilliseconds(round(1000 * (time.time() + start_seconds)))
    responses = [timetable, policy, PolicyResponse()]
    for response in responses:
        response.stale_seconds = stale_seconds
        response.server_time.GetCurrentTime()
    return responses


@pytest.fixture
def replicas():
    """A controller that has the clearing "new", of revision 7, from the first of two servers."""
    with closing(StandIn()) as one, closing(StandIn()) as two:
        one.greeting = news("new", 7)
        with (
            flexclear.Client([one.address, two.address]) as client,
            flexclear.Controller(client, "m") as controller,
        ):
            assert controller.wait_for_policy(120).clearing_id == "new"
            yield controller, one, two


def test_it_ignores_the_older_news_of_a_replica_that_lags(replicas):
    controller, one, two = replicas
    two.greeting = news("old", 6, stale_seconds=HOUR)
    one.close()
    eventually(lambda: two.calls > 1)
    assert controller.policy.clearing_id == "new"


@pytest.mark.parametrize(
    ("revision", "stale_seconds"),
    [
        pytest.param(8, HOUR, id="newer, however stale"),
        pytest.param(6, 0, id="the store went back"),
    ],
)
def test_it_follows_the_store(replicas, revision, stale_seconds):
    controller, one, two = replicas
    two.greeting = news("other", revision, stale_seconds=stale_seconds)
    one.close()
    assert eventually(lambda: controller.policy.clearing_id == "other")


def test_it_waits_for_its_own_clock_at_a_boundary_that_the_server_crosses_first(replicas):
    controller, one, _ = replicas
    with mock.patch("time.time", return_value=time.time()):
        for response in news("next", 7, start_seconds=0.5):
            one.responses.put(response)
        eventually(lambda: len(controller._latest[0]) == 2)
        controller.close()
        with mock.patch.object(controller._clock, "agreed", lambda seconds: seconds):
            before = controller.redispatch({})
            with later(0.6):
                after = controller.redispatch({})
    assert [(each.clearing_id, each.secure) for each in (before, after)] == [
        ("new", True),
        ("next", True),
    ]


def test_a_message_that_was_held_up_does_not_make_old_news_seem_fresh():
    held_up = PolicyResponse(server_time={"seconds": round(time.time() - HOUR / 2)})
    first, second = (news(name, 7, stale_seconds=HOUR) for name in ("first", "second"))
    with closing(StandIn()) as server:
        server.greeting = [*first, held_up, *second]
        with (
            flexclear.Client(server.address) as client,
            flexclear.Controller(client, "m") as controller,
        ):
            eventually(lambda: controller.policy and controller.policy.clearing_id == "second")
            assert HOUR / 3 < controller.stale_seconds < HOUR


def test_a_market_that_loses_its_policy_leaves_the_last_set_points_flagged(replicas):
    controller, one, _ = replicas
    one.responses.put(news("", 8)[0])
    eventually(lambda: controller.policy.expired)
    answer = controller.redispatch({})
    assert (answer.clearing_id, answer.secure, answer.in_force) == ("new", False, False)
