"""The constraint matrix of a period with every entry, as products with it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class EntryGrid:
    """Every entry of some reserves, indexed by source, target and reserve.

    A source's targets are its fall, its rise and, if lifted, both at once.
    """

    reserve_rows: Ints
    # By source and side (fall, rise): the balance row, then the effect row of each limit.
    source_rows: Ints
    # By reserve: +1 up, −1 down.
    sign: Floats
    # Γ by limit and reserve, and τ by limit and source.
    at_reserve: Floats
    at_source: Floats
    # By target and side: whether the one serves the other.
    serves: Floats
    # Which entries exist.
    allowed: Bools

    @cached_property
    def row_sign(self) -> Floats:
        """By side and row. A rise's balance counts downward moves."""
        sign = np.ones(self.source_rows.shape[1:])
        sign[1, 0] = -1
        return sign

    def coefficients(self, sources: Ints) -> Floats:
        """By source, row and reserve: ±1 for the balance, then ±(Γ[g] − τ) for each limit."""
        coefficients = np.ones((len(sources), 1 + len(self.at_source), len(self.sign)))
        coefficients[:, 1:] = self.at_reserve - self.at_source.T[sources, :, None]
        coefficients *= self.sign
        return coefficients


class Operator:
    """[A B]: the master LP's own columns, then the allowed entries."""

    def __init__(self, matrix: sp.csr_array, grid: EntryGrid) -> None:
        self.matrix, self.grid = matrix, grid
        self._transposed = sp.csr_array(matrix.T)
        self._own = matrix.shape[1]
        self._allowed = None if grid.allowed.all() else np.flatnonzero(grid.allowed)
        self._by_reserve = np.vstack([np.ones(len(grid.sign)), grid.at_reserve]) * grid.sign

    def entries(self, values: Floats) -> Floats:
        """The entries' part of a vector, laid out on the grid."""
        if self._allowed is None:
            return values[self._own :].reshape(self.grid.allowed.shape)
        spread = np.zeros(self.grid.allowed.size)
        spread[self._allowed] = values[self._own :]
        return spread.reshape(self.grid.allowed.shape)

    def times(self, values: Floats) -> Floats:
        grid, moves = self.grid, self.entries(values)
        rows: Floats = self.matrix @ values[: self._own]
        moves = moves.reshape(-1, len(grid.sign))
        rows[grid.reserve_rows] += moves.sum(axis=0)
        sums = (moves @ self._by_reserve.T).reshape(*grid.allowed.shape[:2], -1)
        sums[:, :, 1:] -= sums[:, :, :1] * grid.at_source.T[:, None]
        rows[grid.source_rows] += grid.row_sign * (grid.serves.T @ sums)
        return rows

    def transposed_times(self, duals: Floats) -> Floats:
        grid = self.grid
        prices = grid.serves @ (grid.row_sign * duals[grid.source_rows])
        prices[:, :, 0] -= (prices[:, :, 1:] * grid.at_source.T[:, None]).sum(axis=2)
        entries = prices.reshape(-1, prices.shape[2]) @ self._by_reserve
        entries += duals[grid.reserve_rows]
        allowed = entries.ravel() if self._allowed is None else entries.ravel()[self._allowed]
        return np.concatenate([self._transposed @ duals, allowed])
