"""Relaxations that have no entries of Ĝ. Their optimum is a lower bound."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.engine.backends.program import AT_LOWER, BASIC
from flexclear_server.engine.solve.colgen.master import Block, MasterLP
from flexclear_server.engine.solve.colgen.policies.formulation import (
    MasterIndices,
    PeriodView,
    PolicyFormulation,
    PolicyPrices,
)
from flexclear_server.market.market import Market
from flexclear_server.market.units import DOWN, UP


def pools(market: Market) -> tuple[Ints, Ints, int]:
    """A pool is an island and a direction. Returns each reserve's, each side's, and their count."""
    sources = market.sources
    islands, dense = np.unique(np.r_[market.unit_island, sources.side_island], return_inverse=True)
    unit_island, side_island = np.split(dense, [len(market.unit_island)])
    reserve_pool = 2 * unit_island + np.array([[UP], [DOWN]])
    return reserve_pool, 2 * side_island + sources.answering_direction, 2 * len(islands)


@dataclass(frozen=True)
class Matching:
    """Pairs of a unit and a side that it answers, and by how much."""

    unit: Ints
    side: Ints
    mw: Floats
    # By UP and DOWN, and unit: whether the pairs take all of the reserve.
    used_up: Bools


class AggregateReserveRelaxation(PolicyFormulation):
    """Σ ranges ≤ Σ reserves in each pool. Where no line objects, any matching is a policy."""

    def __init__(self, market: Market, rows: Block | None = None) -> None:
        self._reserve_pool, self._side_pool, count = pools(market)
        self._rows = rows or Block(BASIC, count)
        # By bus: stands in for the congestion price of lines that only the swings overload.
        self._congestion: Floats = np.zeros(market.grid.network.bus_count)

    def without_cuts(self, market: Market) -> "AggregateReserveRelaxation":
        return AggregateReserveRelaxation(market, self._rows.rearranged(np.arange(len(self._rows))))

    def write(self, lp: MasterLP, indices: MasterIndices, view: PeriodView) -> None:
        rows = lp.rows(self._rows)
        lp.put(rows[self._side_pool], indices.columns[view.period.range], 1)
        lp.put(rows[self._reserve_pool], indices.columns[view.period.reserve], -1)

    def surrogate_mw(self, view: PeriodView) -> sp.csr_array:
        pairs = self.matching(view)
        mw = -view.market.sources.side_sign[pairs.side] * pairs.mw
        return sp.csr_array((mw, (pairs.unit, pairs.side)), view.shape)

    def prices(self, view: PeriodView) -> PolicyPrices:
        price, effect = -self._rows.dual, super().prices(view).effect
        return PolicyPrices(price[self._reserve_pool], price[self._side_pool], effect)

    def spare(self, shift_factors: Floats) -> None:
        """Match from now on as if the limit with this row of the PTDF had a price."""
        self._congestion += shift_factors

    def matching(self, view: PeriodView) -> Matching:
        """Pair units and sides by the north-west corner rule, pool by pool.

        Both are taken in the order of their congestion price, so that the swings load the binding
        lines little. The pairs form a tree, and so extend this relaxation's basis to the entries.
        """
        market, reserve_mw, range_mw = view.market, view.reserve_mw, view.range_mw
        congestion = view.line_price @ view.terms.limits.factors + self._congestion
        unit_order = np.argsort(congestion[market.units.bus], kind="stable")
        at_sides = market.sources.shift_factors(view.period.t, congestion[None])[0]
        side_order = np.argsort(at_sides, kind="stable")
        is_held = view.columns.status[view.period.reserve] != AT_LOWER
        used_up = np.zeros(self._reserve_pool.shape, bool)
        pairs = [(unit_order[:0], side_order[:0], np.zeros(0))]
        for pool in np.unique(self._side_pool):
            direction = pool % 2
            in_play = (self._reserve_pool[direction] == pool) & is_held[direction]
            units = unit_order[in_play[unit_order]]
            sides = side_order[self._side_pool[side_order] == pool]
            if not len(units):
                continue
            supplied_mw = np.cumsum(np.maximum(reserve_mw[direction, units], 0))
            needed_mw = np.cumsum(np.maximum(range_mw[sides], 0))
            has_spare = self._rows.status[pool] == BASIC
            if has_spare:
                units = units[: np.searchsorted(supplied_mw, needed_mw[-1]) + 1]
            # A pair ends wherever a unit's reserve or a side's range does.
            ends_mw = np.minimum(
                np.r_[supplied_mw[: len(units) - 1], needed_mw[:-1]], needed_mw[-1]
            )
            order = np.argsort(ends_mw, kind="stable")
            next_unit = np.r_[0, np.cumsum(order < len(units) - 1)]
            next_side = np.arange(len(next_unit)) - next_unit
            mw = np.diff(np.r_[0, ends_mw[order], needed_mw[-1]])
            pairs.append((units[next_unit], sides[next_side], mw))
            used_up[direction, units[:-1] if has_spare else units] = True
        unit, side, mw = map(np.concatenate, zip(*pairs, strict=True))
        return Matching(unit, side, mw, used_up)


@dataclass(frozen=True)
class _Cut:
    """Σ_k φ[k]·u[k] ≤ Σ_g ρ[g]·r[g] + Σ_l μ[l]·w[l], for ranges u, reserves r and swings w."""

    # λ, by limit and side.
    effect: Floats
    # By side: Σ_l λ·τ − s·φ. Unlike φ, it holds for any τ, and so in any period.
    offset: Floats
    # The least ρ and μ at which no entry of Ĝ and no π makes a profit.
    reserve: Floats
    line: Floats

    @classmethod
    def at(cls, view: PeriodView, range_price: Floats, effect_price: Floats) -> "_Cut":
        worth, line = view.rise_worth(range_price, effect_price), effect_price
        if view.market.policy.lifted:
            worth = np.hstack([worth, np.add(*np.hsplit(worth, 2))])
            line = np.add(*np.hsplit(line, 2))
        at_source = (view.terms.at_sides * effect_price).sum(axis=0)
        return cls(
            effect=effect_price,
            offset=at_source - view.market.sources.side_sign * range_price,
            reserve=np.stack([worth.max(axis=1, initial=0), -worth.min(axis=1, initial=0)]),
            line=line.max(axis=1),
        )

    def range_price(self, view: PeriodView) -> Floats:
        at_source = (view.terms.at_sides * self.effect).sum(axis=0)
        price: Floats = view.market.sources.side_sign * (at_source - self.offset)
        return price


class BendersRelaxation(AggregateReserveRelaxation):
    """The aggregate rows, tightened by cuts that every policy satisfies.

    Any prices φ of the ranges and λ ≥ 0 of the effects give a valid cut. The nearer they are to
    the optimum's, the nearer is the bound.
    """

    def __init__(self, market: Market) -> None:
        super().__init__(market)
        self._cuts: list[_Cut] = []
        self._cut_rows = Block(BASIC)
        # w, by limit.
        self._swings = Block(AT_LOWER)

    def add_cuts(self, view: PeriodView, range_prices: list[Floats], effect_price: Floats) -> None:
        """Add a cut for each φ, and drop the cuts that did not bind in the last solve."""
        binding = np.flatnonzero(self._cut_rows.status != BASIC)
        self._cuts = [self._cuts[index] for index in binding]
        self._cuts += [_Cut.at(view, range_price, effect_price) for range_price in range_prices]
        self._cut_rows.keep(binding)
        self._cut_rows.append(len(range_prices))

    def write(self, lp: MasterLP, indices: MasterIndices, view: PeriodView) -> None:
        super().write(lp, indices, view)
        if not self._cuts:
            return
        swings = lp.columns(self._swings)
        lp.put(indices.limits, swings, 1)
        for row, cut in zip(lp.rows(self._cut_rows), self._cuts, strict=True):
            lp.put(row, indices.columns[view.period.range], cut.range_price(view))
            lp.put(row, indices.columns[view.period.reserve], -cut.reserve)
            lp.put(row, swings, -cut.line)

    def prices(self, view: PeriodView) -> PolicyPrices:
        """The cuts' prices, weighted by the cuts' duals, are feasible duals of the whole policy."""
        prices = super().prices(view)
        for weight, cut in zip(-self._cut_rows.dual, self._cuts, strict=True):
            prices = PolicyPrices(
                prices.reserve + weight * cut.reserve,
                prices.range + weight * cut.range_price(view),
                prices.effect + weight * cut.effect,
            )
        return prices

    def needed_limits(self, view: PeriodView) -> Bools:
        needed: Bools = sum((cut.line for cut in self._cuts), 0 * view.line_price) > 0
        return needed

    def limits_added(self, view: PeriodView, count: int) -> None:
        self._swings.append(count)
        self._cuts = [
            replace(
                cut,
                effect=np.pad(cut.effect, ((0, count), (0, 0))),
                line=np.pad(cut.line, (0, count)),
            )
            for cut in self._cuts
        ]

    def limits_kept(self, chosen: Bools) -> None:
        self._swings.keep(chosen)
        self._cuts = [
            replace(cut, effect=cut.effect[chosen], line=cut.line[chosen]) for cut in self._cuts
        ]
