"""Clear an interval, follow the actual outputs, and begin the next where that left the fleet."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from flexclear import Client, Policy, Redispatch
from flexclear.studies._costs import energy_cost_per_hour
from flexclear.studies._policies import under_policy
from flexclear.studies._running import Runner
from flexclear.studies._study import period_hours
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Clearing, Status
from flexclear.v1.request_pb2 import ClearRequest
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.replay.audit import TOLERANCE_MW, Audit, stored_mwh
from flexclear_server.replay.commitment import commit_next
from flexclear_server.replay.journal import Journal, Outcome, State
from flexclear_server.replay.power_flow import Floats
from flexclear_server.replay.timeline import Timeline

# Told a task's name, how many intervals it has done, and how many there are.
OnProgress = Callable[[str, int, int], object]


def replay(
    client: Client,
    timeline: Timeline,
    policies: Sequence[str],
    journal: Journal,
    on_progress: OnProgress = lambda *_: None,
) -> None:
    """Fills `journal` from where it stands. Each policy's replay runs beside the others."""
    runner, total = Runner(client), timeline.intervals
    while timeline.options.commit_units:
        on_progress("commitment", len(journal.offline_ids), total)
        if len(journal.offline_ids) >= total:
            break
        journal.add_commitment(commit_next(runner, timeline, journal.offline_ids))

    def roll(policy: str) -> None:
        audit = Audit(timeline.request(0).case)
        on_progress(policy, len(journal.outcomes[policy]), total)
        for index in range(len(journal.outcomes[policy]), total):
            request = under_policy(timeline.request(index), policy)
            request.options.commit_units = False
            state = journal.states.get(policy, State())
            _start_from(request.case, state, journal.offline_ids[index:][:1])
            clearing = runner.clear(request)
            if clearing.periods:
                outcome, state = _follow(request, clearing, timeline.actual_mw[index], audit)
            else:
                outcome = Outcome(Status.Name(clearing.status))
            journal.add_interval(policy, outcome, state)
            on_progress(policy, index + 1, total)

    runner.map(roll, policies)


def _start_from(case: Case, state: State, commitment: Sequence[Collection[str]]) -> None:
    for offline_ids in commitment:
        for unit in case.generators:
            if unit.id in offline_ids and unit.HasField("commitment"):
                unit.online[:] = [False]
    for unit, mw in zip(case.generators, state.generator_mw, strict=False):
        unit.ClearField("initial_mw")
        if mw is not None:
            unit.initial_mw = mw
        if mw is None or unit.commitment.initially_off:
            unit.commitment.initially_off = mw is None
    for store, mwh in zip(case.storage, state.stored_mwh, strict=False):
        store.initial_mwh = min(max(mwh, store.min_mwh), store.max_mwh)


def _follow(
    request: ClearRequest, clearing: Clearing, actual_mw: Floats, audit: Audit
) -> tuple[Outcome, State]:
    case, period, hours = request.case, clearing.periods[0], period_hours(request)
    policy = Policy(period.policy)
    answer = policy.redispatch(actual_mw, at=policy.start_time)
    excess_mw = audit.excess_mw(request, clearing, answer)
    violated = excess_mw > TOLERANCE_MW
    above_floors = (answer.shortfall_mw <= TOLERANCE_MW).all(axis=1)
    guaranteed = above_floors & policy.secure
    costs = energy_cost_per_hour(request.bids, period, answer.generator_mw, answer.accepted_mw)
    shed = (each for each in period.relaxations if each.kind == Violation.KIND_UNSERVED_LOAD)

    def mwh(mw: Floats) -> float:
        return float(mw.sum() / len(actual_mw) * hours)

    outcome = Outcome(
        status=Status.Name(clearing.status),
        samples=len(actual_mw),
        cost=float(costs.mean()) * hours + _startup_cost(case),
        available_mwh=mwh(actual_mw),
        curtailed_mwh=mwh(answer.curtailed_mw),
        shortfall_mwh=mwh(answer.shortfall_mw),
        unserved_mwh=sum(each.mw for each in shed) * hours,
        floor_mw=float(policy.floor_mw.sum()),
        ceiling_mw=float(policy.ceiling_mw.sum()),
        inside=int(np.sum(above_floors & (answer.curtailed_mw <= TOLERANCE_MW).all(axis=1))),
        guaranteed=int(guaranteed.sum()),
        violations=int(violated.sum()),
        guaranteed_violations=int(np.sum(violated & guaranteed)),
        worst_violation_mw=float(np.max(excess_mw * violated)),
    )
    return outcome, _state_after(case, answer)


def _startup_cost(case: Case) -> float:
    started = (
        unit for unit in case.generators if unit.commitment.initially_off and all(unit.online)
    )
    return sum(unit.commitment.startup_cost for unit in started)


def _state_after(case: Case, answer: Redispatch) -> State:
    last_mw = zip(case.generators, answer.generator_mw[-1].tolist(), strict=False)
    return State(
        [mw if all(unit.online) else None for unit, mw in last_mw],
        stored_mwh(case, answer.generator_mw)[-1].tolist(),
    )
