"""The table and plots of `replay`."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from flexclear._explain.words import amount, listed
from flexclear._policy import Floats
from flexclear.studies._replay.summary import totals_frame
from flexclear.studies._replay.timeline import Timeline
from flexclear_cli.report import plots
from flexclear_cli.report.listing import Listing
from flexclear_cli.report.page import page_html, section
from flexclear_cli.report.plots import Json
from flexclear_cli.report.study_pages import policy_bars, policy_differences, side_by_side

_MEASURES = {
    "cost": "cost, $",
    "schedule_cost": "  schedule",
    "range_cost": "  range for bids",
    "moves_cost": "  moves",
    "moved_mwh": "units moved, MWh",
    "curtailed_mwh": "curtailed, MWh",
    "shortfall_mwh": "shortfall, MWh",
    "beyond_band_mwh": "beyond bands, MWh",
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
    intervals, samples, _ = timeline.output_mw.shape
    minutes = timeline.interval_minutes
    note = (
        f"{intervals:,} intervals of {minutes:g} minutes, with {intervals * samples:,} samples of "
        f"actual output: {timeline.output_mw.sum() / samples * minutes / 60:,.0f} MWh. "
        "Cost is that of the set points, reserve offers and start-ups, with no price on shortfall "
        "or unserved load. Its parts are the schedule as it would be without bids for range, what "
        "those bids added to it, and the units' moves away from it. All inside: every VER is in "
        "its range and every load zone in its band. Guaranteed: the clearing is secure, no output "
        "is below a floor, and no demand is beyond a band. Violations count the samples at which "
        "a limit is passed, under an independent power flow."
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

    def against_range(title: str, actual_mw: Floats, low: str, high: str) -> Json | None:
        if not actual_mw.size:
            return None
        actual = plots.curve("actual", x, actual_mw.sum(axis=2).mean(axis=1), plots.INK)
        choices: dict[str, Sequence[Json]] = {}
        for name, run in sorted(runs.items(), key=lambda pair: pair[0] != "surrogate"):
            ends_mw = run[[low, high]].where(run["samples"] > 0)
            choices[name] = [
                *plots.band("range", x, ends_mw[low], ends_mw[high], plots.SKY),
                actual,
            ]
        return plots.with_choices(plots.figure(title, "MW", [], **layout), choices) | {"wide": True}

    def running_total(title: str, unit: str, column: str, base: Any = 0) -> Json:
        traces = [
            plots.curve(name, x, (run[column] - base).cumsum(), color)
            for (name, run), color in zip(runs.items(), plots.policy_colors([*runs]), strict=True)
        ]
        note = "Curves that coincide lie inside one another."
        return plots.figure(title, unit, plots.layered(traces), note, **layout)

    totals, has_zones = totals_frame(intervals), timeline.demand_mw.size > 0
    figures = [
        against_range(
            "All VERs: actual output against the range",
            timeline.output_mw,
            "floor_mw",
            "ceiling_mw",
        ),
        against_range(
            "All load zones: actual demand against the band",
            timeline.demand_mw,
            "lowest_demand_mw",
            "highest_demand_mw",
        ),
        running_total(
            f"Cost so far, less that of {first_name}", "$", "cost", first["cost"].to_numpy()
        ),
        policy_differences("Cost of the schedule", "$", totals, "schedule_cost"),
        policy_bars("Cost of range bought for bids", "$", totals, "range_cost"),
        policy_bars("Cost of moves", "$", totals, "moves_cost"),
        running_total("Moves of units so far", "MWh", "moved_mwh"),
        running_total("Curtailment so far", "MWh", "curtailed_mwh"),
        running_total("Shortfall so far", "MWh", "shortfall_mwh"),
        running_total("Beyond bands so far", "MWh", "beyond_band_mwh") if has_zones else None,
        running_total("Violations so far", "samples", "violations"),
        policy_bars("All inside their ranges", "% of time", totals, "inside_percent"),
        policy_bars("Guaranteed", "% of time", totals, "guaranteed_percent"),
    ]
    sections = [section("Plots", figures), section("In numbers", (), listings)]
    return page_html("Replay", findings=list(_findings(totals)), sections=sections)


def _findings(totals: pd.DataFrame) -> Iterator[tuple[str, str]]:
    def each(column: str) -> str:
        pairs = zip(totals[column], totals["policy"], strict=True)
        return listed([f"{amount(value, 'MWh')} under {name}" for value, name in pairs], None)

    if broken := int(totals["guaranteed_violations"].sum()):
        yield "guarantee", f"A limit was passed at {broken:,} samples although it applied."
    else:
        yield "guarantee", "No limit was passed while it applied."
    if failed := totals["policy"][totals["uncleared_intervals"] > 0].tolist():
        text = f"Intervals did not clear under {listed(failed, None)}, whose sums leave them out."
        yield "not cleared", text
    base, *others = totals.to_dict("records")
    text = f"The replay cost {amount(base['cost'], '$')} under {base['policy']}."
    more = [f"{row['cost'] - base['cost']:+z,.2f} $ under {row['policy']}" for row in others]
    yield "cost", text + (f" The difference is {listed(more, None)}." if more else "")
    yield "curtailment", f"VERs lost {each('curtailed_mwh')}."
    yield "shortfall", f"The shortfall, which has no price here, was {each('shortfall_mwh')}."
