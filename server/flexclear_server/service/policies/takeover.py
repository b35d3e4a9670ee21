"""Whether and when a clearing takes force, as a message and in words."""

import math
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta

from flexclear.v1.operator_service_pb2 import PublishedClearing
from flexclear.v1.takeover_pb2 import Takeover
from flexclear_server.service.policies.in_force import Horizon, Slot, in_force, replacement_times

TAKING_FORCE = (Takeover.STATE_IN_FORCE, Takeover.STATE_PENDING)
_TIME_UNITS = (("years", 365.25 * 86_400), ("days", 86_400), ("hours", 3_600), ("minutes", 60))


def standings(horizons: Collection[Horizon], at_us: int) -> list[PublishedClearing]:
    """The clearing that a market follows at `at_us`, then those that are pending, in order."""
    found = []
    if slot := in_force(horizons, at_us):
        ended = slot.horizon.has_ended(at_us)
        state = Takeover.STATE_EXPIRED if ended else Takeover.STATE_IN_FORCE
        found.append(_described(slot, Takeover.STATE_WITHDRAWN if slot.withdrawn else state))
    replaced_us = replacement_times(horizons)
    for each in sorted(horizons, key=lambda each: each.takeover_us):
        if not each.has_started(at_us) and each.takeover_us < (replaced_us[each] or math.inf):
            state = Takeover.STATE_WITHDRAWN if each.withdrawn_us else Takeover.STATE_PENDING
            found.append(_described(Slot(each, 0), state))
    return found


def standing(horizon: Horizon, horizons: Collection[Horizon], at_us: int) -> PublishedClearing:
    """How one clearing stands at `at_us` among all `horizons` of its market."""
    found = find_standing(horizon.clearing_id, horizons, at_us)
    return found or _described(Slot(horizon, 0), Takeover.STATE_NEVER)


def find_standing(
    clearing_id: str, horizons: Collection[Horizon], at_us: int
) -> PublishedClearing | None:
    """None if the market neither follows the clearing nor will."""
    return next(
        (each for each in standings(horizons, at_us) if each.clearing_id == clearing_id), None
    )


def _described(slot: Slot, state: Takeover.State.ValueType) -> PublishedClearing:
    horizon = slot.horizon
    result = PublishedClearing(
        market_id=horizon.market_id,
        clearing_id=horizon.clearing_id,
        takeover=Takeover(state=state),
        period=slot.period,
        periods=horizon.periods,
    )
    if state != Takeover.STATE_NEVER:
        result.takeover.start_time.FromMicroseconds(horizon.takeover_us)
    if horizon.guarantee_end_us is not None:
        result.takeover.end_time.FromMicroseconds(horizon.guarantee_end_us)
    return result


def in_words(takeover: Takeover, horizon: Horizon) -> str:
    """A sentence for a clearing that has just been published. Empty if it is simply in force."""
    at_us = horizon.published_us
    if takeover.state == Takeover.STATE_IN_FORCE:
        return ""
    if takeover.state == Takeover.STATE_PENDING:
        return f"It takes force at {moment(horizon.takeover_us, at_us)}."
    if horizon.guarantee_end_us is None or not horizon.has_ended(at_us):
        return "It never takes force, because a newer request replaces it."
    ended = f"its last period ended at {moment(horizon.guarantee_end_us, at_us)}"
    if takeover.state == Takeover.STATE_EXPIRED:
        return f"Controllers get it as expired, because {ended}."
    return f"It never takes force, because {ended}."


def moment(then_us: int, now_us: int) -> str:
    """A time with its distance from now, which shows a mistyped year or time zone at a glance."""
    seconds = abs(then_us - now_us) / 1e6
    unit, size = next((each for each in _TIME_UNITS if seconds >= 1.5 * each[1]), ("s", 1))
    distance = f"{seconds / size:,.0f} {unit}"
    then = datetime.fromtimestamp(0, UTC) + timedelta(seconds=then_us // 10**6)
    relative = f"in {distance}" if then_us > now_us else f"{distance} ago"
    return f"{then:%Y-%m-%d %H:%M:%S} UTC, {relative}"


def cancelled_by(
    horizon: Horizon, before: Collection[Horizon], after: Collection[Horizon]
) -> list[PublishedClearing]:
    """The clearings that were pending until `horizon` was published, and now never take force."""
    remaining = {each.clearing_id for each in standings(after, horizon.published_us)}
    return [
        each
        for each in standings(before, horizon.published_us)
        if each.takeover.state == Takeover.STATE_PENDING and each.clearing_id not in remaining
    ]


def cancellation_in_words(cancelled: Sequence[PublishedClearing], at_us: int) -> tuple[str, str]:
    """A sentence for a summary's message, and a warning that names each clearing."""
    count = "a pending clearing" if len(cancelled) == 1 else f"{len(cancelled):,} pending clearings"
    named = "; ".join(
        f"{each.clearing_id}, due at {moment(each.takeover.start_time.ToMicroseconds(), at_us)}"
        for each in cancelled
    )
    advice = "Reinstate any that should still take force, or clear its time again."
    return f"It cancels {count}.", f"It cancels {count}: {named}. {advice}"
