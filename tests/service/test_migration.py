"""Stores of earlier formats."""

import gzip
import zlib
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext

from flexclear import Policy
from flexclear.samples import six_bus
from flexclear.v1.clearing_pb2 import STATUS_INFEASIBLE
from flexclear.v1.market_service_pb2 import ListClearingsRequest
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.service.store import schema
from tests.service.stores import (
    followed,
    opened,
    put,
)


def assert_has_the_schema(store):
    with store.database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


@pytest.fixture
def first_format(tmp_path):
    """`format-1.db.gz` was written by 0.1.0 and must never be written again."""
    packed = Path(__file__).with_name("format-1.db.gz").read_bytes()
    (tmp_path / "old.db").write_bytes(gzip.decompress(packed))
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
        after = {table.name: rows for table, rows in rows_of(url).items()}
        for table, rows in before.items():
            kept = [{name: row[name] for name in rows[0]} for row in after[table.name]]
            assert len(kept) == len(rows) and all(row in kept for row in rows)

        study, infeasible, live = (s for _, s in store.summaries(ListClearingsRequest(), None, 9))
        assert (study.market_id, infeasible.status) == ("", STATUS_INFEASIBLE)
        assert (live.request_id, round(live.objective, 2)) == ("first", 2804.63)
        assert followed(store, "north") == store.horizon(live.id)
        assert store.tickets.admit("north", "first", b"", 0).clearing_id == live.id
        assert store.tickets.admit("south", "first", b"", 0).clearing_id != live.id
        policy = Policy(store.policy(live.id, 0))
        assert policy.redispatch([20, 3]).generator_mw.sum() == pytest.approx(250 - 23)
        assert put(store, "north") == followed(store, "north").clearing_id
        store.publications.reinstate("north", live.id, "ems", "")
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
