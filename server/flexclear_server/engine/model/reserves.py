"""What units sell beside energy: reserve for the policy, and reserve products."""

from collections import defaultdict
from itertools import product

import numpy as np
import pyomo.core as pyo

from flexclear_server.engine.model import Expression, Model, each
from flexclear_server.market.awards import Awards
from flexclear_server.market.units import DOWN, UP


def policy_reserve(m: Model) -> None:
    """(3c) A reserve is at most what the unit can ramp in the response time."""
    m.reserve_mw = m.variables("reserve", 0, m.market.reserve_cap_mw)


def products(m: Model) -> None:
    """Σ awards + shortage = requirement, for each reserve product. Its dual is the price."""
    market, required_mw = m.market, m.market.products.required_mw
    m.product_mw = m.variables("product", 0, market.product_cap_mw, market.product_cap_mw > 0)
    # Without a price it is held at zero, and gives a product that nobody can serve its row.
    shortage = m.variables("shortage", 0, required_mw * np.isfinite(market.shortage_price))
    prices = np.nan_to_num(market.shortage_price).tolist()
    m.relaxations += [(mw, prices[p]) for (_, p), mw in shortage.items()]
    awards = defaultdict(list)
    for (t, p, _), mw in m.product_mw.items():
        awards[t, p].append(mw)
    m.requirement = m.constraints(
        "requirement",
        shortage,
        lambda t, p: pyo.quicksum(awards[t, p]) + shortage[t, p] == float(required_mw[t, p]),
    )


def capacity(m: Model) -> None:
    """(2c) with all reserves called: P + reserves up ≤ max, and P − reserves down ≥ min."""
    units, output = m.market.units, m.injections.output_mw
    low_mw, high_mw = units.low_mw.tolist(), units.high_mw.tolist()

    def rule(t: int, direction: int, g: int) -> Expression:
        if direction == UP:
            return output[t, g] + m.held_mw(t, UP, g) <= high_mw[t][g]
        return output[t, g] - m.held_mw(t, DOWN, g) >= low_mw[t][g]

    indices = product(range(m.market.periods), (UP, DOWN), range(len(units.ids)))
    m.constraints("capacity", indices, rule)


def shared_ramp(m: Model) -> None:
    """All the reserve that is due within a response time fits into the ramp over that time."""
    market, products = m.market, m.market.products
    times = np.unique(np.r_[market.response_minutes, products.response_minutes]).tolist()
    reach_mw = np.multiply.outer(market.units.ramp_mw_per_minute, times)
    most_mw = np.stack(
        [
            products.held_mw(market.product_cap_mw, minutes)
            + market.reserve_cap_mw * (m.has_ranges and market.response_minutes <= minutes)
            for minutes in times
        ],
        axis=-1,
    )
    m.constraints(
        "shared_ramp",
        each(most_mw > reach_mw),
        lambda t, way, g, i: m.held_mw(t, way, g, times[i]) <= float(reach_mw[way, g, i]),
    )


def policy_reserve_around(m: Model, fixed: Awards) -> None:
    """The three families above where dispatch and products are fixed, which makes them bounds."""
    market, units, output_mw = m.market, m.market.units, fixed.dispatch.output_mw
    products = market.products
    room_mw = np.stack([units.high_mw - output_mw, output_mw - units.low_mw], axis=1)
    room_mw -= products.held_mw(fixed.product_mw)
    for minutes in np.maximum(products.response_minutes, market.response_minutes):
        spare_mw = units.ramp_mw_per_minute * minutes - products.held_mw(fixed.product_mw, minutes)
        room_mw = np.minimum(room_mw, spare_mw)
    m.reserve_mw = m.variables("reserve", 0, np.clip(room_mw, 0, market.reserve_cap_mw))
