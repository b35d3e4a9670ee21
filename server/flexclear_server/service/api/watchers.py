"""What a `WatchPolicy` call is sent.

Nothing is queued for a watcher. Whenever it can take more, it gets what is then news to it.
"""

import asyncio
import math
import time

from flexclear.v1.redispatch_service_pb2 import PolicyResponse, Timetable, WatchPolicyRequest
from flexclear_server.service.api.calls import Call
from flexclear_server.service.api.parts import SMALLEST_PART_BYTES
from flexclear_server.service.policies.in_force import Slot, now_us
from flexclear_server.service.policies.registry import LoadedPolicy, PolicyRegistry

# A step of the wall clock shows only on waking.
_LONGEST_SLEEP_SECONDS = 1
# gRPC copies each part, so large ones are handed to it no faster than a network takes them.
_BYTES_PER_MILLISECOND = 125_000

_Entries = list[tuple[int | None, Slot | None]]


class Watcher:
    """Gets the policy in force, and again as `expired` when that ends or is withdrawn.

    All of a server's watchers share `turn`.
    """

    def __init__(
        self, registry: PolicyRegistry, request: WatchPolicyRequest, call: Call, turn: asyncio.Lock
    ) -> None:
        self._registry = registry
        self._request = request
        self._market_id = request.market_id
        self._call = call
        self._turn = turn
        self._last: LoadedPolicy | None = None
        self._sent: object = None
        #: When what the watcher has been told was last known to be the latest.
        self._confirmed_at = -math.inf

    async def serve(self) -> None:
        heartbeat_seconds = self._request.heartbeat_seconds or math.inf
        heartbeat_at = time.monotonic() + heartbeat_seconds
        while True:
            self._confirm()
            if not await self._send_news():
                if (left_seconds := heartbeat_at - time.monotonic()) > 0:
                    timeout_seconds = min(left_seconds, _LONGEST_SLEEP_SECONDS)
                    await self._registry.wait_for_change(self._market_id, timeout_seconds)
                    continue
                await self._call.send(self._stamped(PolicyResponse()))
            heartbeat_at = time.monotonic() + heartbeat_seconds

    def _confirm(self) -> None:
        self._confirmed_at = time.monotonic() - self._registry.stale_seconds

    def _stamped(self, response: PolicyResponse) -> PolicyResponse:
        response.stale_seconds = time.monotonic() - self._confirmed_at
        return response

    async def _send_news(self) -> bool:
        """Returns whether there was any."""
        _, slot, policy = self._registry.steps(self._market_id)[0]
        # Where the market has lost its policy, the watcher must hear that its last one is over.
        self._last = policy or self._last
        if self._last is None:
            return False
        law = self._last.law
        expired = slot is None or policy is None or slot.withdrawn or law.expired
        if (state := (law.clearing_id, law.period, expired)) == self._sent:
            return False
        self._sent = state
        await self._send_policy(self._last, expired)
        return True

    async def _send_policy(self, policy: LoadedPolicy, expired: bool) -> None:
        for part, continued in self._call.parts.of_policy(policy, expired):
            if continued or len(part) > SMALLEST_PART_BYTES:
                # One watcher for each pass of the event loop, so that hundreds of them hold up a
                # query or a clearing no longer than one does.
                async with self._turn:
                    await asyncio.sleep(len(part) // _BYTES_PER_MILLISECOND / 1000)
            await self._call.write(part, self._stamped(PolicyResponse(continued=continued)))
            if continued:
                await self._between_parts()

    async def _between_parts(self) -> None:
        pass


class AdvanceWatcher(Watcher):
    """Gets each new timetable, and then those of its policies that it does not have."""

    #: The policies of the last timetable that was sent, and those of them that were sent too.
    _listed = _delivered = frozenset[tuple[str, int]]()

    def _stamped(self, response: PolicyResponse) -> PolicyResponse:
        response.server_time.FromMicroseconds(now_us())
        return super()._stamped(response)

    async def _send_news(self) -> bool:
        if (entries := self._entries()) != self._sent:
            await self._send_timetable(entries)
            return True
        for _, slot, policy in self._registry.steps(self._market_id):
            if slot and policy and slot.key not in self._delivered:
                await self._send_policy(policy, expired=False)
                # A timetable that came between its parts may have dropped it.
                self._delivered = (self._delivered | {slot.key}) & self._listed
                return True
        return False

    async def _between_parts(self) -> None:
        entries = self._entries()
        if entries == self._sent:
            self._confirm()
        elif self._request.timetables_between_parts:
            # Only one that the watcher can follow at once. Otherwise it would discard the policy
            # that is on its way, and a link that is slower than the market would never bring one.
            _, slot = entries[0]
            is_held = self._delivered and (slot is None or slot.key in self._delivered)
            # A watcher that has reconnected still follows the copy that it got before.
            if is_held or (slot and slot.withdrawn):
                self._confirm()
                await self._send_timetable(entries)

    def _entries(self) -> _Entries:
        # Without its policy a step is sent as one in which the market has none.
        return [
            (step.from_us if index else None, step.slot if step.policy else None)
            for index, step in enumerate(self._registry.steps(self._market_id))
        ]

    async def _send_timetable(self, entries: _Entries) -> None:
        self._sent = entries
        self._listed = frozenset(slot.key for _, slot in entries if slot)
        self._delivered &= self._listed
        timetable = Timetable(revision=self._registry.revision(self._market_id))
        for from_us, slot in entries:
            entry = timetable.entries.add()
            if from_us is not None:
                entry.start_time.FromMicroseconds(from_us)
            if slot:
                entry.clearing_id, entry.period = slot.key
                entry.withdrawn = slot.withdrawn
        await self._call.send(self._stamped(PolicyResponse(timetable=timetable)))
