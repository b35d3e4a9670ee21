"""An outcome as a `Clearing`, which has periods only if the security check allows."""

from datetime import timedelta

import numpy as np

from flexclear.v1 import clearing_pb2
from flexclear.v1.clearing_pb2 import Clearing
from flexclear.v1.request_pb2 import ClearRequest
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.engine.budget import Budget
from flexclear_server.engine.results import verdict
from flexclear_server.engine.results.figures import Figures
from flexclear_server.engine.results.period import write_period
from flexclear_server.engine.results.policy import mark_secure
from flexclear_server.engine.results.settlement import settlement_message
from flexclear_server.engine.results.worst_cases import worst_cases
from flexclear_server.engine.solve.candidate import relative_gap
from flexclear_server.engine.solve.stages import Outcome
from flexclear_server.intake.grid import read_grid
from flexclear_server.intake.working_unit import WorkingUnit
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Market
from flexclear_server.market.security import (
    Extremes,
    find_extremes,
    find_violations,
    line_overloads,
    loadings,
)


def cleared(request: ClearRequest, outcome: Outcome, unit: WorkingUnit, budget: Budget) -> Clearing:
    market, awards = outcome.market, outcome.solution.awards
    with budget.timing("check"):
        extremes = find_extremes(market, awards)
        relaxations = find_violations(market, awards, extremes)
        if forbidden := [each for each in relaxations if market.penalty_price(each) is None]:
            causes = verdict.listed([*map(unit.to_mw, forbidden)])
            message = f"The solver's answer failed the security check: {causes}"
            return Clearing(status=clearing_pb2.STATUS_FAILED, message=message)
        relaxations = _as_the_policy_counts(market, awards, relaxations)
        overloads = _ignored_overloads(request, unit, extremes)

    is_secure = not (relaxations or overloads)
    clearing = Clearing(objective=_objective(outcome, relaxations), secure=is_secure)
    _write_periods(clearing, request, outcome, extremes)
    _write_gaps(clearing, outcome)
    for period in clearing.periods:
        mark_secure(period.policy, is_secure)
    for relaxation in relaxations:
        clearing.periods[relaxation.period].relaxations.append(relaxation)
        clearing.periods[relaxation.period].policy.relaxations.append(relaxation)
    solution = outcome.solution
    budget.record(solution.objective, solution.bound, secure=is_secure, relaxed=not is_secure)
    clearing = unit.to_mw(clearing)
    verdict.write_verdict(clearing, outcome, [*map(unit.to_mw, overloads)])
    return clearing


def _write_periods(
    clearing: Clearing, request: ClearRequest, outcome: Outcome, extremes: Extremes
) -> None:
    market, awards, totals = outcome.market, outcome.solution.awards, []
    for t in range(market.periods):
        period, figures = clearing.periods.add(), Figures.of(outcome, extremes, t)
        write_period(period, figures)
        totals.append(figures.payments.totals())
        period.worst_cases.extend(worst_cases(market, awards, t, request.options.worst_cases))
        period.policy.market_id = request.market_id
        if request.case.HasField("start_time"):
            for time, index in ((period.policy.start_time, t), (period.policy.end_time, t + 1)):
                since = timedelta(minutes=index * market.interval_minutes)
                time.FromDatetime(request.case.start_time.ToDatetime() + since)
    if outcome.priced is not None:
        clearing.settlement.CopyFrom(settlement_message(np.sum(totals, axis=0)))


def _write_gaps(clearing: Clearing, outcome: Outcome) -> None:
    solution, priced, first = outcome.solution, outcome.priced, clearing.first_period
    own_gap = relative_gap(solution.objective, solution.bound)
    clearing.relative_gap = max(own_gap, outcome.choice_gap)
    clearing.prices_final = bool(priced and priced.converged and priced.has_final_prices())
    if priced and priced.converged:
        clearing.price_error_bound = priced.price_error_bound()
    is_known = solution.first_period_gap is not None and not outcome.choice_gap
    first.SetInParent()
    first.relative_gap = (solution.first_period_gap or 0) if is_known else clearing.relative_gap
    first.prices_final = bool(priced and priced.has_final_prices(first_period=True))
    if commitment := outcome.commitment:
        result = clearing.commitment
        result.startup_cost, result.lower_bound = commitment.startup_cost, commitment.bound
        result.model_gap = relative_gap(commitment.objective, commitment.bound)
        result.overall_gap = relative_gap(clearing.objective, commitment.bound)
        result.covers_policy = commitment.covers_policy


def _ignored_overloads(
    request: ClearRequest, unit: WorkingUnit, extremes: Extremes
) -> list[Violation]:
    """The line limits that the request ignores, and that do not hold."""
    if not request.options.ignore_line_limits:
        return []
    grid = read_grid(unit.from_mw(ClearRequest(case=request.case)))
    return [each for loading in extremes.loadings for each in line_overloads(grid, loading)]


def _as_the_policy_counts(
    market: Market, awards: Awards, found: list[Violation]
) -> list[Violation]:
    """The policy's rows bound a line's swing from above, and the penalty is paid on that bound."""
    overload = Violation.KIND_LINE_OVERLOAD
    if overload not in market.penalties or not market.trades_ranges:
        return found
    found = [each for each in found if each.kind != overload]
    for loading in loadings(market, awards, exact=False):
        found += line_overloads(market.grid, loading)
    return found


def _objective(outcome: Outcome, relaxations: list[Violation]) -> float:
    """(1), from the awards and the curves."""
    market = outcome.market
    hourly = outcome.solution.awards.hourly_cost(market)
    hourly += sum((market.penalty_price(each) or 0) * each.mw for each in relaxations)
    return hourly * market.hours + (outcome.commitment.startup_cost if outcome.commitment else 0)
