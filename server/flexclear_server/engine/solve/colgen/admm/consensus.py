"""The coupling rows in ADMM.

Each row has copies of its columns. It projects them on itself, which takes a closed formula, and
the projection on the bounds makes a column agree with its copies. So no system spans periods.
"""

import numpy as np

from flexclear_server.arrays import Floats
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.admm.period import balanced
from flexclear_server.engine.solve.colgen.period import CouplingRows


class Consensus:
    """All arrays of columns are in the order of the compiled market."""

    def __init__(self, rows: CouplingRows, values: Floats, prices: Floats, steps: Floats) -> None:
        """Start at these values of the columns, and duals of the rows."""
        self._rows, entries = rows, rows.matrix.tocoo()
        self._row, self._column, self._coefficient = entries.row, entries.col, entries.data
        # A row's factor on the steps of its columns. The larger, the less a slack row holds back.
        self._looseness = np.where(prices != 0, 1.0, tuning.LOOSEST_COUPLING)
        self._set_steps(steps)
        self._agreed = self._anchor_agreed = values[self._column]
        self._copies = self._agreed + self._steps * self._coefficient * prices[self._row]
        self._anchor = self._copies

    def pull(self) -> Floats:
        """Σ z/Θ over each column's copies."""
        return self._by_column(self._copies / self._steps)

    def agree(self, values: Floats) -> None:
        """Take the columns' values after the projection on the bounds."""
        self._agreed = values[self._column]

    def step(self, share: float | None) -> None:
        """As `PeriodSplitting.step`."""
        reflected = 2 * self._agreed - self._copies
        activity = self._by_row(self._coefficient * reflected)
        excess = activity - np.clip(activity, self._rows.lower, self._rows.upper)
        reflected -= 2 * self._shares * excess[self._row]
        if share is None:
            self._copies = (self._copies + reflected) / 2
        else:
            self._copies = self._anchor + share * (reflected - self._anchor)

    def restart(self, steps: Floats, rate: float) -> None:
        """Follow the columns' new steps, and adapt each row's as `PeriodSplitting` does."""
        dual = self._copies - self._agreed
        primal_moved = self._by_row((self._agreed - self._anchor_agreed) ** 2)
        dual_moved = self._by_row((dual - self._anchor + self._anchor_agreed) ** 2)
        looseness = balanced(self._looseness, primal_moved, dual_moved, rate)
        self._looseness = np.clip(looseness, 1 / tuning.LOOSEST_COUPLING, tuning.LOOSEST_COUPLING)
        dual /= self._steps
        self._set_steps(steps)
        self._anchor = self._copies = self._agreed + dual * self._steps
        self._anchor_agreed = self._agreed

    def _set_steps(self, steps: Floats) -> None:
        self._steps = self._looseness[self._row] * steps[self._column]
        # Σ 1/Θ over each column's copies.
        self.stiffness = self._by_column(1 / self._steps)
        reach = self._steps * self._coefficient
        # By how much each copy moves to take one unit of excess off its row.
        self._shares = reach / self._by_row(reach * self._coefficient)[self._row]

    def _by_row(self, by_copy: Floats) -> Floats:
        return np.bincount(self._row, by_copy, len(self._rows.lower)).astype(float, copy=False)

    def _by_column(self, by_copy: Floats) -> Floats:
        return np.bincount(self._column, by_copy, self._rows.matrix.shape[1]).astype(
            float, copy=False
        )
