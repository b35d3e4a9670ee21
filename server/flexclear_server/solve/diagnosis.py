"""Why a market is infeasible: the least that its limits would have to give."""

from dataclasses import replace

import numpy as np

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.market.market import Market, Mode, Units
from flexclear_server.market.security import find_extremes, find_violations
from flexclear_server.model import builders
from flexclear_server.solve.budget import Budget
from flexclear_server.solve.directions import solve_directed
from flexclear_server.solve.generated.search import solve_generated
from flexclear_server.solve.problem import Problem, Solution

# Shedding load would get round nearly any conflict, and so would explain none: it comes last.
_BLAME = {
    Violation.KIND_LINE_OVERLOAD: 1.0,
    Violation.KIND_RAMP: 1.1,
    Violation.KIND_STORED_ENERGY: 1.2,
    Violation.KIND_UNCOVERED_LOW_FORECAST: 1.3,
    Violation.KIND_UNSERVED_LOAD: 1e3,
    Violation.KIND_OVER_GENERATION: 1e3,
}
# For limits that the request itself allows to be relaxed.
_NO_BLAME = 1e-5
_GAP = 1e-4


def find_conflicts(market: Market, budget: Budget, *, commit_units: bool) -> list[Violation]:
    """The conflicts, the largest first. With `commit_units`, those that no choice avoids."""
    budget.announce("looking for the conflict")
    elastic = replace(
        market,
        units=_free_to_idle(market.units) if commit_units else market.units,
        penalties=_BLAME | dict.fromkeys(market.penalties, _NO_BLAME),
        mode=Mode.CO_OPTIMIZE if market.mode is Mode.CO_OPTIMIZE else Mode.DISPATCH_ONLY,
    )

    def solve(market: Market) -> Solution:
        with budget.timing("model"):
            problem = Problem(market, builders.least_violation(market))
        return solve_generated(problem, budget, _GAP)

    awards = solve_directed(elastic, solve, budget).awards
    found = find_violations(elastic, awards, find_extremes(elastic, awards))
    return sorted((v for v in found if v.kind not in market.penalties), key=lambda v: -v.mw)


def _free_to_idle(units: Units) -> Units:
    """Switchable units may go to 0 MW and back at will, once their initial state lets them."""
    online, min_mw, ramp = units.online.copy(), units.min_mw.copy(), units.ramp_mw_per_minute.copy()
    for g, rule in units.switching.items():
        online[: rule.held_periods, g] &= units.initially_on[g]
        min_mw[rule.held_periods :, g] = np.minimum(min_mw[rule.held_periods :, g], 0)
        ramp[:, g] = np.inf
    return replace(units, online=online, min_mw=min_mw, ramp_mw_per_minute=ramp)
