"""METHOD_FULL: every policy entry written out in Pyomo, and line limits added ten a round."""

from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

from flexclear.faults import Fault, InvalidInputError
from flexclear_server.arrays import Floats
from flexclear_server.market.loading import line_loading, response_mw
from flexclear_server.market.market import DOWN, UP, Market, PolicyKind
from flexclear_server.market.security import Awards
from flexclear_server.model import Model, energy, policy
from flexclear_server.solve.budget import Budget
from flexclear_server.solve.highs import solve_lp
from flexclear_server.solve.interior import solve_qp
from flexclear_server.solve.line_limits import LineLimits
from flexclear_server.solve.problem import PeriodPrices, Problem, Solution, pick
from flexclear_server.solve.program import AT_LOWER, BASIC, Answer, Basis, Program

LIMITS_A_ROUND = 10
# For Pyomo, its compiler and HiGHS together; rounded up from peaks in the benchmark.
_BYTES_PER_ENTRY, _BYTES_PER_TERM = 2_000, 250


def bytes_needed(market: Market, limits: int) -> int:
    """For the written-out policy, with this many line limits over all periods."""
    entries = len(market.units.ids) * len(market.vers.column_bus)
    copies = 1 if market.policy is PolicyKind.SURROGATE else 3
    return entries * (copies * market.periods * _BYTES_PER_ENTRY + 2 * limits * _BYTES_PER_TERM)


def require_memory(market: Market, limits: int, memory_bytes: int) -> None:
    if (needed := bytes_needed(market, limits)) > memory_bytes:
        problem = (
            f"METHOD_FULL would need about {needed / 2**30:.1f} GiB for this case, and "
            f"{memory_bytes / 2**30:.1f} GiB are allowed; use METHOD_GENERATED"
        )
        raise InvalidInputError([Fault("options.method", problem)])


def solve_full(market: Market, model: Model, budget: Budget, memory_bytes: int) -> Solution:
    with budget.timing("model"):
        if hasattr(model, "width"):
            policy.surrogate_policy(model, market)
        written = WrittenOut(market, model, budget, memory_bytes)
    basis = None

    def solve(program: Program) -> Answer:
        nonlocal basis
        if program.quadratic is not None:
            return solve_qp(program, budget)
        answer = solve_lp(program, budget, basis and _extended(basis, program))
        basis = answer.basis
        return answer

    answer = written.solve_within_limits(solve)
    prices = written.prices(answer)
    return Solution(written.awards(answer), prices, answer.objective, answer.bound)


class WrittenOut:
    """A model that gains a block of line limits each round, until none is violated."""

    def __init__(self, market: Market, model: Model, budget: Budget, memory_bytes: int) -> None:
        self._market, self._model, self._budget = market, model, budget
        self._memory_bytes = memory_bytes
        self.problem = Problem(market, model)
        self._injections = energy.injections(model, market)
        self._has_policy = hasattr(model, "move")
        self._shape = market.periods, 2, len(market.units.ids), len(market.vers.column_bus)
        self._move = (
            self.problem.compiled.columns("move", *self._shape) if self._has_policy else None
        )
        self._limits = [LineLimits.none(market.grid)] * market.periods
        self._blocks: list[list[Model]] = [[] for _ in range(market.periods)]

    def solve_within_limits(self, solve: Callable[[Program], Answer]) -> Answer:
        while True:
            answer = solve(self.problem.compiled.program)
            self._budget.record(answer.objective, answer.bound, secure=False)
            with self._budget.timing("lines"):
                violated = self._violated(answer)
            if not any(violated):
                return answer
            with self._budget.timing("model"):
                self._add(violated)

    def awards(self, answer: Answer) -> Awards:
        if self._move is None:
            empty = sp.csr_array(self._shape[2:])
            return self.problem.awards(answer.values, [empty] * self._market.periods)
        moves_mw = pick(answer.values, self._move)
        surrogates_mw = [sp.csr_array(move_mw[UP] - move_mw[DOWN]) for move_mw in moves_mw]
        return self.problem.awards(answer.values, surrogates_mw)

    def prices(self, answer: Answer) -> list[PeriodPrices]:
        compiled, vers = self.problem.compiled, self._market.vers
        periods, _, units, columns = self._shape
        duals = np.append(answer.duals, 0.0)
        reserve = -duals[compiled.rows("reserve_use", periods, 2, units)]
        balance = duals[compiled.rows("redispatch_balance", periods, columns)]
        prices = []
        for t, (limits, blocks) in enumerate(zip(self._limits, self._blocks, strict=True)):
            effect = np.zeros((len(blocks), columns))
            for index, block in enumerate(blocks):
                for k, row in block.effect.items():
                    effect[index, k] = -duals[compiled.row(row)]
            congestion = (effect * limits.factors[:, vers.column_bus]).sum(axis=0)
            prices.append(
                PeriodPrices(
                    energy=duals[self.problem.balance[t]],
                    reserve=reserve[t],
                    range=vers.column_sign * (congestion - balance[t]),
                    limits=limits,
                    line=np.array([-duals[compiled.row(block.limit)] for block in blocks]),
                    effect=effect,
                )
            )
        return prices

    def _violated(self, answer: Answer) -> list[LineLimits]:
        market, awards = self._market, self.awards(answer)
        columns = self.problem.compiled.columns(
            "overload", market.periods, len(market.grid.line_ids)
        )
        overload_mw: Floats = pick(answer.values, columns)
        violated = []
        for t, limits in enumerate(self._limits):
            response = response_mw(market, awards.surrogates_mw[t], awards.range_mw[t])
            loading = line_loading(
                market.grid,
                market.injection_mw(awards.dispatch, t),
                response if self._has_policy else None,
                exact=market.policy is PolicyKind.LIFTED,
                checkpoint=self._budget.checkpoint,
            )
            violated.append(
                limits.most_violated(market.grid, loading, overload_mw[t], LIMITS_A_ROUND)
            )
        return violated

    def _add(self, violated: list[LineLimits]) -> None:
        market, m = self._market, self._model
        if self._has_policy:
            require_memory(market, sum(map(len, self._limits + violated)), self._memory_bytes)
        holder = pyo.Block(concrete=True)
        m.add_component(f"limits_{sum(map(len, self._limits))}", holder)
        holder.limits = pyo.Block(pyo.Any)
        for t, limits in enumerate(violated):
            rooms_mw = self.problem.room_mw(t, limits).tolist()
            for index, (line, room_mw) in enumerate(
                zip(limits.line.tolist(), rooms_mw, strict=True)
            ):
                self._budget.checkpoint()
                block = holder.limits[t, index]
                room = room_mw + policy.overload(m, market, t, line)
                policy.line_limit(
                    block, market, t, self._injections[t], limits.factors[index], room
                )
                self._blocks[t].append(block)
            self._limits[t] += limits
        self.problem.compiled.extend(holder)


def _extended(basis: Basis, program: Program) -> Basis:
    """The last basis with new columns at zero and new rows slack, which stays dual feasible."""
    rows, columns = program.matrix.shape
    return Basis(
        np.pad(basis.columns, (0, columns - len(basis.columns)), constant_values=AT_LOWER),
        np.pad(basis.rows, (0, rows - len(basis.rows)), constant_values=BASIC),
    )
