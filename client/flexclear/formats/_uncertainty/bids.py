"""Members' flexibility bids as one bid of their portfolio, and back.

Each member is taken to use a fixed share s of the portfolio's range: its share of the distance
from the forecasts to the bounds. So the portfolio's benefit is B(U) = Σ b(s·U), and a member's
part of a portfolio's bid is s·B(u/s). A portfolio of one has its plant's own bid.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from flexclear.formats._imported import Log, quoted
from flexclear.formats._unchecked import bands_mw
from flexclear.v1.bids_pb2 import Curve, FlexibilityBid
from flexclear.v1.case_pb2 import Ver

# The part of its bid that a member keeps. Without any, the market would give members no more
# room on congested lines than adds up to the portfolio's range, and most would be curtailed at
# their schedules. With much more, it would schedule less wind just to sell them range.
MEMBERS_SHARE = 0.1
_SIDES = ("up", "down")
_MAX_BLOCKS = 1000
# Where blocks and quadratic terms meet, the quadratics are cut into this many chords.
_CHORDS = 20


@dataclass(frozen=True)
class _Term:
    """The function `weight * curve(stretch * x)`, for one side of a bid."""

    bid: FlexibilityBid
    stretch: float = 1
    weight: float = 1


def merged_bids(
    portfolio_id: str, members: Sequence[Ver], bids: dict[str, FlexibilityBid], log: Log
) -> list[FlexibilityBid]:
    """The portfolio's bid, then what is left of each member's. Together they are worth the same."""
    kept = MEMBERS_SHARE if len(members) > 1 else 0
    merged = FlexibilityBid(ver_id=portfolio_id)
    rests = [FlexibilityBid(ver_id=ver.id) for ver in members if kept and ver.id in bids]
    for side in _SIDES:
        shares, total_mw = _shares(members, side, log)
        pairs = zip(members, shares, strict=True)
        terms = [_Term(bids[ver.id], share, 1 - kept) for ver, share in pairs if ver.id in bids]
        _set_sum(merged, side, terms, total_mw, log)
        for rest in rests:
            _set_sum(rest, side, [_Term(bids[rest.ver_id], weight=kept)], total_mw, log)
    return [merged, *rests]


def shared_bids(
    bid: FlexibilityBid, members: Sequence[Ver], bids: dict[str, FlexibilityBid], log: Log
) -> list[FlexibilityBid]:
    """Each member's part of the portfolio's `bid`, added to any that it has in `bids`."""
    shared = [FlexibilityBid(ver_id=ver.id) for ver in members]
    for side in _SIDES:
        shares, total_mw = _shares(members, side, log)
        for each, share in zip(shared, shares, strict=True):
            terms = [_Term(bids[each.ver_id])] if each.ver_id in bids else []
            terms += [_Term(bid, stretch=1 / share, weight=share)] if share else []
            _set_sum(each, side, terms, share * total_mw, log)
    return shared


def _shares(members: Sequence[Ver], side: str, log: Log) -> tuple[list[float], float]:
    """The members' shares on one side, over the horizon, and the widest that their total gets."""
    lower_mw, forecast_mw, upper_mw = bands_mw(members, "--portfolios", log)
    widths_mw = abs((upper_mw if side == "up" else lower_mw) - forecast_mw)
    weights = widths_mw.sum(axis=1) if widths_mw.any() else np.ones(len(members))
    return (weights / weights.sum()).tolist(), float(widths_mw.sum(axis=0).max())


def _set_sum(bid: FlexibilityBid, side: str, terms: list[_Term], width_mw: float, log: Log) -> None:
    series = [
        (list(getattr(term.bid, f"{side}_by_period")) or [getattr(term.bid, side)], term)
        for term in terms
    ]
    periods = max((len(curves) for curves, _ in series), default=1)
    for curves, term in series:
        _check(curves, periods, term.bid.ver_id, log)
    sums = [
        _sum([(curves[period % len(curves)], term) for curves, term in series], width_mw)
        for period in range(periods)
    ]
    if periods > 1:
        getattr(bid, f"{side}_by_period").extend(sums)
    elif sums[0].ByteSize():
        getattr(bid, side).CopyFrom(sums[0])


def _check(curves: list[Curve], periods: int, ver_id: str, log: Log) -> None:
    """In a sum, a faulty curve could pass the request's check unnoticed."""
    cause = "" if len(curves) in (1, periods) else f"has {len(curves)} curves, not {periods}"
    for curve in curves:
        pairs = list(pairwise(curve.blocks))
        if curve.quadratic > 0 or any(b.price > a.price + 0.001 for a, b in pairs):
            cause = "is not concave"
        elif any(b.up_to_mw <= a.up_to_mw for a, b in pairs):
            cause = "has blocks whose MW do not rise"
        elif curve.blocks and (curve.linear or curve.quadratic):
            cause = "mixes blocks with a linear or quadratic term"
    if cause:
        log.refuse("--portfolios", f"cannot be applied: the bid of {quoted(ver_id)} {cause}")


def _sum(terms: list[tuple[Curve, _Term]], width_mw: float) -> Curve:
    total = Curve(constant=sum(term.weight * curve.constant for curve, term in terms))
    terms = [(curve, term) for curve, term in terms if term.stretch]
    ends_mw = {block.up_to_mw / term.stretch for curve, term in terms for block in curve.blocks}
    if not ends_mw:
        total.linear = sum(t.weight * t.stretch * curve.linear for curve, t in terms)
        total.quadratic = sum(t.weight * t.stretch**2 * curve.quadratic for curve, t in terms)
        return total
    if any(curve.quadratic for curve, _ in terms):
        ends_mw |= set(np.linspace(0, width_mw, _CHORDS + 1).tolist())
    # Ends that differ only by rounding are one.
    ends = sorted({round(mw, 9) for mw in ends_mw if mw > 1e-9}) or [width_mw or 1]
    ends = ends[:: -(-len(ends) // _MAX_BLOCKS)]
    for start_mw, end_mw in pairwise([0, *ends]):
        mw = (start_mw + end_mw) / 2
        price = sum(t.weight * t.stretch * _slope(curve, t.stretch * mw) for curve, t in terms)
        total.blocks.add(up_to_mw=end_mw, price=price)
    return total


def _slope(curve: Curve, mw: float) -> float:
    if not curve.blocks:
        return curve.linear + 2 * curve.quadratic * mw
    index = bisect_left(curve.blocks, mw, key=lambda block: block.up_to_mw)
    return curve.blocks[min(index, len(curve.blocks) - 1)].price
