"""The schedule: who injects what, the balance, and ramps from period to period."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Bools, Floats
from flexclear_server.market.market import DOWN, UP, Dispatch, Kind, Market
from flexclear_server.model import Expression, Model

# Where capacity rows hold an output in, its own bounds stand this far outside them. A bound that
# binds together with a row would take part of the row's dual, which is the price of reserve.
_MARGIN_MW = 1.0


def variables(low: Floats, high: Floats, where: Bools | None = None) -> Expression:
    """A variable for each position of two arrays of bounds."""
    where = np.ones(low.shape, bool) if where is None else where
    indices = map(tuple, np.argwhere(where).tolist())
    bounds = dict(
        zip(indices, zip(low[where].tolist(), high[where].tolist(), strict=True), strict=True)
    )
    return pyo.Var(list(bounds), bounds=bounds)


def relaxation(market: Market, kind: Kind, most_mw: Floats) -> Expression:
    """Variables by which limits of one kind may be passed; none unless it has a penalty."""
    return variables(np.zeros(most_mw.shape), most_mw, (most_mw > 0) & (kind in market.penalties))


def relaxed(slack: Expression, *index: int) -> Expression:
    return slack[index] if index in slack else 0  # noqa: SIM401 (a Pyomo variable has no `get`)


def awards(m: Model, market: Market, *, has_capacity_rows: bool) -> None:
    """(2c) min ≤ P ≤ max; (2d) 0 ≤ V ≤ forecast; 0 ≤ D ≤ demand for loads that bid."""
    units, vers, loads = market.units, market.vers, market.loads
    margin_mw = _MARGIN_MW if has_capacity_rows else 0
    m.output = variables(units.low_mw - margin_mw, units.high_mw + margin_mw)
    m.schedule = variables(0 * vers.forecast_mw, vers.forecast_mw)
    m.served = variables(0 * loads.demand_mw, loads.demand_mw, _bidding(market))


def fixed_awards(m: Model, market: Market, dispatch: Dispatch) -> None:
    """P, V and D held at a given dispatch."""
    m.output = variables(dispatch.output_mw, dispatch.output_mw)
    m.schedule = variables(dispatch.schedule_mw, dispatch.schedule_mw)
    m.served = variables(dispatch.served_mw, dispatch.served_mw, _bidding(market))


def scarcity(m: Model, market: Market) -> None:
    """Load that goes unserved and output that is disposed of, each at its own bus."""
    m.unserved = relaxation(market, Violation.KIND_UNSERVED_LOAD, market.loads.firm_mw)
    sources = np.zeros((market.periods, market.grid.network.bus_count), bool)
    sources[:, market.units.bus] = True
    sources[:, market.loads.bus[(market.loads.demand_mw < 0).any(axis=0)]] = True
    m.surplus = relaxation(market, Violation.KIND_OVER_GENERATION, np.where(sources, np.inf, 0))


def injections(m: Model, market: Market) -> dict[int, list[tuple[Expression, int, float]]]:
    """For each period, the variables that inject power, each with its bus and sign."""
    terms = defaultdict(list)
    for variable, buses, sign in (
        (m.output, market.units.bus.tolist(), 1.0),
        (m.schedule, market.vers.bus.tolist(), 1.0),
        (m.served, market.loads.bus.tolist(), -1.0),
        (m.unserved, market.loads.bus.tolist(), 1.0),
        (m.surplus, range(market.grid.network.bus_count), -1.0),
    ):
        for (t, item), mw in variable.items():
            terms[t].append((mw, buses[item], sign))
    return terms


def balance(m: Model, market: Market) -> None:
    """(2a) ΣP + ΣV = ΣD in each island. Its dual is the LMP at the island's reference bus."""
    network = market.grid.network
    island = network.island.tolist()
    supply = defaultdict(list)
    for t, terms in injections(m, market).items():
        for mw, bus, sign in terms:
            supply[t, island[bus]].append(mw if sign > 0 else -mw)
    load_island = network.island[market.loads.bus]
    firm_mw = [np.bincount(load_island, mw, network.island_count) for mw in market.loads.firm_mw]
    # Held at zero, it gives an island with load and no supply a row that cannot be met.
    m.nothing = pyo.Var(range(market.periods), bounds=(0, 0))
    m.balance = pyo.Constraint(
        range(market.periods),
        range(network.island_count),
        rule=lambda m, t, i: sum(supply.get((t, i), [m.nothing[t]])) == float(firm_mw[t][i]),
    )


def ramps(
    m: Model,
    market: Market,
    tolerance_mw: float = 0.0,
    switching_mw: Callable[[int, int, int], Expression] | None = None,
) -> None:
    """(III-C) −ramp_down·Δ ≤ P[t] − P[t−1] ≤ ramp_up·Δ, from `initial_mw` where given.

    With `ramp_between_redispatches`, P stands for any output that its reserves reach.
    `switching_mw(t, way, g)` is the further step of a unit whose starts are being decided.
    """
    units, cap_mw = market.units, (market.step_cap_mw + tolerance_mw).tolist()
    initial_mw = units.initial_mw.tolist()
    swings = market.ramp_between_redispatches and hasattr(m, "reserve")
    rise_mw = units.high_mw - np.vstack([units.initial_mw, units.low_mw[:-1]])
    fall_mw = np.vstack([units.initial_mw, units.high_mw[:-1]]) - units.low_mw
    can_bind = np.stack([rise_mw, fall_mw], axis=1) > market.step_cap_mw
    m.ramp_excess = relaxation(market, Violation.KIND_RAMP, np.where(can_bind, np.inf, 0))

    def step(t: int, g: int) -> Expression:
        return m.output[t, g] - (m.output[t - 1, g] if t else initial_mw[g])

    def one_way(m: Model, t: int, way: int, g: int) -> Expression:
        move = step(t, g) if way == UP else -step(t, g)
        if swings:
            move += m.reserve[t, way, g] + (m.reserve[t - 1, 1 - way, g] if t else 0)
        if switching_mw:
            move -= switching_mw(t, way, g)
        return move - relaxed(m.ramp_excess, t, way, g) <= cap_mw[t][way][g]

    def both_ways(m: Model, t: int, g: int) -> Expression:
        return -cap_mw[t][DOWN][g], step(t, g), cap_mw[t][UP][g]

    if swings or switching_mw or m.ramp_excess:
        m.ramp = pyo.Constraint(np.argwhere(can_bind).tolist(), rule=one_way)
    else:
        m.ramp = pyo.Constraint(np.argwhere(can_bind.any(axis=1)).tolist(), rule=both_ways)


def _bidding(market: Market) -> Bools:
    bidding = np.zeros(market.loads.demand_mw.shape, bool)
    bidding[:, list(market.loads.costs)] = True
    return bidding
