"""Quadratic costs as chords, refined where a curve's slope meets the price."""

import numpy as np

from flexclear_server.arrays import Floats, Ints
from flexclear_server.solve.generated.sheet import Part, Sheet
from flexclear_server.solve.program import AT_LOWER, AT_UPPER, BASIC

_FIRST_CHORDS = 4
# An award is settled once its curve's slope is this near the price, in $/MWh.
_PRICE_TOLERANCE = 2e-4
_SHORTEST_MW = 1e-5
# New break points lie at these shares of the way from an award to its best.
_STEPS = np.array([[0.25], [0.5], [1.0]])


class Chords:
    """The terms q·x² of one period. Each x is its lower bound plus the parts of its chords."""

    def __init__(self, quadratic: Floats, low_mw: Floats, high_mw: Floats) -> None:
        self._quadratic, self._low_mw, self._high_mw = quadratic, low_mw, high_mw
        count = len(quadratic)
        # Sorted by owner, then by start.
        self._owner: Ints = np.repeat(np.arange(count), _FIRST_CHORDS)
        self._start_mw = np.linspace(low_mw, high_mw, _FIRST_CHORDS, endpoint=False).T.ravel()
        self._parts = Part(AT_LOWER, len(self._owner))
        self._sums = Part(AT_LOWER, count)

    def write(self, sheet: Sheet, columns: Ints) -> None:
        start_mw, end_mw = self._start_mw, self._end_mw()
        slope = self._quadratic[self._owner] * (start_mw + end_mw)
        parts = sheet.columns(self._parts, slope, 0, end_mw - start_mw)
        sums = sheet.rows(self._sums, self._low_mw, self._low_mw)
        sheet.put(sums, columns, 1)
        sheet.put(sums[self._owner], parts, -1)

    def gap(self, mw: Floats) -> float:
        """What the awards `mw` would gain by moving to their best, at the present prices."""
        best_mw = self._best_mw()
        return float(((self._quadratic * (mw + best_mw) + self._sums.dual) * (mw - best_mw)).sum())

    def refine(self, mw: Floats, *, strictly: bool) -> bool:
        """Add break points near each unsettled award's best; tell whether there were any."""
        best_mw = self._best_mw()
        off_mw = abs(best_mw - mw)
        tolerance = _PRICE_TOLERANCE / 100 if strictly else _PRICE_TOLERANCE
        owners = np.flatnonzero(
            (2 * self._quadratic * off_mw > tolerance) & (off_mw > _SHORTEST_MW)
        )
        step_mw = (best_mw - mw)[owners]
        points_mw = mw[owners] + _STEPS * step_mw
        return self.split(np.tile(owners, len(points_mw)), points_mw.ravel(), mw)

    def split(self, owners: Ints, points_mw: Floats, mw: Floats) -> bool:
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

    def adopt(self, other: "Chords") -> None:
        """Take over the chords of the same curves, whose bounds may have moved."""
        span_mw, their_span_mw = self._high_mw - self._low_mw, other._high_mw - other._low_mw
        share = (other._start_mw - other._low_mw[other._owner]) / their_span_mw[other._owner]
        self._owner = other._owner
        self._start_mw = self._low_mw[self._owner] + share * span_mw[self._owner]
        self._parts, self._sums = other._parts, other._sums

    def _best_mw(self) -> Floats:
        best_mw: Floats = np.clip(
            -self._sums.dual / (2 * self._quadratic), self._low_mw, self._high_mw
        )
        return best_mw

    def _end_mw(self) -> Floats:
        is_last = np.diff(self._owner, append=-1) != 0
        return np.where(is_last, self._high_mw[self._owner], np.roll(self._start_mw, -1))
