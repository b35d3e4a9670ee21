"""No routine call or chore reads more of a store that has a long history."""

from collections import Counter
from contextlib import contextmanager

import pytest
import sqlalchemy as sa

from flexclear.v1.clearing_pb2 import STATUS_INFEASIBLE, STATUS_OPTIMAL
from flexclear.v1.market_service_pb2 import ListClearingsRequest
from flexclear.v1.operator_service_pb2 import Action
from flexclear_server.service.policies.in_force import now_us
from flexclear_server.service.store import Change
from tests.service.stores import DAY_US, opened, put

CLEARINGS = 10_000
HOUR_US = DAY_US // 24
ROWS_READ = """
    SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class
    WHERE relnamespace = 'public'::regnamespace"""


def add_hourly_clearings(store):
    """Market `m` as it is after more than a year, with each clearing replaced by the next."""
    hours = f"""
        WITH RECURSIVE hours(n) AS (
            SELECT 1 UNION ALL SELECT n + 1 FROM hours WHERE n < {CLEARINGS}),
        old AS (
            SELECT n - {CLEARINGS} - 1 AS place, 'old-' || n AS id,
                {now_us()} + (n - {CLEARINGS} - 1) * CAST({HOUR_US} AS BIGINT) AS at_us
            FROM hours)"""
    rows = {
        "tickets (sequence, clearing_id, fingerprint, market_id, received_us)": (
            "place, id, '', 'm', at_us"
        ),
        "clearings (clearing_id, status, periods, summary, request)": (
            f"id, {STATUS_OPTIMAL}, 1, '', ''"
        ),
        "published (clearing_id, sequence, published_us, replaced_us)": (
            f"id, place, at_us, at_us + {HOUR_US}"
        ),
        "actions (number, at_us, kind, caller, market_id, clearing_id, reason)": (
            f"place, at_us, {Action.KIND_PUBLISHED}, 'ems', 'm', id, ''"
        ),
    }
    with store.database.writing() as connection:
        for table, values in rows.items():
            connection.exec_driver_sql(f"INSERT INTO {table} {hours} SELECT {values} FROM old")


@contextmanager
def counting(store, work, name):
    """Adds to `work[name]` the rows that PostgreSQL reads, or tens of SQLite's instructions."""
    with store.database.reading() as connection:
        engine = connection.engine

    def count(amount=1):
        work[name] += amount

    def before(connection, cursor, *_):
        if engine.name == "sqlite":
            cursor.connection.set_progress_handler(count, 10)
        else:
            count(-cursor.connection.execute(ROWS_READ).fetchone()[0])

    def after(connection, cursor, *_):
        if engine.name != "sqlite":
            count(cursor.connection.execute(ROWS_READ).fetchone()[0])

    listeners = {"before_cursor_execute": before, "after_cursor_execute": after}
    for event, listener in listeners.items():
        sa.event.listen(engine, event, listener)
    yield
    for event, listener in listeners.items():
        sa.event.remove(engine, event, listener)


@pytest.mark.parametrize(
    ("store_url", "analyzed"),
    [("sqlite", False), ("sqlite", True), ("postgres", True)],
    indirect=["store_url"],
)
def test_routine_work_does_not_read_through_the_history(store_url, analyzed):
    with opened(store_url) as store:
        add_hourly_clearings(store)
        put(store, "quiet")
        put(store, "m", periods=0)
        latest = put(store, "m")
        if analyzed:
            with store.database.writing() as connection:
                connection.exec_driver_sql("ANALYZE")

        def listed(markets=None, **filters):
            return store.summaries(ListClearingsRequest(**filters), markets, 11)

        def ago(hours):
            return {"seconds": (now_us() - hours * HOUR_US) // 10**6}

        calls = {
            "withdraw": lambda: store.changes.withdraw(Change("m", latest[:8], "ems", "", "w")),
            "reinstate": lambda: store.changes.reinstate(Change("m", latest, "ems", "", "r")),
            "repeat": lambda: store.changes.reinstate(Change("m", latest, "ems", "", "r")),
            "clear": lambda: put(store, "m"),
            "admit": lambda: store.tickets.admit("m", "id", b"", now_us()),
            "poll": lambda: store.publications.read(now_us()),
            "probe": store.try_writing,
            "get": lambda: store.record(latest) and store.horizon(latest),
            "actions": lambda: store.publications.actions(None, None, 11),
            "actions of markets": lambda: store.publications.actions(["m", "quiet"], None, 11),
            "actions of a quiet market": lambda: store.publications.actions(["quiet"], None, 11),
            "list": listed,
            "list markets": lambda: listed(["m", "quiet"]),
            "list a market": lambda: listed(market_id="m", statuses=[STATUS_OPTIMAL]),
            "list no market": lambda: listed(market_id=latest[:8]),
            "list a request": lambda: listed(["m"], request_id="id"),
            "list a beginning": lambda: listed(clearing_id_prefix=latest[:4]),
            "list a beginning in markets": lambda: listed(["m"], clearing_id_prefix=latest[:4]),
            "list failures": lambda: listed(statuses=[STATUS_INFEASIBLE]),
            "list a market's failures": lambda: listed(market_id="m", statuses=[STATUS_INFEASIBLE]),
            "list since": lambda: listed(since=ago(3)),
            "list until": lambda: listed(market_id="m", until=ago(CLEARINGS - 3)),
            "list a span": lambda: listed(market_id="m", since=ago(5_003), until=ago(5_000)),
            "list far back": lambda: listed(page_token="1", market_id="m"),
            "tidy": lambda: store.delete_old(None),
            "prune": lambda: store.delete_old((CLEARINGS - 3) / 24),
        }
        work = Counter()
        for name, call in calls.items():
            with counting(store, work, name):
                call()
        with counting(store, work, "scan"), store.database.reading() as connection:
            connection.exec_driver_sql("SELECT max(published_us) FROM published")
    scan = work.pop("scan")
    assert scan >= CLEARINGS / 10
    assert {name: amount for name, amount in work.items() if amount > scan / 10} == {}
