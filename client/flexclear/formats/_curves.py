"""Cost curves as other tools state them."""

from collections.abc import Sequence
from itertools import pairwise

from flexclear.v1.bids_pb2 import Curve


def set_points(curve: Curve, mw: Sequence[float], dollars_per_hour: Sequence[float]) -> None:
    """Make `curve` pass through two or more points, given by rising MW."""
    at_zero = None
    for (left_mw, left), (right_mw, right) in pairwise(zip(mw, dollars_per_hour, strict=True)):
        price = (right - left) / (right_mw - left_mw)
        curve.blocks.add(up_to_mw=right_mw, price=price)
        # The constant is the value at 0 MW, on the block that holds 0 or extends to it.
        if at_zero is None or left_mw <= 0:
            at_zero = left - price * left_mw
    curve.constant = at_zero or 0


def mirror(cost: Curve, min_mw: float) -> Curve:
    """The benefit of consuming x, from the cost of generating -x, which is at least `min_mw`."""
    benefit = Curve(constant=0 - cost.constant, linear=cost.linear, quadratic=0 - cost.quadratic)
    starts_mw = [block.up_to_mw for block in cost.blocks[:-1]]
    # The first block extends outward, so any start before its end will do.
    starts_mw.insert(0, min([min_mw, *(mw - 1 for mw in starts_mw)]))
    for start_mw, block in reversed(list(zip(starts_mw, cost.blocks, strict=False))):
        benefit.blocks.add(up_to_mw=0 - start_mw, price=block.price)
    return benefit
