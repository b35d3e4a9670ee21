"""Quadratic costs as chords, which are split where a curve's slope meets the price."""

import numpy as np

from flexclear_server.arrays import Floats, Ints
from flexclear_server.engine.backends.compiler import ABSENT
from flexclear_server.engine.backends.program import AT_LOWER, AT_UPPER, BASIC
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.master import Block, MasterLP, places_of
from flexclear_server.engine.solve.colgen.period import PeriodData

# Shorter chords would be lost in the solver's tolerances.
_SHORTEST_MW = 1e-5


class Chords:
    """The terms q·x² of one period. Each x is its lower bound plus the parts of its chords."""

    def __init__(self, period: PeriodData) -> None:
        self._curved = curved = period.curved
        self._labels, self._quadratic = period.column_labels[curved], period.quadratic[curved]
        self._low_mw, self._high_mw = period.lower[curved], period.upper[curved]
        # Each chord's curve and start, sorted by curve and then by start.
        self._owner: Ints = np.repeat(np.arange(len(curved)), tuning.FIRST_CHORDS)
        starts_mw = np.linspace(self._low_mw, self._high_mw, tuning.FIRST_CHORDS, endpoint=False)
        self._start_mw = starts_mw.T.ravel()
        self._parts = Block(AT_LOWER, len(self._owner))
        self._sums = Block(AT_LOWER, len(curved))

    def copy_for(self, period: PeriodData) -> "Chords":
        """The same chords for each curve that the period shares, stretched to its bounds there."""
        if not len(self._curved) and not len(period.curved):
            return self
        other = Chords(period)
        known = places_of(other._labels, self._labels)
        owner = places_of(self._labels, other._labels)[self._owner]
        kept, fresh = np.flatnonzero(owner != ABSENT), known[other._owner] == ABSENT
        span_mw = self._high_mw - self._low_mw
        share = ((self._start_mw - self._low_mw[self._owner]) / span_mw[self._owner])[kept]
        low_mw, high_mw = other._low_mw[owner[kept]], other._high_mw[owner[kept]]
        start_mw = np.r_[low_mw + share * (high_mw - low_mw), other._start_mw[fresh]]
        owner = np.r_[owner[kept], other._owner[fresh]]
        order = np.lexsort((start_mw, owner))
        other._owner, other._start_mw = owner[order], start_mw[order]
        other._parts = self._parts.rearranged(np.r_[kept, np.full(fresh.sum(), ABSENT)][order])
        other._sums = self._sums.rearranged(known)
        return other

    def write(self, lp: MasterLP, columns: Ints) -> None:
        """`columns` are the places of all the period's own."""
        if not len(self._curved):
            return
        start_mw, end_mw = self._start_mw, self._end_mw()
        slope = self._quadratic[self._owner] * (start_mw + end_mw)
        parts = lp.columns(self._parts, slope, 0, end_mw - start_mw)
        sums = lp.rows(self._sums, self._low_mw, self._low_mw)
        lp.put(sums, columns[self._curved], 1)
        lp.put(sums[self._owner], parts, -1)

    def gap(self, values: Floats) -> float:
        """What the awards would gain by moving to their best, at the present prices."""
        mw, best_mw = values[self._curved], self._best_mw()
        return float(((self._quadratic * (mw + best_mw) + self._sums.dual) * (mw - best_mw)).sum())

    def refine(self, values: Floats, price_tolerance: float) -> bool:
        """Split the chords of each award whose slope misses its price; tell if there were any."""
        if not len(self._curved):
            return False
        mw = values[self._curved]
        step_mw = self._best_mw() - mw
        is_off = 2 * self._quadratic * abs(step_mw) > price_tolerance
        owners = np.flatnonzero(is_off & (abs(step_mw) > _SHORTEST_MW))
        points_mw = mw[owners] + np.outer(tuning.CHORD_STEPS, step_mw[owners])
        return self._split(np.tile(owners, len(points_mw)), points_mw.ravel(), mw)

    def _split(self, owners: Ints, points_mw: Floats, mw: Floats) -> bool:
        """Add break points, so that the basis still stands for the awards `mw`."""
        inside = (points_mw > self._low_mw[owners]) & (
            points_mw < self._high_mw[owners] - _SHORTEST_MW / 4
        )
        if not inside.any():
            return False
        known = len(self._owner)
        owner = np.r_[self._owner, owners[inside]]
        start_mw = np.r_[self._start_mw, points_mw[inside]]
        order = np.lexsort((start_mw, owner))
        close = np.diff(start_mw[order]) < _SHORTEST_MW / 4
        close &= np.diff(owner[order]) == 0
        crowded = np.r_[False, close] | np.r_[close, False]
        order = order[(order < known) | ~crowded]
        self._owner, self._start_mw = owner[order], start_mw[order]

        parent = np.maximum.accumulate(np.where(order < known, order, 0))
        self._parts.keep(parent)
        # Of a basic chord's pieces, the one that holds the award stays basic.
        status, award_mw = self._parts.status, mw[self._owner]
        was_basic = status == BASIC
        first, last = order < known, np.r_[order[1:] < known, True]
        status[was_basic & ~first & (self._start_mw > award_mw)] = AT_LOWER
        status[was_basic & ~last & (self._end_mw() <= award_mw)] = AT_UPPER
        return len(order) > known

    def _best_mw(self) -> Floats:
        """Where each curve's slope equals the price that the LP pays for it."""
        best_mw: Floats = np.clip(
            -self._sums.dual / (2 * self._quadratic), self._low_mw, self._high_mw
        )
        return best_mw

    def _end_mw(self) -> Floats:
        is_last = np.diff(self._owner, append=-1) != 0
        return np.where(is_last, self._high_mw[self._owner], np.roll(self._start_mw, -1))
