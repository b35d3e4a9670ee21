"""One builder a mode. Each states the market; the policy and the line limits come on top."""

from itertools import chain

import pyomo.environ as pyo

from flexclear_server.market.market import Dispatch, Market
from flexclear_server.market.security import TOLERANCE_MW
from flexclear_server.model import Model, costs, energy, flexibility
from flexclear_server.model.storage import stored_energy


def dispatch_only(market: Market) -> Model:
    """Classic DC dispatch: (1) without flexibility, subject to (2a) to (2d)."""
    m = _schedule_only(market)
    cost = costs.total_cost(m, costs.unit_curves(m, market), costs.energy_curves(m, market))
    m.objective = pyo.Objective(expr=cost + costs.penalty_cost(m, market))
    return m


def co_optimization(market: Market) -> Model:
    """(SAA-P): energy and ranges cleared together. The paper's Case 3."""
    m = _schedule_and_ranges(market, cover_low_forecast=True)
    cost = costs.total_cost(
        m,
        costs.unit_curves(m, market),
        costs.energy_curves(m, market),
        costs.flexibility_curves(m, market),
    )
    m.objective = pyo.Objective(
        expr=cost + costs.penalty_cost(m, market) - costs.up_range_reward(m, market)
    )
    return m


def range_search(market: Market, dispatch: Dispatch) -> Model:
    """The widest ranges around a fixed dispatch. The paper's Cases 1 and 2."""
    m = pyo.ConcreteModel()
    energy.fixed_awards(m, market, dispatch)
    energy.scarcity(m, market)
    flexibility.ranges(m, market, cover_low_forecast=False)
    flexibility.reserves_around(m, market, dispatch)
    # The dispatch has passed the security check, so it may pass a limit by rounding.
    stored_energy(m, market, tolerance_mwh=TOLERANCE_MW / 2)
    if market.ramp_between_redispatches:
        energy.ramps(m, market, tolerance_mw=TOLERANCE_MW / 2)
    m.objective = pyo.Objective(expr=-pyo.quicksum(m.width.values()))
    return m


def range_search_at_best_cost(market: Market, cheapest: Dispatch) -> Model:
    """(III-D) The widest ranges over all dispatches that cost no more than the `cheapest`."""
    m = _schedule_and_ranges(market, cover_low_forecast=False)
    for variable, mw in (
        (m.output, cheapest.output_mw),
        (m.schedule, cheapest.schedule_mw),
        (m.served, cheapest.served_mw),
    ):
        for index, each in variable.items():
            each.set_value(float(mw[index]), skip_validation=True)
    piecewise_linear = []
    for mw, curve in chain(costs.unit_curves(m, market), costs.energy_curves(m, market)):
        if curve.quadratic:
            # A strictly convex cost has the same output in every optimum.
            mw.bounds = mw.value, mw.value
        else:
            piecewise_linear.append((mw, curve))
    cost = costs.total_cost(m, piecewise_linear)
    least = sum(curve(mw.value) for mw, curve in piecewise_linear)
    if not pyo.is_constant(cost):
        m.best_cost = pyo.Constraint(expr=cost <= least + 1e-11 * abs(least) + 1e-8)
    m.objective = pyo.Objective(expr=-pyo.quicksum(m.width.values()))
    return m


def least_violation(market: Market) -> Model:
    """The same limits, with the penalties as the only cost."""
    if market.trades_ranges:
        m = _schedule_and_ranges(market, cover_low_forecast=True)
    else:
        m = _schedule_only(market)
    m.objective = pyo.Objective(expr=costs.penalty_cost(m, market))
    return m


def _schedule_only(market: Market) -> Model:
    m = pyo.ConcreteModel()
    energy.awards(m, market, has_capacity_rows=False)
    energy.scarcity(m, market)
    energy.balance(m, market)
    energy.ramps(m, market)
    stored_energy(m, market)
    return m


def _schedule_and_ranges(market: Market, *, cover_low_forecast: bool) -> Model:
    m = pyo.ConcreteModel()
    energy.awards(m, market, has_capacity_rows=True)
    energy.scarcity(m, market)
    energy.balance(m, market)
    flexibility.ranges(m, market, cover_low_forecast=cover_low_forecast)
    flexibility.reserves(m, market)
    flexibility.capacity(m, market)
    energy.ramps(m, market)
    stored_energy(m, market)
    return m
