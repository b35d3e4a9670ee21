"""Reserve products: what makes them sound, and their arrays."""

import math
from collections.abc import Sequence

import numpy as np

from flexclear.v1.case_pb2 import ReserveProduct
from flexclear_server.intake.bids import BidsById
from flexclear_server.intake.checks import MAX_MINUTES, Place
from flexclear_server.intake.fields import by_period, indices, optional_values, positions
from flexclear_server.market.products import Products
from flexclear_server.market.units import DOWN, UP


def check_product(product: Place, units: set[str], periods: int) -> None:
    message = product.message
    if message.direction not in ReserveProduct.Direction.values():
        product.fault("direction", f"this server knows no direction number {message.direction}")
    product.number_or_default("response_minutes", 1e-3, MAX_MINUTES)
    product.series("required_mw", periods, 0)
    product.all_known("resource_ids", "generator or storage unit", units, message.resource_ids)
    product.distinct("resource_ids", "unit", message.resource_ids)
    if message.HasField("shortage_price"):
        product.number("shortage_price", 1e-6)


def read_products(
    products: Sequence[ReserveProduct],
    periods: int,
    response_minutes: float,
    unit_ids: list[str],
    bids: BidsById,
) -> Products:
    ids, units = [product.id for product in products], positions(unit_ids)
    offered_mw = np.zeros((len(ids), len(units)))
    for row, product in zip(offered_mw, products, strict=True):
        row[indices(units, product.resource_ids or unit_ids)] = np.inf
    for (name, unit), max_mw in bids.product_max_mw.items():
        offered_mw[ids.index(name), units[unit]] = max_mw
    is_down = [product.direction == ReserveProduct.DIRECTION_DOWN for product in products]
    return Products(
        ids=ids,
        direction=np.where(is_down, DOWN, UP),
        response_minutes=np.array([each.response_minutes or response_minutes for each in products]),
        required_mw=by_period([product.required_mw for product in products], periods),
        offered_mw=offered_mw,
        shortage_price=optional_values(products, "shortage_price", math.nan),
        costs={(ids.index(name), units[unit]): bid for (name, unit), bid in bids.product.items()},
    )
