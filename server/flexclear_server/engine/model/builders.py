"""One builder a mode. Each states the market in an empty model; policy and lines come on top."""

import numpy as np

from flexclear_server.engine.model import Model, costs, energy, flexibility, reserves
from flexclear_server.engine.model.ramps import ramps
from flexclear_server.engine.model.storage import stored_energy
from flexclear_server.market.awards import Awards
from flexclear_server.market.security import TOLERANCE_MW


def dispatch_only(m: Model) -> None:
    """Classic DC dispatch: (1) without flexibility, subject to (2a) to (2d)."""
    limits(m, has_ranges=False)
    m.minimise(costs.total_cost(m, costs.priced(m)) + costs.penalty_cost(m))


def co_optimization(m: Model) -> None:
    """(SAA-P): energy and ranges cleared together. The paper's Case 3."""
    limits(m, has_ranges=True)
    m.minimise(costs.total_cost(m, costs.priced(m)) + costs.penalty_cost(m))


def range_search(m: Model, fixed: Awards) -> None:
    """The widest ranges around a fixed dispatch. The paper's Cases 1 and 2."""
    energy.fixed_schedule(m, fixed.dispatch)
    m.product_mw = m.variables("product", fixed.product_mw, fixed.product_mw, fixed.product_mw > 0)
    flexibility.ranges(m)
    reserves.policy_reserve_around(m, fixed)
    # The dispatch has passed the security check, so it may pass a limit by rounding.
    stored_energy(m, tolerance_mwh=TOLERANCE_MW / 2)
    if m.market.ramp_between_redispatches:
        ramps(m, tolerance_mw=TOLERANCE_MW / 2)
    m.minimise(costs.penalty_cost(m) - flexibility.total_range(m))


def range_search_at_best_cost(m: Model, cheapest: Awards) -> None:
    """(III-D) The widest ranges over all dispatches that cost no more than the `cheapest`."""
    market = m.market
    limits(m, has_ranges=True)
    shortage_mw = np.maximum(market.products.required_mw - cheapest.product_mw.sum(axis=2), 0)
    piecewise_linear, least = [], float(np.nansum(market.shortage_price * shortage_mw))
    for curves, variables, values in zip(
        market.curves, m.priced, cheapest.priced(market), strict=True
    ):
        for index, curve in curves.items():
            if index not in variables:
                continue
            if curve.quadratic:
                # A strictly convex cost has the same output in every optimum.
                variables[index].bounds = values.item(index), values.item(index)
            else:
                piecewise_linear.append((variables[index], curve))
                least += curve(values.item(index))
    cost = costs.total_cost(m, piecewise_linear) + costs.penalty_cost(m)
    if not isinstance(cost, int | float):
        m.constraints("best_cost", [(0,)], lambda _: cost <= least + 1e-11 * abs(least) + 1e-8)
    m.minimise(-flexibility.total_range(m))


def least_violation(m: Model) -> None:
    """The same limits, with the penalties as the only cost."""
    limits(m, has_ranges=m.market.trades_ranges)
    m.minimise(costs.penalty_cost(m))


def limits(m: Model, *, has_ranges: bool) -> None:
    """Every family that holds while the schedule is being decided."""
    limits_within_periods(m, has_ranges=has_ranges)
    ramps(m)
    stored_energy(m)


def limits_within_periods(m: Model, *, has_ranges: bool) -> None:
    holds_reserve = has_ranges or bool(m.market.products.ids)
    energy.schedule(m, has_capacity_rows=holds_reserve)
    energy.balance(m)
    reserves.products(m)
    if has_ranges:
        flexibility.ranges(m)
        reserves.policy_reserve(m)
    if holds_reserve:
        reserves.capacity(m)
        reserves.shared_ramp(m)
    energy.over_generation(m)
