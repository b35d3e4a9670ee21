"""Storing clearings, reading them back, and deleting old ones."""

import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from google.protobuf.message import DecodeError
from sqlalchemy.exc import IntegrityError

from flexclear._shared.defaults import interval_minutes_of
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Clearing
from flexclear.v1.market_service_pb2 import ListClearingsRequest
from flexclear.v1.operator_service_pb2 import Action
from flexclear.v1.policy_pb2 import Policy
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.service.jobs.job import PeriodRecord, Record
from flexclear_server.service.policies.in_force import Horizon, now_us
from flexclear_server.service.store.database import Database
from flexclear_server.service.store.errors import StoreError
from flexclear_server.service.store.publications import (
    STORED,
    Publication,
    Publications,
    changing,
    id_begins_with,
    read_policy,
)
from flexclear_server.service.store.schema import (
    actions,
    clearings,
    periods,
    published,
    revision,
    tickets,
)
from flexclear_server.service.store.tickets import UNFINISHED, Ticket, Tickets, redeem

_DAY_US = 86_400 * 10**6
# An unfinished request keeps its place in the order this long.
_ABANDONED_US = 7 * _DAY_US
_DELETE_BATCH = 20


@dataclass(frozen=True)
class Submission:
    """A request as it was received."""

    request: ClearRequest
    serialized: bytes
    caller: str
    received_us: int


class Store:
    def __init__(self, url: str) -> None:
        self.database = Database(url)
        try:
            self.database.migrate()
        except BaseException:
            self.database.close()
            raise
        self.tickets = Tickets(self.database)
        self.publications = Publications(self.database)

    def commit(self, ticket: Ticket, submission: Submission, record: Record) -> tuple[Record, bool]:
        """Stores and publishes a clearing as one.

        Returns the ticket's first result, and whether that is this one.
        """
        try:
            with self.database.writing() as connection:
                return _insert(connection, ticket, submission, record), True
        except IntegrityError:
            if first := self.record(ticket.clearing_id):
                return first, False
            raise StoreError("the store refused the clearing; send the request again") from None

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
        with self.database.reading() as connection:
            serialized: bytes | None = connection.scalar(query)
        return serialized

    def policy(self, clearing_id: str, period: int) -> Policy:
        with self.database.reading() as connection:
            return read_policy(connection, clearing_id, period)

    def horizon(self, clearing_id: str) -> Horizon | None:
        with self.database.reading() as connection:
            row = connection.execute(STORED.where(tickets.c.clearing_id == clearing_id)).first()
        return Horizon(*row) if row else None

    def summaries(
        self, asked: ListClearingsRequest, markets: Collection[str] | None, most: int
    ) -> list[tuple[int, Clearing]]:
        """The newest matches, each after its sequence, which serves as a page token."""
        compressed = sa.cast(clearings.c.summary, sa.LargeBinary).label("summary")
        query = (
            sa.select(tickets, clearings.c.status, compressed)
            .select_from(tickets.join(clearings))
            .where(*_filters(asked, markets))
            .order_by(tickets.c.sequence.desc())
            .limit(most)
        )
        with self.database.reading() as connection:
            return [(row.sequence, _listed(row)) for row in connection.execute(query)]

    def try_writing(self) -> None:
        with self.database.writing() as connection:
            connection.execute(revision.update().values(probes=revision.c.probes + 1))

    def delete_old(self, retain_days: float | None) -> int:
        """Deletes abandoned tickets and clearings past retention. Returns how many."""
        with self.database.reading() as connection:
            # A server whose clock is far ahead must not delete what is still in use. The
            # database's clock is given a second, since SQLite's counts whole ones.
            epoch_seconds = connection.execute(sa.select(sa.extract("epoch", sa.func.now())))
            at_us = min(now_us(), (int(epoch_seconds.scalar_one()) + 1) * 10**6)
        old: sa.ColumnElement[bool] = UNFINISHED & (tickets.c.received_us < at_us - _ABANDONED_US)
        if retain_days is not None:
            kept_from_us = max(at_us - round(retain_days * _DAY_US), 0)
            routine = actions.c.kind == Action.KIND_PUBLISHED
            with self.database.writing() as connection:
                connection.execute(published.delete().where(published.c.replaced_us < kept_from_us))
                connection.execute(actions.delete().where(routine, actions.c.at_us < kept_from_us))
            old |= (
                (tickets.c.received_us < kept_from_us)
                & ~UNFINISHED
                & ~sa.exists().where(published.c.clearing_id == tickets.c.clearing_id)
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


def _insert(
    connection: sa.Connection, ticket: Ticket, submission: Submission, record: Record
) -> Record:
    key, case = {"clearing_id": ticket.clearing_id}, submission.request.case
    summary = Clearing.FromString(record.summary)
    redeem(connection, ticket, submission.received_us)
    connection.execute(
        clearings.insert().values(
            status=summary.status,
            periods=len(record.periods),
            summary=record.summary,
            request=submission.serialized,
            **key | _times(record, case, live=bool(ticket.market_id)),
        )
    )
    for index, period in enumerate(record.periods):
        connection.execute(periods.insert(), key | {"period": index} | period._asdict())
    # Exactly the secure and the relaxed clearings have periods.
    if not (ticket.market_id and record.periods):
        return record
    this = tickets.c.clearing_id == ticket.clearing_id
    horizon = Horizon(*connection.execute(STORED.where(this)).one())
    with changing(connection, ticket.market_id) as market:
        market.record(Action.KIND_PUBLISHED, horizon, submission.caller)
        _announce(market.publish(horizon, case), summary)
    record = record._replace(summary=summary.SerializeToString())
    connection.execute(clearings.update().filter_by(**key).values(summary=record.summary))
    return record


def _times(record: Record, case: Case, *, live: bool) -> dict[str, Any]:
    if not record.periods:
        return {}
    first, last = (Policy.FromString(record.periods[end].policy) for end in (0, -1))
    if first.HasField("start_time"):
        return {
            "start_us": first.start_time.ToMicroseconds(),
            "end_us": last.end_time.ToMicroseconds(),
        }
    if live and case.storage:
        # Stored energy is proven to last for one interval, and no longer.
        return {"expires_us": now_us() + round(min(interval_minutes_of(case), 1e9) * 60e6)}
    return {}


def _announce(publication: Publication, summary: Clearing) -> None:
    """Says in the summary, also for clients that read only its message, what controllers get."""
    summary.takeover.CopyFrom(publication.standing.takeover)
    summary.warnings.extend(publication.warnings)
    sentences = [summary.message, publication.remark]
    if publication.warnings:
        sentences.append("Units cannot ramp to it in time from the policy that it replaces.")
    summary.message = " ".join(filter(None, sentences))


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


def _filters(
    asked: ListClearingsRequest, markets: Collection[str] | None
) -> Iterator[sa.ColumnElement[bool]]:
    if markets is not None:
        yield tickets.c.market_id.in_(markets)
    if asked.HasField("market_id"):
        yield tickets.c.market_id == asked.market_id
    if asked.request_id:
        yield tickets.c.request_id == asked.request_id
    if asked.clearing_id_prefix:
        yield id_begins_with(asked.clearing_id_prefix)
    if asked.statuses:
        yield clearings.c.status.in_(set(asked.statuses))
    if asked.HasField("since"):
        yield tickets.c.received_us >= asked.since.ToMicroseconds()
    if asked.HasField("until"):
        yield tickets.c.received_us < asked.until.ToMicroseconds()
    if asked.page_token:
        yield tickets.c.sequence < int(asked.page_token)
