"""The normal equations [A B]·Θ·[A B]ᵀ·y = r, solved by their block-angular structure.

A few *linking* rows touch everything: reserves, line limits and the energy balance. Without them
the rows fall into small blocks, one for each source and one for each unit. Eliminating the blocks
leaves one dense system on the linking rows, the Schur complement.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dsyrk
from scipy.sparse.csgraph import connected_components

from flexclear_server.arrays import Floats, Ints
from flexclear_server.engine.solve.colgen.ipm.operator import Operator

# Blocks are eliminated in batches of about this many rows, which stay in the cache.
_BATCH_ROWS = 400
# A row with more columns than this in common with other rows is a linking row.
_LINKING_DEGREE = 8


class NormalEquations:
    def __init__(self, operator: Operator, linking_rows: Ints) -> None:
        self._operator, grid = operator, operator.grid
        pattern = sp.csr_array(abs(operator.matrix).sign())
        is_linking = pattern @ (pattern.sum(axis=0) > 1) > _LINKING_DEGREE
        is_linking[linking_rows] = True
        is_linking[grid.reserve_rows] = is_linking[grid.source_rows] = False
        self._linking = np.r_[grid.reserve_rows, np.flatnonzero(is_linking)]
        self._batches = _batches(
            pattern, self._linking, grid.source_rows.reshape(len(grid.source_rows), -1)
        )

    def factor(self, weights: Floats, ridge: float) -> None:
        """`ridge` is the share by which the diagonal is raised, against rounding."""
        operator, linking = self._operator, self._linking
        self._weights = weights
        moves = operator.entries(weights)
        own = operator.matrix
        sparse = sp.csr_array((own * weights[: own.shape[1]]) @ own.T)
        to_linking = sparse[:, linking]
        schur = np.asfortranarray(to_linking[linking].toarray())
        reserves = np.arange(len(operator.grid.reserve_rows))
        schur[reserves, reserves] += moves.sum(axis=(0, 1))
        _raise_diagonal(schur, ridge)
        self._inverses = []
        for rows, sources in self._batches:
            count, size = rows.shape
            among = sparse[rows.ravel()][:, rows.ravel()].tocoo()
            blocks = np.zeros((count, size, size))
            blocks[among.row // size, among.row % size, among.col % size] = among.data
            cross = to_linking[rows.ravel()].toarray().reshape(count, size, -1)
            if sources is not None:
                self._add_entries(blocks, cross, moves[sources], sources)
            _raise_diagonal(blocks, ridge)
            inverse = np.linalg.inv(np.linalg.cholesky(blocks))
            self._inverses.append(inverse)
            reduced = (inverse @ cross).reshape(count * size, -1)
            schur = dsyrk(-1.0, reduced.T, 1.0, schur, overwrite_c=True)
        self._schur = cho_factor(schur, overwrite_a=True, check_finite=False)

    def times(self, duals: Floats) -> Floats:
        return self._operator.times(self._weights * self._operator.transposed_times(duals))

    def solve(self, rhs: Floats) -> Floats:
        at_linking = np.zeros(len(rhs))
        reduced = (rhs - self.times(self._solve_blocks(rhs)))[self._linking]
        at_linking[self._linking] = cho_solve(self._schur, reduced, check_finite=False)
        return at_linking + self._solve_blocks(rhs - self.times(at_linking))

    def _solve_blocks(self, rhs: Floats) -> Floats:
        solved = np.zeros(len(rhs))
        for (rows, _), inverse in zip(self._batches, self._inverses, strict=True):
            solved[rows] = (inverse.transpose(0, 2, 1) @ (inverse @ rhs[rows, None]))[..., 0]
        return solved

    def _add_entries(self, blocks: Floats, cross: Floats, moves: Floats, sources: Ints) -> None:
        """A source's block starts with the rows of its fall, then those of its rise."""
        grid = self._operator.grid
        coefficients, serves = grid.coefficients(sources), grid.serves
        _, height, reserves = coefficients.shape
        sides = [slice(side * height, (side + 1) * height) for side in range(2)]
        signed = [coefficients, coefficients * grid.row_sign[1, :, None]]
        for side, place in enumerate(sides):
            # Only the lower triangle is read.
            for other in range(side + 1):
                if (both := serves[:, side] * serves[:, other]).any():
                    weighted = signed[side] * (both @ moves)[:, None]
                    blocks[:, place, sides[other]] += weighted @ signed[other].transpose(0, 2, 1)
            cross[:, place, :reserves] += weighted


def _raise_diagonal(matrices: Floats, ridge: float) -> None:
    diagonal = np.arange(matrices.shape[-1])
    matrices[..., diagonal, diagonal] *= 1 + ridge
    matrices[..., diagonal, diagonal] += 1e-12


def _batches(
    pattern: sp.csr_array, linking: Ints, source_rows: Ints
) -> list[tuple[Ints, Ints | None]]:
    """Blocks of one size and kind at a time: their rows, and their sources if they have any."""
    row_count = pattern.shape[0]
    sources, height = source_rows.shape
    entries = sp.csr_array(
        (np.ones(source_rows.size), (source_rows.ravel(), np.repeat(np.arange(sources), height))),
        shape=(row_count, sources),
    )
    inner = np.setdiff1d(np.arange(row_count), linking)
    touching = sp.csr_array(sp.hstack([pattern, entries]))[inner]
    block = np.full(row_count, -1)
    block[inner] = connected_components(touching @ touching.T, directed=False)[1]
    if len(np.unique(block[source_rows[:, 0]])) < sources:
        raise np.linalg.LinAlgError("a row that is not linking joins two sources")
    rank = np.full(row_count, height)
    rank[source_rows] = np.arange(height)
    ordered = inner[np.lexsort((rank[inner], block[inner]))]
    sizes = np.bincount(block[inner])
    starts = np.cumsum(sizes) - sizes
    source_of_block = np.full(len(sizes), -1)
    source_of_block[block[source_rows[:, 0]]] = np.arange(sources)
    batches: list[tuple[Ints, Ints | None]] = []
    for size, has_source in set(zip(sizes.tolist(), (source_of_block >= 0).tolist(), strict=True)):
        alike = np.flatnonzero((sizes == size) & ((source_of_block >= 0) == has_source))
        for chosen in np.array_split(alike, min(len(alike), 1 + len(alike) * size // _BATCH_ROWS)):
            rows = ordered[starts[chosen, None] + np.arange(size)]
            batches.append((rows, source_of_block[chosen] if has_source else None))
    return batches
