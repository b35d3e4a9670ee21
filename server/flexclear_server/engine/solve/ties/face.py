"""The equally good results, as a linear program around the one in hand.

For any duals y, a step Δx changes a linear objective by (c − Aᵀy)·Δx + y·AΔx. So the objective
stays where it is if each column with a reduced cost, and each row with a dual, is *held* at its
present value. With optimal duals that leaves exactly the optimal face, by complementary slackness.
With duals that are only nearly optimal it leaves a part of it, and is as safe.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.engine.backends.program import AT_LOWER, BASIC, Answer, Basis, Program

# A smaller dual or reduced cost is rounding.
PRICE_TOLERANCE = 1e-6
# A narrower interval is a point.
_POINT_MW = 1e-9
# The result in hand may pass a row's bound by this much, and need not come back.
_FORGIVEN_MW = 2e-5
_SMALLEST_COEFFICIENT = 1e-9
# A smaller change of a share, or of a linear objective, is rounding.
_SAME_SHARE_MW, _LEAST_GAIN = 1e-6, 1e-7
_REGULARISATION = 1e-11
_MOST_DENSE_ENTRIES = 150_000


class Terms(NamedTuple):
    """Entries of the matrix."""

    row: Ints
    column: Ints
    coefficient: Floats

    @classmethod
    def joined(cls, parts: Sequence["Terms"]) -> "Terms":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, chosen: Bools | Ints) -> "Terms":
        return Terms(self.row[chosen], self.column[chosen], self.coefficient[chosen])


@dataclass(frozen=True)
class Step:
    """A solve of some periods. Its arrays cover all the columns and rows that the face then had."""

    change: Floats
    duals: Floats
    basis: Basis | None


@dataclass(frozen=True)
class Subproblem:
    """The step of some periods' free columns, while all other periods stay as they are."""

    program: Program
    columns: Ints
    rows: Ints

    def start(self, last: Step | None) -> Basis:
        """The last basis, with new columns at zero and new rows slack.

        Any basis makes HiGHS skip its presolve, which stalls on the face's redundant equalities.
        """
        known = last.basis if last and last.basis else Basis(*np.zeros((2, 0), np.int8))
        columns, rows = np.append(known.columns, AT_LOWER), np.append(known.rows, BASIC)
        return Basis(
            columns.take(self.columns, mode="clip").astype(np.int8),
            rows.take(self.rows, mode="clip").astype(np.int8),
        )


class Face:
    """It begins with the market's columns and rows, and each period may add those of its policy.

    The objective is `cost`·x + Σ `curvature`·(x − `target`)².
    """

    def __init__(self, program: Program, values: Floats, period: Ints, periods: int) -> None:
        self.value, self.period = values.copy(), period
        self.lower = np.minimum(program.lower, values)
        self.upper = np.maximum(program.upper, values)
        self.cost, self.curvature, self.target = np.zeros((3, len(values)))
        self.row_lower, self.row_upper = program.row_lower.copy(), program.row_upper.copy()
        self.activity = program.matrix @ values
        self._market_rows, self._market_columns = program.matrix.shape
        entries = program.matrix.tocoo()
        self._market = Terms(entries.row, entries.col, entries.data).where(entries.data != 0)
        owner = period[self._market.column]
        self._terms = [[self._market.where(owner == t)] for t in range(periods)]

    def add_columns(self, t: int, values: Floats) -> Ints:
        """Columns that are never negative."""
        first, zeros = len(self.value), np.zeros(len(values))
        self.value = np.concatenate([self.value, values])
        self.period = np.concatenate([self.period, np.full(len(values), t)])
        self.upper = np.concatenate([self.upper, zeros + np.inf])
        self.lower, self.cost, self.curvature, self.target = (
            np.concatenate([each, zeros])
            for each in (self.lower, self.cost, self.curvature, self.target)
        )
        return np.arange(first, len(self.value))

    def add_rows(self, upper: Floats) -> Ints:
        """Rows with no lower bound, in the shape of `upper`."""
        first = len(self.activity)
        self.activity = np.concatenate([self.activity, np.zeros(upper.size)])
        self.row_lower = np.concatenate([self.row_lower, np.full(upper.size, -np.inf)])
        self.row_upper = np.concatenate([self.row_upper, upper.ravel()])
        return np.arange(first, len(self.activity)).reshape(upper.shape)

    def put(self, t: int, rows: ArrayLike, columns: ArrayLike, coefficients: ArrayLike) -> None:
        """Add terms to the rows of a period's policy. The three arrays are broadcast."""
        terms = Terms(*(each.ravel() for each in np.broadcast_arrays(rows, columns, coefficients)))
        np.add.at(self.activity, terms.row, terms.coefficient * self.value[terms.column])
        counts = self.is_free(terms.column) & (abs(terms.coefficient) > _SMALLEST_COEFFICIENT)
        self._terms[t].append(terms.where(counts))

    def drop_policy(self, t: int) -> None:
        del self._terms[t][1:]
        added = self._market_columns + np.flatnonzero(self.period[self._market_columns :] == t)
        self.hold_columns(added)

    def is_free(self, columns: Ints) -> Bools:
        return self.upper[columns] - self.lower[columns] > _POINT_MW

    def is_held(self, rows: Ints) -> Bools:
        return self.row_upper[rows] - self.row_lower[rows] <= _POINT_MW

    def hold_columns(self, columns: Ints) -> None:
        self.lower[columns] = self.upper[columns] = self.value[columns]

    def hold_rows(self, rows: Ints) -> None:
        self.row_lower[rows] = self.row_upper[rows] = self.activity[rows]

    def hold_priced(
        self, periods: Sequence[int], duals: Floats, tolerance: float, *, policy_only: bool = False
    ) -> None:
        """Keep the linear objective of these periods where it is."""
        terms = self._free_terms(periods)
        paid = np.bincount(terms.column, terms.coefficient * duals[terms.row], len(self.value))
        priced = np.flatnonzero(abs(self.cost - paid) > tolerance)
        priced = priced[priced >= self._market_columns] if policy_only else priced
        self.hold_columns(priced[np.isin(self.period[priced], periods)])
        self.hold_rows(np.flatnonzero(abs(duals) > tolerance))

    def tighten(self) -> None:
        """Turn each of the market's rows that has one free column into that column's bounds."""
        while True:
            self._market = terms = self._market.where(self.is_free(self._market.column))
            is_alone = np.bincount(terms.row)[terms.row] == 1
            if not is_alone.any():
                return
            row, column, coefficient = terms.where(is_alone)
            ends = self.value[column] + np.sort(np.array(self._row_room(row)) / coefficient, axis=0)
            np.maximum.at(self.lower, column, np.minimum(ends[0], self.value[column]))
            np.minimum.at(self.upper, column, np.maximum(ends[1], self.value[column]))
            self.row_lower[row], self.row_upper[row] = -np.inf, np.inf
            self._market = terms.where(~is_alone)

    def free_direction(self, t: int) -> Floats:
        """A random step that keeps a period's equalities. What it leaves at zero cannot move."""
        terms = self._free_terms([t])
        direction, own = np.zeros(len(self.value)), np.flatnonzero(self.period == t)
        direction[own] = np.random.default_rng(0).uniform(1, 2, len(own)) * self.is_free(own)
        terms = terms.where(self.is_held(terms.row) & ~self._reaches_beyond([t])[terms.row])
        if len(terms.row):
            columns = np.unique(terms.column)
            direction[columns] = _in_null_space(terms, direction[columns])
        return direction * (abs(direction) > 1e-7)

    def linked_periods(self) -> Ints:
        """A label for each period, shared by those that have free columns in one row."""
        row, column, _ = self._market.where(self.is_free(self._market.column))
        shape = self._market_rows, len(self._terms)
        touches = sp.csr_array((np.ones(len(row)), (row, self.period[column])), shape)
        labels: Ints = connected_components(touches.T @ touches, directed=False)[1]
        return labels

    def subproblem(self, periods: Sequence[int], *, policy_only: bool = False) -> Subproblem:
        terms = self._free_terms(periods)
        terms = terms.where(terms.row >= self._market_rows) if policy_only else terms
        # A column with a cost must be there even if it is in no row.
        costly = np.flatnonzero((self.cost != 0) | (self.curvature != 0))
        costly = costly[self.is_free(costly) & np.isin(self.period[costly], periods)]
        matrix, rows, columns = _compressed(terms, costly)
        value, curvature = self.value[columns], self.curvature[columns]
        program = Program(
            self.cost[columns] + 2 * curvature * (value - self.target[columns]),
            self.lower[columns] - value,
            self.upper[columns] - value,
            matrix,
            *self._row_room(rows),
            quadratic=curvature if curvature.any() else None,
        )
        return Subproblem(program, columns, rows)

    def step(self, subproblem: Subproblem, answer: Answer | None) -> Step:
        columns, rows, basis = subproblem.columns, subproblem.rows, None
        change, duals = np.zeros(len(self.value)), np.zeros(len(self.activity))
        if answer is None:
            return Step(change, duals, None)
        change[columns] = np.clip(answer.values, subproblem.program.lower, subproblem.program.upper)
        duals[rows] = answer.duals
        if answer.basis is not None:
            basis = Basis(
                np.full(len(change), AT_LOWER, np.int8), np.full(len(duals), BASIC, np.int8)
            )
            basis.columns[columns], basis.rows[rows] = answer.basis.columns, answer.basis.rows
        return Step(change, duals, basis)

    def gains_by(self, step: Step) -> bool:
        """Whether the step is better than standing still, by more than rounding."""
        if self.curvature.any():
            return bool((abs(step.change[self.curvature > 0]) > _SAME_SHARE_MW).any())
        return bool(self.cost @ step.change < -_LEAST_GAIN)

    def take(self, periods: Sequence[int], step: Step) -> None:
        terms = self._free_terms(periods)
        np.add.at(self.activity, terms.row, terms.coefficient * step.change[terms.column])
        self.value = np.clip(self.value + step.change, self.lower, self.upper)

    def _row_room(self, rows: Ints) -> tuple[Floats, Floats]:
        """How far each row may fall and rise. Rounding never makes standing still infeasible."""
        below, above = (
            each[rows] - self.activity[rows] for each in (self.row_lower, self.row_upper)
        )
        below[(below > -_POINT_MW) & (below < _FORGIVEN_MW)] = 0
        above[(above < _POINT_MW) & (above > -_FORGIVEN_MW)] = 0
        is_held = self.is_held(rows)
        below[is_held] = above[is_held] = 0
        return below, above

    def _free_terms(self, periods: Sequence[int]) -> Terms:
        terms = Terms.joined([part for t in periods for part in self._terms[t]])
        is_bounded = np.isfinite(self.row_lower[terms.row]) | np.isfinite(self.row_upper[terms.row])
        return terms.where(self.is_free(terms.column) & is_bounded)

    def _reaches_beyond(self, periods: Sequence[int]) -> Bools:
        """By row: whether it has a free column of another period."""
        row, column, _ = self._market
        reaches = np.zeros(len(self.activity), bool)
        reaches[row[self.is_free(column) & ~np.isin(self.period[column], periods)]] = True
        return reaches


def _in_null_space(terms: Terms, vector: Floats) -> Floats:
    """Its projection. The vector has a number for each column that has a term."""
    row, column = (np.unique(each, return_inverse=True)[1] for each in (terms.row, terms.column))
    rows = row.max() + 1
    matrix: Floats | sp.csr_array
    solve: Callable[[Floats], Floats]
    # SciPy's sparse arrays take far longer to set up than a small dense system takes to solve.
    if rows * len(vector) <= _MOST_DENSE_ENTRIES:
        matrix = np.zeros((rows, len(vector)))
        np.add.at(matrix, (row, column), terms.coefficient)
        solve = partial(lu_solve, lu_factor(matrix @ matrix.T + _REGULARISATION * np.eye(rows)))
    else:
        matrix = sp.csr_array((terms.coefficient, (row, column)))
        normal = sp.csc_array(matrix @ matrix.T + _REGULARISATION * sp.eye_array(rows))
        solve = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
    # Each repeat removes most of what the regularisation left.
    for _ in range(3):
        vector = vector - matrix.T @ solve(matrix @ vector)
    return vector


def _compressed(terms: Terms, more_columns: Ints) -> tuple[sp.csc_array, Ints, Ints]:
    """The matrix without its empty rows and columns, and the rows and columns that it has."""
    rows, row = np.unique(terms.row, return_inverse=True)
    listed = np.concatenate([terms.column, more_columns])
    columns, column = np.unique(listed, return_inverse=True)
    places = row.astype(np.int32), column[: len(row)].astype(np.int32)
    return sp.csc_array((terms.coefficient, places), (len(rows), len(columns))), rows, columns
