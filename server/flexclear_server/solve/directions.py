"""Chooses in which periods a lossy store counts as discharging. See `model.storage`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from flexclear_server.arrays import Bools, Floats
from flexclear_server.market.market import DOWN, Market, PolicyKind
from flexclear_server.market.security import Awards, stored_mwh, unit_moves_mw
from flexclear_server.solve.budget import Budget, OutOfTimeError
from flexclear_server.solve.problem import Solution
from flexclear_server.solve.program import InfeasibleError

_MOST_REVISIONS = 5
# A revision that saves a smaller share of the objective is the last.
_WORTH_REVISING = 1e-5
_IDLE_MW = 1e-6

Solve = Callable[[Market], Solution]


def solve_directed(market: Market, solve: Solve, budget: Budget) -> Solution:
    """Solve the relaxation. If a store could then overflow, hold each to its directions."""
    storage = market.storage
    if not storage.is_lossy.any():
        return solve(market)
    guesses, bound = [np.zeros(storage.min_mwh.shape, bool)], -np.inf
    with suppress(OutOfTimeError), budget.sparing(_half(budget.left_seconds)), budget.provisional():
        relaxed = solve(market)
        lowest_mw, bound = _lowest_output_mw(market, relaxed.awards), relaxed.bound
        output_mw = relaxed.awards.dispatch.output_mw
        guesses[:0] = [mw[:, storage.units] > _IDLE_MW for mw in (lowest_mw, output_mw)]
        overflow_mwh = (stored_mwh(market, lowest_mw) - storage.max_mwh).max()
        if relaxed.converged and overflow_mwh <= _IDLE_MW:
            return replace(relaxed, discharging=guesses[0])
    for discharging in guesses:
        with suppress(InfeasibleError):
            return replace(solve_from(market, solve, discharging), undirected_bound=bound)
    raise InfeasibleError


def solve_from(market: Market, solve: Solve, discharging: Bools) -> Solution:
    """Solve with these directions, then with those of the solution. Each can only be better."""
    storage = market.storage
    solution = solve_held(market, solve, discharging)
    for _ in range(_MOST_REVISIONS):
        net_mw = _lowest_output_mw(market, solution.awards)[:, storage.units]
        revised = np.where(abs(net_mw) > _IDLE_MW, net_mw > 0, discharging)
        if not solution.converged or not (storage.is_lossy & (revised != discharging)).any():
            break
        try:
            better = solve_held(market, solve, discharging := revised)
        except (OutOfTimeError, InfeasibleError):
            break
        saved = solution.objective - better.objective
        if better.converged or saved > 0:
            solution = better
        if saved < _WORTH_REVISING * abs(solution.objective):
            break
    return solution


def solve_held(market: Market, solve: Solve, discharging: Bools | None) -> Solution:
    held = replace(market, storage=replace(market.storage, discharging=discharging))
    return replace(solve(held), discharging=discharging)


def _lowest_output_mw(market: Market, awards: Awards) -> Floats:
    exact = market.policy is PolicyKind.LIFTED
    falls_mw = [unit_moves_mw(each, exact=exact)[DOWN] for each in awards.surrogates_mw]
    lowest_mw: Floats = awards.dispatch.output_mw - np.array(falls_mw)
    return lowest_mw


def _half(seconds: float) -> float:
    return seconds / 2 if np.isfinite(seconds) else 0
