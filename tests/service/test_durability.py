"""Crashes and broken stores lose nothing that was acknowledged."""

import random
import sys
import threading
import time
import uuid

import psutil
import pytest

import flexclear
from tests.service.harness import Pending, eventually, fails_with, is_gone, scripted

TELEMETRY = {"a": 13, "b": 2}


def test_after_kill_9_every_acknowledged_clearing_is_whole_and_answers_as_before(launch, store_url):
    server, draw = launch(store=store_url).ready(), random.Random(1)
    acknowledged, cut_off = [], []

    def publish(client, market_id):
        while True:
            request = scripted(market_id, str(uuid.uuid4()), mw=draw.randrange(1000), units=50)
            request.case.periods = 12
            try:
                acknowledged.append((request, client.clear(request)))
            except flexclear.ServiceError as error:
                cut_off.append((request, error.code.name))
                return

    markets = ("north", "south", "east")
    publishers = [threading.Thread(target=publish, args=(server.client, m)) for m in markets]
    workers = server.workers()
    for publisher in publishers:
        publisher.start()
    eventually(lambda: len({r.market_id for r, _ in acknowledged}) == 3)
    time.sleep(draw.uniform(0, 0.2))
    server.kill()
    for publisher in publishers:
        publisher.join()
    client = server.start().client
    assert all(map(is_gone, workers))

    for request, clearing in acknowledged:
        assert client.get_clearing(clearing.id) == clearing
        assert client.get_request(clearing.id) == request
    for summary in client.list_clearings():
        assert len(client.get_clearing(summary.id).periods) == 12
    for request, code in cut_off:
        assert code == "UNAVAILABLE"
        last = [each for _, each in acknowledged if each.market_id == request.market_id][-1]
        # The request that was cut off may have been stored just before its answer was lost.
        stored = [each.id for each in client.list_clearings(request_id=request.request_id)]
        with client.redispatch_stream(request.market_id) as stream:
            answer = stream.query(TELEMETRY)
        assert [answer.clearing_id] == (stored or [last.id])
        repeated = client.clear(request)
        assert stored in ([], [repeated.id])
        expected = flexclear.Policy((repeated if stored else last).periods[0].policy)
        assert list(answer.generator_mw) == list(expected.redispatch(TELEMETRY).generator_mw)


@pytest.mark.skipif(sys.platform != "linux", reason="fills the store through prlimit")
def test_a_full_store_fails_clearly_loses_nothing_and_recovers(launch, tmp_path, gate):
    server = launch().ready()
    client, process = server.client, psutil.Process(server.process.pid)
    good = client.clear(scripted("m"))
    request = scripted("m", "r", until=gate)
    solving = Pending(client, request)
    solving.worker()
    room = process.rlimit(psutil.RLIMIT_FSIZE)
    process.rlimit(psutil.RLIMIT_FSIZE, ((tmp_path / "store.db-wal").stat().st_size, room[1]))
    gate.touch()
    for attempt in (solving.result, lambda: client.clear(scripted("m"))):
        with fails_with("UNAVAILABLE", "the store cannot be written"):
            attempt()
    eventually(lambda: not client.is_healthy())
    assert client.get_policy("m").clearing_id == good.id
    assert client.get_clearing(good.id) == good and len(list(client.list_clearings())) == 1

    process.rlimit(psutil.RLIMIT_FSIZE, room)
    eventually(client.is_healthy)
    assert client.clear(request).id == client.get_policy("m").clearing_id != good.id


def test_a_read_only_store_serves_what_it_has_and_refuses_more(server, launch, market, tmp_path):
    good = server.client.clear(request := scripted(market, "r"))
    server.back_up(tmp_path / "store.db")
    client = launch(store=f"sqlite:///file:{tmp_path}/store.db?mode=ro&uri=true").ready().client
    with fails_with("UNAVAILABLE", "the store cannot be written: .*readonly"):
        client.clear(scripted(market))
    assert not client.is_healthy()
    assert client.get_policy(market).clearing_id == good.id and client.clear(request) == good


def test_a_controller_carries_on_without_its_server_and_finds_it_again(launch):
    server = launch().ready()
    with flexclear.Client(server.address) as client, flexclear.Controller(client, "m") as field:
        with pytest.raises(TimeoutError, match="no policy of market 'm'"):
            field.wait_for_policy(0.1)
        with fails_with("FAILED_PRECONDITION"):
            field.redispatch(TELEMETRY)
        first = server.client.clear(scripted("m"))
        assert field.wait_for_policy(120).clearing_id == first.id
        with pytest.raises(flexclear.InvalidInputError, match="ver_ids"):
            field.redispatch([13, 2])

        server.kill()
        eventually(lambda: field.error)
        gone_at = time.monotonic()
        # A new server that deletes all it may: the policy in force must stay.
        server.flags += ["--retain-days", "1e-6"]
        server.launch()
        away_seconds = time.monotonic() - gone_at
        answer = field.redispatch(TELEMETRY)
        assert (answer.clearing_id, list(answer.generator_mw)) == (first.id, [101, 101])
        assert answer.stale_seconds > away_seconds

        assert server.ready().client.get_clearing(first.id) == first
        second = server.client.clear(scripted("m", mw=200))
        eventually(lambda: field.policy.clearing_id == second.id and not field.error)
        assert field.stale_seconds < time.monotonic() - gone_at
        gappy = field.redispatch({"a": None, "b": 12})
        assert (list(gappy.generator_mw), gappy.missing_ver_ids) == ([199, 199], ("a",))
