"""The table and plots of `replay`."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from flexclear_server.replay.summary import totals_frame
from flexclear_server.replay.timeline import Timeline
from flexclear_server.report import plots
from flexclear_server.report.listing import Listing
from flexclear_server.report.page import Json, page_html, section
from flexclear_server.report.study_pages import policy_bars, side_by_side

_MEASURES = {
    "cost": "cost, $",
    "curtailed_mwh": "curtailed, MWh",
    "shortfall_mwh": "shortfall, MWh",
    "unserved_mwh": "unserved load, MWh",
    "inside_percent": "all inside, % of time",
    "guaranteed_percent": "guaranteed, % of time",
    "violations": "violations",
    "guaranteed_violations": "  while guaranteed",
    "worst_violation_mw": "  the worst, MW",
    "relaxed_intervals": "relaxed intervals",
    "uncleared_intervals": "uncleared intervals",
}


def replay_listings(timeline: Timeline, totals: pd.DataFrame) -> list[Listing]:
    intervals, samples, _ = timeline.actual_mw.shape
    minutes = timeline.interval_minutes
    note = (
        f"{intervals:,} intervals of {minutes:g} minutes, with {intervals * samples:,} samples of "
        f"actual output: {timeline.actual_mw.sum() / samples * minutes / 60:,.0f} MWh. "
        "Cost is that of the set points and of start-ups, with no price on shortfall or unserved "
        "load. All inside: every VER is in its range. Guaranteed: the clearing is secure and no "
        "VER is below its floor. Violations count the samples at which a line, unit or store "
        "passes a limit, under an independent power flow."
    )
    if totals["uncleared_intervals"].any():
        note += " An interval that did not clear adds to no other figure."
    return [side_by_side("Replay", totals, _MEASURES, note)]


def replay_page(timeline: Timeline, intervals: pd.DataFrame, listings: Sequence[Listing]) -> str:
    runs = {str(name): run for name, run in intervals.groupby("policy", sort=False)}
    first_name, first = next(iter(runs.items()))
    x: list[Any] = first["interval"].tolist()
    if "time" in first:
        x = first["time"].dt.strftime("%Y-%m-%d %H:%M:%S").tolist()
    layout: Json = {
        "xaxis": {"title": {"text": "UTC" if "time" in first else "interval"}},
        "hovermode": "x unified",
    }
    actual = plots.curve("actual", x, timeline.actual_mw.sum(axis=2).mean(axis=1), plots.INK)
    ranges: dict[str, Sequence[Json]] = {
        name: [*plots.band("range", x, run["floor_mw"], run["ceiling_mw"], plots.SKY), actual]
        for name, run in sorted(runs.items(), key=lambda pair: pair[0] != "surrogate")
    }

    def running_total(title: str, unit: str, column: str, base: Any = 0) -> Json:
        traces = [
            plots.curve(name, x, (run[column] - base).cumsum(), plots.POLICY_COLORS[name])
            for name, run in runs.items()
        ]
        return plots.figure(title, unit, traces, **layout)

    wind = plots.figure("All VERs: actual output against the range", "MW", [], **layout)
    totals = totals_frame(intervals)
    figures = [
        plots.with_choices(wind, ranges) | {"wide": True},
        running_total(
            f"Cost so far, less that of {first_name}", "$", "cost", first["cost"].to_numpy()
        ),
        running_total("Curtailment so far", "MWh", "curtailed_mwh"),
        running_total("Shortfall so far", "MWh", "shortfall_mwh"),
        running_total("Violations so far", "samples", "violations"),
        policy_bars("Every VER inside its range", "% of time", totals, "inside_percent"),
        policy_bars("Guaranteed", "% of time", totals, "guaranteed_percent"),
    ]
    sections = [section("Plots", figures), section("In numbers", (), listings)]
    return page_html("Replay", sections=sections)
