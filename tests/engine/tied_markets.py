"""Markets that are full of ties, and ways to tell whether two clearings award the same."""

import numpy as np

from flexclear.v1.request_pb2 import ClearRequest


def tied(request, rng):
    """Few different prices, and wider limits on most lines, so that many parties are tied."""
    bids, units = request.bids, {unit.id for unit in request.case.generators}
    for offer in bids.energy_offers:
        offer.cost.linear = rng.choice([20, 20, 30]) * (offer.resource_id in units)
        if offer.cost.blocks:
            offer.cost.linear = 0
            for block, price in zip(offer.cost.blocks, (10, 20, 30), strict=True):
                block.price = price
    for bid in bids.flexibility_bids:
        bid.up.linear, bid.down.linear = rng.choice([0, 5, 5]), 0
    for offer in bids.product_offers:
        offer.cost.linear = 1
    for line in request.case.lines:
        extra_mw = rng.choice([0, 20, 100])
        line.limit_mw += extra_mw
        line.emergency_limit_mw += extra_mw


def shuffled(request, seed):
    """The same market with each of its lists of parties in another order."""
    rng, other = np.random.default_rng(seed), ClearRequest()
    other.CopyFrom(request)
    for part in (other.case, other.bids):
        for field, items in part.ListFields():
            if field.message_type and hasattr(items, "sort"):
                items.sort(key=lambda _: rng.random())
    return other


def awards_mw(clearing):
    """Every award, by period, party and kind."""
    assert clearing.periods, clearing.message
    found = {}
    for t, period in enumerate(clearing.periods):
        units = [(unit.id, unit) for unit in period.generators]
        units += [(store.id, store.award) for store in period.storage]
        for name, unit in units:
            for kind in ("mw", "reserve_up_mw", "reserve_down_mw"):
                found[t, name, kind] = getattr(unit, kind)
        for award in (*period.vers, *period.portfolios):
            for kind in ("scheduled_mw", "down_mw", "up_mw"):
                found[t, award.id, kind] = getattr(award, kind)
        found |= {(t, load.id, "mw"): load.mw for load in period.loads}
        found |= {(t, link.id, "flow_mw"): link.flow_mw for link in period.dc_links}
        for product in period.reserve_products:
            found |= {(t, each.resource_id, product.id): each.mw for each in product.awards}
    return found


def differences_mw(first, second):
    """The awards of two clearings that differ by more than 0.01 MW."""
    one, other = awards_mw(first), awards_mw(second)
    pairs = {key: (one.get(key, 0), other.get(key, 0)) for key in one | other}
    return {key: pair for key, pair in pairs.items() if abs(pair[0] - pair[1]) > 0.01}
