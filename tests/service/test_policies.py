"""The policy in force, its watchers, and streamed re-dispatch."""

import asyncio
import math
import threading
from contextlib import closing

import grpc
import pytest

import flexclear
from flexclear.v1.clearing_pb2 import (
    STATUS_FAILED,
    STATUS_INFEASIBLE,
    STATUS_RELAXED,
    STATUS_TIMED_OUT,
)
from flexclear.v1.redispatch_service_pb2 import RedispatchRequest, WatchPolicyRequest
from flexclear.v1.redispatch_service_pb2_grpc import RedispatchServiceStub
from tests.service.harness import Pending, eventually, fails_with, scripted, timed

HOUR = 3600


@pytest.fixture
def stub(server):
    with grpc.insecure_channel(server.address) as channel:
        yield RedispatchServiceStub(channel)


def test_an_older_request_that_finishes_late_does_not_replace_a_newer(client, market, gate):
    older = Pending(client, scripted(market, until=gate))
    older.worker()
    newer = client.clear(scripted(market))
    gate.touch()
    assert older.result().periods
    assert client.get_policy(market).clearing_id == newer.id


@pytest.mark.parametrize("status", [STATUS_INFEASIBLE, STATUS_TIMED_OUT, STATUS_FAILED])
def test_a_clearing_without_a_policy_leaves_the_last_in_force(client, market, status):
    good, bad = client.clear(scripted(market)), client.clear(scripted(market, status=status))
    assert client.get_policy(market).clearing_id == good.id
    with fails_with("FAILED_PRECONDITION", "has no policy"):
        client.get_policy(clearing_id=bad.id)


def test_a_relaxed_policy_takes_over_and_is_flagged_in_every_answer(client, stub, market):
    client.clear(scripted(market))
    relaxed = client.clear(scripted(market, status=STATUS_RELAXED))
    assert not client.get_policy(market).secure
    query = RedispatchRequest(market_id=market, ver_ids=["a", "b"], available_mw=[10, 10])
    answers = list(stub.Redispatch(iter([query] * 3)))
    assert [(a.clearing_id, a.relaxed, a.secure) for a in answers] == [
        (relaxed.id, True, False)
    ] * 3


def test_the_period_follows_the_clock_unless_it_is_named(client, market):
    clearing = client.clear(timed(scripted(market), -2.5 * HOUR, HOUR, periods=4))
    assert client.get_policy(market).period == 2
    assert client.get_policy(clearing_id=clearing.id).period == 2
    first = client.get_policy(market, period=0)
    assert (first.period, first.generator_mw[0], first.expired) == (0, 100, True)
    with pytest.raises(flexclear.InvalidInputError, match="period: is 4, not 0 to 3"):
        client.get_policy(market, period=4)
    with fails_with("NOT_FOUND", "in market 'other'"):
        client.get_policy("other", clearing_id=clearing.id)


def test_a_clearing_made_ahead_waits_for_its_start(client, market):
    ahead = client.clear(timed(scripted(market), HOUR, HOUR))
    with fails_with("NOT_FOUND", "no policy in force"):
        client.get_policy(market)
    present = client.clear(timed(scripted(market), -HOUR / 2, HOUR))
    client.clear(timed(scripted(market), 2 * HOUR, HOUR))
    assert client.get_policy(market).clearing_id == present.id
    assert client.get_policy(clearing_id=ahead.id).clearing_id == ahead.id


def test_a_watcher_sees_the_start_each_period_and_the_expiry(client, stub, market):
    first = client.clear(scripted(market))
    call = stub.WatchPolicy(WatchPolicyRequest(market_id=market))
    assert next(call).policy.clearing_id == first.id
    second = client.clear(timed(scripted(market), 2, 2, periods=2))
    seen = []
    while not (seen and seen[-1].expired):
        seen.append(next(call).policy)
    call.cancel()
    states = [(policy.period, policy.expired) for policy in seen]
    # A stalled machine may skip a state, but never shows one out of order.
    assert states == [each for each in [(0, False), (1, False), (1, True)] if each in states]
    assert len(states) > 1 and {policy.clearing_id for policy in seen} == {second.id}
    query = RedispatchRequest(market_id=market, ver_ids=["a", "b"], available_mw=[10, 10])
    answers = list(stub.Redispatch(iter([query] * 2)))
    assert [(answer.expired, answer.secure) for answer in answers] == [(True, False)] * 2


def test_a_watcher_waits_for_the_first_policy_and_may_ask_for_heartbeats(client, stub, market):
    call = stub.WatchPolicy(WatchPolicyRequest(market_id=market, heartbeat_seconds=0.1))
    assert not next(call).HasField("policy")
    clearing = client.clear(scripted(market))
    assert next(each for each in call if each.HasField("policy")).policy.clearing_id == clearing.id
    assert not next(call).HasField("policy")
    call.cancel()


def test_a_watcher_that_does_not_read_holds_up_no_one(server, market):
    client, wide, skipped_to = server.client, [f"V{ver}" for ver in range(200)], []
    # With a fixed window, gRPC buffers little, and small policies are enough to fill it.
    with grpc.insecure_channel(server.address, [("grpc.http2.bdp_probe", 0)]) as channel:
        slow = RedispatchServiceStub(channel).WatchPolicy(WatchPolicyRequest(market_id=market))
        slow.initial_metadata()
        with closing(client.watch_policy(market)) as quick:
            for _ in range(12):
                last = client.clear(scripted(market, units=50, vers=wide))
                assert next(quick).clearing_id == last.id
        while last.id not in skipped_to:
            skipped_to += filter(None, [next(slow).policy.clearing_id])
    assert len(skipped_to) < 12


def test_answers_on_the_wire(client, stub, market):
    clearing = client.clear(scripted(market))
    queries = [
        RedispatchRequest(market_id=market, sequence=7, ver_ids=["b", "a"], available_mw=[26, 14]),
        RedispatchRequest(available_mw=[1, 10]),
        RedispatchRequest(available_mw=[math.nan, 12]),
        RedispatchRequest(available_mw=[12]),
        RedispatchRequest(available_mw=[10, 10]),
    ]
    above, below, gap, short, calm = stub.Redispatch(iter(queries))
    assert (above.clearing_id, above.sequence, above.secure) == (clearing.id, 7, True)
    assert above.generator_ids == ["G0", "G1"] and not below.generator_ids
    assert (above.generator_mw, above.accepted_mw, above.curtailed_mw) == (
        [93, 93],
        [20, 14],
        [6, 0],
    )
    assert (below.generator_mw, below.shortfall_mw, below.secure) == ([102.5] * 2, [4, 0], False)
    assert (gap.generator_mw, gap.missing_ver_ids, gap.secure) == ([99, 99], ["b"], False)
    assert (short.generator_mw, short.missing_ver_ids) == ([100, 100], ["a", "b"])
    assert calm.secure and not calm.missing_ver_ids


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({}, "INVALID_ARGUMENT.*ver_ids: is required"),
        ({"ver_ids": ["a", "a"]}, r"INVALID_ARGUMENT.*ver_ids\[0\]: VER 'a'"),
        ({"market_id": ""}, "INVALID_ARGUMENT.*market_id: is required"),
        ({"market_id": "unheard-of", "ver_ids": ["a", "b"]}, "NOT_FOUND"),
    ],
)
def test_queries_that_cannot_be_understood_are_refused(client, stub, market, fields, problem):
    client.clear(scripted(market))
    query = RedispatchRequest(**{"market_id": market, "available_mw": [1, 2], **fields})
    with pytest.raises(grpc.RpcError, match=f"(?s){problem}"):
        list(stub.Redispatch(iter([query])))


def test_a_stream_answers_before_any_telemetry_has_arrived(client, market):
    client.clear(scripted(market))
    with client.redispatch_stream(market) as stream:
        blind = stream.query({})
        assert (list(blind.generator_mw), blind.missing_ver_ids) == ([100, 100], ("a", "b"))
        assert not blind.secure and stream.query({"a": 12, "b": 12}).secure
        with pytest.raises(flexclear.InvalidInputError, match="ver_ids: 7 is not a string"):
            stream.query({7: 12})


def test_a_pinned_clearing_gives_the_order_and_outlasts_its_successor(client, market):
    pinned = client.clear(scripted(market))
    client.clear(scripted(market, mw=500))
    with client.redispatch_stream(clearing_id=pinned.id) as stream:
        answer = stream.query([12, 30])
    assert (list(answer.generator_mw), list(answer.curtailed_mw)) == ([94, 94], [0, 10])


def test_a_stream_follows_a_change_of_fleet_by_id(client, market):
    client.clear(scripted(market))
    with client.redispatch_stream(market, ver_ids=["a", "b"]) as stream:
        assert list(stream.query([12, 16]).generator_mw) == [96, 96]
        client.clear(scripted(market, units=4, vers=["c", "b"]))
        answer = stream.query([12, 16])
        assert answer.generator_ids == ("G0", "G1", "G2", "G3")
        assert list(answer.generator_mw) == [98.5] * 4 and list(answer.accepted_mw) == [0, 16]
        assert (answer.missing_ver_ids, answer.unknown_ver_ids) == (("c",), ("a",))
        assert not answer.secure and stream.query({"b": 16, "c": 10}).secure


def test_no_answer_mixes_two_policies_under_concurrent_publishing(server, market):
    client, made = server.client, {}

    def publish(units):
        for mw in range(12):
            made[client.clear(scripted(market, mw=mw, units=units)).id] = (units, mw)

    async def ask(publishers):
        async with (
            flexclear.AsyncClient(server.address) as client,
            client.redispatch_stream(market, ver_ids=["b", "a"]) as stream,
        ):
            answers = []
            while any(publisher.is_alive() for publisher in publishers):
                answers.append(await stream.query([16, 16]))
            return answers

    async def ask_together():
        publishers = [threading.Thread(target=publish, args=(units,)) for units in (1, 2, 3)]
        for publisher in publishers:
            publisher.start()
        await asyncio.to_thread(eventually, lambda: made)
        return await asyncio.gather(*(ask(publishers) for _ in range(3)))

    streams = asyncio.run(ask_together())
    order = [each.id for each in client.list_clearings(market_id=market)][::-1]
    assert len({answer.clearing_id for answers in streams for answer in answers}) > 3
    for answers in streams:
        places = [order.index(answer.clearing_id) for answer in answers]
        assert places == sorted(places)
        for answer in answers:
            units, mw = made[answer.clearing_id]
            assert len(answer.generator_ids) == units
            assert list(answer.generator_mw) == pytest.approx([mw - 12 / units] * units)
