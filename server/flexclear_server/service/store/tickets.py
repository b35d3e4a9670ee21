"""A request's ticket: its clearing id, its place in the order, and its claim on a request id.

A stored clearing keeps its request id for good. Until then the claim lasts only while a server is
working on the request, which it shows by counting up the ticket's `heartbeats`. Counting needs no
agreement between clocks, and it stops by itself when that server dies or loses the store.
"""

import uuid
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

import sqlalchemy as sa
from sqlalchemy.exc import IntegrityError

from flexclear_server.service.store.database import Database
from flexclear_server.service.store.errors import StoreError
from flexclear_server.service.store.schema import clearings, tickets

UNFINISHED = ~sa.exists().where(clearings.c.clearing_id == tickets.c.clearing_id)
_BEAT = tickets.update().values(heartbeats=sa.func.coalesce(tickets.c.heartbeats, 0) + 1)


@dataclass(frozen=True)
class Ticket:
    clearing_id: str
    market_id: str
    request_id: str
    #: A digest of the request that holds this ticket.
    fingerprint: bytes
    #: None once the request has been given up.
    heartbeats: int | None = 0
    finished: bool = False


class Tickets:
    def __init__(self, database: Database) -> None:
        self._database = database

    def admit(
        self, market_id: str, request_id: str, fingerprint: bytes, received_us: int
    ) -> Ticket:
        """A new ticket, or the one that `request_id` already has in this market."""
        while not (earlier := self._find(market_id, request_id)):
            # Another server may take the id between the two statements.
            with suppress(IntegrityError):
                with self._database.writing() as connection:
                    ticket = Ticket(str(uuid.uuid4()), market_id, request_id, fingerprint)
                    _insert(connection, ticket, received_us)
                return ticket
        return earlier

    def beat(self, clearing_ids: Collection[str]) -> None:
        # One row at a time and in order, so that two servers never wait for each other's locks.
        with self._database.writing() as connection:
            for clearing_id in sorted(clearing_ids):
                connection.execute(_BEAT.where(tickets.c.clearing_id == clearing_id))

    def release(self, ticket: Ticket) -> None:
        """Lets another request take the id. Until one does, this one keeps its place."""
        this = tickets.c.clearing_id == ticket.clearing_id
        with self._database.writing() as connection:
            connection.execute(tickets.update().where(this, UNFINISHED).values(heartbeats=None))

    def revoke(self, ticket: Ticket) -> None:
        """Deletes an unfinished ticket, unless it has had a heartbeat since it was read."""
        this = tickets.c.clearing_id == ticket.clearing_id
        silent = tickets.c.heartbeats.is_not_distinct_from(ticket.heartbeats)
        with self._database.writing() as connection:
            connection.execute(tickets.delete().where(this, silent, UNFINISHED))

    def _find(self, market_id: str, request_id: str) -> Ticket | None:
        if not request_id:
            return None
        query = sa.select(
            tickets.c.clearing_id, tickets.c.fingerprint, tickets.c.heartbeats, ~UNFINISHED
        ).where(tickets.c.market_id == market_id, tickets.c.request_id == request_id)
        with self._database.reading() as connection:
            row = connection.execute(query).first()
        return Ticket(row[0], market_id, request_id, *row[1:]) if row else None


def redeem(connection: sa.Connection, ticket: Ticket, received_us: int) -> None:
    """Locks a ticket for the transaction that stores its clearing."""
    this = tickets.c.clearing_id == ticket.clearing_id
    finish = _BEAT.where(this).values(received_us=received_us, unfinished=None)
    if not connection.execute(finish).rowcount:
        raise StoreError("another request has taken this request id meanwhile; nothing was stored")


def next_sequence(connection: sa.Connection) -> int:
    """A place in the order after every request received so far, from the tickets' own counter."""
    sequence = _insert(connection, Ticket(str(uuid.uuid4()), "", "", b""), 0)
    connection.execute(tickets.delete().where(tickets.c.sequence == sequence))
    return sequence


def _insert(connection: sa.Connection, ticket: Ticket, received_us: int) -> int:
    row = {
        "clearing_id": ticket.clearing_id,
        "market_id": ticket.market_id,
        "request_id": ticket.request_id or None,
        "fingerprint": ticket.fingerprint,
        "heartbeats": ticket.heartbeats,
        "received_us": received_us,
        "unfinished": True,
    }
    key = connection.execute(tickets.insert(), row).inserted_primary_key
    assert key
    return int(key[0])
