"""METHOD_FULL: the extensive form in Pyomo, with line limits added ten a round."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from flexclear.faults import Fault, InvalidInputError
from flexclear_server.engine.backends.highs import solve_lp
from flexclear_server.engine.backends.piqp import solve_qp
from flexclear_server.engine.backends.program import AT_LOWER, BASIC, Answer, Basis, Program
from flexclear_server.engine.budget import Budget
from flexclear_server.engine.model import Constraints, Expression, Model, energy
from flexclear_server.engine.model.policy import PolicyModel, line_limit, overload, surrogate_policy
from flexclear_server.engine.solve.line_limits import LineLimits
from flexclear_server.engine.solve.problem import Problem, pick
from flexclear_server.engine.solve.solution import PeriodPrices, Solution
from flexclear_server.market.awards import Awards
from flexclear_server.market.loading import line_loading
from flexclear_server.market.market import Market
from flexclear_server.market.policies import PolicyKind
from flexclear_server.market.units import DOWN, UP

LIMITS_A_ROUND = 10
# For Pyomo, its compiler and HiGHS together; rounded up from peaks in the benchmark.
_BYTES_PER_ENTRY, _BYTES_PER_TERM = 2_000, 250


def bytes_needed(market: Market, limits: int) -> int:
    """For the written-out policy, with this many line limits over all periods."""
    entries = len(market.units.ids) * market.sources.side_count
    # Any policy but the plain surrogate one adds rows for each entry, and so does a cap on gains.
    copies = 1 + 2 * (market.policy != PolicyKind()) + 2 * (market.max_gain is not None)
    return entries * (copies * market.periods * _BYTES_PER_ENTRY + 2 * limits * _BYTES_PER_TERM)


def require_memory(market: Market, limits: int, memory_bytes: int) -> None:
    if (needed := bytes_needed(market, limits)) > memory_bytes:
        problem = (
            f"METHOD_FULL would need about {needed / 2**30:.1f} GiB for this case, and "
            f"{memory_bytes / 2**30:.1f} GiB are allowed; use METHOD_GENERATED"
        )
        raise InvalidInputError([Fault("options.method", problem)])


def solve_extensive(model: Model, budget: Budget, memory_bytes: int) -> Solution:
    with budget.timing("model"):
        written = ExtensiveForm(model, budget, memory_bytes, has_policy=model.has_ranges)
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


class ExtensiveForm:
    """A model that gains line limits each round, until none is violated.

    Without the policy, the lines limit the schedule alone.
    """

    def __init__(
        self, model: Model, budget: Budget, memory_bytes: int, *, has_policy: bool
    ) -> None:
        self._market = market = model.market
        self._model, self._budget, self._memory_bytes = model, budget, memory_bytes
        market_rows = model.pyomo.nconstraints()
        self.policy = surrogate_policy(model) if has_policy else PolicyModel()
        self.problem = Problem(model)
        self._policy_rows = slice(market_rows, None)
        self._injections = energy.injection_terms(model)
        self._shape = market.periods, 2, len(market.units.ids), market.sources.side_count
        self._limits = [LineLimits.none(market.grid)] * market.periods
        self._limit_rows: list[list[tuple[Expression, Constraints]]] = [[] for _ in self._limits]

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
        if not self.policy.is_stated:
            empty = sp.csr_array(self._shape[2:])
            return self.problem.awards(answer.values, [empty] * self._market.periods)
        columns = self.problem.compiled.columns(self.policy.move_mw, *self._shape)
        moves_mw = pick(answer.values, columns)
        surrogates_mw = [sp.csr_array(move_mw[UP] - move_mw[DOWN]) for move_mw in moves_mw]
        return self.problem.awards(answer.values, surrogates_mw)

    def prices(self, answer: Answer) -> list[PeriodPrices]:
        problem, compiled, duals = self.problem, self.problem.compiled, answer.duals
        reserve = -pick(duals, compiled.rows(self.policy.reserve_use, *self._shape[:3]))
        in_policy = np.zeros(len(duals))
        in_policy[self._policy_rows] = duals[self._policy_rows]
        range_price = -pick(compiled.program.matrix.T @ in_policy, problem.range)
        gain_cap = np.zeros(self._market.periods)
        for (t, *_, k), row in self.policy.gain_cap.items():
            gain_cap[t] -= duals[compiled.row(row)] * answer.values[problem.range[t, k]]
        prices = []
        for t, (limits, rows) in enumerate(zip(self._limits, self._limit_rows, strict=True)):
            effect = np.zeros((len(rows), self._shape[3]))
            for _, effect_rows in rows:
                for (_, limit, k), row in effect_rows.items():
                    effect[limit, k] = -duals[compiled.row(row)]
            prices.append(
                PeriodPrices(
                    energy=pick(duals, problem.balance[t]),
                    requirement=pick(duals, problem.requirement[t]),
                    reserve=reserve[t],
                    range=range_price[t],
                    limits=limits,
                    line=np.array([-duals[compiled.row(row)] for row, _ in rows]),
                    effect=effect,
                    gain_cap=gain_cap[t],
                )
            )
        return prices

    def _violated(self, answer: Answer) -> list[LineLimits]:
        market, grid, awards = self._market, self._market.grid, self.awards(answer)
        shape = market.periods, len(grid.flowgate_ids)
        overload_mw = pick(
            answer.values, self.problem.compiled.columns(self.policy.overload_mw, *shape)
        )
        violated = []
        for t, limits in enumerate(self._limits):
            injection_mw = market.injection_mw(awards.dispatch, t)
            response = awards.response(market, t, exact=False) if self.policy.is_stated else ()
            loading = line_loading(grid, t, injection_mw, response, self._budget.checkpoint)
            violated.append(limits.most_violated(grid, loading, overload_mw[t], LIMITS_A_ROUND))
        return violated

    def _add(self, violated: list[LineLimits]) -> None:
        m, policy = self._model, self.policy
        if self.policy.is_stated:
            require_memory(m.market, sum(map(len, self._limits + violated)), self._memory_bytes)
        for t, limits in enumerate(violated):
            rooms_mw, rows = self.problem.room_mw(t, limits).tolist(), self._limit_rows[t]
            for flowgate, factors, room_mw in zip(
                limits.flowgate.tolist(), limits.factors, rooms_mw, strict=True
            ):
                room = room_mw + overload(m, policy, t, flowgate)
                rows.append(
                    line_limit(m, policy, (t, len(rows)), self._injections[t], factors, room)
                )
            self._limits[t] += limits
        self.problem.compiled.update()


def _extended(basis: Basis, program: Program) -> Basis:
    """The last basis with new columns at zero and new rows slack, which stays dual feasible."""
    rows, columns = program.matrix.shape
    return Basis(
        np.pad(basis.columns, (0, columns - len(basis.columns)), constant_values=AT_LOWER),
        np.pad(basis.rows, (0, rows - len(basis.rows)), constant_values=BASIC),
    )
