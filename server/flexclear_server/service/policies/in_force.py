"""Which clearing and period are in force in a market at a given time.

Times are whole microseconds since 1970, so that every server finds the same boundaries.
"""

import math
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple


def now_us() -> int:
    return time.time_ns() // 1000


@dataclass(frozen=True)
class Horizon:
    """A clearing that has a policy: when it was published, and the time that it covers."""

    clearing_id: str
    market_id: str
    #: The order in which requests and reinstatements were received, over all servers.
    sequence: int
    published_us: int
    periods: int
    #: Both None where the case has no `start_time`.
    start_us: int | None
    end_us: int | None
    #: When the guarantee ends for a case that has storage but no `start_time`.
    expires_us: int | None = None
    received_us: int = 0
    withdrawn_us: int | None = None

    @property
    def takeover_us(self) -> int:
        return max(self.start_us or 0, self.published_us)

    @property
    def guarantee_end_us(self) -> int | None:
        return self.expires_us if self.end_us is None else self.end_us

    @property
    def over_us(self) -> int | None:
        """When it ends or was withdrawn, but not before it was published."""
        ends_us = [each for each in (self.guarantee_end_us, self.withdrawn_us) if each is not None]
        return max(min(ends_us), self.published_us) if ends_us else None

    def has_started(self, at_us: float) -> bool:
        return self.start_us is None or self.start_us <= at_us

    def has_ended(self, at_us: int) -> bool:
        return self.guarantee_end_us is not None and self.guarantee_end_us <= at_us

    def period_at(self, at_us: int) -> int:
        if self.start_us is None or self.end_us is None or at_us < self.start_us:
            return 0
        if at_us >= self.end_us:
            return self.periods - 1
        return (at_us - self.start_us) * self.periods // (self.end_us - self.start_us)

    def next_boundary_us(self, after_us: int) -> int | None:
        if self.start_us is None or self.end_us is None or after_us >= self.end_us:
            return None
        if after_us < self.start_us:
            return self.start_us
        span_us = (self.period_at(after_us) + 1) * (self.end_us - self.start_us)
        return self.start_us - (-span_us // self.periods)

    def replaces(self, other: "Horizon") -> bool:
        """Whether, once this has started, `other` can never be in force again.

        A newer request replaces an older one, with two exceptions. A correction of this interval
        does not cancel a clearing that was made ahead for a later one. And a clearing whose time
        was already over when it was published replaces only those that ended before or with it.
        """
        if self.sequence <= other.sequence:
            return False
        if self.end_us is not None and self.end_us <= self.published_us:
            return other.end_us is not None and other.end_us <= self.end_us
        if self.end_us is None or other.start_us is None:
            return True
        return other.start_us < self.end_us


class Slot(NamedTuple):
    """One period of one clearing, and so one policy."""

    horizon: Horizon
    period: int

    @property
    def key(self) -> tuple[str, int]:
        """Names the policy, which stays the same when its clearing is withdrawn or reinstated."""
        return self.horizon.clearing_id, self.period

    @property
    def withdrawn(self) -> bool:
        return self.horizon.withdrawn_us is not None


def replacement_times(
    horizons: Collection[Horizon], at_us: float = math.inf
) -> dict[Horizon, int | None]:
    """When each of one market's clearings is replaced by one that has started by `at_us`."""
    times: dict[Horizon, int | None] = {}
    # A clearing that is itself replaced before it starts never replaces another.
    effective: list[Horizon] = []
    for each in sorted(horizons, key=lambda each: -each.sequence):
        takeovers_us = (newer.takeover_us for newer in effective if newer.replaces(each))
        times[each] = replaced_us = min(takeovers_us, default=None)
        if each.has_started(at_us) and (replaced_us is None or each.takeover_us < replaced_us):
            effective.append(each)
    return times


def surviving(horizons: Collection[Horizon], at_us: int) -> list[Horizon]:
    """Those of one market's clearings that no started one has replaced.

    Forgetting the others changes nothing from `at_us` on.
    """
    return [each for each, then in replacement_times(horizons, at_us).items() if then is None]


def in_force(horizons: Collection[Horizon], at_us: int) -> Slot | None:
    """What the market follows. A withdrawn clearing stays, in the period that it had reached."""
    started = [each for each in surviving(horizons, at_us) if each.has_started(at_us)]
    # Where several survive, the older is for a later time than the newer.
    horizon = min(started, key=lambda each: each.sequence, default=None)
    if horizon is None:
        return None
    return Slot(horizon, horizon.period_at(min(at_us, horizon.withdrawn_us or at_us)))


def timetable(horizons: Collection[Horizon], from_us: int) -> Iterator[tuple[int, Slot | None]]:
    """What is in force at `from_us`, and each later change with its time."""
    slot = in_force(horizons, from_us)
    yield from_us, slot
    at_us = from_us
    while True:
        horizons = surviving(horizons, at_us)
        boundaries_us = [each.next_boundary_us(at_us) for each in horizons]
        if not (coming_us := [each for each in boundaries_us if each is not None]):
            return
        at_us = min(coming_us)
        if (following := in_force(horizons, at_us)) != slot:
            slot = following
            yield at_us, slot
