"""Convex cost curves in $/h. A benefit is held as a negative cost."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from math import inf

import numpy as np

from flexclear.v1 import bids_pb2
from flexclear_server.arrays import Bools, Floats


@dataclass(frozen=True)
class Curve:
    """`constant + linear·x + quadratic·x²`, plus the block prices summed from 0 MW to x."""

    constant: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0
    block_prices: tuple[float, ...] = ()
    # Between the blocks, so one fewer than they: the outer blocks have no end.
    breaks_mw: tuple[float, ...] = ()

    @classmethod
    def of(cls, curve: bids_pb2.Curve, sign: float = 1.0) -> "Curve":
        # Validation forgives a price that steps the wrong way by rounding; here it is levelled.
        prices = accumulate((sign * block.price for block in curve.blocks), max)
        return cls(
            sign * curve.constant,
            sign * curve.linear,
            sign * curve.quadratic,
            tuple(prices),
            tuple(block.up_to_mw for block in curve.blocks[:-1]),
        )

    def __call__(self, mw: float) -> float:
        cost = self.constant + (self.linear + self.quadratic * mw) * mw
        if self.block_prices:
            blocks = self.blocks(min(mw, 0.0), max(mw, 0.0))
            cost += sum(width_mw * price for width_mw, price in blocks) * (1 if mw > 0 else -1)
        return cost

    def blocks(self, low_mw: float, high_mw: float) -> list[tuple[float, float]]:
        """The width and price of each block's part between two outputs."""
        spans = zip(pairwise((-inf, *self.breaks_mw, inf)), self.block_prices, strict=False)
        parts = [(min(end, high_mw) - max(start, low_mw), price) for (start, end), price in spans]
        return [(width_mw, price) for width_mw, price in parts if width_mw > 0]

    def chords(self, low_mw: float, high_mw: float, count: int) -> "Curve":
        """A quadratic curve as equal chords between two outputs; any other as it is."""
        if not self.quadratic:
            return self
        if high_mw <= low_mw:
            return Curve(constant=float(self(low_mw)))
        ends_mw = np.linspace(low_mw, high_mw, count + 1)
        prices = self.linear + self.quadratic * (ends_mw[:-1] + ends_mw[1:])
        shape = Curve(block_prices=tuple(prices.tolist()), breaks_mw=tuple(ends_mw[1:-1].tolist()))
        return shape._raised(self(low_mw) - shape(low_mw))

    def _raised(self, cost: float) -> "Curve":
        return replace(self, constant=self.constant + float(cost))


FREE = Curve()

# An offer or a bid: one curve for all periods, or one for each.
Bid = tuple[Curve, ...]
NO_BID: Bid = (FREE,)
# The curves that are cleared, by the index of their award. Those that are zero are left out.
Curves = dict[tuple[int, ...], Curve]


def cleared_curves(
    bids: Iterable[tuple[tuple[int, ...], Bid]],
    low_mw: Floats,
    high_mw: Floats,
    segments: int | None,
    active: Bools | None = None,
) -> Curves:
    """Each bid's curve in each period, with quadratics cut into `segments` chords if given.

    A bid comes with its index in the arrays, less the period.
    """
    curves: Curves = {}
    for item, bid in bids:
        for t in range(len(low_mw)) if bid != NO_BID else ():
            index, curve = (t, *item), bid[t % len(bid)]
            if active is None or active[index]:
                bounds_mw = low_mw[index], high_mw[index]
                curves[index] = curve.chords(*bounds_mw, segments) if segments else curve
    return curves
