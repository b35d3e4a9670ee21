"""The solves that a request takes: one for energy and ranges, or a dispatch and then its ranges."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from flexclear_server.engine.backends.program import InfeasibleError
from flexclear_server.engine.budget import Budget, OutOfTimeError
from flexclear_server.engine.model import Model, builders
from flexclear_server.engine.solve import choices
from flexclear_server.engine.solve.candidate import Candidate, Commitment, Solve
from flexclear_server.engine.solve.colgen import WarmStart, solve_generated
from flexclear_server.engine.solve.directions import Directions, has_directions
from flexclear_server.engine.solve.extensive import LIMITS_A_ROUND, require_memory, solve_extensive
from flexclear_server.engine.solve.mip import Build
from flexclear_server.engine.solve.problem import Problem
from flexclear_server.engine.solve.solution import PeriodPrices, Solution
from flexclear_server.engine.solve.ties import NOT_SECURE, break_ties
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Market, Mode
from flexclear_server.market.security import TOLERANCE_MW

# A tighter gap is tried for, but may be lost in the solver's own tolerances.
_ROUNDING_GAP = 1e-6


class UncoveredBandError(InfeasibleError):
    """No policy covers the load zones' bands around a dispatch that is itself secure."""

    def __init__(self, market: Market, fixed: Awards) -> None:
        self.market, self.fixed = market, fixed


@dataclass(frozen=True)
class Outcome:
    # With the units as committed.
    market: Market
    solution: Solution
    # The solve whose duals are the market's prices. A given dispatch has none.
    priced: Solution | None
    # The most that another choice of units or directions could save, as a share of the objective.
    # It is 0 where that is proven to be within the gap.
    choice_gap: float = 0.0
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
        if market.mode in (Mode.CO_OPTIMIZE, Mode.DISPATCH_ONLY):
            self.budget.announce("clearing", market.hours)
            build = builders.co_optimization if market.trades_ranges else builders.dispatch_only
            best = self._solve(market, build, commit_units=commit_units)
            best = self._with_ties_broken(best, build)
            return Outcome(
                best.market, best.solution, best.solution, self._choice_gap(best), best.commitment
            )
        if market.given_dispatch is not None:
            return self._search_ranges(market, Awards.without_ranges(market, market.given_dispatch))
        # A dispatch has no policy to write out. Taking it from one method for both makes them
        # search around the same one where several cost the same.
        self.budget.announce("dispatching", market.hours)
        with self.budget.provisional(_has_bands(market)):
            cheapest = replace(self, written_out=False, warm=WarmStart())._solve(
                replace(market, mode=Mode.DISPATCH_ONLY),
                builders.dispatch_only,
                commit_units=commit_units,
            )
        # At best cost it is the search that settles the dispatch, if there is a range to search.
        if market.mode is Mode.RANGE_SEARCH or not market.sources.ids:
            cheapest = self._with_ties_broken(cheapest, builders.dispatch_only)
        market = replace(market, units=cheapest.market.units)
        ranges = self._search_ranges(market, cheapest.solution.awards)
        converged = ranges.solution.converged and cheapest.solution.converged
        choice_gap = max(ranges.choice_gap, self._choice_gap(cheapest))
        tie_warning = cheapest.solution.tie_warning or ranges.solution.tie_warning
        solution = replace(ranges.solution, converged=converged, tie_warning=tie_warning)
        return Outcome(market, solution, cheapest.solution, choice_gap, cheapest.commitment)

    def _search_ranges(self, market: Market, fixed: Awards) -> Outcome:
        self.budget.announce("searching ranges")
        prices = [PeriodPrices.none(market)] * market.periods
        bound_mw = float(np.sum(market.vers.upper_mw))
        closed = Solution(fixed, prices, 0.0, -bound_mw, not bound_mw)
        if not market.sources.ids:
            return Outcome(market, closed, None)
        shortage_mw = market.products.required_mw - fixed.product_mw.sum(axis=2)
        with self.budget.insecure(bool((shortage_mw > TOLERANCE_MW).any())):
            if _has_bands(market):
                with suppress(InfeasibleError):
                    return self._widest_ranges(market, fixed, closed.bound)
                raise UncoveredBandError(market, fixed)
            # The dispatch is secure with no range at all, so any other verdict is rounding.
            self.budget.record(closed.objective, closed.bound, secure=True)
            with suppress(OutOfTimeError, InfeasibleError):
                return self._widest_ranges(market, fixed, closed.bound)
        return Outcome(market, closed, None)

    def _widest_ranges(self, market: Market, fixed: Awards, bound: float) -> Outcome:
        def search(build: Build) -> Outcome:
            best = self._with_ties_broken(self._solve(market, build, feasible=fixed), build)
            return Outcome(market, best.solution, None, self._choice_gap(best))

        around_dispatch = partial(builders.range_search, fixed=fixed)
        if market.mode is Mode.RANGE_SEARCH:
            return search(around_dispatch)
        with suppress(InfeasibleError):
            return search(partial(builders.range_search_at_best_cost, cheapest=fixed))
        # Rounding can make the best cost itself seem out of reach.
        found = search(around_dispatch)
        return replace(found, solution=replace(found.solution, bound=bound, converged=False))

    def _solve(
        self,
        market: Market,
        build: Build,
        *,
        commit_units: bool = False,
        feasible: Awards | None = None,
    ) -> Candidate:
        if not (commit_units or has_directions(market)):
            return self._solver(build, self.relative_gap)(market)
        # Ties lead to different choices, so both methods take the choice from one.
        solver = partial(replace(self, written_out=False)._solver, build)
        chooser = choices.Chooser(
            market, build, commit_units, solver, self.relative_gap, self.budget, self.memory_bytes
        )
        with self.budget.provisional(self.written_out):
            best = chooser.best(feasible)
        return self._solved_again(best, build) if self.written_out else best

    def _solved_again(self, chosen: Candidate, build: Build) -> Candidate:
        """The same choice, with every direction held."""
        held = Directions.of(chosen.market, chosen.solution.awards).held_in(chosen.market)
        again = self._solver(build, self.relative_gap)(held)
        return replace(chosen, problem=again.problem, solution=again.solution)

    def _solver(self, build: Build, relative_gap: float) -> Solve:
        def solve(market: Market) -> Candidate:
            with self.budget.timing("model"):
                build(model := Model(market, self.budget.checkpoint))
                problem = Problem(model)
            if self.written_out:
                solution = solve_extensive(model, self.budget, self.memory_bytes)
            else:
                solution = solve_generated(problem, self.budget, relative_gap, self.warm)
            # A solver may end short of the gap, on numbers of very different sizes.
            allowed = max(self.relative_gap, _ROUNDING_GAP) * max(1, abs(solution.objective))
            is_proven = solution.objective - solution.bound <= allowed
            solution = replace(solution, converged=solution.converged and is_proven)
            return Candidate(problem, solution, solution.bound)

        return solve

    def _with_ties_broken(self, best: Candidate, build: Build) -> Candidate:
        solution = break_ties(best.problem, best.solution, self.budget)
        if solution.tie_warning == NOT_SECURE and has_directions(best.market):
            # With directions left free, some optima waste power as no store or link can. The one
            # in hand does not, so it and its prices are optimal with its directions held too.
            held = Directions.of(best.market, best.solution.awards).held_in(best.market)
            with suppress(OutOfTimeError), self.budget.timing("ties"):
                build(model := Model(held, self.budget.checkpoint))
                solution = break_ties(Problem(model), best.solution, self.budget)
        return replace(best, solution=solution)

    def _choice_gap(self, best: Candidate) -> float:
        has_choice = best.commitment is not None or best.bound < best.solution.bound
        return best.gap if has_choice and not choices.is_proven(best, self.relative_gap) else 0.0


def _has_bands(market: Market) -> bool:
    return bool(market.sources.widest_mw[:, market.sources.zone_sides].any())
