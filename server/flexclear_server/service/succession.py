"""Which clearing and period are in force in a market at a given time.

Times are whole microseconds since 1970, so that every server finds the same boundaries.
"""

import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple


def now_us() -> int:
    return time.time_ns() // 1000


@dataclass(frozen=True)
class Horizon:
    """When a clearing that has a policy was asked for, and the time that it covers."""

    clearing_id: str
    market_id: str
    #: The order in which requests were received, over all servers.
    sequence: int
    received_us: int
    periods: int
    #: Both None where the case has no `start_time`.
    start_us: int | None
    end_us: int | None

    @property
    def takeover_us(self) -> int:
        return max(self.start_us or 0, self.received_us)

    def has_started(self, at_us: int) -> bool:
        return self.start_us is None or self.start_us <= at_us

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

        A newer request replaces an older one, unless that was made ahead for a time after the
        newer one's end: a correction of this interval must not cancel the next. One that came
        after its own end replaces only what had ended no later.
        """
        if self.sequence <= other.sequence:
            return False
        if self.end_us is not None and self.end_us <= self.received_us:
            return other.end_us is not None and other.end_us <= self.end_us
        if self.end_us is None or other.start_us is None:
            return True
        return other.start_us < self.end_us or other.start_us <= self.received_us


class Slot(NamedTuple):
    """One policy."""

    horizon: Horizon
    period: int


def surviving(horizons: Collection[Horizon], at_us: int) -> list[Horizon]:
    """Those of one market's clearings that no started one has replaced.

    Forgetting the others changes nothing from `at_us` on.
    """
    survivors: list[Horizon] = []
    # Those that have had their effect. One that is replaced before it starts never has any.
    effective: list[Horizon] = []
    for each in sorted(horizons, key=lambda each: -each.sequence):
        replaced_us = [newer.takeover_us for newer in effective if newer.replaces(each)]
        if not replaced_us:
            survivors.append(each)
        if each.has_started(at_us) and all(each.takeover_us < then for then in replaced_us):
            effective.append(each)
    return survivors


def in_force(horizons: Collection[Horizon], at_us: int) -> Slot | None:
    started = [each for each in surviving(horizons, at_us) if each.has_started(at_us)]
    # Where several survive, the older is for a later time than the newer.
    horizon = min(started, key=lambda each: each.sequence, default=None)
    return Slot(horizon, horizon.period_at(at_us)) if horizon else None


def timetable(horizons: Collection[Horizon], from_us: int) -> Iterator[tuple[int, Slot | None]]:
    """What is in force at `from_us`, and at each later moment at which that may change."""
    at_us: int | None = from_us
    while at_us is not None:
        yield at_us, in_force(horizons, at_us)
        horizons = surviving(horizons, at_us)
        boundaries = [each.next_boundary_us(at_us) for each in horizons]
        at_us = min((each for each in boundaries if each is not None), default=None)
