"""Listing what is in force, withdrawing, reinstating, and the record of it."""

import asyncio
import json
import time
from contextlib import closing

import pytest
from typer.testing import CliRunner

import flexclear
from flexclear.v1.clearing_pb2 import STATUS_INFEASIBLE
from flexclear.v1.operator_service_pb2 import Action
from flexclear.v1.takeover_pb2 import Takeover
from flexclear_cli import app
from tests.service.harness import Pending, eventually, fails_with, scripted, timed

HOUR = 3600
CALM = {"a": 10, "b": 10}


def states(client, market):
    return [(each.clearing_id, each.takeover.state) for each in client.list_in_force(market)]


def test_the_list_has_what_is_in_force_and_then_what_is_pending(client, market):
    client.clear(scripted(market))
    later = client.clear(timed(scripted(market), 5 * HOUR, HOUR))
    running = client.clear(timed(scripted(market), -1.5 * HOUR, HOUR, periods=3))
    client.clear(timed(scripted(market), -9 * HOUR, HOUR))
    first, second = client.list_in_force(market)
    assert (first.clearing_id, first.period, first.periods) == (running.id, 1, 3)
    assert (first.takeover, second.takeover) == (running.takeover, later.takeover)
    assert first in client.list_in_force()


def test_a_withdrawal_reaches_every_kind_of_controller_and_a_reinstatement_too(client, market):
    sound, mistaken = client.clear(scripted(market)), client.clear(scripted(market, mw=900))
    with (
        flexclear.Controller(client, market) as controller,
        client.redispatch_stream(market) as stream,
        closing(client.watch_policy(market)) as watcher,
    ):
        assert next(watcher).clearing_id == controller.wait_for_policy(120).clearing_id
        withdrawn = client.withdraw_clearing(market, mistaken.id[:8])
        assert withdrawn.takeover.state == Takeover.STATE_WITHDRAWN
        eventually(lambda: controller.policy.expired)
        for answer in (stream.query(CALM), controller.redispatch(CALM)):
            assert (answer.clearing_id, answer.secure, answer.in_force) == (
                mistaken.id,
                False,
                False,
            )
        with closing(client.watch_policy(market)) as latecomer:
            assert next(watcher).expired and next(latecomer).expired
        with fails_with("NOT_FOUND", "has been withdrawn"):
            client.get_policy(market)

        for clearing in (mistaken, sound):
            client.reinstate_clearing(market, clearing.id)
            policy = next(watcher)
            assert (policy.clearing_id, policy.expired) == (clearing.id, False)
            eventually(lambda: controller.policy.clearing_id == policy.clearing_id)  # noqa: B023
            eventually(lambda: not controller.policy.expired)
            for answer in (stream.query(CALM), controller.redispatch(CALM)):
                assert (answer.clearing_id, answer.secure, answer.in_force) == (
                    clearing.id,
                    True,
                    True,
                )


def test_withdrawing_a_pending_clearing_spares_what_it_would_have_replaced(client, market):
    running = client.clear(scripted(market))
    meant = client.clear(timed(scripted(market), 2 * HOUR, HOUR))
    mistyped = client.clear(timed(scripted(market), HOUR, 9 * HOUR))
    assert states(client, market)[1:] == [(mistyped.id, Takeover.STATE_PENDING)]
    for _ in range(2):
        assert client.withdraw_clearing(market, mistyped.id).takeover.state == Takeover.STATE_NEVER
    assert states(client, market) == [
        (running.id, Takeover.STATE_IN_FORCE),
        (meant.id, Takeover.STATE_PENDING),
    ]
    assert [each.kind for each in client.list_actions(market)].count(Action.KIND_WITHDRAWN) == 1


def test_a_request_from_before_a_reinstatement_does_not_undo_it(client, market, gate):
    old = client.clear(scripted(market))
    slow = Pending(client, scripted(market, until=gate))
    slow.worker()
    client.reinstate_clearing(market, old.id)
    gate.touch()
    assert "a newer request replaces it" in slow.result().message
    assert client.get_policy(market).clearing_id == old.id
    assert client.clear(scripted(market)).id == client.get_policy(market).clearing_id


def test_what_cannot_be_done_is_refused_and_changes_nothing(client, market):
    over = client.clear(timed(scripted(market), -2 * HOUR, HOUR))
    failed = client.clear(scripted(market, status=STATUS_INFEASIBLE))
    good, foreign = client.clear(scripted(market)), client.clear(scripted(f"other-{market}"))
    for change, clearing, code, problem in (
        (client.reinstate_clearing, over, "FAILED_PRECONDITION", "ended at .* 60 minutes ago"),
        (client.reinstate_clearing, failed, "FAILED_PRECONDITION", "has no policy"),
        (client.reinstate_clearing, foreign, "NOT_FOUND", "is stored in market"),
        (client.withdraw_clearing, foreign, "NOT_FOUND", "is stored in market"),
        (client.withdraw_clearing, over, "FAILED_PRECONDITION", "neither in force nor pending"),
    ):
        with fails_with(code, problem):
            change(market, clearing.id)
    with pytest.raises(flexclear.InvalidInputError, match=r"(?s)clearing_id: is required.*reason"):
        client.withdraw_clearing(market, "", reason="x" * 1001)
    with fails_with("NOT_FOUND"):
        client.withdraw_clearing(market, "%")
    assert states(client, market) == [(good.id, Takeover.STATE_IN_FORCE)]
    assert [each.clearing_id for each in client.list_actions(market)] == [good.id, over.id]


def test_a_beginning_that_several_ids_share_is_refused(server, market):
    firsts = [server.client.clear(scripted(market)).id[0] for _ in range(17)]
    shared = max(firsts, key=firsts.count)
    with pytest.raises(flexclear.InvalidInputError, match="several ids begin"):
        server.client.withdraw_clearing(market, shared)
    result = CliRunner().invoke(app, ["get", shared, "--server", server.address])
    assert result.exit_code == 2 and "several clearings begin" in result.stderr


def test_the_asyncio_client_operates_too_and_the_record_says_when(server, market):
    async def operate():
        async with flexclear.AsyncClient(server.address) as client:
            clearing = await client.clear(scripted(market))
            await client.withdraw_clearing(market, clearing.id, reason="wrong outage list")
            result = await client.reinstate_clearing(market, clearing.id)
            assert await client.list_in_force(market) == [result.clearing]
            return [each async for each in client.list_actions(market)]

    began = time.time()
    actions = asyncio.run(operate())
    assert [(each.kind, each.reason) for each in actions] == [
        (Action.KIND_REINSTATED, ""),
        (Action.KIND_WITHDRAWN, "wrong outage list"),
        (Action.KIND_PUBLISHED, ""),
    ]
    times = [time.time(), *(each.time.ToMicroseconds() / 1e6 for each in actions), began]
    assert times == sorted(times, reverse=True)


def test_the_commands(server, market):
    def command(*words):
        return CliRunner().invoke(app, [*words, "--server", server.address])

    assert "Nothing is in force" in command("in-force", market).stderr
    first, second = (server.client.clear(scripted(market, mw=mw)) for mw in (1, 2))
    assert f"{second.id}  in force" in command("in-force", market).stdout
    withdrawn = command("withdraw", market, second.id[:8], "--reason", "bad forecast")
    assert "withdrawn" in withdrawn.stdout and "no answer is secure" in withdrawn.stderr
    reinstated = json.loads(command("reinstate", market, first.id[:8], "--json").stdout)
    assert reinstated["takeover"]["state"] == "STATE_IN_FORCE"
    history = command("history", market, "--limit", "2")
    assert [line.split()[2:4] for line in history.stdout.splitlines()[1:]] == [
        ["anyone", "reinstated"],
        ["anyone", "withdrawn"],
    ]
    assert "bad forecast" in history.stdout and "There are more" in history.stderr
    assert command("withdraw", market, "absent").exit_code == 2
    for name, mw in ((market, 2), (first.id[:8], 1)):
        request = json.loads(command("get", name, "--request").stdout)
        assert request["case"]["generators"][0]["max_mw"] == mw
