"""What the server asks of its store. Every method blocks, so call it in a thread."""

import uuid
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from sqlalchemy.exc import IntegrityError

from flexclear.v1.clearing_pb2 import Clearing
from flexclear.v1.market_service_pb2 import ListClearingsRequest
from flexclear.v1.policy_pb2 import Policy
from flexclear_server.service.jobs import PeriodRecord, Record
from flexclear_server.service.store.database import Database, StoreError
from flexclear_server.service.store.schema import clearings, periods, published, revision, tickets
from flexclear_server.service.succession import Horizon, now_us, surviving

# An unfinished request keeps its id and its place in the order this long.
_ABANDONED_US = 7 * 86_400 * 10**6
_DELETE_BATCH = 20

_HORIZONS = sa.select(
    tickets.c.clearing_id,
    tickets.c.market_id,
    tickets.c.sequence,
    tickets.c.received_us,
    clearings.c.periods,
    clearings.c.start_us,
    clearings.c.end_us,
).select_from(tickets.join(clearings))
_PUBLISHED = _HORIZONS.join(published)
_UNFINISHED = ~sa.exists().where(clearings.c.clearing_id == tickets.c.clearing_id)
_REVISION = sa.select(revision.c.number)
_NEXT_REVISION = revision.update().values(number=revision.c.number + 1)


@dataclass(frozen=True)
class Ticket:
    clearing_id: str
    market_id: str
    #: A digest of the request that first came under this request id.
    fingerprint: bytes
    received_us: int


class Store:
    def __init__(self, url: str) -> None:
        self.database = Database(url)
        try:
            self.database.migrate()
        except BaseException:
            self.database.close()
            raise

    def admit(
        self, request_id: str, market_id: str, fingerprint: bytes, received_us: int
    ) -> Ticket:
        """A new ticket, or the one that `request_id` already has."""
        ticket = Ticket(str(uuid.uuid4()), market_id, fingerprint, received_us)
        while not (earlier := self._ticket(request_id)):
            # Another server may take the id between the two statements.
            with suppress(IntegrityError):
                with self.database.writing() as connection:
                    connection.execute(
                        tickets.insert(), {**vars(ticket), "request_id": request_id or None}
                    )
                return ticket
        return earlier

    def withdraw(self, ticket: Ticket) -> None:
        """Frees the id of a request that has no result."""
        with self.database.writing() as connection:
            connection.execute(
                tickets.delete().where(tickets.c.clearing_id == ticket.clearing_id, _UNFINISHED)
            )

    def commit(self, ticket: Ticket, request: bytes, record: Record) -> Record:
        """Stores and publishes a clearing as one. Returns the ticket's first result."""
        key = {"clearing_id": ticket.clearing_id}
        try:
            with self.database.writing() as connection:
                connection.execute(clearings.insert(), key | _columns(request, record))
                for index, period in enumerate(record.periods):
                    connection.execute(periods.insert(), key | {"period": index} | period._asdict())
                # Exactly the secure and the relaxed clearings have periods.
                if ticket.market_id and record.periods:
                    connection.execute(_NEXT_REVISION)
                    connection.execute(published.insert(), key)
                    _unpublish_replaced(connection, ticket.market_id)
        except IntegrityError:
            if first := self.record(ticket.clearing_id):
                return first
            raise StoreError("the request was withdrawn meanwhile; send it again") from None
        return record

    def record(self, clearing_id: str) -> Record | None:
        with self.database.reading() as connection:
            # The periods first: if the summary is there after them, none was deleted between.
            rows = connection.execute(
                sa.select(periods.c.awards, periods.c.policy)
                .where(periods.c.clearing_id == clearing_id)
                .order_by(periods.c.period)
            ).all()
            head = connection.execute(
                sa.select(clearings.c.summary, clearings.c.periods).where(
                    clearings.c.clearing_id == clearing_id
                )
            ).first()
        if head is None or head.periods != len(rows):
            return None
        return Record(head.summary, [PeriodRecord(*row) for row in rows])

    def request(self, clearing_id: str) -> bytes | None:
        query = sa.select(clearings.c.request).where(clearings.c.clearing_id == clearing_id)
        return self._blob(query)

    def policy(self, clearing_id: str, period: int) -> bytes | None:
        query = sa.select(periods.c.policy).filter_by(clearing_id=clearing_id, period=period)
        return self._blob(query)

    def horizon(self, clearing_id: str) -> Horizon | None:
        with self.database.reading() as connection:
            row = connection.execute(_HORIZONS.where(tickets.c.clearing_id == clearing_id)).first()
        return Horizon(*row) if row else None

    def revision(self) -> int:
        with self.database.reading() as connection:
            return int(connection.execute(_REVISION).scalar_one())

    def published(self) -> dict[str, frozenset[Horizon]]:
        markets = defaultdict(list)
        with self.database.reading() as connection:
            for row in connection.execute(_PUBLISHED):
                markets[row.market_id].append(Horizon(*row))
        return {market_id: frozenset(horizons) for market_id, horizons in markets.items()}

    def summaries(
        self, asked: ListClearingsRequest, markets: Collection[str] | None, most: int
    ) -> list[tuple[int, bytes]]:
        """Sequence and serialized summary of the newest matches. A page token is a sequence."""
        query = (
            sa.select(tickets.c.sequence, clearings.c.summary)
            .select_from(tickets.join(clearings))
            .where(*_filters(asked, markets))
            .order_by(tickets.c.sequence.desc())
            .limit(most)
        )
        with self.database.reading() as connection:
            return [(row.sequence, row.summary) for row in connection.execute(query)]

    def try_writing(self) -> None:
        with self.database.writing() as connection:
            connection.execute(_NEXT_REVISION)

    def delete_old(self, retain_days: float | None) -> int:
        """Deletes abandoned tickets and clearings past retention. Returns how many."""
        old: sa.ColumnElement[bool] = _UNFINISHED & (
            tickets.c.received_us < now_us() - _ABANDONED_US
        )
        if retain_days is not None:
            for market_id in self.published():
                with self.database.writing() as connection:
                    connection.execute(_NEXT_REVISION)
                    _unpublish_replaced(connection, market_id)
            retained_from_us = max(now_us() - round(retain_days * 86_400e6), 0)
            old |= (
                (tickets.c.received_us < retained_from_us)
                & ~_UNFINISHED
                & tickets.c.clearing_id.not_in(sa.select(published.c.clearing_id))
            )
        # In small transactions, so that a live market never waits long for the lock.
        batch = sa.select(tickets.c.sequence).where(old).limit(_DELETE_BATCH)
        deleted = 0
        while True:
            with self.database.writing() as connection:
                doomed = connection.scalars(batch).all()
                connection.execute(tickets.delete().where(tickets.c.sequence.in_(doomed)))
            deleted += len(doomed)
            if len(doomed) < _DELETE_BATCH:
                return deleted

    def _blob(self, query: sa.Select[Any]) -> bytes | None:
        with self.database.reading() as connection:
            blob: bytes | None = connection.scalar(query)
        return blob

    def _ticket(self, request_id: str) -> Ticket | None:
        if not request_id:
            return None
        query = sa.select(
            tickets.c.clearing_id, tickets.c.market_id, tickets.c.fingerprint, tickets.c.received_us
        ).where(tickets.c.request_id == request_id)
        with self.database.reading() as connection:
            row = connection.execute(query).first()
        return Ticket(*row) if row else None


def _columns(request: bytes, record: Record) -> dict[str, Any]:
    columns = {
        "status": Clearing.FromString(record.summary).status,
        "periods": len(record.periods),
        "summary": record.summary,
        "request": request,
    }
    if record.periods:
        first, last = (Policy.FromString(record.periods[end].policy) for end in (0, -1))
        if first.HasField("start_time"):
            columns["start_us"] = first.start_time.ToMicroseconds()
            columns["end_us"] = last.end_time.ToMicroseconds()
    return columns


def _unpublish_replaced(connection: sa.Connection, market_id: str) -> None:
    rows = connection.execute(_PUBLISHED.where(tickets.c.market_id == market_id))
    horizons = {Horizon(*row) for row in rows}
    replaced = horizons.difference(surviving(horizons, now_us()))
    ids = [horizon.clearing_id for horizon in replaced]
    connection.execute(published.delete().where(published.c.clearing_id.in_(ids)))


def _filters(
    asked: ListClearingsRequest, markets: Collection[str] | None
) -> Iterator[sa.ColumnElement[bool]]:
    if markets is not None:
        yield tickets.c.market_id.in_(markets)
    if asked.HasField("market_id"):
        yield tickets.c.market_id == asked.market_id
    if asked.request_id:
        yield tickets.c.request_id == asked.request_id
    if asked.statuses:
        yield clearings.c.status.in_(set(asked.statuses))
    if asked.HasField("since"):
        yield tickets.c.received_us >= asked.since.ToMicroseconds()
    if asked.HasField("until"):
        yield tickets.c.received_us < asked.until.ToMicroseconds()
    if asked.page_token:
        yield tickets.c.sequence < int(asked.page_token)
