"""Two servers on one PostgreSQL store."""

import asyncio
import signal
import uuid
from contextlib import closing

import pytest

import flexclear
from tests.service.harness import Pending, Server, eventually, fails_with, scripted, timed
from tests.service.postgres import PASSWORD

TELEMETRY = {"a": 12, "b": 12}


@pytest.fixture(scope="module")
def pair(postgres, tmp_path_factory):
    """Both start at once on an empty database, so they also race to make its tables."""
    folder, url = tmp_path_factory.mktemp("replicas"), postgres.new_store()
    with (
        closing(Server(folder, store=url).launch()) as one,
        closing(Server(folder, store=url).launch()) as two,
    ):
        yield one.ready(), two.ready()


def knows(server, market, clearing):
    with closing(server.client.watch_policy(market)) as policies:
        return any(policy.clearing_id == clearing.id for policy in policies)


def test_a_policy_reaches_the_other_server_also_after_lost_connections(pair, postgres, market):
    one, two = pair
    first = one.client.clear(scripted(market))
    watcher = two.client.watch_policy(market)
    assert next(watcher).clearing_id == first.id
    with closing(watcher), two.client.redispatch_stream(market) as stream:
        assert stream.query(TELEMETRY).clearing_id == first.id
        postgres.execute(
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname ~ 'store'"
        )
        second = one.client.clear(scripted(market))
        assert next(watcher).clearing_id == stream.query(TELEMETRY).clearing_id == second.id


def test_request_ids_hold_across_servers(pair, market, gate):
    request = scripted(market, str(uuid.uuid4()), until=gate)
    pending = [Pending(server.client, request) for server in pair]
    workers = [each.worker() for each in pending]
    with pytest.raises(flexclear.InvalidInputError, match="another request"):
        pair[1].client.clear(scripted(market, request.request_id))
    # The second server never finishes by itself, and must hand over the first one's result.
    workers[1].suspend()
    gate.touch()
    assert pending[0].result() == pending[1].result()
    assert len(list(pair[1].client.list_clearings(market_id=market))) == 1


def test_the_order_of_policies_holds_across_servers(pair, market, gate):
    one, two = pair
    older = Pending(one.client, scripted(market, until=gate))
    older.worker()
    newer = two.client.clear(scripted(market))
    gate.touch()
    assert older.result().periods
    assert [server.client.get_policy(market).clearing_id for server in pair] == [newer.id] * 2


def test_redispatch_goes_on_while_the_database_is_down(pair, postgres, market):
    one, two = pair
    last = one.client.clear(timed(scripted(market), 0, 2, periods=3))
    assert knows(two, market, last)
    postgres.crash()
    try:
        with fails_with("UNAVAILABLE", "the store cannot be written") as refused:
            one.client.clear(scripted(market))
        with two.client.redispatch_stream(market) as stream:
            eventually(lambda: stream.query(TELEMETRY).stale_seconds > 3)
            eventually(lambda: stream.query(TELEMETRY).period == 2)
            answer = stream.query(TELEMETRY)
        assert (answer.clearing_id, list(answer.generator_mw)) == (last.id, [100, 100])
        eventually(lambda: not two.client.is_healthy())
    finally:
        postgres.start()
    eventually(lambda: one.client.is_healthy() and two.client.is_healthy())
    assert one.client.get_clearing(last.id) == last
    assert knows(two, market, one.client.clear(scripted(market)))
    assert PASSWORD not in "".join([*one.lines, *two.lines, str(refused.value)])


def test_a_clearing_that_a_frozen_database_failed_never_takes_force(pair, postgres, market, gate):
    one, two = pair
    good = one.client.clear(scripted(market))
    pending = Pending(one.client, scripted(market, until=gate), timeout_seconds=4)
    pending.worker()
    with postgres.frozen():
        gate.touch()
        with pytest.raises(flexclear.ServiceError, match=r"UNAVAILABLE|DEADLINE_EXCEEDED"):
            pending.result()
    # A later commit through the same server shows that the database has caught up.
    assert knows(two, f"{market}-2", one.client.clear(scripted(f"{market}-2")))
    assert [each.id for each in two.client.list_clearings(market_id=market)] == [good.id]


def test_a_commit_without_an_answer_is_called_unknown_and_its_request_id_settles_it(pair, market):
    psycopg, (one, two) = pytest.importorskip("psycopg"), pair
    request = scripted(market, "r")
    with psycopg.connect(one.store.replace("+psycopg", ""), autocommit=True) as database:
        # This holds up the COMMIT itself, as a synchronous standby that is away would.
        database.execute(f"""
            CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql
                AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
            CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON actions INITIALLY DEFERRED
                FOR EACH ROW WHEN (NEW.market_id = '{market}') EXECUTE FUNCTION hold();
            SELECT pg_advisory_lock(1)""")
        with pytest.raises(flexclear.ServiceError, match=r"unknown whether .* request_id 'r'"):
            one.client.clear(request, timeout_seconds=3)
    assert two.client.clear(request).id == two.client.get_policy(market).clearing_id
    assert len(list(two.client.list_clearings(market_id=market))) == 1


def test_a_controller_leaves_a_server_that_hangs(pair, market):
    one, two = pair
    one.client.clear(scripted(market))
    with (
        flexclear.Client([one.address, two.address]) as client,
        flexclear.Controller(client, market) as controller,
    ):
        controller.wait_for_policy(120)
        one.process.send_signal(signal.SIGSTOP)
        try:
            newer = two.client.clear(scripted(market))
            eventually(lambda: controller.policy.clearing_id == newer.id)
        finally:
            one.process.send_signal(signal.SIGCONT)
    eventually(one.client.is_healthy)


def test_nothing_is_lost_when_a_server_is_killed(pair, market, gate):
    one, two = pair
    addresses = f"{one.address},{two.address}"
    first = one.client.clear(scripted(market))
    assert knows(two, market, first)

    async def ask_through_the_kill(controller, blocking):
        async with (
            flexclear.AsyncClient(addresses) as client,
            client.redispatch_stream(market) as stream,
        ):
            for step in range(100):
                if step == 50:
                    one.process.kill()
                telemetry = {"a": 10 + step / 10, "b": 10}
                for answer in (
                    await stream.query(telemetry),
                    blocking.query(telemetry),
                    controller.redispatch(telemetry),
                ):
                    assert answer.secure and answer.generator_ids == ("G0", "G1")
                    assert list(answer.generator_mw) == pytest.approx([100 - step / 20] * 2)

    with (
        flexclear.Client(addresses) as client,
        flexclear.Controller(client, market) as controller,
        client.redispatch_stream(market) as stream,
    ):
        controller.wait_for_policy(120)
        clearing = Pending(client, scripted(market, until=gate))
        clearing.worker()
        asyncio.run(ask_through_the_kill(controller, stream))
        gate.touch()
        second = clearing.result()
        eventually(lambda: controller.policy.clearing_id == second.id)
        assert [each.id for each in client.list_clearings(market_id=market)] == [
            second.id,
            first.id,
        ]
    one.start()
