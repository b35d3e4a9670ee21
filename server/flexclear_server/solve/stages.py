"""The solves that a request takes: commitment if asked for, a dispatch, then the ranges."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from flexclear.faults import InvalidInputError
from flexclear_server.market.market import Dispatch, Market, Mode
from flexclear_server.market.security import Awards, find_extremes, find_violations
from flexclear_server.model import Model, builders
from flexclear_server.solve.budget import Budget, OutOfTimeError
from flexclear_server.solve.commitment import Commitment, commit
from flexclear_server.solve.directions import Solve, solve_directed, solve_from, solve_held
from flexclear_server.solve.full import LIMITS_A_ROUND, bytes_needed, require_memory, solve_full
from flexclear_server.solve.generated.search import WarmStart, solve_generated
from flexclear_server.solve.problem import PeriodPrices, Problem, Solution
from flexclear_server.solve.program import InfeasibleError, SolverError

# The share of the cost above the commitment model's own that is worth choosing units again for.
_WORTH_RETRYING = 0.01
# A tighter gap is tried for, but may be lost in the solver's own tolerances.
_ROUNDING_GAP = 1e-6


@dataclass(frozen=True)
class Outcome:
    # With the units as committed.
    market: Market
    solution: Solution
    # The solve whose duals are the market's prices. A given dispatch has none.
    priced: Solution | None
    commitment: Commitment | None = None


@dataclass(frozen=True)
class Stages:
    budget: Budget
    written_out: bool
    relative_gap: float
    memory_bytes: int
    warm: WarmStart = field(default_factory=WarmStart)

    def run(self, market: Market, *, commit_units: bool) -> Outcome:
        if self.written_out and market.mode is not Mode.DISPATCH_ONLY:
            require_memory(market, LIMITS_A_ROUND, self.memory_bytes)
        if not commit_units:
            return self._clear(market)
        # The first choice of units has the reserve, but perhaps not where the lines let it through.
        can_retry = bytes_needed(market, LIMITS_A_ROUND) <= self.memory_bytes
        commitment = commit(market, self.budget, self.relative_gap, self.memory_bytes)
        try:
            first = replace(self._clear(commitment.market), commitment=commitment)
        except InfeasibleError:
            if not market.trades_ranges:
                raise
            if not can_retry:
                raise SolverError(
                    "the chosen units cannot secure the ranges, and the case is too large to "
                    "choose them again under the whole policy; set `online` by hand"
                ) from None
            return self._commit_under_policy(market)
        if can_retry and market.trades_ranges and _pays_unforeseen_penalties(first, commitment):
            with suppress(OutOfTimeError, SolverError, InvalidInputError):
                return min(first, self._commit_under_policy(market), key=_cost)
        return first

    def _commit_under_policy(self, market: Market) -> Outcome:
        commitment = commit(market, self.budget, self.relative_gap, self.memory_bytes, policy=True)
        return replace(self._clear(commitment.market), commitment=commitment)

    def _clear(self, market: Market) -> Outcome:
        if market.mode in (Mode.CO_OPTIMIZE, Mode.DISPATCH_ONLY):
            together = market.mode is Mode.CO_OPTIMIZE
            self.budget.announce("clearing", market.hours)
            build = builders.co_optimization if together else builders.dispatch_only
            solution = self._solve(market, build, partial(solve_directed, budget=self.budget))
            return Outcome(market, solution, solution)
        if market.given_dispatch is not None:
            return Outcome(market, self._search_ranges(market, market.given_dispatch), None)
        # A dispatch has no policy to write out. Taking it from one method for both makes them
        # search around the same one where several cost the same.
        self.budget.announce("dispatching", market.hours)
        plain = replace(self, written_out=False, warm=WarmStart())
        cheapest = solve_directed(market, plain._solver(builders.dispatch_only), self.budget)
        ranges = self._search_ranges(market, cheapest.awards.dispatch)
        converged = ranges.converged and cheapest.converged
        return Outcome(market, replace(ranges, converged=converged), cheapest)

    def _search_ranges(self, market: Market, dispatch: Dispatch) -> Solution:
        self.budget.announce("searching ranges")
        prices = [PeriodPrices.none(market)] * market.periods
        # The dispatch is secure as it stands, with no range at all.
        bound_mw = float(np.sum(market.vers.upper_mw))
        closed = Solution(Awards.without_ranges(dispatch), prices, 0.0, -bound_mw, not bound_mw)
        if not market.vers.ids:
            return closed

        def search(build: Callable[[Market, Dispatch], Model]) -> Solution:
            discharging = dispatch.output_mw[:, market.storage.units] > 0
            choose = partial(solve_from, discharging=discharging)
            return self._solve(market, lambda market: build(market, dispatch), choose)

        # Since that much is feasible, any other verdict is the solver's rounding.
        with suppress(OutOfTimeError, InfeasibleError):
            if market.mode is Mode.RANGE_SEARCH:
                return search(builders.range_search)
            with suppress(InfeasibleError):
                return search(builders.range_search_at_best_cost)
            return replace(search(builders.range_search), bound=-bound_mw, converged=False)
        return closed

    def _solve(
        self,
        market: Market,
        build: Callable[[Market], Model],
        choose_directions: Callable[[Market, Solve], Solution],
    ) -> Solution:
        if not (self.written_out and market.storage.is_lossy.any()):
            return choose_directions(market, self._solver(build))
        # Ties lead to different directions, so both methods take them from one.
        with self.budget.provisional():
            chosen = choose_directions(market, replace(self, written_out=False)._solver(build))
        solution = solve_held(market, self._solver(build), chosen.discharging)
        return replace(solution, undirected_bound=chosen.undirected_bound)

    def _solver(self, build: Callable[[Market], Model]) -> Solve:
        def solve(market: Market) -> Solution:
            with self.budget.timing("model"):
                model = build(market)
                self.budget.checkpoint()
                problem = None if self.written_out else Problem(market, model)
            if problem is None:
                solution = solve_full(market, model, self.budget, self.memory_bytes)
            else:
                solution = solve_generated(problem, self.budget, self.relative_gap, self.warm)
            # A solver may end short of the gap, on numbers of very different sizes.
            allowed = max(self.relative_gap, _ROUNDING_GAP) * max(1, abs(solution.objective))
            is_proven = solution.objective - solution.bound <= allowed
            return replace(solution, converged=solution.converged and is_proven)

        return solve


def _cost(outcome: Outcome) -> float:
    startup_cost = outcome.commitment.startup_cost if outcome.commitment else 0
    return outcome.solution.objective * outcome.market.hours + startup_cost


def _pays_unforeseen_penalties(outcome: Outcome, commitment: Commitment) -> bool:
    market, awards = outcome.market, outcome.solution.awards
    unforeseen = _cost(outcome) - commitment.objective
    if not market.penalties or unforeseen <= _WORTH_RETRYING * abs(commitment.objective):
        return False
    return bool(find_violations(market, awards, find_extremes(market, awards)))
