"""What a `WatchPolicy` call is sent.

Nothing is queued for a watcher. Whenever it can take more, it gets what is then news to it.
"""

import time

from flexclear.v1.redispatch_service_pb2 import PolicyResponse, Timetable
from flexclear_server.service.api.access import Role
from flexclear_server.service.api.calls import Call
from flexclear_server.service.policies.in_force import now_us
from flexclear_server.service.policies.registry import LoadedPolicy, PolicyRegistry

# A step of the wall clock, or a change of the access file, shows only on waking.
_LONGEST_SLEEP_SECONDS = 1


class Watcher:
    """Gets the policy in force, and again as `expired` when that ends or is withdrawn."""

    def __init__(self, registry: PolicyRegistry, market_id: str) -> None:
        self._registry = registry
        self._market_id = market_id
        self._last: LoadedPolicy | None = None
        self._sent: object = None

    async def serve(self, call: Call, heartbeat_seconds: float) -> None:
        heartbeat_at = time.monotonic() + heartbeat_seconds
        while True:
            call.caller.require(Role.CONTROL, self._market_id)
            response = self._news()
            if response is None and (left_seconds := heartbeat_at - time.monotonic()) > 0:
                timeout_seconds = min(left_seconds, _LONGEST_SLEEP_SECONDS)
                await self._registry.wait_for_change(self._market_id, timeout_seconds)
                continue
            await call.send(self._stamped(response or PolicyResponse()))
            heartbeat_at = time.monotonic() + heartbeat_seconds

    def _stamped(self, response: PolicyResponse) -> PolicyResponse:
        response.stale_seconds = self._registry.stale_seconds
        return response

    def _news(self) -> PolicyResponse | None:
        _, slot, policy = self._registry.steps(self._market_id)[0]
        # Where the market has lost its policy, the watcher must hear that its last one is over.
        self._last = policy or self._last
        if self._last is None:
            return None
        law = self._last.law
        expired = slot is None or policy is None or slot.withdrawn or law.expired
        if (state := (law.clearing_id, law.period, expired)) == self._sent:
            return None
        self._sent = state
        response = PolicyResponse(policy=self._last.message)
        response.policy.expired = expired
        return response


class AdvanceWatcher(Watcher):
    """Gets each new timetable, and then those of its policies that it does not have."""

    def __init__(self, registry: PolicyRegistry, market_id: str) -> None:
        super().__init__(registry, market_id)
        self._delivered: set[tuple[str, int]] = set()

    def _stamped(self, response: PolicyResponse) -> PolicyResponse:
        response.server_time.FromMicroseconds(now_us())
        return super()._stamped(response)

    def _news(self) -> PolicyResponse | None:
        steps = self._registry.steps(self._market_id)
        # Without its policy a step is sent as one in which the market has none.
        entries = [
            (step.from_us if index else None, step.slot if step.policy else None)
            for index, step in enumerate(steps)
        ]
        if entries != self._sent:
            self._sent = entries
            self._delivered &= {slot.key for _, slot in entries if slot}
            timetable = Timetable(revision=self._registry.revision(self._market_id))
            for from_us, slot in entries:
                entry = timetable.entries.add()
                if from_us is not None:
                    entry.start_time.FromMicroseconds(from_us)
                if slot:
                    entry.clearing_id, entry.period = slot.key
                    entry.withdrawn = slot.withdrawn
            return PolicyResponse(timetable=timetable)
        for _, slot, policy in steps:
            if slot and policy and slot.key not in self._delivered:
                self._delivered.add(slot.key)
                return PolicyResponse(policy=policy.message)
        return None
