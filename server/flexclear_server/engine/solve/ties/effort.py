"""A count of work that bounds tie-breaking, so that its result does not depend on the clock.

Work is estimated from sizes and iterations, in units of roughly a microsecond.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from flexclear_server.engine.backends.highs import solve_lp
from flexclear_server.engine.backends.piqp import MOST_FLAT_STEPS, solve_flat_qp
from flexclear_server.engine.backends.program import Answer, Basis, Program, StepLimitError
from flexclear_server.engine.budget import Budget
from flexclear_server.market.market import Market

_USUAL_QP_STEPS = 15
# Where a round takes more, the few that a clearing could afford end in no better result.
_DEAREST_ROUND = 100_000
_MOST_BUSES_IN_FULL = 300
# In units times sides. Up to the first, any market's policy is stated exactly. The second only
# keeps a market of few buses and very many parties within memory.
_EXACT_ENTRIES, _MOST_EXACT_ENTRIES = 12_000, 400_000


class OutOfWorkError(Exception):
    """The next step would take more work than is left."""


class Effort:
    def __init__(self, market: Market, budget: Budget) -> None:
        self._market, self._budget = market, budget
        # Enough for a few rounds in one period and, unless the market is large, in all of them.
        a_round = self.policy_work + self.line_check_work
        allowed = 150_000 + 5 * a_round + 28_000 * market.periods * affords_exact_policy(market)
        self._allowed = allowed if a_round <= _DEAREST_ROUND else 0
        self._left = math.inf if _is_done_in_full(market) else self._allowed

    @contextmanager
    def keeping(self, share: float) -> Iterator[None]:
        """Run out of work early, so that this share of all that is allowed stays for later."""
        self._left -= share * self._allowed
        try:
            yield
        finally:
            self._left += share * self._allowed

    def require(self, work: float) -> None:
        if work > self._left:
            raise OutOfWorkError

    def spend(self, work: float) -> None:
        self.require(work)
        self._left -= work

    def solve(self, program: Program, start: Basis) -> Answer:
        """An LP stops where the work runs out. A QP cannot be stopped, and may overdraw it."""
        rows, step_work = len(program.row_lower), _step_work(program)
        is_linear = program.quadratic is None
        self.require(step_work * (rows / 2 if is_linear else _USUAL_QP_STEPS))
        # What a solve that fails is charged.
        steps = rows if is_linear else MOST_FLAT_STEPS
        try:
            if is_linear:
                answer = solve_lp(program, self._budget, start, most_steps=self._left / step_work)
            else:
                answer = solve_flat_qp(program, self._budget)
            steps = answer.iterations
        except StepLimitError as error:
            self._left, steps = 0, 0
            raise OutOfWorkError from error
        finally:
            self._left -= 1_500 + 0.3 * program.matrix.nnz + steps * step_work
        return answer

    @property
    def policy_work(self) -> float:
        """To state one period's policy, or to price all its entries."""
        return 1_000 + 0.06 * _entries(self._market)

    @property
    def line_check_work(self) -> float:
        grid, sources = self._market.grid, self._market.sources
        # A portfolio's members are sorted for each line.
        patterns = sources.side_count + 8 * len(sources.member_vers) + len(grid.outages)
        return 1_500 + 0.015 * len(grid.flowgate_ids) * patterns


def affords_exact_policy(market: Market) -> bool:
    return _exact_size(market) <= _EXACT_ENTRIES or _is_done_in_full(market)


def _is_done_in_full(market: Market) -> bool:
    has_few_buses = market.grid.network.bus_count <= _MOST_BUSES_IN_FULL
    return market.periods == 1 and has_few_buses and _exact_size(market) <= _MOST_EXACT_ENTRIES


def _entries(market: Market) -> int:
    return len(market.units.ids) * market.sources.side_count


def _exact_size(market: Market) -> int:
    # A lifted policy is written out whole, with a row for each entry.
    return _entries(market) * (4 if market.policy.lifted else 1)


def _step_work(program: Program) -> float:
    (rows, columns), entries = program.matrix.shape, program.matrix.nnz
    if program.quadratic is None:
        return 15 + 0.001 * entries + 0.01 * rows
    return 20 + 0.08 * (entries + columns + 4 * rows)
