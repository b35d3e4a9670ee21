"""Reserve products: requirements that units meet beside the policy's reserve."""

from dataclasses import dataclass

import numpy as np

from flexclear_server.arrays import Floats, Ints
from flexclear_server.market.curves import Bid
from flexclear_server.market.units import DOWN, UP, Units


@dataclass(frozen=True)
class Products:
    ids: list[str]
    # UP or DOWN.
    direction: Ints
    response_minutes: Floats
    # By period and product.
    required_mw: Floats
    # By product and unit: the most that it offers, which is 0 if it may not serve.
    offered_mw: Floats
    # $ per MW and hour; NaN where a shortage has no price of its own.
    shortage_price: Floats
    # By product and unit.
    costs: dict[tuple[int, int], Bid]

    def cap_mw(self, units: Units) -> Floats:
        """The most that each unit could hold of each product: by period, product and unit."""
        cap_mw = np.zeros((len(units.online), *self.offered_mw.shape))
        for p, (direction, minutes) in enumerate(
            zip(self.direction, self.response_minutes, strict=True)
        ):
            cap_mw[:, p] = np.minimum(units.reach_mw(minutes)[:, direction], self.offered_mw[p])
        return cap_mw

    def held_mw(self, product_mw: Floats, within_minutes: float = np.inf) -> Floats:
        """What each unit must deliver within that time: by period, UP and DOWN, and unit."""
        counts = (self.direction == [[UP], [DOWN]]) & (self.response_minutes <= within_minutes)
        held_mw: Floats = counts.astype(float) @ product_mw
        return held_mw
