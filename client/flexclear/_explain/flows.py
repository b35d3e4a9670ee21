"""Each flow of a period, with its name and the limits that hold for it then."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from flexclear.v1.case_pb2 import Case, DcLink, Interface, Line
from flexclear.v1.clearing_pb2 import Period
from flexclear.v1.violation_pb2 import Violation

# Between these two a flow is at its limit, as far as a solver can tell.
FULL_PERCENT, OVERLOADED_PERCENT = 99.99, 100.05
# Stands in for a limit of 0 MW, of which no percentage can be taken.
LEAST_LIMIT_MW = 1e-3


class Flow(NamedTuple):
    """On a line or an interface, in the intact network or after one outage."""

    id: str
    contingency_id: str
    name: str
    scheduled_mw: float
    # The flow within the ranges that comes nearest to a limit; without limits, the largest.
    worst_mw: float
    # Infinite in a direction that has no limit.
    forward_limit_mw: float
    reverse_limit_mw: float
    shadow_price: float

    @property
    def is_limited(self) -> bool:
        return self.forward_limit_mw < math.inf or self.reverse_limit_mw < math.inf

    @property
    def scheduled_percent(self) -> float:
        return loading_percent(self.scheduled_mw, self.forward_limit_mw, self.reverse_limit_mw)

    @property
    def worst_percent(self) -> float:
        return loading_percent(self.worst_mw, self.forward_limit_mw, self.reverse_limit_mw)

    @property
    def binds(self) -> bool:
        return self.worst_percent >= FULL_PERCENT or self.shadow_price > 1e-6

    @property
    def is_overloaded(self) -> bool:
        return self.worst_percent >= OVERLOADED_PERCENT

    @property
    def urgency(self) -> float:
        """Sorts overloads above priced limits, and those above the others by their loading."""
        if not self.is_limited:
            return -1 / (1 + abs(self.worst_mw))
        return round(self.worst_percent, 2) + (1e9 if self.is_overloaded else self.shadow_price)


def at_period(series: Sequence[float], period: int, default: float = math.nan) -> float:
    return series[period if len(series) > 1 else 0] if series else default


def loading_percent(flow_mw: float, forward_limit_mw: float, reverse_limit_mw: float) -> float:
    """100 at either limit, also at a negative one, which forces a flow. NaN without limits."""
    if forward_limit_mw == reverse_limit_mw and LEAST_LIMIT_MW < forward_limit_mw < math.inf:
        # Nearly every line is like this, and a large network has many.
        return 100 * abs(flow_mw) / forward_limit_mw
    percents = [
        max(100 + 100 * (mw - limit_mw) / max(abs(limit_mw), LEAST_LIMIT_MW), 0.0)
        for mw, limit_mw in ((flow_mw, forward_limit_mw), (-flow_mw, reverse_limit_mw))
        if limit_mw < math.inf
    ]
    return max(percents, default=math.nan)


def name_of(branch: Line | DcLink | Interface) -> str:
    """The id, with the two buses unless it already names them."""
    if isinstance(branch, Interface):
        return f"interface {branch.id}"
    ends = f"{branch.from_bus}-{branch.to_bus}"
    return branch.id if branch.id == ends else f"{branch.id} ({ends})"


def described(case: Case, violations: Sequence[Violation]) -> list[str]:
    """Their descriptions, with the buses of each overloaded line."""
    names = {line.id: name_of(line) for line in case.lines} if violations else {}
    return [
        each.description.replace(f"line {each.id} ", f"line {names[each.id]} ", 1)
        if each.kind == Violation.KIND_LINE_OVERLOAD and each.id in names
        else each.description
        for each in violations
    ]


def intact_flows(case: Case, period: Period) -> list[Flow]:
    """The case's lines in order, then its interfaces."""
    flows = []
    for branch, flow in zip(_branches(case), (*period.lines, *period.interfaces), strict=True):
        limits_mw = _limits_mw(branch, period.index)
        low_mw, high_mw = flow.lowest_flow_mw, flow.highest_flow_mw
        if limits_mw[0] == limits_mw[1]:
            is_low = -low_mw > high_mw
        else:
            is_low = loading_percent(low_mw, *limits_mw) > loading_percent(high_mw, *limits_mw)
        flows_mw = flow.flow_mw, low_mw if is_low else high_mw
        flows.append(Flow(branch.id, "", name_of(branch), *flows_mw, *limits_mw, flow.shadow_price))
    return flows


def outage_flows(case: Case, period: Period) -> list[Flow]:
    """Those that the clearing reports, which reach their limit after an outage."""
    branches = {branch.id: branch for branch in _branches(case)} if period.outage_flows else {}
    flows = []
    for flow in period.outage_flows:
        branch, outage = branches[flow.line_id], flow.contingency_id
        limits_mw = _limits_mw(branch, period.index)
        if isinstance(branch, Line) and branch.HasField("emergency_limit_mw"):
            limits_mw = branch.emergency_limit_mw, branch.emergency_limit_mw
        failed = branches.get(outage.removeprefix("out:")) if outage.startswith("out:") else None
        name = f"{name_of(branch)} after {f'out:{name_of(failed)}' if failed else outage}"
        flows_mw = flow.flow_mw, flow.worst_flow_mw
        flows.append(Flow(branch.id, outage, name, *flows_mw, *limits_mw, flow.shadow_price))
    return flows


def _branches(case: Case) -> list[Line | Interface]:
    return [*case.lines, *case.interfaces]


def _limits_mw(branch: Line | Interface, period: int) -> tuple[float, float]:
    either_mw = math.inf
    if isinstance(branch, Line) and branch.HasField("limit_mw"):
        either_mw = branch.limit_mw
    return (
        at_period(branch.forward_limit_mw, period, either_mw),
        at_period(branch.reverse_limit_mw, period, either_mw),
    )
