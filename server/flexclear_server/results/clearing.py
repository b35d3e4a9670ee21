"""An outcome as a `Clearing`, which has periods only if the security check allows."""

import math
from datetime import timedelta

import numpy as np

from flexclear.v1 import clearing_pb2
from flexclear.v1.clearing_pb2 import Clearing
from flexclear.v1.request_pb2 import ClearRequest
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.market.loading import line_loading, response_mw
from flexclear_server.market.market import Market, PolicyKind
from flexclear_server.market.security import (
    Awards,
    find_extremes,
    find_violations,
    line_overloads,
)
from flexclear_server.results.period import PeriodWriter
from flexclear_server.results.reasons import worst_cases
from flexclear_server.results.settlement import settlement_message
from flexclear_server.solve.budget import Budget
from flexclear_server.solve.stages import Outcome

MOST_CONFLICTS = 1_000


def cleared(request: ClearRequest, outcome: Outcome, budget: Budget) -> Clearing:
    market, solution, awards = outcome.market, outcome.solution, outcome.solution.awards
    with budget.timing("check"):
        extremes = find_extremes(market, awards)
        relaxations = find_violations(market, awards, extremes)
        if forbidden := [each for each in relaxations if each.kind not in market.penalties]:
            message = f"The solver's answer failed the security check: {_listed(forbidden)}"
            return Clearing(status=clearing_pb2.STATUS_FAILED, message=message)
        relaxations = _as_the_policy_counts(market, awards, relaxations)

    clearing = Clearing(
        objective=_objective(outcome, relaxations),
        relative_gap=_gap(solution.objective, solution.bound),
        prices_final=outcome.priced is not None and outcome.priced.converged,
    )
    _set_status(clearing, solution.converged, relaxations)
    if solution.undirected_bound is not None and solution.converged:
        gap = _gap(solution.objective, solution.undirected_bound)
        if gap > clearing.relative_gap + 1e-6:
            clearing.message += f" Other directions for storage could save at most {gap:.3%}."
    totals = []
    for t in range(market.periods):
        period, writer = clearing.periods.add(), PeriodWriter(outcome, extremes, t)
        writer.write(period)
        totals.append(writer.totals)
        period.worst_cases.extend(worst_cases(market, awards, t, request.options.worst_cases))
        period.policy.secure, period.policy.market_id = not relaxations, request.market_id
        if request.case.HasField("start_time"):
            for time, index in ((period.policy.start_time, t), (period.policy.end_time, t + 1)):
                since = timedelta(minutes=index * market.interval_minutes)
                time.FromDatetime(request.case.start_time.ToDatetime() + since)
    for relaxation in relaxations:
        clearing.periods[relaxation.period].relaxations.append(relaxation)
        clearing.periods[relaxation.period].policy.relaxations.append(relaxation)
    if outcome.priced is not None:
        clearing.settlement.CopyFrom(settlement_message(np.sum(totals, axis=0)))
    if commitment := outcome.commitment:
        result = clearing.commitment
        result.startup_cost, result.lower_bound = commitment.startup_cost, commitment.bound
        result.model_gap = _gap(commitment.objective, commitment.bound)
        result.overall_gap = _gap(clearing.objective, commitment.bound)
        result.covers_policy = commitment.covers_policy
    return clearing


def infeasible(conflicts: list[Violation], *, commit_units: bool) -> Clearing:
    note, cause = "", "its cause was not found."
    if commit_units:
        note = ", whichever units run"
        cause = (
            "the cause is the minimum outputs, ramps or minimum up and down times of the units "
            "that have a commitment. Without those it clears."
        )
    if conflicts:
        cause = _listed(conflicts)
    return Clearing(
        status=clearing_pb2.STATUS_INFEASIBLE,
        message=f"No clearing keeps every limit{note}: {cause}",
        conflicts=conflicts[:MOST_CONFLICTS],
    )


def _set_status(clearing: Clearing, converged: bool, relaxations: list[Violation]) -> None:
    gap = clearing.relative_gap
    proof = f"within {gap:.3%} of the optimum" if math.isfinite(gap) else "with no bound proven"
    if relaxations:
        clearing.status = clearing_pb2.STATUS_RELAXED
        stopped = "" if converged else f", and stopped early {proof}"
        clearing.message = (
            f"Not secure. Cleared with limits relaxed{stopped}: {_listed(relaxations)}"
        )
    elif converged:
        clearing.status, clearing.message = clearing_pb2.STATUS_OPTIMAL, "Secure and optimal."
    else:
        clearing.status = clearing_pb2.STATUS_FEASIBLE
        clearing.message = f"Secure, but stopped early {proof}."


def _as_the_policy_counts(
    market: Market, awards: Awards, found: list[Violation]
) -> list[Violation]:
    """The surrogate policy bounds a line's swing from above, and pays the penalty on that bound."""
    overload = Violation.KIND_LINE_OVERLOAD
    if overload not in market.penalties or market.policy is not PolicyKind.SURROGATE:
        return found
    found = [each for each in found if each.kind != overload]
    for t, surrogate_mw in enumerate(awards.surrogates_mw):
        response = response_mw(market, surrogate_mw, awards.range_mw[t])
        injection_mw = market.injection_mw(awards.dispatch, t)
        found += line_overloads(
            market, line_loading(market.grid, injection_mw, response, exact=False), t
        )
    return found


def _objective(outcome: Outcome, relaxations: list[Violation]) -> float:
    """(1), from the awards and the curves."""
    market, awards = outcome.market, outcome.solution.awards
    families = [
        (market.unit_curves, awards.dispatch.output_mw),
        (market.ver_curves, awards.dispatch.schedule_mw),
        (market.load_curves, awards.dispatch.served_mw),
    ]
    if market.trades_ranges:
        families.append((market.range_curves, awards.range_mw))
    hourly = sum(
        curve(mw.item(index)) for curves, mw in families for index, curve in curves.items()
    )
    hourly += sum(market.penalties[each.kind] * each.mw for each in relaxations)
    return hourly * market.hours + (outcome.commitment.startup_cost if outcome.commitment else 0)


def _gap(objective: float, bound: float) -> float:
    return max(0.0, objective - bound) / max(1.0, abs(objective))


def _listed(violations: list[Violation]) -> str:
    largest = sorted(violations, key=lambda each: -each.mw)[:3]
    rest = f"; and {len(violations) - 3:,} more" if len(violations) > 3 else ""
    return "; ".join(each.description for each in largest) + rest + "."
