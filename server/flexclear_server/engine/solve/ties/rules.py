"""The market's rules for equally cheap results, in the order in which they apply."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from flexclear_server.arrays import Floats, Ints
from flexclear_server.engine.backends.compiler import ABSENT
from flexclear_server.engine.solve.problem import Problem, pick
from flexclear_server.engine.solve.ties.face import Face
from flexclear_server.market.market import Market
from flexclear_server.market.units import DOWN, UP

# A party whose measure is smaller counts as having this one.
_LEAST_WEIGHT_MW = 1e-2
_SETTLED_MW = 1e-7


@dataclass(frozen=True)
class Rule:
    """Makes some awards as large as can be or, given weights, shares them in proportion.

    Under a fixed total, Σ (x − target)² / weight is least where each x is as far from its target
    as its weight says. So parties that no limit tells apart share pro rata, in any order.
    """

    columns: Ints
    target_mw: Floats
    weight_mw: Floats | None = None

    @classmethod
    def widest(cls, columns: Ints) -> "Rule":
        present = columns[columns != ABSENT]
        return cls(present, np.full(len(present), np.inf))

    @classmethod
    def sharing(
        cls, columns: Ints, weight_mw: Floats, start_mw: Floats | float, way: int
    ) -> "Rule":
        """Shares the awards' distance from `start_mw`: upward for a `way` of 1, downward for −1.

        The target lies a weight behind the start. That leaves the shares as they are, and makes
        a party that needs no share end exactly at its start.
        """
        is_present, weight_mw = columns != ABSENT, np.maximum(weight_mw, _LEAST_WEIGHT_MW)
        target_mw = start_mw - way * weight_mw
        return cls(columns[is_present], target_mw[is_present], weight_mw[is_present])

    def open_periods(self, face: Face) -> list[int]:
        """Those in which an award is not yet at the best of its own bounds."""
        columns = self.columns
        best_mw = np.clip(self.target_mw, face.lower[columns], face.upper[columns])
        is_open = abs(face.value[columns] - best_mw) > _SETTLED_MW
        return list(np.unique(face.period[columns[is_open]]).tolist())

    def state(self, face: Face) -> None:
        """Make it the face's objective."""
        face.cost[:], face.curvature[:] = 0, 0
        if self.weight_mw is None:
            face.cost[self.columns] = -1
        else:
            face.curvature[self.columns] = 1 / self.weight_mw
            face.target[self.columns] = self.target_mw


def award_rules(problem: Problem, face: Face) -> list[Rule]:
    market, columns = problem.market, problem.injections
    vers, loads, sources, units = market.vers, market.loads, market.sources, market.units
    count, bidders = len(sources.ids), sources.zones.start
    falls, rises = problem.range[:, :bidders], problem.range[:, count : count + bidders]
    member_falls, member_rises = np.hsplit(problem.member_range, 2)
    fall_mw, rise_mw = vers.forecast_mw - vers.lower_mw, vers.upper_mw - vers.forecast_mw
    band_mw = sources.widest_mw[:, sources.zone_sides]
    low_mw, high_mw = _tied_offers_mw(problem, face, columns.output_mw)
    width_mw = np.minimum(high_mw, units.high_mw) - (low_mw := np.maximum(low_mw, units.low_mw))
    least_mw, most_mw = _tied_offers_mw(problem, face, columns.served_mw)
    first_mw, last_mw = _tied_offers_mw(problem, face, problem.product)
    stores = market.storage.units
    rise_weight_mw, fall_weight_mw = _source_weights_mw(market)
    return [
        Rule.widest(rises),
        Rule.widest(member_rises),
        Rule.sharing(rises, rise_weight_mw, 0, 1),
        Rule.sharing(member_rises, rise_mw[:, sources.member_vers], 0, 1),
        Rule.sharing(columns.schedule_mw, vers.forecast_mw, vers.forecast_mw, -1),
        Rule.sharing(columns.unserved_mw, loads.firm_mw, 0, 1),
        Rule.sharing(columns.served_mw, most_mw - least_mw, most_mw, -1),
        Rule.sharing(problem.range[:, sources.zone_sides], band_mw, band_mw, -1),
        # A store that gains nothing stays idle, rather than half way through its offer.
        Rule.sharing(columns.output_mw[:, stores], (units.high_mw - units.low_mw)[:, stores], 0, 0),
        Rule.sharing(columns.output_mw, width_mw, low_mw, 1),
        Rule.sharing(columns.link_mw, market.links.high_mw, 0, 1),
        Rule.sharing(columns.surplus_mw, np.ones(columns.surplus_mw.shape), 0, 1),
        Rule.sharing(problem.product, last_mw - first_mw, first_mw, 1),
        Rule.sharing(falls, fall_weight_mw, 0, 1),
        Rule.sharing(member_falls, fall_mw[:, sources.member_vers], 0, 1),
    ]


def reserve_rule(problem: Problem, periods: list[int]) -> Rule:
    """Units that answer equally cheaply hold reserve in proportion to how far they can move."""
    return Rule.sharing(problem.reserve[periods], problem.market.reserve_cap_mw[periods], 0, 1)


@dataclass(frozen=True)
class MeritOrder:
    """What the moves of one period cost: a rise pays the marginal offer, and a fall saves it."""

    # By UP and DOWN, and unit: in $/MWh, for the first MW.
    price: Floats
    # Each further block within reach: direction, unit, how far away it is, and the step in price.
    steps: list[tuple[int, int, float, float]]

    @classmethod
    def of(cls, market: Market, t: int, output_mw: Floats) -> "MeritOrder":
        price, steps = np.zeros((2, len(output_mw))), []
        curves, reach_mw = market.curves.output_mw, market.reserve_cap_mw[t].tolist()
        for g, mw in enumerate(output_mw.tolist()):
            if (curve := curves.get((t, g))) is None:
                continue
            slope = curve.linear + 2 * curve.quadratic * mw
            price[:, g] = slope, -slope
            if not curve.block_prices:
                continue
            above = curve.blocks(mw + _SETTLED_MW, mw + reach_mw[UP][g])
            below = curve.blocks(mw - reach_mw[DOWN][g], mw - _SETTLED_MW)[::-1]
            for direction, sign, blocks in ((UP, 1, above), (DOWN, -1, below)):
                price[direction, g] += sign * blocks[0][1] if blocks else 0
                away_mw = _SETTLED_MW
                for (width_mw, near), (_, far) in pairwise(blocks):
                    away_mw += width_mw
                    steps.append((direction, g, away_mw, abs(far - near)))
        return cls(price, steps)

    @property
    def counter_price(self) -> float:
        """The price of a move against the side's answer, so high that least movement comes first.

        Σ|Ĝ| is the sum of the ranges plus twice these moves, so only they can change it.
        """
        spread = np.ptp(self.price * [[1], [-1]]) if self.price.size else 0
        return 1e3 * max(1.0, float(spread + max((step[3] for step in self.steps), default=0)))


def _source_weights_mw(market: Market) -> tuple[Floats, Floats]:
    """How far each VER on its own, and each portfolio, is expected to rise and to fall."""
    vers, sources = market.vers, market.sources
    fall_mw = vers.forecast_mw - vers.lower_mw
    rises = [(vers.upper_mw - vers.forecast_mw)[:, sources.lone_vers]]
    falls = [fall_mw[:, sources.lone_vers]]
    for portfolio in sources.portfolios:
        members = sources.member_vers[portfolio.members]
        rises.append(portfolio.upper_mw - vers.forecast_mw[:, members].sum(axis=1))
        falls.append(portfolio.fall_share * fall_mw[:, members].sum(axis=1))
    return np.column_stack(rises), np.column_stack(falls)


def _tied_offers_mw(problem: Problem, face: Face, columns: Ints) -> tuple[Floats, Floats]:
    """Where the tied part of each award's curve begins and ends: its blocks that are not held."""
    program = problem.compiled.program
    low_mw, high_mw = program.lower.copy(), program.upper.copy()
    if rows := [problem.compiled.row(each) for each in problem.compiled.model.block_sums]:
        sums = program.matrix.tocsr()[rows].tocoo()
        owner, is_block = sums.col[sums.data > 0], sums.data < 0
        row, block = sums.row[is_block], sums.col[is_block]
        # A search at best cost has no offers in its objective, so no block is the marginal one.
        is_tied = face.is_free(block) | ~program.cost[block].any()
        for ends_mw in (low_mw, high_mw):
            room_mw = (ends_mw[block] - face.value[block]) * is_tied
            ends_mw[owner] = face.value[owner] + np.bincount(row, room_mw, len(rows))
    return pick(low_mw, columns), pick(high_mw, columns)
