"""A replay's outcomes as tables."""

from collections.abc import Sequence
from dataclasses import asdict

import pandas as pd

from flexclear.studies._replay.journal import Journal
from flexclear.studies._replay.timeline import Timeline


def interval_frame(timeline: Timeline, journal: Journal, policies: Sequence[str]) -> pd.DataFrame:
    """A row for each policy and interval."""
    frame = pd.DataFrame(
        {"policy": policy, "interval": index, **asdict(outcome)}
        for policy in policies
        for index, outcome in enumerate(journal.outcomes[policy])
    )
    if timeline.start_time:
        since = pd.to_timedelta(frame["interval"] * timeline.interval_minutes, unit="min")
        frame.insert(2, "time", since + pd.Timestamp(timeline.start_time))
    return frame


def totals_frame(intervals: pd.DataFrame) -> pd.DataFrame:
    """A row for each policy. An interval that did not clear adds to `uncleared_intervals` alone.

    A figure that some interval lacks is NaN. If that is `range_cost`, the schedule's includes it.
    """
    marked = intervals.assign(
        relaxed=intervals["status"] == "STATUS_RELAXED", uncleared=intervals["samples"] == 0
    )
    by_policy = marked.groupby("policy", sort=False)
    sums = by_policy.sum(numeric_only=True).where(by_policy.count().eq(by_policy.size(), axis=0))
    totals = sums[["cost", "available_mwh", "curtailed_mwh", "shortfall_mwh", "unserved_mwh"]]
    return totals.assign(
        inside_percent=100 * sums["inside"] / sums["samples"],
        guaranteed_percent=100 * sums["guaranteed"] / sums["samples"],
        violations=sums["violations"],
        guaranteed_violations=sums["guaranteed_violations"],
        worst_violation_mw=by_policy["worst_violation_mw"].max(),
        relaxed_intervals=sums["relaxed"],
        uncleared_intervals=sums["uncleared"],
        schedule_cost=sums["cost"] - sums["moves_cost"] - sums["range_cost"].fillna(0),
        range_cost=sums["range_cost"],
        moves_cost=sums["moves_cost"],
        moved_mwh=sums["moved_mwh"],
        beyond_band_mwh=sums["beyond_band_mwh"],
    ).reset_index()
