"""Large messages on a link that is slow, but never silent."""

import asyncio
import queue
import socket
from contextlib import closing

import grpc
import psutil
import pytest

import flexclear
from flexclear.v1.redispatch_service_pb2 import GetPolicyRequest, WatchPolicyRequest
from flexclear.v1.redispatch_service_pb2_grpc import RedispatchServiceStub
from flexclear_server.service.api import listener
from flexclear_server.service.api.parts import SMALLEST_PART_BYTES
from flexclear_server.service.settings import Settings
from tests.service.harness import Pending, eventually, scripted, timed
from tests.service.slow_link import SlowLink

HOUR = 3600
FAST, SLOW = 1e9, 64e3


def large(market_id, units=200):
    """Its policy has 0.4 MB."""
    return scripted(market_id, units=units, vers=[f"V{ver}" for ver in range(100)])


def padded(market_id):
    return scripted(market_id, padding="x" * 500_000)


@pytest.fixture
def link(server):
    with closing(SlowLink(server.address, FAST)) as link:
        yield link


@pytest.fixture
def far(link):
    with flexclear.Client(link.address) as client:
        yield client


def test_no_ping_is_sent_that_would_wait_behind_a_message(link, far, market):
    far.clear(large(market))
    assert len(link.up) > 1_000 and len(link.down) > 400_000 and link.pings() == 0


@pytest.mark.parametrize(
    ("headers", "in_parts"),
    [
        pytest.param({}, False, id="a stock client"),
        pytest.param({"flexclear-max-error-bytes": "65536"}, False, id="one that takes errors"),
        pytest.param({"flexclear-max-error-bytes": "8388608"}, True, id="0.1.0 and 0.2.0"),
        pytest.param({"flexclear-small-parts": "1"}, True, id="one that asks"),
    ],
)
def test_only_a_client_that_joins_small_parts_gets_them(server, market, headers, in_parts):
    policy = server.client.clear(large(market)).periods[0].policy
    with grpc.insecure_channel(server.address) as channel:
        request = GetPolicyRequest(market_id=market)
        first, *rest = RedispatchServiceStub(channel).GetPolicy(
            request, metadata=[*headers.items()]
        )
    assert bool(rest) is in_parts is (first.ByteSize() < 1.01 * SMALLEST_PART_BYTES)
    for part in rest:
        first.MergeFrom(part)
    assert first.policy == policy


@pytest.mark.skipif(not psutil.LINUX, reason="other systems may lack the option")
def test_the_system_queues_no_more_than_a_part_for_a_connection():
    async def unsent_limit():
        server, address = listener.bind(Settings(listen="127.0.0.1:0"))
        await server.start()
        try:
            with socket.create_connection(address) as client:
                client.recv(1)
                sockets = psutil.Process().net_connections()
                port = client.getsockname()[1]
                (served,) = (each.fd for each in sockets if each.raddr[1:] == (port,))
                with socket.socket(fileno=socket.dup(served)) as same:
                    return same.getsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT)
        finally:
            await server.stop(0)

    assert asyncio.run(unsent_limit()) == SMALLEST_PART_BYTES


def test_heartbeats_come_while_a_request_is_on_its_way(server):
    with grpc.insecure_channel(server.address) as channel:
        clear, requests = channel.stream_stream("/flexclear.v1.MarketService/Clear"), queue.Queue()
        headers = [("flexclear-heartbeats", "during-upload")]
        call = clear(iter(requests.get, None), metadata=headers, timeout=60)
        assert next(call) == b""
        requests.put(None)
        with pytest.raises(grpc.RpcError, match="request: did not arrive"):
            list(call)


def test_queries_pass_a_large_request_of_the_same_client(client, link, far, market):
    client.clear(scripted(market))
    link.bytes_per_second = SLOW / 2
    with far.redispatch_stream(market) as stream:
        uploading = Pending(far, padded(market))
        eventually(lambda: len(link.up) > 10_000)
        assert stream.query({}).in_force and len(link.up) < 400_000
        link.bytes_per_second = FAST
        assert uploading.result().id == stream.query({}).clearing_id


def test_a_withdrawal_passes_a_policy_that_is_on_its_way(client, link, far, market):
    present = client.clear(scripted(market))
    with flexclear.Controller(far, market) as controller:
        controller.wait_for_policy(120)
        link.bytes_per_second = SLOW
        coming = client.clear(timed(large(market, units=600), HOUR, HOUR))
        eventually(lambda: len(link.down) > 20_000)
        confirmed_at = controller._latest[1]
        eventually(lambda: controller._latest[1] > confirmed_at)
        client.withdraw_clearing(market, present.id)
        eventually(lambda: not controller.redispatch({}).in_force)
        assert len(link.down) < coming.ByteSize()
        link.bytes_per_second = FAST
        eventually(lambda: len(controller._latest[0]) == 2)
        received = controller._latest[0][1].received.message
        assert received == coming.periods[0].policy


def test_a_withdrawal_passes_its_own_policy_on_a_new_watch(client, link, far, market):
    """A controller that has reconnected still follows the copy that it got before."""
    present = client.clear(large(market, units=600))
    link.bytes_per_second = SLOW
    request = WatchPolicyRequest(market_id=market, in_advance=True, timetables_between_parts=True)
    connection = far._connection
    stub = RedispatchServiceStub(connection.channels.lease(0).channel)
    parts = stub.WatchPolicy(request, metadata=connection.metadata())
    next(part for part in parts if part.continued)
    client.withdraw_clearing(market, present.id)
    news = next(part for part in parts if not part.continued)
    parts.cancel()
    assert [entry.withdrawn for entry in news.timetable.entries] == [True]


def test_a_policy_is_not_confirmed_while_its_successor_is_on_its_way(client, link, far, market):
    first = client.clear(scripted(market))
    with flexclear.Controller(far, market) as controller:
        controller.wait_for_policy(120)
        link.bytes_per_second = 2 * SLOW
        second = client.clear(large(market, units=600))
        eventually(lambda: len(link.down) > 40_000)
        confirmed_at = controller._latest[1]
        eventually(lambda: len(link.down) > 150_000)
        assert (controller.policy.clearing_id, controller._latest[1]) == (first.id, confirmed_at)
        link.bytes_per_second = FAST
        eventually(lambda: controller.policy.clearing_id == second.id)
