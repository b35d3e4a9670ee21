"""Cuts a compiled market into its periods and the rows that link them, such as ramps."""

import copy

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.solve.generated.period import Period
from flexclear_server.solve.generated.sheet import Part, Sheet
from flexclear_server.solve.problem import Problem
from flexclear_server.solve.program import BASIC

_BROKEN = 1e-7


class Links:
    """The rows that span periods. Each is left out until its periods are solved together."""

    def __init__(self, problem: Problem, rows: Ints, first: Ints, last: Ints) -> None:
        program = problem.compiled.program
        self._matrix = sp.csr_array(program.matrix)[rows]
        self._lower, self._upper = program.row_lower[rows], program.row_upper[rows]
        self._first, self._last, self._periods = first, last, problem.market.periods
        self.rows = Part(BASIC, len(rows))

    def fresh(self) -> "Links":
        """The same links, for another solve."""
        links = copy.copy(self)
        links.rows = Part(BASIC, len(self.rows))
        return links

    def write(self, sheet: Sheet, periods: list[Period], places: list[Ints]) -> None:
        """Add the links among consecutive periods, whose columns have these `places`."""
        inside = self._among(periods)
        if len(inside):
            place = np.empty(self._matrix.shape[1], np.intp)
            place[np.concatenate([period.columns for period in periods])] = np.concatenate(places)
            rows = sheet.rows(self.rows, self._lower[inside], self._upper[inside], only=inside)
            entries = self._matrix[inside].tocoo()
            sheet.put(rows[entries.row], place[entries.col], entries.data)

    def broken(self, values: Floats) -> Bools:
        activity = self._matrix @ values
        broken: Bools = (activity < self._lower - _BROKEN) | (activity > self._upper + _BROKEN)
        return broken

    def priced(self) -> Bools:
        return abs(self.rows.dual) > 1e-9

    def joints(self, chosen: Bools) -> Bools:
        """For each period but the last, whether a chosen link ties it to the next."""
        opened = np.bincount(self._first[chosen], minlength=self._periods)
        closed = np.bincount(self._last[chosen], minlength=self._periods)
        return np.cumsum(opened - closed)[:-1] > 0

    def forget(self, periods: list[Period]) -> None:
        """Forget the basis of the links among consecutive periods."""
        inside = self._among(periods)
        self.rows.status[inside], self.rows.dual[inside] = BASIC, 0

    def _among(self, periods: list[Period]) -> Ints:
        return np.flatnonzero((self._first >= periods[0].index) & (self._last <= periods[-1].index))

    def release(self, joints: Bools) -> None:
        """Forget the basis of the links that span a cut between periods."""
        cuts = np.r_[0, np.cumsum(~joints)]
        spanning = cuts[self._first] != cuts[self._last]
        self.rows.status[spanning], self.rows.dual[spanning] = BASIC, 0


def cut_into_periods(problem: Problem) -> tuple[list[Period], Links]:
    compiled, count = problem.compiled, problem.market.periods
    indices = (variable.index() for variable in compiled.variables)
    column_period = np.array([index[0] if type(index) is tuple else index for index in indices])
    matrix = sp.csr_array(compiled.program.matrix)
    first, last = (
        extreme.reduceat(column_period[matrix.indices], matrix.indptr[:-1])
        if matrix.nnz
        else column_period[:0]
        for extreme in (np.minimum, np.maximum)
    )
    column_sets = _grouped(column_period, count)
    *row_sets, linking = _grouped(np.where(first == last, first, count), count + 1)
    local = np.empty(len(column_period), np.intp)
    periods = []
    for index, (columns, rows) in enumerate(zip(column_sets, row_sets, strict=True)):
        local[columns] = np.arange(len(columns))
        own = matrix[rows].tocoo()
        own = sp.coo_array((own.data, (own.row, local[own.col])), (len(rows), len(columns)))
        periods.append(Period(problem, index, columns, rows, own))
    return periods, Links(problem, linking, first[linking], last[linking])


def _grouped(labels: Ints, count: int) -> list[Ints]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(1, count)))
