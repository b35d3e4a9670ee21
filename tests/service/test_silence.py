"""A server that takes a call and never answers it."""

import asyncio
from contextlib import closing

import pytest

import flexclear
from flexclear.v1.market_service_pb2 import ClearResponse
from tests.service.harness import fails_with, scripted
from tests.service.stand_in import StandIn

CALM = {"a": 10, "b": 10}


@pytest.fixture
def hung():
    with closing(StandIn()) as server:
        yield server


@pytest.fixture
def impatient(monkeypatch):
    for module in ("_calls", "_client", "_async_client"):
        monkeypatch.setattr(f"flexclear.{module}.SILENCE_SECONDS", 0.2)
    monkeypatch.setattr("flexclear._dialogue._UNPINNED_SILENCE_SECONDS", 0.2)


async def first(items):
    return await anext(items) if hasattr(items, "__anext__") else next(items)


CALLS = {
    "clear": lambda client: client.clear(scripted("m")),
    "get_policy": lambda client: client.get_policy("m"),
    "list_in_force": lambda client: client.list_in_force(),
    "watch_policy": lambda client: first(client.watch_policy("m")),
    "query": lambda client: client.redispatch_stream("m").query(CALM),
}


async def finished(result):
    return await result if asyncio.iscoroutine(result) else result


@pytest.mark.parametrize("kind", [flexclear.Client, flexclear.AsyncClient])
def test_every_kind_of_call_tries_each_server_and_then_gives_up(hung, impatient, kind):
    async def call_all():
        client = kind([hung.address] * 2)
        for call in CALLS.values():
            with fails_with("UNAVAILABLE", r"no answer for 0\.2.*no answer for 0\.2"):
                await finished(call(client))
        await finished(client.close())

    asyncio.run(call_all())


def test_a_clearing_whose_heartbeats_stop_is_given_up_with_its_fate_unknown(
    hung, impatient, monkeypatch
):
    hung.greeting = [ClearResponse(), ClearResponse(progress={"stage": "accepted"})]
    with flexclear.Client(hung.address) as client:
        with fails_with("UNAVAILABLE", "unknown whether .* request_id 'r'"):
            client.clear(scripted("m", "r"))
        monkeypatch.undo()  # The deadline must come first, even on a machine that stalls.
        with fails_with("DEADLINE_EXCEEDED", "unknown whether the change was made"):
            client.withdraw_clearing("m", "c", timeout_seconds=0.1)


@pytest.mark.parametrize("streamed", [False, True])
def test_after_a_missed_deadline_the_next_call_goes_to_the_other_replica(
    hung, server, market, streamed
):
    clearing = server.client.clear(scripted(market))
    with (
        flexclear.Client([hung.address, server.address]) as client,
        client.redispatch_stream(market) as stream,
    ):

        def ask(timeout_seconds):
            if streamed:
                return stream.query(CALM, timeout_seconds=timeout_seconds)
            return client.get_policy(market, timeout_seconds=timeout_seconds)

        with fails_with("DEADLINE_EXCEEDED"):
            ask(0.2)
        # That is less than any wait for a silent server, so only the other one can answer in time.
        assert ask(4).clearing_id == clearing.id
