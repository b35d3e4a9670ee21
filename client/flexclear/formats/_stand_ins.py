"""Finite stand-ins for the infinite limits that other tools allow, and a request does not."""

import math
from collections.abc import Iterable, MutableSequence, Sequence
from typing import Any

from flexclear._shared.defaults import interval_minutes_of
from flexclear.formats._imported import Log
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.case_pb2 import Case, DcLink
from flexclear.v1.request_pb2 import ClearRequest

# A request holds no larger number, and other tools write such a one where they mean no limit.
UNLIMITED_MW = 1e9

# Of power that crosses many links. A smaller share would make the stand-in too large to solve with.
_LEAST_DELIVERED = 0.01
# The fields that hold power, by the list of the case that they are in.
_POWERS = {
    "generators": ("min_mw", "max_mw", "min_mw_by_period", "max_mw_by_period"),
    "storage": ("max_charge_mw", "max_discharge_mw"),
    "dc_links": ("min_mw", "max_mw", "no_load_loss_mw"),
    "vers": ("lower_mw", "forecast_mw", "upper_mw"),
    "loads": ("demand_mw",),
    "load_zones": ("down_mw", "up_mw"),
    "reserve_products": ("required_mw",),
}


def bound_infinite_limits(request: ClearRequest, log: Log) -> None:
    """Replace each by a power that cannot bind, or say that it can.

    Whatever an unlimited unit gives, something finite must take, so the sum of all finite powers
    bounds it. That fails only where one unlimited unit can give to another, or power circulates.
    """
    case = request.case
    finite_mw, unlimited = 0.0, []
    for kind, names in _POWERS.items():
        for item in getattr(case, kind):
            powers_mw = [abs(mw) for name in names for mw in _values(item, name)]
            finite_mw += max((mw for mw in powers_mw if mw < UNLIMITED_MW), default=0)
            if kind != "loads" and any(mw >= UNLIMITED_MW for mw in powers_mw):
                unlimited.append((item, names))
    if not unlimited:
        return
    for store in case.storage:
        if max(store.max_charge_mw, store.max_discharge_mw) >= UNLIMITED_MW:
            hours = interval_minutes_of(case) / 60
            finite_mw += store.max_mwh / hours / (store.charge_efficiency or 1)
    traders = _traders(case)
    if traders:
        finite_mw += _trade_mw(request, traders)
    # At worst, power crosses every link in turn.
    delivered = math.prod(1 - max(link.loss_share, 0) for link in case.dc_links)
    is_bounded = not (
        traders or delivered < _LEAST_DELIVERED or any(map(_may_circulate, case.dc_links))
    )
    # Twice the bound keeps the stand-in slack, so that it never sets a price.
    ample_mw = min(2 * max(finite_mw, 1) / max(delivered, _LEAST_DELIVERED), UNLIMITED_MW)
    for item, names in unlimited:
        for name in names:
            _clip(item, name, ample_mw)
    text = f"Infinite limits became {ample_mw:,.1f} MW"
    ids = [item.id for item, _ in unlimited]
    if is_bounded:
        log.note_each(f"{text}, more than the rest of the case can give or take, for", ids)
    else:
        log.note_each(
            f"{text}. This stand-in may bind, as unlimited units can trade or power can circulate. "
            "Give real limits to any that is dispatched at it, of",
            ids,
        )


def _values(item: Any, name: str) -> Sequence[float]:
    value = getattr(item, name)
    return [value] if isinstance(value, float) else value


def _clip(item: Any, name: str, ample_mw: float) -> None:
    clipped = [max(min(mw, ample_mw), -ample_mw) for mw in _values(item, name)]
    if isinstance(getattr(item, name), float):
        setattr(item, name, clipped[0])
    else:
        series: MutableSequence[float] = getattr(item, name)
        series[:] = clipped


def _traders(case: Case) -> dict[str, str]:
    """The bus of each unlimited generator, if one of them can give without limit to another."""
    givers = {u.id: u.bus for u in case.generators if u.max_mw >= UNLIMITED_MW}
    takers = {u.id: u.bus for u in case.generators if u.min_mw <= -UNLIMITED_MW}
    return givers | takers if givers and takers and len(givers | takers) > 1 else {}


def _trade_mw(request: ClearRequest, traders: dict[str, str]) -> float:
    """What the traders may exchange before line limits or their rising costs stop them."""
    buses = set(traders.values())
    lines_mw = sum(
        max(map(abs, (line.limit_mw, *line.forward_limit_mw, *line.reverse_limit_mw)))
        for line in request.case.lines
        if {line.from_bus, line.to_bus} & buses
    )
    offers = [offer for offer in request.bids.energy_offers if offer.resource_id in traders]
    curves = [curve for offer in offers for curve in offer.cost_by_period or [offer.cost]]
    prices = [0, *_prices(curves)]
    slopes = [2 * curve.quadratic for curve in curves if curve.quadratic > 0]
    return lines_mw + sum((max(prices) - min(prices)) / slope for slope in slopes)


def _prices(curves: Iterable[Curve]) -> list[float]:
    return [price for c in curves for price in [block.price for block in c.blocks] or [c.linear]]


def _may_circulate(link: DcLink) -> bool:
    """Whether an unlimited link gains power or money by carrying more, which a loop can exploit."""
    forward = link.loss_share, *link.price
    reverse = link.reverse_loss_share, *link.reverse_price
    return (max(link.max_mw) >= UNLIMITED_MW and min(forward) < 0) or (
        min(link.min_mw, default=0) <= -UNLIMITED_MW and min(reverse) < 0
    )
