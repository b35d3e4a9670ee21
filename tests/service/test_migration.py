"""Stores of earlier formats, and a store that a later release upgrades."""

import gzip
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import grpc
import pytest
import sqlalchemy as sa
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

import flexclear
from flexclear import Policy
from flexclear.samples import six_bus
from flexclear.v1.clearing_pb2 import STATUS_INFEASIBLE
from flexclear.v1.market_service_pb2 import ListClearingsRequest
from flexclear.v1.operator_service_pb2 import Action
from flexclear.v1.request_pb2 import ClearRequest
from flexclear.v1.takeover_pb2 import Takeover
from flexclear_server.service.policies.in_force import now_us
from flexclear_server.service.policies.takeover import standings
from flexclear_server.service.store import Change, NewerFormatError, schema
from tests.service.harness import Pending, eventually, fails_with, scripted
from tests.service.stores import (
    DAY_US,
    clock_ahead,
    followed,
    opened,
    published,
    put,
)

CALM = {"a": 10, "b": 10}


def assert_has_the_schema(store):
    with store.database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def unpacked(name):
    return gzip.decompress(Path(__file__).with_name(name).read_bytes())


@pytest.fixture
def first_format(tmp_path):
    """`format-1.db.gz` was written by 0.1.0 and must never be written again."""
    (tmp_path / "old.db").write_bytes(unpacked("format-1.db.gz"))
    return f"sqlite:///{tmp_path}/old.db"


def rows_of(url):
    engine, tables = sa.create_engine(url), sa.MetaData()
    with engine.connect() as connection:
        tables.reflect(connection)
        rows = {
            table: [dict(row) for row in connection.execute(table.select()).mappings()]
            for table in tables.sorted_tables
            if table.name != "alembic_version"
        }
    engine.dispose()
    return rows


def assert_keeps(before, url):
    after = {table.name: rows for table, rows in rows_of(url).items()}
    for table, rows in before.items():
        kept = [{name: row[name] for name in rows[0]} for row in after[table.name]]
        assert len(kept) == len(rows) and all(row in kept for row in rows)


def copy_to_first_format(rows, url):
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(Path(schema.__file__).parent / "migrations"))
        command.upgrade(config, "1")
        connection.execute(sa.text("DELETE FROM revision"))
        for table, values in rows.items():
            connection.execute(table.insert(), values)
        connection.execute(sa.text("SELECT setval('tickets_sequence_seq', 9)"))
    return url


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_a_store_of_the_first_format_opens_whole(first_format, database, request):
    url, before = first_format, rows_of(first_format)
    if database == "postgres":
        url = copy_to_first_format(before, request.getfixturevalue("postgres").new_store())
    with opened(url) as store:
        assert_has_the_schema(store)
        assert_keeps(before, url)

        study, infeasible, live = (s for _, s in store.summaries(ListClearingsRequest(), None, 9))
        assert (study.market_id, infeasible.status) == ("", STATUS_INFEASIBLE)
        assert (live.request_id, round(live.objective, 2)) == ("first", 2804.63)
        assert followed(store, "north") == store.horizon(live.id)
        assert store.tickets.admit("north", "first", b"", 0).clearing_id == live.id
        assert store.tickets.admit("south", "first", b"", 0).clearing_id != live.id
        policy = Policy(store.policy(live.id, 0))
        assert policy.redispatch([20, 3]).generator_mw.sum() == pytest.approx(250 - 23)
        assert put(store, "north") == followed(store, "north").clearing_id
        store.changes.reinstate(Change("north", live.id, "ems"))
        assert followed(store, "north").clearing_id == live.id

        # The keys are back in force, so deleting a ticket takes its clearing along.
        with store.database.writing() as connection:
            connection.execute(schema.tickets.delete().filter_by(clearing_id=study.id))
        assert store.record(study.id) is None


def replace_requests(url, stored, kind="BLOB"):
    engine = sa.create_engine(url)
    with engine.begin() as connection:
        update = sa.text(f"UPDATE clearings SET request = CAST(:stored AS {kind})")
        connection.execute(update, {"stored": stored})
    engine.dispose()


@pytest.mark.parametrize("damaged", [False, True])
def test_the_migration_ends_an_untimed_policy_that_may_have_storage(first_format, damaged):
    request = ClearRequest(case={"interval_minutes": 5, "storage": [{"id": "battery"}]})
    stored = zlib.compress(request.SerializeToString())
    replace_requests(first_format, *((b"\xff", "TEXT") if damaged else (stored,)))
    with opened(first_format) as store:
        horizon = followed(store, "north")
        assert horizon.expires_us == horizon.received_us + (0 if damaged else 300 * 10**6)


@pytest.mark.parametrize(("limit_mw", "secure"), [(20, False), (1000, True)])
def test_the_migration_flags_a_policy_that_passes_ignored_limits(first_format, limit_mw, secure):
    request = six_bus()
    request.options.ignore_line_limits = True
    for line in request.case.lines:
        line.limit_mw = limit_mw
    replace_requests(first_format, zlib.compress(request.SerializeToString()))
    with opened(first_format) as store:
        assert store.policy(followed(store, "north").clearing_id, 0).secure == secure


@pytest.fixture
def second_format(store_url):
    """A server of 0.2.0 wrote each of `format-2.*`, which must never be written again.

    Each clearing's request id says what became of it.
    """
    url = sa.make_url(store_url)
    if url.get_backend_name() == "sqlite":
        Path(url.database).write_bytes(unpacked("format-2.db.gz"))
    else:
        with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
            connection.exec_driver_sql(unpacked("format-2.sql.gz").decode())
    return store_url


def test_a_store_of_the_second_format_opens_whole(second_format):
    before = rows_of(second_format)
    tickets = next(rows for table, rows in before.items() if table.name == "tickets")
    ids = {row["request_id"]: row["clearing_id"] for row in tickets}
    names = {clearing_id: name for name, clearing_id in ids.items()}
    age_days = (now_us() - max(row["received_us"] for row in tickets)) / DAY_US

    def states(market_id):
        found = standings(published(store)[market_id], now_us())
        return [(names[each.clearing_id], each.takeover.state, each.period) for each in found]

    with opened(second_format) as store, clock_ahead(0.001 - age_days):
        assert_has_the_schema(store)
        assert_keeps(before, second_format)
        listed = [each for _, each in store.summaries(ListClearingsRequest(), None, 99)]
        assert {each.request_id: len(store.record(each.id).periods) for each in listed} == {
            **{"first": 1, "replaced": 1, "pending": 2, "cancelled": 3, "ended": 1},
            **{"running": 3, "infeasible": 0, "withdrawn": 1, "study": 2},
        }
        assert states("north") == [
            ("first", Takeover.STATE_IN_FORCE, 0),
            ("pending", Takeover.STATE_PENDING, 0),
        ]
        assert states("south") == [("running", Takeover.STATE_IN_FORCE, 1)]
        assert states("west") == [("withdrawn", Takeover.STATE_WITHDRAWN, 0)]
        assert [
            (each.kind, names[each.clearing_id], each.reason)
            for _, each in store.publications.actions(None, None, 99)
            if each.kind != Action.KIND_PUBLISHED
        ] == [
            (Action.KIND_WITHDRAWN, "withdrawn", "wrong outage list"),
            (Action.KIND_WITHDRAWN, "cancelled", "mistyped"),
            (Action.KIND_REINSTATED, "first", "bad forecast"),
        ]
        policy = Policy(store.policy(ids["running"], 2))
        assert policy.redispatch([20, 3]).generator_mw.sum() == pytest.approx(230 - 23)
        assert store.tickets.admit("north", "first", b"", 0).clearing_id == ids["first"]

        result, _ = store.changes.reinstate(Change("north", ids["replaced"], "ems", "", "r"))
        assert result.clearing.takeover.cancelled_clearing_ids == [ids["pending"]]
        assert put(store, "west") == followed(store, "west").clearing_id
        with store.database.reading() as connection:
            unfinished = sa.select(schema.tickets.c.request_id).filter_by(unfinished=True)
            assert connection.scalars(unfinished).all() == ["abandoned"]


def set_format(connection, number):
    connection.exec_driver_sql(f"UPDATE alembic_version SET version_num = '{number}'")


def test_a_write_that_waited_for_an_upgrade_is_refused(store_url):
    with opened(store_url) as store, opened(store_url) as newer, ThreadPoolExecutor(1) as thread:
        backend, begun = newer.database._backend, threading.Event()
        sa.event.listen(store.database._backend.engine, "checkout", lambda *_: begun.set())
        with backend.engine.connect() as connection, backend.migrating(connection):
            set_format(connection, schema.FORMAT + 1)
            writing = thread.submit(store.tickets.admit, "m", "", b"", 0)
            begun.wait()
            with pytest.raises(TimeoutError):
                writing.result(0.2)
            connection.commit()
        with pytest.raises(NewerFormatError):
            writing.result()


def test_a_server_calls_nothing_current_while_its_store_has_a_later_format(launch, gate):
    server = launch().ready()
    client, engine = server.client, sa.create_engine(server.store, poolclass=sa.NullPool)
    clearing = client.clear(scripted("m"))
    solving = Pending(client, scripted("m", until=gate))
    solving.worker()

    def health():
        with grpc.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
            names = ("", "flexclear.v1.RedispatchService")
            return {HealthStub(channel).Check(HealthCheckRequest(service=n)).status for n in names}

    with (
        flexclear.Controller(client, "m") as controller,
        client.redispatch_stream("m") as stream,
        closing(client.watch_policy("m")) as watcher,
    ):
        assert controller.wait_for_policy(120) and next(watcher) and stream.query(CALM).in_force
        with engine.begin() as connection:
            set_format(connection, schema.FORMAT + 1)
        before = rows_of(server.store)
        gate.touch()
        assert next(watcher).expired
        for call in (
            lambda: next(watcher),
            solving.result,
            lambda: client.clear(scripted("m")),
            lambda: client.withdraw_clearing("m", clearing.id),
            client.list_in_force,
            lambda: stream.query(CALM),
            lambda: client.get_policy("m"),
            lambda: client.get_policy(clearing_id=clearing.id),
        ):
            with fails_with("UNAVAILABLE", f"now has format {schema.FORMAT + 1}"):
                call()
        eventually(lambda: "now has format" in str(controller.error))
        answer = controller.redispatch(CALM)
        assert (list(answer.generator_mw), answer.secure, answer.in_force) == (
            [100] * 2,
            False,
            False,
        )
        eventually(lambda: health() == {HealthCheckResponse.NOT_SERVING})
        assert server.metric("flexclear_policy_secure", market="m") == 0
        assert_keeps(before, server.store)

        with engine.begin() as connection:
            set_format(connection, schema.FORMAT)
        eventually(lambda: controller.redispatch(CALM).in_force)
        eventually(lambda: health() == {HealthCheckResponse.SERVING})
