"""What energy costs at any set points, by the curves as they were bid."""

import numpy as np

from flexclear._policy import Floats
from flexclear.v1.bids_pb2 import Bids, Curve
from flexclear.v1.clearing_pb2 import Period


def energy_cost_per_hour(bids: Bids, period: Period, unit_mw: Floats, ver_mw: Floats) -> Floats:
    """Offers less the benefit of bidding loads, for each row of outputs in the policy's order."""
    output_mw = dict(zip(period.policy.generator_ids, unit_mw.T, strict=True))
    output_mw |= zip(period.policy.ver_ids, ver_mw.T, strict=True)
    offline = {unit.id for unit in period.generators if unit.offline}
    served_mw = {load.id: load.mw for load in period.loads} if bids.demand_bids else {}
    total = np.zeros(len(unit_mw))
    for offer in bids.energy_offers:
        if offer.resource_id not in offline:
            total += _value(offer.cost, output_mw[offer.resource_id])
    for bid in bids.demand_bids:
        total -= _value(bid.benefit, np.array([served_mw[bid.load_id]]))
    return total


def _value(curve: Curve, mw: Floats) -> Floats:
    value: Floats = curve.constant + curve.linear * mw + curve.quadratic * mw**2
    low_mw, last = -np.inf, len(curve.blocks) - 1
    for index, block in enumerate(curve.blocks):
        high_mw = np.inf if index == last else block.up_to_mw
        inside_mw = np.minimum(np.maximum(mw, low_mw), high_mw)
        value += block.price * (inside_mw - min(max(0, low_mw), high_mw))
        low_mw = high_mw
    return value
