"""Why a market is infeasible: the least that its limits would have to give."""

from dataclasses import replace

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.market.market import Market, Mode
from flexclear_server.market.security import find_extremes, find_violations
from flexclear_server.model import builders
from flexclear_server.solve.budget import Budget
from flexclear_server.solve.generated.search import solve_generated
from flexclear_server.solve.problem import Problem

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


def find_conflicts(market: Market, budget: Budget) -> list[Violation]:
    """The conflicts, the largest first."""
    budget.announce("looking for the conflict")
    elastic = replace(
        market,
        penalties=_BLAME | dict.fromkeys(market.penalties, _NO_BLAME),
        mode=Mode.CO_OPTIMIZE if market.mode is Mode.CO_OPTIMIZE else Mode.DISPATCH_ONLY,
    )
    with budget.timing("model"):
        problem = Problem(elastic, builders.least_violation(elastic))
    awards = solve_generated(problem, budget, _GAP).awards
    found = find_violations(elastic, awards, find_extremes(elastic, awards))
    return sorted((v for v in found if v.kind not in market.penalties), key=lambda v: -v.mw)
