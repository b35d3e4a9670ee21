"""Giving a request its ticket, which fixes its place in the order and claims its request id."""

import asyncio
import hashlib
import time
from collections.abc import Container
from weakref import WeakValueDictionary

from flexclear_server.service.store import (
    Store,
    StoreError,
    Submission,
    Ticket,
    UnknownOutcomeError,
    ask_store,
)
from flexclear_server.service.store.errors import request_id_taken
from flexclear_server.service.store.waiting import STORE_TIMEOUT_SECONDS

#: How often a server shows that it is still working on its requests.
HEARTBEAT_SECONDS = 1.0
# After this long without a heartbeat, a request has failed and its id is free for another.
_SILENCE_SECONDS = 3.5 * HEARTBEAT_SECONDS
_POLL_SECONDS = 0.2


class Admission:
    """`running` holds the ids of the clearings that this server is working on."""

    def __init__(self, store: Store, running: Container[str]) -> None:
        self._tickets = store.tickets
        self._running = running
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def ticket(self, submission: Submission) -> Ticket:
        """A new ticket, or the earlier one of a request that is being repeated."""
        try:
            return await self._ticket(submission)
        except UnknownOutcomeError:
            # A ticket alone changes nothing for a market, so its fate does not concern the caller.
            raise StoreError("the store did not answer; nothing was stored") from None

    async def _ticket(self, submission: Submission) -> Ticket:
        fingerprint, ticket = await self._admit(submission)
        rival, seen_at = ticket, time.monotonic()
        while ticket.fingerprint != fingerprint:
            if ticket.clearing_id != rival.clearing_id:
                rival, seen_at = ticket, time.monotonic()
            beating = ticket.heartbeats not in (None, rival.heartbeats)
            if ticket.finished or beating or ticket.clearing_id in self._running:
                raise request_id_taken(ticket.request_id)
            if ticket.heartbeats is None or time.monotonic() - seen_at > _SILENCE_SECONDS:
                await self._revoke(ticket)
            else:
                await asyncio.sleep(_POLL_SECONDS)
            fingerprint, ticket = await self._admit(submission)
        return ticket

    async def _revoke(self, ticket: Ticket) -> None:
        await ask_store(lambda: self._tickets.revoke(ticket))

    async def _admit(self, submission: Submission) -> tuple[bytes, Ticket]:
        market_id, request_id = submission.request.market_id, submission.request.request_id
        give_up_at = time.monotonic() + STORE_TIMEOUT_SECONDS

        def admit() -> tuple[bytes, Ticket]:
            digest = hashlib.sha256(submission.serialized).digest()
            return digest, self._tickets.admit(
                market_id, request_id, digest, submission.received_us
            )

        # One at a time for a market, so that the order of tickets is the order of arrival.
        turn = asyncio.Lock()
        async with self._turns.setdefault(market_id, turn) if market_id else turn:
            return await ask_store(admit, give_up_at - time.monotonic())
