"""Storing clearings, and reading them back."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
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
from flexclear_server.service.store import listing, retention
from flexclear_server.service.store.changes import Changes
from flexclear_server.service.store.database import Database
from flexclear_server.service.store.errors import StoreError
from flexclear_server.service.store.publications import (
    STORED,
    Publication,
    Publications,
    changing,
    read_policy,
)
from flexclear_server.service.store.schema import clearings, periods, tickets
from flexclear_server.service.store.tickets import Ticket, Tickets, redeem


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
        self.changes = Changes(self.database)

    def commit(self, ticket: Ticket, submission: Submission, record: Record) -> tuple[Record, bool]:
        """Stores and publishes a clearing as one.

        Returns the ticket's first result, and whether that is this one.
        """
        size_bytes = len(submission.serialized) + sum(len(a) + len(b) for a, b in record.periods)
        try:
            with self.database.writing(size_bytes) as connection:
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
        return listing.summaries(self.database, asked, markets, most)

    def try_writing(self) -> None:
        self.database.probe()

    def delete_old(self, retain_days: float | None) -> int:
        return retention.delete_old(self.database, retain_days)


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
    summary.message = " ".join(filter(None, [summary.message, publication.remark]))
