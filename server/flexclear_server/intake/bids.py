"""Bids: they belong to someone, costs are convex and benefits concave. Then their curves."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from flexclear.v1.bids_pb2 import Bids
from flexclear.v1.case_pb2 import Case
from flexclear_server.intake.checks import Place
from flexclear_server.market.curves import NO_BID, Bid, Curve

MAX_BLOCKS = 1_000
# Published offers are rounded, which can make a price step the wrong way by this many $/MWh.
ROUNDING = 1e-3
_COST, _BENEFIT = 1, -1


class BidsById:
    """Sound bids as costs, by the id of whoever made them."""

    def __init__(self, bids: Bids) -> None:
        self.energy = _by_id(bids.energy_offers, "resource_id", "cost", _COST)
        self.demand = _by_id(bids.demand_bids, "load_id", "benefit", _BENEFIT)
        self.range_down = _by_id(bids.flexibility_bids, "ver_id", "down", _BENEFIT)
        self.range_up = _by_id(bids.flexibility_bids, "ver_id", "up", _BENEFIT)
        self.reserve_down = _by_id(bids.reserve_offers, "resource_id", "down", _COST)
        self.reserve_up = _by_id(bids.reserve_offers, "resource_id", "up", _COST)
        self.product = {
            (offer.product_id, offer.resource_id): _bid(offer, "cost", _COST)
            for offer in bids.product_offers
        }
        self.product_max_mw = {
            (offer.product_id, offer.resource_id): offer.max_mw
            for offer in bids.product_offers
            if offer.HasField("max_mw")
        }


def _by_id(messages: Iterable[Any], key: str, field: str, sign: int) -> defaultdict[str, Bid]:
    found = {getattr(message, key): _bid(message, field, sign) for message in messages}
    return defaultdict(lambda: NO_BID, found)


def _bid(message: Any, field: str, sign: int) -> Bid:
    curves = getattr(message, f"{field}_by_period") or [getattr(message, field)]
    return tuple(Curve.of(curve, sign) for curve in curves)


def check_bids(bids: Place, case: Case) -> None:
    periods, vers = max(1, case.periods), {ver.id for ver in case.vers}
    units = {unit.id for unit in case.generators} | {unit.id for unit in case.storage}
    resources, bidders = vers | units, vers | {portfolio.id for portfolio in case.portfolios}
    loads = {load.id: load for load in case.loads}
    for offer in bids.each("energy_offers", "offer of", "resource_id"):
        offer.known("resource_id", "generator, storage unit or VER", resources)
        _check_bid(offer, "cost", _COST, periods)
    for bid in bids.each("demand_bids", "bid of load", "load_id"):
        bid.known("load_id", "load", loads)
        _check_bid(bid, "benefit", _BENEFIT, periods)
        load = loads.get(bid.message.load_id)
        if load is not None and any(mw < 0 for mw in load.demand_mw):
            bid.fault("load_id", "a load with negative demand cannot bid")
    for bid in bids.each("flexibility_bids", "bid of VER", "ver_id"):
        bid.known("ver_id", "VER or portfolio", bidders)
        _check_bid(bid, "up", _BENEFIT, periods)
        _check_bid(bid, "down", _BENEFIT, periods)
    for offer in bids.each("reserve_offers", "reserve offer of", "resource_id"):
        offer.known("resource_id", "generator or storage unit", units)
        _check_reserve_offer(offer, "up", periods)
        _check_reserve_offer(offer, "down", periods)
    _check_product_offers(bids, case, units)


def _check_product_offers(bids: Place, case: Case, units: set[str]) -> None:
    serving = {product.id: set(product.resource_ids) or units for product in case.reserve_products}
    offered = set()
    for offer in bids.items("product_offers"):
        product, unit = offer.message.product_id, offer.message.resource_id
        offer.owner = f"offer of {unit!r:.80} for {product!r:.80}"
        offer.known("product_id", "reserve product", serving)
        offer.known("resource_id", "generator or storage unit", units)
        if unit in units and unit not in serving.get(product, units):
            offer.fault("resource_id", "the unit is not among those that may serve the product")
        if (product, unit) in offered:
            offer.fault("resource_id", "the unit has two offers for the product")
        offer.number("max_mw", 0)
        offered.add((product, unit))
        _check_reserve_offer(offer, "cost", max(1, case.periods))


def _check_reserve_offer(offer: Place, field: str, periods: int) -> None:
    """A unit that paid to hold reserve would be awarded reserve that nothing calls on."""
    for curve in _check_bid(offer, field, _COST, periods):
        blocks = Curve.of(curve.message).blocks(0, 1e9)
        if (price := blocks[0][1] if blocks else curve.message.linear) < 0:
            problem = f"starts at {price:g}, but the price of reserve cannot be negative"
            curve.fault("blocks" if blocks else "linear", problem)


def _check_bid(bid: Place, field: str, sign: int, periods: int) -> list[Place]:
    """Returns the places of its curves."""
    curves = [bid.child(field)]
    if getattr(bid.message, series := f"{field}_by_period") and bid.has_series(series, periods):
        curves += bid.items(series)
    for curve in curves:
        _check_curve(curve, sign)
    return curves


def _check_curve(curve: Place, sign: int) -> None:
    message = curve.message
    shape = "a cost must be convex" if sign == _COST else "a benefit must be concave"
    curve.number("constant")
    curve.number("linear")
    if curve.number("quadratic") and sign * message.quadratic < 0:
        curve.fault("quadratic", f"is {message.quadratic:g}, but {shape}")
    if not message.blocks:
        return
    if message.linear or message.quadratic:
        curve.fault("blocks", "cannot be combined with a linear or quadratic term")
    if len(message.blocks) > MAX_BLOCKS:
        curve.fault("blocks", f"{len(message.blocks):,} blocks; the limit is {MAX_BLOCKS:,}")
        return
    blocks = curve.items("blocks")
    for block in blocks:
        block.number("up_to_mw")
        block.number("price")
    steepest = message.blocks[0].price
    for before, block in pairwise(blocks):
        end_mw, price = block.message.up_to_mw, block.message.price
        # The last block extends outward, so its end may be left out.
        if end_mw <= before.message.up_to_mw and (end_mw or block is not blocks[-1]):
            block.fault("up_to_mw", f"{end_mw:g} is not above {before.message.up_to_mw:g}")
        if sign * (price - steepest) < -ROUNDING:
            block.fault("price", f"{price:g} follows {steepest:g}, but {shape}")
        steepest = sign * max(sign * steepest, sign * price)
