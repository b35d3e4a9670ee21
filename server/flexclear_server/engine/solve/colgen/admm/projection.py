"""The projection on one period's rows, in the metric of the step sizes.

For a point (x°, s°, Z°) of columns, row activities and entries, it minimises

    cost(x) + Σ (x − x°)²/2Θ + Σ (s − s°)²/2Θ + Σ_n size[n]·Σ (Z[n] − Z°[n])²/2β

subject to the rows. With W = pattern, S = W·β·Wᵀ is the same for every group, so one small inverse
gives each group's multipliers λ[n] in terms of the ranges u and the market's duals y:

    λ[n] = S⁻¹·(W·Z°[n] + Σ u·by_range / size[n] − C·y),    C = W·β·linking.

What remains is one sparse system in x and y, with a border of a few dense rows.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from flexclear_server.arrays import Bools, Floats
from flexclear_server.engine.solve.colgen.admm.structure import Structure

# A row with more coefficients than this goes into the dense border.
_DENSE_ROW = 64


class Projection:
    def __init__(self, structure: Structure, steps: Floats, resource_steps: Floats) -> None:
        self._structure = structure
        program, by_range, ranges = structure.program, structure.by_range, structure.ranges
        assert program.quadratic is not None
        matrix, count = sp.csr_array(program.matrix), len(program.cost)
        self._column_steps, self._row_steps = steps[:count], steps[count:]
        self._resource_steps, self._linking_t = resource_steps, sp.csr_array(structure.linking.T)
        weighted = structure.pattern * resource_steps
        shared = weighted @ structure.pattern.T
        # An island whose units cannot move has an empty balance row.
        shared[np.diag_indices_from(shared)] += 1e-12 * shared.diagonal().max() + 1e-12
        self._inverse = np.linalg.inv(shared)
        self._weighted = weighted
        self._per_range = by_range @ self._inverse / structure.size[:, None]
        # Entries are held in single precision, which halves the time of the two large products.
        self._forward = np.ascontiguousarray(structure.pattern.T, np.float32)
        self._backward = np.vstack([-2 * weighted, 0 * resource_steps]).astype(np.float32)
        self._change = np.empty((len(structure.size), len(resource_steps)), np.float32)
        self._size = structure.size.astype(np.float32)

        among_ranges = np.einsum("anr,bnr->abn", self._per_range, by_range)
        pairs = np.broadcast_arrays(ranges[:, None], ranges[None])
        curvature = sp.diags_array(1 / self._column_steps + 2 * program.quadratic) + sp.coo_array(
            (among_ranges.ravel(), (pairs[0].ravel(), pairs[1].ravel())), (count, count)
        )
        softness = sp.diags_array(self._row_steps + self._linking_t @ resource_steps)
        at_ranges = np.zeros((len(shared), count))
        at_ranges[:, ranges.ravel()] = by_range.reshape(ranges.size, -1).T
        at_rows = (self._linking_t @ weighted.T).T
        # The border's unknowns are the two parts of S⁻¹·C·y that keep the system symmetric.
        border = np.block([[-at_ranges, at_rows], [-at_ranges, 0 * at_rows]])
        self._system = _BorderedSystem(
            sp.block_array([[curvature, matrix.T], [matrix, -softness]], format="csr"),
            np.r_[np.zeros(count, bool), np.diff(matrix.indptr) > _DENSE_ROW],
            border,
            np.kron(np.diag([-1.0, 1.0]), shared),
        )

    def reflect(self, point: Floats, entries: Floats) -> tuple[Floats, Floats, Floats]:
        """Reflect `entries` in place.

        Returns the reflected `point` of columns and rows, the rows' duals y, and λ by group.
        """
        structure, count = self._structure, len(self._column_steps)
        residual = entries @ self._forward
        multipliers = residual @ self._inverse
        columns = point[:count] / self._column_steps - structure.program.cost
        columns[structure.ranges] -= np.einsum("nr,anr->an", multipliers, structure.by_range)
        totals = self._size @ entries - structure.size @ multipliers @ self._weighted
        solved, border = self._system.solve(
            np.r_[columns, point[count:] - self._linking_t @ totals]
        )
        values, duals = solved[:count], solved[count:]

        multipliers += np.einsum("an,anr->nr", values[structure.ranges], self._per_range)
        multipliers -= border.reshape(2, -1).sum(axis=0)
        self._backward[-1] = -2 * self._resource_steps * (structure.linking @ duals)
        padded = np.ones((len(multipliers), len(self._backward)), np.float32)
        padded[:, :-1] = multipliers
        entries += np.matmul(padded, self._backward, out=self._change)
        reflected = np.concatenate(
            [2 * values - point[:count], point[count:] + 2 * self._row_steps * duals]
        )
        return reflected, duals, multipliers


class _BorderedSystem:
    """[[M, Bᵀ], [B, D]], where M falls into tiny blocks once its dense rows join the border B."""

    def __init__(
        self, matrix: sp.csr_array, is_dense: Bools, border: Floats, corner: Floats
    ) -> None:
        self._dense, self._sparse = np.flatnonzero(is_dense), np.flatnonzero(~is_dense)
        # The matrix is quasi-definite, so any order of pivots will do.
        self._blocks = splu(
            sp.csc_array(matrix[self._sparse][:, self._sparse]),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        border = np.vstack([matrix[self._dense].toarray(), border])
        to_dense = border[:, self._dense]
        schur = np.hstack([to_dense, np.vstack([to_dense[len(self._dense) :].T, corner])])
        border = border[:, self._sparse]
        self._touched = np.flatnonzero(border.any(axis=0))
        self._border = np.ascontiguousarray(border[:, self._touched])
        schur -= self._border @ self._blocks.solve(border.T)[self._touched]
        self._inverse = np.linalg.inv(schur)

    def solve(self, rhs: Floats) -> tuple[Floats, Floats]:
        """For a right-hand side that is zero in the given border. Returns both parts."""
        inner, outer = rhs[self._sparse], np.zeros(len(self._inverse))
        outer[: len(self._dense)] = rhs[self._dense]
        outer = self._inverse @ (outer - self._border @ self._blocks.solve(inner)[self._touched])
        inner[self._touched] -= outer @ self._border
        solved = np.empty(len(rhs))
        solved[self._sparse] = self._blocks.solve(inner)
        solved[self._dense] = outer[: len(self._dense)]
        return solved, outer[len(self._dense) :]
