"""A call that changes what is in force takes effect once, however it is repeated."""

import asyncio
import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from unittest import mock

import grpc
import pytest
from typer.testing import CliRunner

import flexclear
from flexclear.v1.operator_service_pb2 import Action
from flexclear.v1.takeover_pb2 import Takeover
from flexclear_cli import app
from flexclear_server.service.policies.in_force import now_us
from flexclear_server.service.store import Change
from tests.service.harness import fails_with, scripted, timed
from tests.service.stores import DAY_US, clock_ahead, followed, opened, put

HOUR = 3600


@contextmanager
def lossy(server, meanwhile):
    """The address of a replica that has a call carried out, runs `meanwhile`, and loses the answer.

    It does so once, and then answers as usual.
    """
    waiting = [meanwhile]

    class Relay(grpc.GenericRpcHandler):
        def service(self, details):
            def relay(request, context):
                answers = list(channel.unary_stream(details.method)(request))
                if waiting:
                    waiting.pop()()
                    context.abort(grpc.StatusCode.UNAVAILABLE, "the connection broke")
                yield from answers

            return grpc.unary_stream_rpc_method_handler(relay)

    options = [("grpc.enable_http_proxy", 0)]
    with grpc.insecure_channel(server.address, options) as channel, ThreadPoolExecutor(2) as pool:
        replica = grpc.server(pool, [Relay()])
        address = f"127.0.0.1:{replica.add_insecure_port('127.0.0.1:0')}"
        replica.start()
        try:
            yield address
        finally:
            replica.stop(None).wait()


class Race:
    """One of the three changes, and what others do to the market before it is repeated."""

    def __init__(self, client, market, kind):
        self._client, self._market, self._kind = client, market, kind
        self.old = client.clear(scripted(market))
        self.standing = self.actions = None

    def ask(self, client):
        if self._kind == "clear":
            return client.clear(scripted(self._market, mw=7))
        return getattr(client, f"{self._kind}_clearing")(self._market, self.old.id)

    def overtake(self):
        self._client.reinstate_clearing(self._market, self.old.id)
        if self._kind != "withdraw":
            self._client.clear(scripted(self._market, mw=2))
        self._client.clear(timed(scripted(self._market), HOUR, HOUR))
        self.standing = self._client.list_in_force(self._market)
        self.actions = list(self._client.list_actions(self._market))

    def is_undisturbed(self):
        return (
            len(self.standing) == 2
            and self._client.list_in_force(self._market) == self.standing
            and list(self._client.list_actions(self._market)) == self.actions
        )


@pytest.fixture(params=["blocking", "asyncio"])
def connect(request):
    """Gives, for some addresses, a function that makes a race's call on one client of them."""
    with ExitStack() as stack:

        def blocking(addresses):
            client = stack.enter_context(flexclear.Client(addresses))
            return lambda race: race.ask(client)

        def on_a_loop(addresses):
            async def opened_client():
                return flexclear.AsyncClient(addresses)

            run = stack.enter_context(asyncio.Runner()).run
            client = run(opened_client())
            stack.callback(lambda: run(client.close()))
            return lambda race: run(race.ask(client))

        yield blocking if request.param == "blocking" else on_a_loop


@pytest.mark.parametrize("kind", ["clear", "withdraw", "reinstate"])
def test_failover_does_not_make_a_change_twice(server, market, connect, kind):
    race = Race(server.client, market, kind)
    with lossy(server, race.overtake) as address:
        result = connect([address, server.address])(race)
    assert race.is_undisturbed()
    if kind == "withdraw":
        assert result.takeover.state == Takeover.STATE_IN_FORCE
    elif kind == "reinstate":
        assert result.clearing.takeover.state == Takeover.STATE_NEVER
        assert "was made before" in result.warnings[-1]


@pytest.mark.parametrize("kind", ["clear", "withdraw", "reinstate"])
def test_the_same_call_after_an_error_is_a_retry_and_after_an_answer_is_new(
    server, market, connect, kind
):
    race = Race(server.client, market, kind)
    with lossy(server, race.overtake) as first, lossy(server, lambda: None) as second:
        ask = connect([first, second])
        with fails_with("UNAVAILABLE", "unknown whether .* request_id '"):
            ask(race)
        ask(race)
        assert race.is_undisturbed()
        ask(race)
        assert not race.is_undisturbed()


def test_a_withdrawal_after_its_own_reinstatement_is_new(server, market):
    old = server.client.clear(scripted(market))
    with lossy(server, lambda: None) as address, flexclear.Client(address) as operator:
        with fails_with("UNAVAILABLE"):
            operator.withdraw_clearing(market, old.id)
        operator.reinstate_clearing(market, old.id[:8])
        operator.withdraw_clearing(market, old.id)
    (standing,) = server.client.list_in_force(market)
    assert standing.takeover.state == Takeover.STATE_WITHDRAWN


def test_the_same_call_long_after_an_error_is_new(server, market):
    race, monotonic = Race(server.client, market, "withdraw"), time.monotonic
    with lossy(server, race.overtake) as address, flexclear.Client(address) as client:
        with fails_with("UNAVAILABLE"):
            race.ask(client)
        with mock.patch("flexclear._request_ids.time", monotonic=lambda: monotonic() + HOUR):
            assert race.ask(client).takeover.state == Takeover.STATE_WITHDRAWN


@pytest.mark.parametrize("kind", ["withdraw", "reinstate"])
def test_a_command_that_fails_gives_the_id_under_which_to_repeat_it(server, market, kind):
    race = Race(server.client, market, kind)
    with lossy(server, race.overtake) as address:
        words = [kind, market, race.old.id[:8], "--server", address]
        request_id = re.search("request_id '(.+?)'", CliRunner().invoke(app, words).stderr)[1]
        repeated = CliRunner().invoke(app, [*words, "--request-id", request_id])
    assert repeated.exit_code == 0 and "was made before" in repeated.stderr
    assert race.is_undisturbed()


def test_an_id_is_for_one_change_in_one_market(client, market):
    one, two, foreign = (client.clear(scripted(each)) for each in (market, market, f"2-{market}"))
    client.reinstate_clearing(market, one.id, request_id="r")
    for change, clearing in ((client.reinstate_clearing, two), (client.withdraw_clearing, one)):
        with pytest.raises(flexclear.InvalidInputError, match="request_id: 'r' was used"):
            change(market, clearing.id, request_id="r")
    with pytest.raises(flexclear.InvalidInputError, match="request_id: must have"):
        client.withdraw_clearing(market, one.id, request_id="\0")
    assert client.get_policy(market).clearing_id == one.id
    withdrawn = client.withdraw_clearing(f"2-{market}", foreign.id, request_id="r")
    assert withdrawn.takeover.state == Takeover.STATE_WITHDRAWN


def test_an_id_holds_across_replicas_and_outlasts_its_clearing(store_url):
    with opened(store_url) as one, opened(store_url) as two:
        old = put(one, "m", 30, start_us=now_us() - 30 * DAY_US)
        change = Change("m", old, "ems", request_id="r")
        with clock_ahead(-29.5), ThreadPoolExecutor(6) as threads:
            made = threads.map(lambda store: store.changes.reinstate(change)[1], [one, two] * 3)
            assert sum(made) == 1
        newer = put(one, "m", 20)
        assert one.delete_old(10) == 1
    with opened(store_url) as restarted:
        result, is_new = restarted.changes.reinstate(change)
        assert (is_new, result.clearing.takeover.state) == (False, Takeover.STATE_NEVER)
        assert followed(restarted, "m").clearing_id == newer
        kinds = [action.kind for _, action in restarted.publications.actions(None, None, 9)]
        assert kinds == [Action.KIND_PUBLISHED, Action.KIND_REINSTATED]


def test_a_withdrawal_that_found_nothing_to_do_is_not_made_later(client, market):
    clearing = client.clear(scripted(market))
    for request_id in ("first", "second"):
        client.withdraw_clearing(market, clearing.id, request_id=request_id)
    client.reinstate_clearing(market, clearing.id)
    client.withdraw_clearing(market, clearing.id, request_id="second")
    assert client.get_policy(market).clearing_id == clearing.id
