"""What energy and reserve cost, by the curves as they were bid."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from flexclear._policy import Floats
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.clearing_pb2 import Period
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest

T = TypeVar("T")


def in_period(series: Sequence[T], period: int, default: T) -> T:
    """A series has no value, one for all periods, or one for each."""
    return series[period % len(series)] if series else default


def energy_cost_per_hour(
    request: ClearRequest, period: Period, unit_mw: Floats, ver_mw: Floats
) -> Floats:
    """Offers and DC links' prices, less the benefit of bidding loads, for each row of outputs.

    The outputs are in the policy's order.
    """
    bids = request.bids
    output_mw = dict(zip(period.policy.generator_ids, unit_mw.T, strict=True))
    output_mw |= zip(period.policy.ver_ids, ver_mw.T, strict=True)
    offline = {unit.id for unit in period.generators if unit.offline}
    served_mw = {load.id: load.mw for load in period.loads} if bids.demand_bids else {}
    total = np.zeros(len(unit_mw))
    for offer in bids.energy_offers:
        if offer.resource_id not in offline:
            total += _value(offer, "cost", period, output_mw[offer.resource_id])
    for bid in bids.demand_bids:
        total -= _value(bid, "benefit", period, served_mw[bid.load_id])
    for link, flow in zip(request.case.dc_links, period.dc_links, strict=True):
        prices = link.price if flow.flow_mw >= 0 else link.reverse_price or link.price
        total += abs(flow.flow_mw) * in_period(prices, period.index, 0.0)
    return total


def scheduled_cost_per_hour(request: ClearRequest, period: Period) -> float:
    """What energy costs on schedule."""
    outputs_mw = (np.array([mw]) for mw in (period.policy.generator_mw, period.policy.scheduled_mw))
    return float(energy_cost_per_hour(request, period, *outputs_mw).item())


def reserve_cost_per_hour(request: ClearRequest, period: Period) -> float:
    """The offers for the policy's reserve and for reserve products, at what was awarded."""
    units = {unit.id: unit for unit in period.generators if not unit.offline}
    units |= {store.id: store.award for store in period.storage}
    has_reserve = request.options.mode in (Options.MODE_UNSPECIFIED, Options.MODE_CO_OPTIMIZE)
    total = 0.0
    for offer in request.bids.reserve_offers if has_reserve else ():
        if unit := units.get(offer.resource_id):
            total += float(_value(offer, "up", period, unit.reserve_up_mw))
            total += float(_value(offer, "down", period, unit.reserve_down_mw))
    held_mw = {
        (product.id, award.resource_id): award.mw
        for product in period.reserve_products
        for award in product.awards
    }
    for each in request.bids.product_offers:
        if each.resource_id in units:
            mw = held_mw.get((each.product_id, each.resource_id), 0)
            total += float(_value(each, "cost", period, mw))
    return total


def _value(bid: Any, side: str, period: Period, mw: Floats | float) -> Floats:
    curve: Curve = in_period(getattr(bid, f"{side}_by_period"), period.index, getattr(bid, side))
    value = np.asarray(curve.constant + curve.linear * mw + curve.quadratic * mw**2, float)
    low_mw, last = -np.inf, len(curve.blocks) - 1
    for index, block in enumerate(curve.blocks):
        high_mw = np.inf if index == last else block.up_to_mw
        inside_mw = np.minimum(np.maximum(mw, low_mw), high_mw)
        value += block.price * (inside_mw - min(max(0, low_mw), high_mw))
        low_mw = high_mw
    return value
