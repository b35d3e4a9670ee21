"""Finding a page of stored clearings without reading through a long history."""

import zlib
from collections.abc import Collection, Iterator
from typing import Any

import sqlalchemy as sa
from google.protobuf.message import DecodeError

from flexclear.v1.clearing_pb2 import STATUS_OPTIMAL, Clearing
from flexclear.v1.market_service_pb2 import ListClearingsRequest
from flexclear_server.service.store.database import Database
from flexclear_server.service.store.schema import clearings, tickets, unindexed

# A span of time with fewer requests than this is looked up by time.
_SHORT_SPAN_REQUESTS = 2_000


def summaries(
    database: Database, asked: ListClearingsRequest, markets: Collection[str] | None, most: int
) -> list[tuple[int, Clearing]]:
    newest_first = tickets.c.sequence.desc()
    # The page is chosen from the tickets alone, as a join would sort all of several markets.
    page = sa.select(tickets.c.sequence).where(*_filters(database, asked, markets))
    compressed = sa.cast(clearings.c.summary, sa.LargeBinary).label("summary")
    with database.reading() as connection:
        page = page.where(*_bounds_of_short_span(connection, asked))
        sequences = connection.scalars(page.order_by(newest_first).limit(most)).all()
        query = sa.select(tickets, clearings.c.status, compressed).join_from(tickets, clearings)
        rows = connection.execute(
            query.where(tickets.c.sequence.in_(sequences)).order_by(newest_first)
        ).all()
    return [(row.sequence, _listed(row)) for row in rows]


def _filters(
    database: Database, asked: ListClearingsRequest, markets: Collection[str] | None
) -> Iterator[sa.ColumnElement[bool]]:
    """Conditions in the forms that lead the planner to the index with the fewest rows."""
    stored = sa.select(clearings.c.clearing_id)
    if asked.statuses:
        stored = stored.where(clearings.c.status.in_(set(asked.statuses)))
    rare_statuses = bool(asked.statuses) and STATUS_OPTIMAL not in asked.statuses
    if rare_statuses:
        yield tickets.c.clearing_id.in_(stored)
    else:
        yield stored.where(clearings.c.clearing_id == tickets.c.clearing_id).exists()
    narrow = rare_statuses or asked.clearing_id_prefix
    market_id = unindexed(tickets.c.market_id) if narrow else tickets.c.market_id
    if markets is not None:
        yield market_id.in_(markets)
    if asked.HasField("market_id"):
        yield market_id == asked.market_id
    if asked.request_id:
        yield tickets.c.request_id == asked.request_id
    if asked.clearing_id_prefix:
        yield database.id_begins_with(asked.clearing_id_prefix)
    yield from _received_in_span(asked)
    if asked.page_token:
        yield tickets.c.sequence < int(asked.page_token)


def _received_in_span(asked: ListClearingsRequest) -> Iterator[sa.ColumnElement[bool]]:
    if asked.HasField("since"):
        yield tickets.c.received_us >= asked.since.ToMicroseconds()
    if asked.HasField("until"):
        yield tickets.c.received_us < asked.until.ToMicroseconds()


def _bounds_of_short_span(
    connection: sa.Connection, asked: ListClearingsRequest
) -> Iterator[sa.ColumnElement[bool]]:
    """Pages go by sequence, so the search for one would otherwise run far beyond the span."""
    if in_span := list(_received_in_span(asked)):
        query = sa.select(tickets.c.sequence).where(*in_span).order_by(tickets.c.received_us)
        found = connection.scalars(query.limit(_SHORT_SPAN_REQUESTS)).all()
        if len(found) < _SHORT_SPAN_REQUESTS:
            yield tickets.c.sequence.between(min(found), max(found)) if found else sa.false()


def _listed(row: sa.Row[Any]) -> Clearing:
    """A summary without its long lists. A damaged one must not hide the rest of its page."""
    try:
        whole = Clearing.FromString(zlib.decompress(row.summary))
    except (zlib.error, DecodeError):
        whole = Clearing(id=row.clearing_id, market_id=row.market_id, status=row.status)
        whole.message = "Its summary is damaged in the store."
        whole.create_time.FromMicroseconds(row.received_us)
    whole.ClearField("conflicts")
    whole.ClearField("skipped_outage_line_ids")
    # A cleared field keeps its memory until the message is freed, and a copy does not.
    return Clearing.FromString(whole.SerializeToString())
