"""Deleting what is past retention, in small transactions beside the live markets' own."""

import time
from collections.abc import Callable

import sqlalchemy as sa

from flexclear.v1.operator_service_pb2 import Action
from flexclear_server.service.policies.in_force import Horizon, now_us
from flexclear_server.service.store.database import Database
from flexclear_server.service.store.publications import Publications, changing
from flexclear_server.service.store.schema import actions, published, tickets, unindexed
from flexclear_server.service.store.tickets import UNFINISHED

_DAY_US = 86_400 * 10**6
# An unfinished request keeps its place in the order this long.
_ABANDONED_US = 7 * _DAY_US
_BATCH = 20

# Both databases have this statement, but SQLAlchemy has no common way to write it.
_MARK_PRUNED = sa.text(
    "INSERT INTO pruned (market_id, until_us) VALUES (:market_id, :until_us)"
    " ON CONFLICT (market_id) DO UPDATE SET until_us = excluded.until_us"
    " WHERE pruned.until_us < excluded.until_us"
)


def delete_old(database: Database, retain_days: float | None) -> int:
    """Deletes abandoned tickets and clearings past retention. Returns how many."""
    with database.reading() as connection:
        # A server whose clock is far ahead must not delete what is still in use. The
        # database's clock is given a second, since SQLite's counts whole ones.
        epoch_seconds = connection.execute(sa.select(sa.extract("epoch", sa.func.now())))
        at_us = min(now_us(), (int(epoch_seconds.scalar_one()) + 1) * 10**6)
    abandoned = (tickets.c.unfinished == sa.true()) & UNFINISHED
    deleted = _in_batches(database, lambda to: _delete(to, abandoned, at_us - _ABANDONED_US))
    if retain_days is None:
        return deleted
    kept_from_us = max(at_us - round(retain_days * _DAY_US), 0)
    _in_batches(database, lambda to: _unpublish_replaced(to, kept_from_us))
    for market_id, horizons in Publications(database).read(at_us)[1].items():
        if any(_is_over(each, kept_from_us) for each in horizons):
            with database.writing() as connection:
                _unpublish_ended(connection, market_id, kept_from_us)
    unused = ~UNFINISHED & ~sa.exists().where(published.c.clearing_id == tickets.c.clearing_id)
    return deleted + _in_batches(database, lambda to: _delete(to, unused, kept_from_us))


def _in_batches(database: Database, delete: Callable[[sa.Connection], int]) -> int:
    total = 0
    while True:
        began = time.monotonic()
        with database.writing() as connection:
            count = delete(connection)
        total += count
        if count < _BATCH:
            return total
        # Without a pause, a backlog would keep the lock and the processor from live markets.
        time.sleep(time.monotonic() - began)


def _delete(connection: sa.Connection, which: sa.ColumnElement[bool], before_us: int) -> int:
    """Deletes tickets with their clearings. Withdrawals and reinstatements stay on record."""
    oldest = (
        sa.select(tickets.c.clearing_id)
        .where(which, tickets.c.received_us < before_us)
        .order_by(tickets.c.received_us)
    )
    if doomed := connection.scalars(oldest.limit(_BATCH)).all():
        routine = actions.c.kind == Action.KIND_PUBLISHED
        connection.execute(tickets.delete().where(tickets.c.clearing_id.in_(doomed)))
        connection.execute(actions.delete().where(actions.c.clearing_id.in_(doomed), routine))
    return len(doomed)


def _unpublish_replaced(connection: sa.Connection, before_us: int) -> int:
    old = published.c.replaced_us < before_us
    rows = connection.execute(
        sa.select(published.c.clearing_id, published.c.replaced_us, tickets.c.market_id)
        .join_from(published, tickets, unindexed(published.c.clearing_id) == tickets.c.clearing_id)
        .where(old)
        .order_by(published.c.replaced_us)
        .limit(_BATCH)
    ).all()
    doomed = published.c.clearing_id.in_([row.clearing_id for row in rows])
    # A row that has been reinstated since it was read is no longer old.
    connection.execute(
        published.delete().where(doomed, unindexed(published.c.replaced_us) < before_us)
    )
    for market_id, until_us in sorted({row.market_id: row.replaced_us for row in rows}.items()):
        connection.execute(_MARK_PRUNED, {"market_id": market_id, "until_us": until_us})
    return len(rows)


def _unpublish_ended(connection: sa.Connection, market_id: str, before_us: int) -> None:
    """Takes from a market what it has followed, expired or withdrawn, for want of another."""
    with changing(connection, market_id) as market:
        for horizon in [each for each in market.horizons if _is_over(each, before_us)]:
            market.remove(horizon)
            connection.execute(_MARK_PRUNED, {"market_id": market_id, "until_us": horizon.over_us})


def _is_over(horizon: Horizon, before_us: int) -> bool:
    return horizon.over_us is not None and horizon.over_us < before_us
