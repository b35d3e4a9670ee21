"""What makes bids sound: they belong to someone, costs are convex and benefits concave."""

from itertools import pairwise

from flexclear.v1.case_pb2 import Case
from flexclear_server.market.checks import Place

MAX_BLOCKS = 1_000
# Published offers are rounded, which can make a price step the wrong way by this many $/MWh.
ROUNDING = 1e-3
_COST, _BENEFIT = 1, -1


def check_bids(bids: Place, case: Case) -> None:
    vers = {ver.id for ver in case.vers}
    resources = vers | {unit.id for unit in case.generators} | {unit.id for unit in case.storage}
    loads = {load.id: load for load in case.loads}
    for offer in bids.each("energy_offers", "offer of", "resource_id"):
        offer.known("resource_id", "generator, storage unit or VER", resources)
        _check_curve(offer.child("cost"), _COST)
    for bid in bids.each("demand_bids", "bid of load", "load_id"):
        bid.known("load_id", "load", loads)
        _check_curve(bid.child("benefit"), _BENEFIT)
        load = loads.get(bid.message.load_id)
        if load is not None and any(mw < 0 for mw in load.demand_mw):
            bid.fault("load_id", "a load with negative demand cannot bid")
    for bid in bids.each("flexibility_bids", "bid of VER", "ver_id"):
        bid.known("ver_id", "VER", vers)
        _check_curve(bid.child("up"), _BENEFIT)
        _check_curve(bid.child("down"), _BENEFIT)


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
    blocks = [
        Place(curve.faults, block, f"{curve.path}.blocks[{index}]", curve.owner)
        for index, block in enumerate(message.blocks)
    ]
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
