"""An LP that is written anew each round from parts that remember their last solution."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.solve.budget import Budget
from flexclear_server.solve.highs import solve_lp
from flexclear_server.solve.program import Answer, Basis, Program


class Part:
    """Some columns or rows, as the last solve left them."""

    def __init__(self, status: int, count: int = 0) -> None:
        self.status = np.full(count, status, np.int8)
        self.value: Floats = np.zeros(count)
        # A column's reduced cost; a row's dual.
        self.dual: Floats = np.zeros(count)
        self._new_status = status

    def __len__(self) -> int:
        return len(self.status)

    def append(self, count: int) -> None:
        self.status = np.append(self.status, np.full(count, self._new_status, np.int8))
        self.value, self.dual = (np.append(old, np.zeros(count)) for old in (self.value, self.dual))

    def keep(self, chosen: Bools | Ints) -> None:
        self.status, self.value, self.dual = (
            self.status[chosen],
            self.value[chosen],
            self.dual[chosen],
        )


class _Axis:
    """The columns or the rows of a sheet."""

    def __init__(self) -> None:
        self.size = 0
        self._parts: list[tuple[Part, slice | Ints, slice]] = []
        self._fields: list[tuple[ArrayLike, ...]] = []

    def add(self, part: Part, only: Ints | None, *fields: ArrayLike) -> Ints:
        start, self.size = self.size, self.size + len(part if only is None else only)
        self._parts.append((part, slice(None) if only is None else only, slice(start, self.size)))
        self._fields.append(fields)
        return np.arange(start, self.size)

    def field(self, index: int) -> Floats:
        values = np.empty(self.size)
        for (_, _, place), fields in zip(self._parts, self._fields, strict=True):
            values[place] = fields[index]
        return values

    def last(self, name: str) -> Floats:
        """The parts' `status`, `value` or `dual`."""
        return np.concatenate([getattr(part, name)[only] for part, only, _ in self._parts])

    def places(self, wanted: Part) -> Ints:
        place = next(place for part, _, place in self._parts if part is wanted)
        return np.arange(place.start, place.stop)

    def hand_back(self, status: ArrayLike, value: Floats, dual: Floats) -> None:
        for part, only, place in self._parts:
            part.status[only] = np.asarray(status)[place]
            part.value[only], part.dual[only] = value[place], dual[place]


class Sheet:
    def __init__(self) -> None:
        self._columns, self._rows = _Axis(), _Axis()
        self._entries: list[tuple[Ints, Ints, Floats]] = []

    def columns(
        self,
        part: Part,
        cost: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        only: Ints | None = None,
        quadratic: ArrayLike = 0.0,
    ) -> Ints:
        return self._columns.add(part, only, lower, upper, cost, quadratic)

    def rows(
        self,
        part: Part,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = 0.0,
        only: Ints | None = None,
    ) -> Ints:
        return self._rows.add(part, only, lower, upper)

    def put(self, rows: Ints, columns: Ints, values: ArrayLike) -> None:
        """Add coefficients; the three are broadcast against each other."""
        rows, columns, floats = np.broadcast_arrays(rows, columns, np.asarray(values, float))
        nonzero = floats != 0
        self._entries.append((rows[nonzero], columns[nonzero], floats[nonzero]))

    @property
    def size(self) -> int:
        return sum(len(values) for _, _, values in self._entries)

    def program(self) -> Program:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        return Program(
            cost=self._columns.field(2),
            lower=self._columns.field(0),
            upper=self._columns.field(1),
            matrix=sp.csc_array((values, (rows, columns)), (self._rows.size, self._columns.size)),
            row_lower=self._rows.field(0),
            row_upper=self._rows.field(1),
            quadratic=self._columns.field(3),
        )

    def solve(self, budget: Budget, *, warm: bool, primal: bool) -> Answer:
        """Solve, and hand each part its share of the answer."""
        program = self.program()
        answer = solve_lp(program, budget, self._last_basis() if warm else None, primal=primal)
        assert answer.basis is not None
        self._hand_back(program, answer.basis, answer.values, answer.duals)
        return answer

    def places(self, rows: Part) -> Ints:
        return self._rows.places(rows)

    def last_solution(self) -> tuple[Floats, Floats]:
        return self._columns.last("value"), self._rows.last("dual")

    def hand_back(self, values: Floats, duals: Floats) -> None:
        """Hand each part its share of an interior point."""
        self._hand_back(self.program(), self._last_basis(), values, duals)

    def _last_basis(self) -> Basis:
        return Basis(self._columns.last("status"), self._rows.last("status"))

    def _hand_back(self, program: Program, basis: Basis, values: Floats, duals: Floats) -> None:
        assert program.quadratic is not None
        reduced_cost = program.cost + 2 * program.quadratic * values - program.matrix.T @ duals
        self._columns.hand_back(basis.columns, values, reduced_cost)
        self._rows.hand_back(basis.rows, program.matrix @ values, duals)
