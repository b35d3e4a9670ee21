"""Policies whose gain is given, so that only the ranges scale them.

Fixed participation is one. The gain of an unfinished solve is another: with it, a small LP gives a
secure clearing, and so an upper bound.
"""

from copy import deepcopy

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats, Ints
from flexclear_server.engine.backends.program import AT_LOWER, BASIC
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.master import Block, MasterLP
from flexclear_server.engine.solve.colgen.period import PeriodData
from flexclear_server.engine.solve.colgen.policies.formulation import (
    MasterIndices,
    PeriodView,
    PolicyFormulation,
    PolicyPrices,
)
from flexclear_server.engine.solve.colgen.policies.relaxation import pools
from flexclear_server.market.market import Market
from flexclear_server.market.security import TOLERANCE_MW
from flexclear_server.market.units import DOWN, UP

# Dividing by a narrower range would turn rounding noise into gains.
_NARROWEST_MW = 1e-4
# Smaller gains are traces of an unfinished iteration, which only slow the LP down.
_LEAST_GAIN = 1e-7


def with_gain_of(market: Market, surrogate_mw: sp.csr_array) -> PolicyFormulation:
    """The formulation whose gain is this Ĝ per MW that each of its columns covers."""
    covered_mw = -market.sources.side_sign * surrogate_mw.sum(axis=0)
    covered_mw[covered_mw <= _NARROWEST_MW] = 0
    scale = np.divide(1, covered_mw, out=np.zeros(len(covered_mw)), where=covered_mw > 0)
    gain = sp.csc_array(surrogate_mw * scale)
    gain.data[abs(gain.data) < _LEAST_GAIN] = 0
    gain.eliminate_zeros()
    gain.data /= np.repeat(abs(gain.sum(axis=0)), np.diff(gain.indptr))
    if market.max_gain is not None:
        gain = _capped(gain, -market.sources.side_sign, market.max_gain)
    # A range search has no schedule that could give way, so a trace of swing on a full line would
    # close a range. Half of what the security check forgives lets such traces pass.
    margin_mw = 0 if market.trades_ranges else TOLERANCE_MW / 2
    if market.policy.lifted:
        return FixedGainLifted(gain, covered_mw, margin_mw)
    return FixedGain(gain, np.arange(len(covered_mw)), margin_mw)


def _capped(gain: sp.csc_array, answering_sign: Floats, max_gain: float) -> sp.csc_array:
    """Blend each column that passes the cap with its own answering moves, which are at most 1."""
    largest = abs(gain).max(axis=0).toarray()
    if largest.max(initial=0) <= max_gain:
        return gain
    answering = sp.csc_array(gain * answering_sign).maximum(0)
    answering = answering * (answering_sign / np.maximum(answering.sum(axis=0), 1))
    share = np.divide(
        max_gain - 1, largest - 1, out=np.ones(len(largest)), where=largest > max_gain
    )
    return sp.csc_array(gain * share + answering * (1 - share))


class FixedGain(PolicyFormulation):
    """Ĝ[:, k] = u[k] times a column of `gain`. A side whose column is empty has no range."""

    holds_swings = True
    most_warm_steps = tuning.WARM_STEPS_WITH_FIXED_GAIN

    def __init__(self, gain: sp.csc_array, column_of_side: Ints, margin_mw: float = 0.0) -> None:
        self._gain, self._column, self.margin_mw = gain, column_of_side, margin_mw
        # The sum of the ranges that share a column of gains, which keeps the reserve rows sparse.
        self._totals = Block(BASIC, gain.shape[1])
        self._total_rows = Block(AT_LOWER, gain.shape[1])
        self._reserve_rows = Block(BASIC, 2 * gain.shape[0])

    def write(self, lp: MasterLP, indices: MasterIndices, view: PeriodView) -> None:
        ranges, is_open = indices.columns[view.period.range], abs(self._gain).sum(axis=0) > 0
        totals = lp.columns(self._totals, upper=np.where(is_open, np.inf, 0))
        total_rows = lp.rows(self._total_rows, lower=0)
        lp.put(total_rows, totals, 1)
        lp.put(total_rows[self._column], ranges, -1)
        reserve_rows, gains = lp.rows(self._reserve_rows).reshape(2, -1), self._gain.tocoo()
        direction = np.where(gains.data > 0, UP, DOWN)
        lp.put(reserve_rows[direction, gains.row], totals[gains.col], abs(gains.data))
        lp.put(reserve_rows, indices.columns[view.period.reserve], -1)
        lp.put(indices.limits[:, None], ranges, np.maximum(self._effects(view), 0))

    def surrogate_mw(self, view: PeriodView) -> sp.csr_array:
        return sp.csr_array(self._gain[:, self._column] * view.range_mw)

    def prices(self, view: PeriodView) -> PolicyPrices:
        effects = self._effects(view)
        effect_price = view.line_price[:, None] * (effects > 0)
        range_price = self._total_rows.dual[self._column] + (effect_price * effects).sum(axis=0)
        return PolicyPrices(-self._reserve_rows.dual.reshape(2, -1), range_price, effect_price)

    def _effects(self, view: PeriodView) -> Floats:
        """On each limit, per MW of each side's range."""
        effects: Floats = (view.terms.at_units @ self._gain)[:, self._column]
        effects += view.terms.at_sides * view.market.sources.side_sign
        return effects


class FixedParticipation(FixedGain):
    """(14) All sides of one pool share a gain, the period's participation factors α."""

    def __init__(self, period: PeriodData) -> None:
        reserve_pool, side_pool, count = pools(period.market)
        share, units = period.market.participation(period.t), np.arange(reserve_pool.shape[1])
        entries = np.r_[share, -share], (np.r_[units, units], reserve_pool.ravel())
        super().__init__(sp.csc_array(entries, (len(units), count)), side_pool)

    def copy_for(self, period: PeriodData) -> "FixedParticipation":
        other = FixedParticipation(period)
        blocks = self._totals, self._total_rows, self._reserve_rows
        other._totals, other._total_rows, other._reserve_rows = deepcopy(blocks)
        return other


class FixedGainLifted(PolicyFormulation):
    """A lifted policy's rows hold the larger of two sides' effects, which is not linear in u.

    So each source has one size z, with u[k] ≤ share[k]·z for both its sides, and the rows allow
    for ranges that wide. That is exact where the two ranges keep the proportion that they had.
    """

    holds_swings = True

    def __init__(self, gain: sp.csc_array, range_mw: Floats, margin_mw: float) -> None:
        self._gain, self.margin_mw = gain, margin_mw
        both_mw = np.tile(np.add(*np.split(range_mw, 2)), 2)
        self._share = range_mw / np.maximum(both_mw, _NARROWEST_MW)
        self._sizes = Block(BASIC, len(range_mw) // 2)
        self._share_rows = Block(AT_LOWER, len(range_mw))
        self._reserve_rows = Block(BASIC, 2 * gain.shape[0])

    def write(self, lp: MasterLP, indices: MasterIndices, view: PeriodView) -> None:
        sizes = lp.columns(self._sizes)
        share_rows = lp.rows(self._share_rows, lower=0, upper=np.inf)
        lp.put(share_rows, np.tile(sizes, 2), self._share)
        lp.put(share_rows, indices.columns[view.period.range], -1)
        reserve_rows = lp.rows(self._reserve_rows).reshape(2, -1)
        moves = self._gain.toarray() * self._share
        lp.put(reserve_rows[:, :, None], sizes, [_larger(moves), _larger(-moves)])
        lp.put(reserve_rows, indices.columns[view.period.reserve], -1)
        lp.put(indices.limits[:, None], sizes, _larger(self._effects(view)))

    def surrogate_mw(self, view: PeriodView) -> sp.csr_array:
        return sp.csr_array(self._gain * view.range_mw)

    def prices(self, view: PeriodView) -> PolicyPrices:
        effects = self._effects(view)
        counts = (effects > 0) & (effects == np.tile(_larger(effects), 2))
        reserve_price = -self._reserve_rows.dual.reshape(2, -1)
        return PolicyPrices(reserve_price, self._share_rows.dual, view.line_price[:, None] * counts)

    def _effects(self, view: PeriodView) -> Floats:
        """On each limit, of each side, per MW of its source's size."""
        effects: Floats = view.terms.at_units @ self._gain
        effects += view.terms.at_sides * view.market.sources.side_sign
        effects *= self._share
        return effects


def _larger(by_side: Floats) -> Floats:
    """For each source, the larger of its two sides, or zero."""
    larger: Floats = np.maximum(np.maximum(*np.hsplit(by_side, 2)), 0)
    return larger
