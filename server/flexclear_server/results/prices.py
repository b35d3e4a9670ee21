"""One period's prices, from its duals."""

from dataclasses import dataclass

import numpy as np

from flexclear_server.arrays import Floats
from flexclear_server.market.loading import INTACT
from flexclear_server.market.market import Market
from flexclear_server.solve.problem import PeriodPrices


@dataclass(frozen=True)
class Prices:
    duals: PeriodPrices
    # By bus.
    lmp: Floats
    lmp_system: Floats
    # By column; `duals.range` is the whole.
    range_congestion: Floats
    # By line, in the intact network.
    line: Floats


def period_prices(market: Market, period: int, duals: PeriodPrices) -> Prices:
    """LMP = λ − Σ μ·Γ, and a range's congestion part is s·Σ λ[l,k]·Γ[l,n].

    Γ is measured from each island's load-weighted centre, so that the split into system and
    congestion parts does not depend on which bus happens to come first.
    """
    network, vers, limits = market.grid.network, market.vers, duals.limits
    weight = _centre_weights(market, period)
    lmp = duals.energy[network.island] - duals.line @ limits.factors
    # A line's shift factors are zero outside its own island.
    in_island = network.island[network.from_bus[limits.line], None] == market.column_island
    factors = limits.factors[:, vers.column_bus] - (limits.factors @ weight)[:, None] * in_island
    intact = limits.outage == INTACT
    return Prices(
        duals=duals,
        lmp=lmp,
        lmp_system=np.bincount(network.island, weight * lmp)[network.island],
        range_congestion=vers.column_sign * (duals.effect * factors).sum(axis=0),
        line=np.bincount(limits.line[intact], duals.line[intact], network.line_count).astype(float),
    )


def _centre_weights(market: Market, period: int) -> Floats:
    """Each bus's share of its island's demand, or an equal share where there is none."""
    island = market.grid.network.island
    weight = market.at_buses(market.loads.bus, np.maximum(market.loads.demand_mw[period], 0))
    weight += np.bincount(island, weight)[island] == 0
    return weight / np.bincount(island, weight)[island]
