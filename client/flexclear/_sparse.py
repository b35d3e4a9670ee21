"""A sparse matrix that needs only NumPy, so that a field controller can do without SciPy."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from flexclear._telemetry import Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Up to this many entries, NumPy has finished a product before SciPy has checked its arguments.
_FEW_ENTRIES = 1000
# Where more than this share of the used rows is filled, a dense product beats NumPy's sparse one.
_DENSE_SHARE = 0.05


class SparseMatrix:
    """A read-only matrix from zero-based triplets. Raises `ValueError` if they do not fit."""

    def __init__(
        self,
        rows: Sequence[int],
        columns: Sequence[int],
        values: Sequence[float],
        shape: tuple[int, int],
    ) -> None:
        self.shape = shape
        self._rows, self._columns = np.array(rows, np.intp), np.array(columns, np.intp)
        self._values = np.array(values, np.float64)
        for places, size in zip((self._rows, self._columns), shape, strict=True):
            if len(places) != len(self._values) or np.any((places < 0) | (places >= size)):
                raise ValueError(f"a matrix's entries do not fit its shape {shape}")
        entries = len(self._values)
        # The choice is made now, so that no query waits for SciPy's import.
        self._by_entries = entries <= _FEW_ENTRIES or (
            not _has_scipy() and entries < _DENSE_SHARE * len(set(rows)) * shape[1]
        )

    def times(self, vectors: Floats) -> Floats:
        """The product with one vector, or with each row of a batch."""
        if self._by_entries and vectors.ndim == 1:
            terms = self._values * vectors.take(self._columns)
            return np.bincount(self._rows, terms, self.shape[0]).astype(float, copy=False)
        if _has_scipy():
            return np.asarray(self.scipy @ vectors.T).T
        used_rows, block = self._dense_rows
        product = np.zeros((*vectors.shape[:-1], self.shape[0]))
        product[..., used_rows] = vectors @ block.T
        return product

    @cached_property
    def scipy(self) -> "csr_array[np.float64]":
        from scipy.sparse import csr_array

        places = self._rows.astype(np.int32), self._columns.astype(np.int32)
        matrix = csr_array((self._values, places), shape=self.shape)
        matrix.data.flags.writeable = False
        return matrix

    @cached_property
    def _dense_rows(self) -> tuple[NDArray[np.intp], Floats]:
        """The rows that have entries, written out. In a policy, most units have none."""
        used_rows, places = np.unique(self._rows, return_inverse=True)
        block = np.zeros((len(used_rows), self.shape[1]))
        np.add.at(block, (places, self._columns), self._values)
        return used_rows, block


@cache
def _has_scipy() -> bool:
    try:
        import scipy.sparse  # noqa: F401
    except ImportError:
        return False
    return True
