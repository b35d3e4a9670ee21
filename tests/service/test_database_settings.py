"""The store relies on no default of its database, and works through a pooler."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa

from flexclear import InvalidInputError
from flexclear_server.service.store import Change, StoreError
from tests.service.stores import followed, opened, published, put

ODD_DEFAULTS = {
    "default_transaction_isolation": "serializable",
    "synchronous_commit": "off",
    "statement_timeout": "9s",
    "lock_timeout": "1ms",
    "idle_in_transaction_session_timeout": "1h",
    "plan_cache_mode": "force_generic_plan",
    "search_path": "pg_catalog",
    "client_encoding": "LATIN1",
    "bytea_output": "escape",
    "standard_conforming_strings": "off",
    "temp_file_limit": "512kB",
}


def set_defaults(postgres, url, **defaults):
    for name, value in defaults.items():
        postgres.execute(f"ALTER DATABASE {sa.make_url(url).database} SET {name} = '{value}'")


def shown(store, *names):
    with store.database.writing() as connection:
        return [connection.exec_driver_sql(f"SHOW {name}").scalar() for name in names]


def run(url, statement):
    with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
        connection.exec_driver_sql(statement)


@pytest.mark.parametrize("pool_mode", [None, "session", "transaction"])
def test_replicas_work_whatever_the_defaults_and_through_pgbouncer(postgres, pool_mode):
    url = postgres.new_store()
    set_defaults(postgres, url, **ODD_DEFAULTS)
    with postgres.pooled(url, pool_mode) as url, opened(url) as one, opened(url) as two:

        def work(store, market_id):
            # The driver would prepare a statement after its fifth use.
            first, *_ = [put(store, market_id) for _ in range(7)]
            store.changes.reinstate(Change(market_id, first[:8], "ems"))
            store.try_writing()
            return followed(store, market_id).clearing_id == first and bool(store.record(first))

        with ThreadPoolExecutor(4) as threads:
            assert all(threads.map(work, [one, two] * 2, ["a", "b", "c", "北"]))
        assert shown(one, "transaction_isolation", *list(ODD_DEFAULTS)[1:8]) == [
            *("read committed", "on", "0", "6s", "5s"),
            *("force_custom_plan", "public", "UTF8"),
        ]


def test_a_stricter_commit_and_an_order_not_to_write_are_obeyed(postgres):
    url = postgres.new_store()
    set_defaults(postgres, url, synchronous_commit="remote_apply")
    with opened(url) as store:
        assert shown(store, "synchronous_commit") == ["remote_apply"]
        clearing_id = put(store, "m")
    set_defaults(postgres, url, default_transaction_read_only="on")
    with opened(url) as store:
        with pytest.raises(StoreError, match="read-only"):
            store.try_writing()
        assert followed(store, "m").clearing_id == clearing_id


def test_a_changed_search_path_does_not_hide_the_store(postgres):
    url = postgres.new_store()
    run(
        url, 'CREATE SCHEMA "100% odd"; CREATE SCHEMA other; CREATE SCHEMA empty'.replace("%", "%%")
    )
    set_defaults(postgres, url, search_path="100% odd")
    with opened(url) as store:
        clearing_id = put(store, "m")
    set_defaults(postgres, url, search_path="empty")
    with opened(url) as store:
        assert followed(store, "m").clearing_id == clearing_id
    with opened(f"{url}?options=-csearch_path%3Dother") as second:
        assert published(second) == {}
    with pytest.raises(InvalidInputError, match='"100% odd" and other each hold'), opened(url):
        pass


def test_sqlite_gets_its_pragmas_also_in_a_file_that_was_made_otherwise(tmp_path):
    url = f"sqlite:///{tmp_path}/store.db"
    run(url, "CREATE TABLE notes (text)")
    expected = {"journal_mode": "wal", "synchronous": 3, "foreign_keys": 1, "fullfsync": 1}
    with opened(url) as store, store.database.reading() as connection:
        found = {name: connection.exec_driver_sql(f"PRAGMA {name}").scalar() for name in expected}
    assert found == expected
