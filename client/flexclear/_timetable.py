"""The policies that a `Controller` holds, and which of them it uses at a given time."""

import math
import time
from collections import deque
from typing import NamedTuple

from flexclear._policy import Policy
from flexclear.v1 import policy_pb2
from flexclear.v1.redispatch_service_pb2 import Timetable

#: Clocks that differ by no more than this agree, and this machine's then decides the period.
CLOCK_TOLERANCE_SECONDS = 1.0
# The heartbeats of four seconds. After a longer stall the server is left, so one of them was quick.
_CLOCK_READINGS = 8

Key = tuple[str, int]


class Received(NamedTuple):
    message: policy_pb2.Policy
    policy: Policy

    @property
    def key(self) -> Key:
        return self.policy.clearing_id, self.policy.period


class Step(NamedTuple):
    """A policy, and from when it is used. Times are seconds since 1970."""

    from_seconds: float
    received: Received | None
    in_force: bool = False
    #: The policy's own period.
    start_seconds: float = -math.inf
    end_seconds: float = math.inf

    @classmethod
    def of(cls, from_seconds: float, received: Received | None, in_force: bool) -> "Step":
        if received is None:
            return cls(from_seconds, None)
        if not (in_force or received.message.expired):
            # Whoever takes this policy from the controller must find that it is over too.
            message = policy_pb2.Policy()
            message.CopyFrom(received.message)
            message.expired = True
            received = Received(message, Policy(message))
        start, end = received.policy.start_time, received.policy.end_time
        return cls(
            from_seconds,
            received,
            in_force,
            start.timestamp() if start else -math.inf,
            end.timestamp() if end else math.inf,
        )


class ServerClock:
    """The server's time, carried forward on the monotonic clock, also while the server is away."""

    def __init__(self) -> None:
        self._offsets_seconds = deque[float](maxlen=_CLOCK_READINGS)
        self._offset_seconds: float | None = None

    def observe(self, server_seconds: float, queued: bool) -> float:
        """Takes the time on a message. Returns how much slower it was than the quickest of late.

        One that may have `queued` on the link does not displace the readings of quicker ones.
        """
        # A message that was slow makes the server's clock seem behind, never ahead.
        offset_seconds = server_seconds - time.monotonic()
        if not queued or offset_seconds > max(self._offsets_seconds, default=-math.inf):
            self._offsets_seconds.append(offset_seconds)
        self._offset_seconds = max(self._offsets_seconds)
        return self._offset_seconds - offset_seconds

    def agreed(self, own_seconds: float) -> float:
        """This machine's time, moved as far as it takes to agree with the server's."""
        if self._offset_seconds is None:
            return own_seconds
        ahead_seconds = own_seconds - time.monotonic() - self._offset_seconds
        excess_seconds = max(abs(ahead_seconds) - CLOCK_TOLERANCE_SECONDS, 0)
        return own_seconds - math.copysign(excess_seconds, ahead_seconds)


def step_at(steps: tuple[Step, ...], at_seconds: float) -> Step:
    for step in reversed(steps):
        if step.from_seconds <= at_seconds:
            return step
    return steps[0]


def steps_of(
    timetable: Timetable, policies: dict[Key, Received], in_use: Step
) -> tuple[Step, ...] | None:
    """The timetable as far as its policies have arrived; None if not even the first has."""
    steps: list[Step] = []
    for entry in timetable.entries:
        from_seconds = entry.start_time.ToMicroseconds() / 1e6 if steps else -math.inf
        if not entry.clearing_id:
            # With nothing in force, the last set points are still better than none.
            steps.append(Step.of(from_seconds, (steps[-1] if steps else in_use).received, False))
        elif received := policies.get((entry.clearing_id, entry.period)):
            steps.append(Step.of(from_seconds, received, not entry.withdrawn))
        else:
            break
    if not steps:
        return None
    first = steps[0]
    starts_soon = 0 < first.start_seconds - time.time() <= CLOCK_TOLERANCE_SECONDS
    if starts_soon and in_use.received and first.in_force:
        # The server's clock has crossed the boundary a moment before this machine's.
        return (in_use, first._replace(from_seconds=first.start_seconds), *steps[1:])
    return tuple(steps)
