"""One period's prices, from its duals."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats
from flexclear_server.engine.solve.solution import PeriodPrices
from flexclear_server.market.grid import INTACT
from flexclear_server.market.market import Market


@dataclass(frozen=True)
class Prices:
    duals: PeriodPrices
    # By bus.
    lmp: Floats
    lmp_system: Floats
    # By side, and its congestion part.
    range: Floats
    range_congestion: Floats
    # By side of a portfolio's member: what its room on lines costs, which is all congestion.
    member_range: Floats
    # By flowgate, in the intact network.
    flowgate: Floats


def period_prices(market: Market, t: int, duals: PeriodPrices) -> Prices:
    """A range's congestion part is s·Σ λ[l,k]·τ[l,k].

    τ is measured from each island's load-weighted centre, so that the split into system and
    congestion parts does not depend on which bus happens to come first.
    """
    island, sources, limits = market.grid.network.island, market.sources, duals.limits
    centres = _centres(market, t)
    lmp = duals.lmp(market)
    at_centres = (limits.factors @ centres)[:, sources.side_island]
    factors = sources.shift_factors(t, limits.factors) - at_centres
    intact, flowgates = limits.outage == INTACT, len(market.grid.flowgate_ids)
    return Prices(
        duals=duals,
        lmp=lmp,
        lmp_system=(lmp @ centres)[island],
        range=duals.range,
        range_congestion=sources.side_sign * (duals.effect * factors).sum(axis=0),
        member_range=duals.line @ sources.member_factors(t, limits.factors) * market.trades_ranges,
        flowgate=np.bincount(limits.flowgate[intact], duals.line[intact], flowgates).astype(float),
    )


def _centres(market: Market, t: int) -> sp.csc_array:
    """By bus and island: its share of the island's demand, or an equal one if there is none."""
    island = market.grid.network.island
    weight = market.at_buses(market.loads.bus, np.maximum(market.loads.demand_mw[t], 0))
    weight += np.bincount(island, weight)[island] == 0
    share = weight / np.bincount(island, weight)[island]
    return sp.csc_array((share, (np.arange(len(island)), island)))
