"""Which units run. It is decided two hours at a time, and is the same for every policy."""

import itertools
from collections.abc import Sequence
from copy import deepcopy
from statistics import fmean
from typing import Any

from flexclear._shared.defaults import interval_minutes_of
from flexclear.studies._policies import under_policy
from flexclear.studies._replay.timeline import Timeline, varying_series
from flexclear.studies._running import Runner
from flexclear.v1.bids_pb2 import Curve
from flexclear.v1.case_pb2 import Case
from flexclear.v1.request_pb2 import ClearRequest

# Further ahead, forecast bands grow so wide that one choice can take minutes.
_BLOCK_MINUTES = 120
_RELATIVE_GAP = 0.02
# An hour stands for its hardest interval: the most load, the least supply, and the widest bounds.
# Other series take their mean, which keeps a pair of limits from crossing.
_HOURLY: dict[str, Any] = {
    **dict.fromkeys(("demand_mw", "upper_mw", "down_mw", "up_mw", "required_mw"), max),
    **dict.fromkeys(("lower_mw", "online", "min_mw_by_period", "max_mw_by_period"), min),
}


class CommitmentError(RuntimeError):
    """No units could be chosen."""


def commit_next(runner: Runner, timeline: Timeline, past: Sequence[list[str]]) -> list[list[str]]:
    """The ids of the units that are off, for each interval that follows those in `past`."""
    minutes, left = timeline.interval_minutes, timeline.intervals - len(past)
    merged = int(60 / minutes) if 60 % minutes == 0 else 1
    decided = min(max(1, int(_BLOCK_MINUTES / minutes)), left)
    request = under_policy(timeline.request(len(past), decided), "surrogate")
    request.options.relative_gap = max(request.options.relative_gap, _RELATIVE_GAP)
    # Runs with and without bids for range then get the same units. Bids can also bring the
    # objective near 0, where a relative gap is slow to prove.
    request.bids.ClearField("flexibility_bids")
    _merge_periods(request, merged)
    if past:
        _continue_from(request.case, past, minutes)
    clearing = runner.clear(request)
    if not clearing.periods:
        raise CommitmentError(
            f"no units could be chosen at interval {len(past)}: {clearing.message}"
        )
    off = [[unit.id for unit in period.generators if unit.offline] for period in clearing.periods]
    return [off[index // merged] for index in range(decided)]


def _merge_periods(request: ClearRequest, count: int) -> None:
    case = request.case
    for name, series in varying_series(request):
        parts = [series[start : start + count] for start in range(0, len(series), count)]
        if isinstance(series[0], Curve):
            merged = [deepcopy(part[0]) for part in parts]
        else:
            merged = [_HOURLY.get(name, fmean)(part) for part in parts]
        del series[:]
        series.extend(merged)
    for ver in case.vers:
        # A mean of equal values may round to just beyond them.
        bounds = zip(itertools.cycle(ver.lower_mw), itertools.cycle(ver.upper_mw), strict=False)
        pairs = zip(ver.forecast_mw, bounds, strict=False)
        ver.forecast_mw[:] = [min(max(mw, lower), upper) for mw, (lower, upper) in pairs]
    case.periods = -(-case.periods // count)
    case.interval_minutes = interval_minutes_of(case) * count
    # Later intervals can move the schedule, so units have the whole hour to meet an hour's error.
    case.ClearField("response_minutes")


def _continue_from(case: Case, past: Sequence[list[str]], interval_minutes: float) -> None:
    for unit in case.generators:
        unit.ClearField("initial_mw")
        if not unit.HasField("commitment"):
            continue
        rules, is_off = unit.commitment, unit.id in past[-1]
        changes = (ago for ago, off in enumerate(reversed(past)) if (unit.id in off) != is_off)
        held = next(changes, len(past))
        if held < len(past) or rules.initially_off != is_off:
            rules.initial_state_minutes = held * interval_minutes
        elif rules.HasField("initial_state_minutes"):
            rules.initial_state_minutes += held * interval_minutes
        rules.initially_off = is_off
