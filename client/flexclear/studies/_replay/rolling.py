"""Clear an interval, follow the measurements, and begin the next where that left the fleet."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from flexclear import Client, Policy
from flexclear.studies._costs import (
    energy_cost_per_hour,
    reserve_cost_per_hour,
    scheduled_cost_per_hour,
)
from flexclear.studies._policies import under_policy
from flexclear.studies._replay.audit import TOLERANCE_MW, Audit
from flexclear.studies._replay.carry_over import (
    Switching,
    start_from,
    state_after,
    state_if_uncleared,
)
from flexclear.studies._replay.commitment import commit_next
from flexclear.studies._replay.journal import Journal, Outcome, State
from flexclear.studies._replay.power_flow import Floats
from flexclear.studies._replay.timeline import Timeline
from flexclear.studies._running import Runner, copied
from flexclear.studies._study import period_hours, total_range_mw, ver_shortfall_mw
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Clearing, Period, Status
from flexclear.v1.options_pb2 import Options
from flexclear.v1.request_pb2 import ClearRequest
from flexclear.v1.violation_pb2 import Violation

# Told a task's name, how many intervals it has done, and how many there are.
OnProgress = Callable[[str, int, int], object]


def replay(
    client: Client,
    timeline: Timeline,
    policies: Sequence[str],
    journal: Journal,
    on_progress: OnProgress = lambda *_: None,
    *,
    range_cost: bool = True,
) -> None:
    """Fills `journal` from where it stands. Each policy's replay runs beside the others.

    With `range_cost`, an interval that has bids for range is also cleared without them.
    """
    runner, total = Runner(client), timeline.intervals
    while timeline.options.commit_units:
        on_progress("commitment", len(journal.offline_ids), total)
        if len(journal.offline_ids) >= total:
            break
        journal.add_commitment(commit_next(runner, timeline, journal.offline_ids))
    switching = Switching(timeline, journal.offline_ids)

    def roll(policy: str) -> None:
        audit = Audit(timeline.request(0).case)
        on_progress(policy, len(journal.outcomes[policy]), total)
        for index in range(len(journal.outcomes[policy]), total):
            request = under_policy(timeline.request(index), policy)
            request.options.commit_units = False
            state = journal.states.get(policy, State())
            start_from(request.case, state)
            switching.apply(request.case, index)
            clearing = runner.clear(request)
            if clearing.periods:
                measured_mw = timeline.output_mw[index], timeline.demand_mw[index]
                outcome, state = _follow(request, clearing, *measured_mw, audit)
                if _has_range_bids(request):
                    cost = _range_cost(runner, request, clearing) if range_cost else math.nan
                    outcome = replace(outcome, range_cost=cost)
            else:
                outcome = Outcome(Status.Name(clearing.status))
                state = state_if_uncleared(request.case, state)
            journal.add_interval(policy, outcome, state)
            on_progress(policy, index + 1, total)

    runner.map(roll, policies)


def _follow(
    request: ClearRequest, clearing: Clearing, output_mw: Floats, demand_mw: Floats, audit: Audit
) -> tuple[Outcome, State]:
    case, period, hours = request.case, clearing.periods[0], period_hours(request)
    policy = Policy(period.policy)
    answer = policy.redispatch(output_mw, zone_demand_mw=demand_mw, at=policy.start_time)
    excess_mw = audit.excess_mw(request, clearing, answer, demand_mw)
    violated = excess_mw > TOLERANCE_MW
    outside_mw = np.hstack([answer.shortfall_mw, abs(answer.beyond_band_mw)])
    covered = (outside_mw <= TOLERANCE_MW).all(axis=1)
    guaranteed = covered & policy.secure
    energy = energy_cost_per_hour(request, period, answer.generator_mw, answer.accepted_mw).mean()
    shed = (each for each in period.relaxations if each.kind == Violation.KIND_UNSERVED_LOAD)

    def mwh(mw: Floats) -> float:
        return float(mw.sum() / len(output_mw) * hours)

    outcome = Outcome(
        status=Status.Name(clearing.status),
        samples=len(output_mw),
        cost=(float(energy) + reserve_cost_per_hour(request, period)) * hours + _startup_cost(case),
        moves_cost=(float(energy) - scheduled_cost_per_hour(request, period)) * hours,
        available_mwh=mwh(output_mw),
        curtailed_mwh=mwh(answer.curtailed_mw),
        shortfall_mwh=mwh(ver_shortfall_mw(answer)),
        beyond_band_mwh=mwh(abs(answer.beyond_band_mw)),
        unserved_mwh=sum(each.mw for each in shed) * hours,
        moved_mwh=mwh(abs(answer.generator_mw - policy.generator_mw)),
        floor_mw=total_range_mw(period, "floor_mw"),
        ceiling_mw=total_range_mw(period, "ceiling_mw"),
        lowest_demand_mw=float(policy.zone_lowest_mw.sum()),
        highest_demand_mw=float(policy.zone_highest_mw.sum()),
        inside=int(np.sum(covered & (answer.curtailed_mw <= TOLERANCE_MW).all(axis=1))),
        guaranteed=int(guaranteed.sum()),
        violations=int(violated.sum()),
        guaranteed_violations=int(np.sum(violated & guaranteed)),
        worst_violation_mw=float(np.max(excess_mw * violated)),
    )
    return outcome, state_after(case, answer.generator_mw)


def _has_range_bids(request: ClearRequest) -> bool:
    has_ranges = request.options.mode != Options.MODE_DISPATCH_ONLY
    return has_ranges and bool(request.bids.flexibility_bids)


def _range_cost(runner: Runner, request: ClearRequest, clearing: Clearing) -> float:
    """How much dearer the bids for range made the schedule, with its reserve."""
    unbid = copied(request)
    unbid.bids.ClearField("flexibility_bids")
    without_bids = runner.clear(unbid)
    if not without_bids.periods:
        return math.nan

    def cost(period: Period) -> float:
        return scheduled_cost_per_hour(request, period) + reserve_cost_per_hour(request, period)

    return (cost(clearing.periods[0]) - cost(without_bids.periods[0])) * period_hours(request)


def _startup_cost(case: Case) -> float:
    started = (
        unit for unit in case.generators if unit.commitment.initially_off and all(unit.online)
    )
    return sum(unit.commitment.startup_cost for unit in started)
