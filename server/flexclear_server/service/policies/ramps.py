"""Whether the units can get from one policy to the schedule that replaces it."""

from collections.abc import Collection, Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from flexclear._shared.defaults import interval_minutes_of
from flexclear.v1.case_pb2 import Case, Generator
from flexclear.v1.policy_pb2 import Policy
from flexclear_server.service.policies.in_force import Horizon, Slot, in_force

_TOLERANCE_MW = 1e-4
_UNITS_NAMED = 5


class InitialMw(Enum):
    """What a request's `initial_mw` says of the units at the moment when it takes over."""

    #: It was taken under the policy that is replaced, and the clearing is proven to ramp from it.
    MEASURED = auto()
    #: The policy that is replaced has yet to start, and may take the units elsewhere.
    EXPECTED = auto()
    #: The clearing is reinstated, or takes over after its first period.
    OUTDATED = auto()


class Handover(NamedTuple):
    #: The policy that the units follow just before.
    before: Slot
    initial_mw: InitialMw


def handover(horizon: Horizon, others: Collection[Horizon], *, reinstated: bool) -> Handover | None:
    """How `horizon`, which has just been published, takes over from the market's `others`."""
    at_us = horizon.published_us
    if (before := in_force(others, max(at_us, horizon.takeover_us - 1))) is None:
        return None
    if reinstated or horizon.period_at(at_us):
        return Handover(before, InitialMw.OUTDATED)
    is_followed = before == in_force(others, at_us)
    return Handover(before, InitialMw.MEASURED if is_followed else InitialMw.EXPECTED)


def ramp_warnings(
    case: Case, before: Policy, after: Policy, initial_mw: InitialMw = InitialMw.MEASURED
) -> list[str]:
    """A warning if units of `case` need over one interval to reach the schedule of `after`."""
    moves = [
        (move_mw - reach_mw, f"{unit!r} must move {move_mw:,.4g} MW and can move {reach_mw:,.4g}")
        for unit, move_mw, reach_mw in _moves(case, before, after, initial_mw)
        if move_mw > reach_mw + _TOLERANCE_MW
    ]
    if not moves:
        return []
    named = "; ".join(words for _, words in sorted(moves, reverse=True)[:_UNITS_NAMED])
    others = f"; and {len(moves) - _UNITS_NAMED:,} more" if len(moves) > _UNITS_NAMED else ""
    return [
        f"Units cannot ramp to this schedule within one interval from that of clearing "
        f"{before.clearing_id}, which it replaces: {named}{others}. Set each unit's initial_mw to "
        "its output at the takeover, and clear again."
    ]


def _moves(
    case: Case, before: Policy, after: Policy, initial_mw: InitialMw
) -> Iterator[tuple[str, float, float]]:
    """For each unit that both policies have and whose move is limited: the move and its limit."""
    before_mw = dict(zip(before.generator_ids, before.generator_mw, strict=True))
    after_mw = dict(zip(after.generator_ids, after.generator_mw, strict=True))
    minutes, in_both = interval_minutes_of(case), before_mw.keys() & after_mw.keys()
    ranges_mw = _output_ranges_mw(before)

    def nearest_mw(unit_id: str, mw: float) -> float:
        lowest_mw, highest_mw = ranges_mw[unit_id]
        return min(max(mw, lowest_mw), highest_mw)

    for unit in case.generators:
        if unit.id not in in_both:
            continue
        from_mw, to_mw = before_mw[unit.id], after_mw[unit.id]
        is_given = unit.HasField("initial_mw") or unit.commitment.initially_off
        if is_given and initial_mw is not InitialMw.OUTDATED:
            # Re-dispatch takes a unit off its schedule, so the request knows better where it is.
            from_mw = nearest_mw(unit.id, unit.initial_mw)
            if initial_mw is InitialMw.MEASURED or abs(from_mw - unit.initial_mw) <= _TOLERANCE_MW:
                continue
        if (reach_mw := _reach_mw(unit, from_mw, to_mw, minutes, after.period)) is not None:
            yield unit.id, abs(to_mw - from_mw), reach_mw
    for store in case.storage:
        if store.id in in_both and store.HasField("ramp_mw_per_minute"):
            # A request cannot give a store's output, so only the move that is certain counts.
            to_mw = after_mw[store.id]
            move_mw = abs(to_mw - nearest_mw(store.id, to_mw))
            yield store.id, move_mw, store.ramp_mw_per_minute * minutes


def _output_ranges_mw(policy: Policy) -> dict[str, tuple[float, float]]:
    """The lowest and the highest set point that a policy can give each unit."""
    law = policy.aggregate
    moves = law.surrogate if policy.HasField("aggregate") else policy.surrogate
    members = sum(len(each.ver_indices) for each in law.portfolios)
    sources = max(len(policy.ver_ids) - members + len(law.portfolios) + len(law.load_zones), 1)
    # A source either falls or rises, so of its two columns only the larger move counts.
    rows, columns = (np.array(each, np.int64) for each in (moves.row_index, moves.column_index))
    pairs, pair_of_entry = np.unique(rows * sources + columns % sources, return_inverse=True)
    ends_mw = []
    for further in (np.minimum, np.maximum):
        move_mw = np.zeros(len(pairs))
        further.at(move_mw, pair_of_entry, np.array(moves.values))
        total_mw = np.bincount(pairs // sources, move_mw, len(policy.generator_ids))
        ends_mw.append((np.array(policy.generator_mw) + total_mw).tolist())
    return dict(zip(policy.generator_ids, zip(*ends_mw, strict=True), strict=True))


def _reach_mw(
    unit: Generator, from_mw: float, to_mw: float, minutes: float, period: int
) -> float | None:
    """How far a generator can move towards `to_mw`, or None if nothing limits it."""
    minimums_mw = unit.min_mw_by_period or [unit.min_mw]
    min_mw = minimums_mw[min(period, len(minimums_mw) - 1)]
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
