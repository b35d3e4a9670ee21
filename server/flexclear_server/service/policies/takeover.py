"""Whether and when a clearing takes force, as a message and in words."""

import math
from collections.abc import Collection, Iterator
from datetime import UTC, datetime, timedelta

from flexclear._shared.defaults import interval_minutes_of
from flexclear.v1.case_pb2 import Case, Generator
from flexclear.v1.operator_service_pb2 import PublishedClearing
from flexclear.v1.policy_pb2 import Policy
from flexclear.v1.takeover_pb2 import Takeover
from flexclear_server.service.policies.in_force import Horizon, Slot, in_force, replacement_times

_RAMP_TOLERANCE_MW = 1e-4
_UNITS_NAMED = 5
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
    for each in standings(horizons, at_us):
        if each.clearing_id == horizon.clearing_id:
            return each
    return _described(Slot(horizon, 0), Takeover.STATE_NEVER)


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


def predecessor(horizon: Horizon, others: Collection[Horizon]) -> Slot | None:
    """The policy that the units follow just before `horizon` takes over."""
    return in_force(others, max(horizon.published_us, horizon.takeover_us - 1))


def ramp_warnings(case: Case, before: Policy, after: Policy) -> list[str]:
    """A warning if units of `case` need over one interval to get from one schedule to the next."""
    before_mw = dict(zip(before.generator_ids, before.generator_mw, strict=True))
    after_mw = dict(zip(after.generator_ids, after.generator_mw, strict=True))
    moves = [
        (move_mw - reach_mw, f"{unit!r} must move {move_mw:,.4g} MW and can move {reach_mw:,.4g}")
        for unit, move_mw, reach_mw in _moves(case, before_mw, after_mw)
        if move_mw > reach_mw + _RAMP_TOLERANCE_MW
    ]
    if not moves:
        return []
    named = "; ".join(words for _, words in sorted(moves, reverse=True)[:_UNITS_NAMED])
    others = f"; and {len(moves) - _UNITS_NAMED:,} more" if len(moves) > _UNITS_NAMED else ""
    return [
        f"Units cannot ramp to this schedule within one interval from that of clearing "
        f"{before.clearing_id}, which it replaces: {named}{others}. Set each unit's initial_mw to "
        "its present output, and clear again."
    ]


def _moves(
    case: Case, before_mw: dict[str, float], after_mw: dict[str, float]
) -> Iterator[tuple[str, float, float]]:
    """For each unit that both schedules have and whose move is limited: the move and its limit."""
    minutes, in_both = interval_minutes_of(case), before_mw.keys() & after_mw.keys()
    for unit in case.generators:
        if unit.id in in_both:
            from_mw, to_mw = before_mw[unit.id], after_mw[unit.id]
            if (reach_mw := _reach_mw(unit, from_mw, to_mw, minutes)) is not None:
                yield unit.id, abs(to_mw - from_mw), reach_mw
    for store in case.storage:
        if store.id in in_both and store.HasField("ramp_mw_per_minute"):
            move_mw = abs(after_mw[store.id] - before_mw[store.id])
            yield store.id, move_mw, store.ramp_mw_per_minute * minutes


def _reach_mw(unit: Generator, from_mw: float, to_mw: float, minutes: float) -> float | None:
    """How far a generator can move towards `to_mw`, or None if nothing limits it."""
    min_mw = (unit.min_mw_by_period or [unit.min_mw])[0]
    # A policy does not say which units are off, but those that can be are at exactly 0 MW.
    can_be_off = min_mw > 0 or unit.HasField("commitment") or not all(unit.online)
    stops, starts = can_be_off and to_mw == 0, can_be_off and from_mw == 0
    if stops:
        return unit.shutdown_limit_mw if unit.HasField("shutdown_limit_mw") else None
    if starts and unit.HasField("startup_limit_mw"):
        return unit.startup_limit_mw
    if to_mw < from_mw:
        limited = unit.HasField("ramp_down_mw_per_minute")
        return unit.ramp_down_mw_per_minute * minutes if limited else None
    if not unit.HasField("ramp_up_mw_per_minute"):
        return None
    return unit.ramp_up_mw_per_minute * minutes + (max(min_mw, 0) if starts else 0)
