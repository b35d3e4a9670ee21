"""Chooses among equally cheap results by the market's rules, after either method's solve.

`optimal_face` finds what may move without changing the objective, and `face` holds that as an LP.
`moves` and `lines` add a period's policy and line limits to it. `search` applies the `rules`, as
far as `effort` allows. The prices stay those of the solve, as they fit every optimum.
"""

from dataclasses import replace

from flexclear_server.engine.backends.program import InfeasibleError, SolverError
from flexclear_server.engine.budget import Budget, OutOfTimeError
from flexclear_server.engine.solve.problem import Problem
from flexclear_server.engine.solve.solution import Solution
from flexclear_server.engine.solve.ties.search import Search
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Market
from flexclear_server.market.security import Extremes, find_violations
from flexclear_server.market.security.units import unit_extremes

__all__ = ["NOT_SECURE", "break_ties", "tie_warning"]

_TIES = "Ties between equally cheap results were"
NOT_SECURE = f"{_TIES} not broken, as the result chosen would have passed a limit."
_NO_TIME = f"{_TIES} not all broken, as time ran out."
_UNFINISHED = f"{_TIES} not broken, as the solve stopped early."
_INEXACT = f"{_TIES} broken only in part, as the solve is exact only to within its gap."
_FAILED = f"{_TIES} not broken, as their solve failed."
# A share of the objective, taken as at least 1,000, that is more than rounding.
_MOST_DRIFT = 1e-7


def break_ties(problem: Problem, solution: Solution, budget: Budget) -> Solution:
    """The solution with the awards that the rules choose, or a `tie_warning` that says why not.

    `problem` holds the market without its policy. This gives way shortly before the limit.
    """
    if not solution.converged:
        return solution

    def is_cancelled() -> bool:
        budget.checkpoint()
        return False

    # With a budget of its own, its rounds and its solvers' time do not count as the solve's.
    own_budget = Budget(budget.left_seconds - budget.spare_seconds(), cancelled=is_cancelled)
    with budget.timing("ties"):
        try:
            own_budget.checkpoint()
            search = Search(problem, solution, own_budget)
        except OutOfTimeError:
            return replace(solution, tie_warning=_NO_TIME)
        except (InfeasibleError, SolverError):
            return replace(solution, tie_warning=_FAILED)
        try:
            search.run()
            warning = _warning(search, problem.market)
        except OutOfTimeError:
            warning = _NO_TIME
        if not search.has_changed:
            return replace(solution, tie_warning=warning)
        if abs(search.objective_change()) > _MOST_DRIFT * max(1e3, abs(solution.objective)):
            return replace(solution, tie_warning=_FAILED)
        if not _keeps_limits(problem.market, awards := search.awards()):
            return replace(solution, tie_warning=NOT_SECURE)
        return replace(solution, awards=awards, tie_warning=warning)


def tie_warning(solution: Solution) -> str:
    """Why the rules did not choose the whole of this solution. Empty if they did."""
    return solution.tie_warning if solution.converged else _UNFINISHED


def _keeps_limits(market: Market, awards: Awards) -> bool:
    """The proof, apart from the lines, which the search has checked for each of its steps."""
    violations = find_violations(market, awards, Extremes(unit_extremes(market, awards), []))
    return all(market.penalty_price(each) is not None for each in violations)


def _warning(search: Search, market: Market) -> str:
    if not (periods := search.failed | search.cut_short):
        return "" if search.has_exact_prices else _INEXACT
    where = f" in {len(periods)} of {market.periods} periods, from period {min(periods)}"
    cause = "a solve failed" if search.failed else "the market is too large to do it in full"
    return f"{_TIES} broken only in part{where if market.periods > 1 else ''}, as {cause}."
