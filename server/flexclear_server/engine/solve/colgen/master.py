"""The master LP, which is assembled anew each round from blocks that keep their last solution.

Since no state lives in the solver, periods can be solved apart or together, started from one
another, and kept for the market's next clearing.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.engine.backends.compiler import ABSENT
from flexclear_server.engine.backends.highs import solve_lp
from flexclear_server.engine.backends.program import Basis, Program
from flexclear_server.engine.budget import Budget


class Block:
    """Some columns or rows, as the last solve left them."""

    def __init__(self, status: int, count: int = 0) -> None:
        """`status` is the place in the simplex basis with which each new member starts."""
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
        self.status, self.value = self.status[chosen], self.value[chosen]
        self.dual = self.dual[chosen]

    def rearranged(self, places: Ints) -> "Block":
        """A copy with the members at these places, and a new one for each that is ABSENT."""
        block, known = Block(self._new_status, len(places)), places != ABSENT
        block.status[known], block.value[known] = (
            self.status[places[known]],
            self.value[places[known]],
        )
        block.dual[known] = self.dual[places[known]]
        return block


def places_of(wanted: Ints, among: Ints) -> Ints:
    """Where each wanted key stands among some distinct keys, or ABSENT."""
    if not len(among):
        return np.full(len(wanted), ABSENT)
    order = np.argsort(among)
    places = order[np.searchsorted(among, wanted, sorter=order) % len(among)]
    return np.where(among[places] == wanted, places, ABSENT)


class _Axis:
    """The columns or the rows of a master LP."""

    def __init__(self) -> None:
        self.size = 0
        self._blocks: list[tuple[Block, slice | Ints, slice]] = []
        self._fields: list[tuple[ArrayLike, ...]] = []

    def add(self, block: Block, only: Ints | None, *fields: ArrayLike) -> Ints:
        start, self.size = self.size, self.size + len(block if only is None else only)
        self._blocks.append((block, slice(None) if only is None else only, slice(start, self.size)))
        self._fields.append(fields)
        return np.arange(start, self.size)

    def field(self, index: int) -> Floats:
        values = np.empty(self.size)
        for (_, _, place), fields in zip(self._blocks, self._fields, strict=True):
            values[place] = fields[index]
        return values

    def last(self) -> Block:
        """All blocks' last solution, end to end."""
        whole = Block(0, self.size)
        for block, only, place in self._blocks:
            whole.status[place], whole.value[place] = block.status[only], block.value[only]
            whole.dual[place] = block.dual[only]
        return whole

    def store(self, status: ArrayLike, value: Floats, dual: Floats) -> None:
        for block, only, place in self._blocks:
            block.status[only] = np.asarray(status)[place]
            block.value[only], block.dual[only] = value[place], dual[place]


class MasterLP:
    def __init__(self) -> None:
        self._columns, self._rows = _Axis(), _Axis()
        self._coefficients: list[tuple[Ints, Ints, Floats]] = []

    def columns(
        self,
        block: Block,
        cost: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        only: Ints | None = None,
    ) -> Ints:
        """Add the block's members, or `only` some, as columns. Returns their places."""
        return self._columns.add(block, only, lower, upper, cost)

    def rows(
        self,
        block: Block,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = 0.0,
        only: Ints | None = None,
    ) -> Ints:
        return self._rows.add(block, only, lower, upper)

    def put(self, rows: Ints, columns: Ints, values: ArrayLike) -> None:
        """Add coefficients; the three are broadcast against each other."""
        rows, columns, floats = np.broadcast_arrays(rows, columns, np.asarray(values, float))
        nonzero = floats != 0
        self._coefficients.append((rows[nonzero], columns[nonzero], floats[nonzero]))

    def program(self) -> Program:
        rows, columns, values = map(np.concatenate, zip(*self._coefficients, strict=True))
        return Program(
            cost=self._columns.field(2),
            lower=self._columns.field(0),
            upper=self._columns.field(1),
            matrix=sp.csc_array((values, (rows, columns)), (self._rows.size, self._columns.size)),
            row_lower=self._rows.field(0),
            row_upper=self._rows.field(1),
        )

    def last_solution(self) -> tuple[Floats, Floats]:
        """The columns' values and the rows' duals."""
        return self._columns.last().value, self._rows.last().dual

    def solve(
        self, budget: Budget, *, most_warm_steps: float, primal: bool, most_work: float
    ) -> tuple[int, int]:
        """Solve, and store the answer in the blocks. Returns the simplex steps and their work.

        Work is counted as steps times coefficients. Unlike seconds, it does not depend on the
        machine's load, and so neither does the result. Raises `StepLimitError` beyond `most_work`.
        """
        program = self.program()
        size = max(1, program.matrix.nnz)
        answer = solve_lp(
            program,
            budget,
            Basis(self._columns.last().status, self._rows.last().status),
            primal=primal,
            most_steps=most_work / size,
            most_warm_steps=most_warm_steps,
        )
        assert answer.basis is not None
        reduced_cost = program.cost - program.matrix.T @ answer.duals
        self._columns.store(answer.basis.columns, answer.values, reduced_cost)
        self._rows.store(answer.basis.rows, program.matrix @ answer.values, answer.duals)
        return answer.iterations, answer.iterations * size
