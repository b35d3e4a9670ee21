"""Why a market is infeasible: the least that its limits would have to give."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.engine.backends.program import InfeasibleError, SolverError
from flexclear_server.engine.budget import Budget, OutOfTimeError
from flexclear_server.engine.model import Model, builders
from flexclear_server.engine.solve.candidate import Candidate
from flexclear_server.engine.solve.colgen import solve_generated
from flexclear_server.engine.solve.directions import solve_directed
from flexclear_server.engine.solve.mip import Build, Mip
from flexclear_server.engine.solve.problem import Problem
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Market, Mode
from flexclear_server.market.security import find_extremes, find_violations, passed_line_limits
from flexclear_server.market.security.limits import Limits
from flexclear_server.market.units import Units

# Shedding load would get round nearly any conflict, and so would explain none: it comes last.
_VIOLATION_WEIGHTS = {
    Violation.KIND_LINE_OVERLOAD: 1.0,
    Violation.KIND_DC_LINK_OVERLOAD: 1.05,
    Violation.KIND_RAMP: 1.1,
    Violation.KIND_STORED_ENERGY: 1.2,
    Violation.KIND_UNCOVERED_LOW_FORECAST: 1.3,
    Violation.KIND_RESERVE_SHORTAGE: 1.4,
    Violation.KIND_UNCOVERED_LOAD_BAND: 1.5,
    Violation.KIND_UNSERVED_LOAD: 1e3,
    Violation.KIND_OVER_GENERATION: 1e3,
}
# For limits that the request itself allows to be relaxed.
_LEAST_WEIGHT = 1e-5
# In a range search, a MW of a zone's band comes before this many MW of the VERs' ranges.
_BAND_WEIGHT = 1e4
_GAP, _MIP_GAP = 1e-4, 1e-2


@dataclass(frozen=True)
class Diagnosis:
    # Limits that let the market clear once all are widened, the largest first.
    conflicts: list[Violation]
    # Whether every choice of units was open.
    covers_commitment: bool = False
    # Whether it would clear as it is if those units had no minimum outputs, ramps or times.
    blames_switching: bool = False


def diagnose(market: Market, budget: Budget, memory_bytes: int, *, commit_units: bool) -> Diagnosis:
    elastic = replace(
        market,
        products=replace(
            market.products,
            shortage_price=np.where(
                np.isnan(market.products.shortage_price), np.nan, _LEAST_WEIGHT
            ),
        ),
        penalties=_VIOLATION_WEIGHTS | dict.fromkeys(market.penalties, _LEAST_WEIGHT),
        mode=Mode.CO_OPTIMIZE if market.trades_ranges else Mode.DISPATCH_ONLY,
    )

    def conflicts(units: Units) -> list[Violation]:
        return _conflicts(market, replace(elastic, units=units), builders.least_violation, budget)

    budget.announce("looking for the conflict")
    with budget.provisional(), suppress(OutOfTimeError, SolverError, InfeasibleError):
        if not commit_units:
            return Diagnosis(conflicts(market.units))
        unavoidable = conflicts(_free_to_idle(market.units))
        with suppress(OutOfTimeError, SolverError, InfeasibleError):
            mip = Mip(elastic, budget, memory_bytes, exact=False, has_costs=False)
            return Diagnosis(conflicts(mip.propose(_MIP_GAP).market.units), True, not unavoidable)
        return Diagnosis(unavoidable, True, not unavoidable)
    return Diagnosis([])


def diagnose_bands(market: Market, fixed: Awards, budget: Budget) -> Diagnosis:
    """How much of the load zones' bands no policy can cover around a dispatch."""
    elastic = replace(market, penalties={Violation.KIND_UNCOVERED_LOAD_BAND: _BAND_WEIGHT})
    build = partial(builders.range_search, fixed=fixed)
    budget.announce("looking for the conflict")
    with budget.provisional(), suppress(OutOfTimeError, SolverError, InfeasibleError):
        return Diagnosis(_conflicts(market, elastic, build, budget, fixed))
    return Diagnosis([])


def _conflicts(
    market: Market, elastic: Market, build: Build, budget: Budget, feasible: Awards | None = None
) -> list[Violation]:
    """Each limit that the `elastic` market's optimum passes and the real `market` must keep."""

    def solve(held: Market) -> Candidate:
        with budget.timing("model"):
            build(model := Model(held, budget.checkpoint))
            problem = Problem(model)
        solution = solve_generated(problem, budget, _GAP)
        return Candidate(problem, solution, solution.bound)

    awards = solve_directed(elastic, solve, budget, feasible).solution.awards
    # The market clears only if the limits hold as the policy's own rows count them.
    extremes = find_extremes(elastic, awards, exact=False)
    found = find_violations(elastic, awards, extremes)
    found = [each for each in found if each.kind != Violation.KIND_LINE_OVERLOAD]
    for loading in extremes.loadings:
        found += passed_line_limits(market.grid, loading)
    found += _uncovered_portfolios(elastic, awards) if market.trades_ranges else ()
    return sorted((v for v in found if market.penalty_price(v) is None), key=lambda v: -v.mw)


def _uncovered_portfolios(market: Market, awards: Awards) -> Iterator[Violation]:
    """A higher low forecast of a member spares no reserve unless its portfolio's rises too."""
    sources, down_mw = market.sources, awards.ver_range_mw(market)[:, 0]
    uncovered_mw = np.maximum(awards.dispatch.schedule_mw - down_mw - market.vers.lower_mw, 0)
    for portfolio in sources.portfolios:
        members_mw = uncovered_mw[:, sources.member_vers[portfolio.members]].sum(axis=1)
        yield from Limits(
            Violation.KIND_UNCOVERED_LOW_FORECAST,
            "portfolio {} lacks cover for {} MW of its fall to the low forecast",
            [sources.ids[portfolio.source]],
            (portfolio.fall_share * members_mw)[:, None],
        ).violations()


def _free_to_idle(units: Units) -> Units:
    """Switchable units may go to 0 MW and back at will, once their initial state lets them."""
    online, min_mw, ramp = units.online.copy(), units.min_mw.copy(), units.ramp_mw_per_minute.copy()
    for g, rule in units.switching.items():
        online[: rule.held_periods, g] &= units.initially_on[g]
        min_mw[rule.held_periods :, g] = np.minimum(min_mw[rule.held_periods :, g], 0)
        ramp[:, g] = np.inf
    is_free = np.isin(np.arange(len(units.ids)), list(units.switching))
    return replace(
        units,
        online=online,
        min_mw=min_mw,
        ramp_mw_per_minute=ramp,
        startup_limit_mw=np.where(is_free, np.inf, units.startup_limit_mw),
        shutdown_limit_mw=np.where(is_free, np.inf, units.shutdown_limit_mw),
    )
