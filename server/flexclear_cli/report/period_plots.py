"""The figures of one period. Each shows as many items as it can label, those that matter first."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from flexclear import Policy
from flexclear._explain.flows import Flow, at_period, intact_flows, outage_flows
from flexclear._explain.sources import (
    portfolio_bands,
    range_awards,
    range_name,
    ver_bands,
    zone_bands,
)
from flexclear._explain.words import NEGLIGIBLE
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import GeneratorAward, Period
from flexclear_cli.report import plots
from flexclear_cli.report.plots import BLUE, GREY, INK, ORANGE, PALE, SKY, Json, field, marks, spans
from flexclear_cli.report.range_tables import gain_columns
from flexclear_cli.report.summary import PARTIES

_MOST_INTACT, _MOST_AFTER_OUTAGE = 14, 8
_MOST_GAIN_UNITS, _MOST_GAIN_COLUMNS = 24, 40


def period_figures(case: Case, period: Period) -> list[Json | None]:
    return [draw(case, period) for draw in FIGURES.values()]


def unit_awards(period: Period) -> list[GeneratorAward]:
    return [*period.generators, *(store.award for store in period.storage)]


def most_urgent(flows: Iterable[Flow], count: int) -> list[Flow]:
    return sorted(flows, key=lambda flow: -flow.urgency)[:count]


def watched_flows(case: Case, period: Period) -> tuple[list[Flow], str]:
    """The flows that get a bar, and a note on the rest. They all have a limit, unless none has."""
    intact, after = intact_flows(case, period), outage_flows(case, period)
    if after or any(flow.is_limited for flow in intact):
        intact = [flow for flow in intact if flow.is_limited]
    note = plots.share_note(_MOST_INTACT, len(intact), "most loaded lines")
    note += plots.share_note(_MOST_AFTER_OUTAGE, len(after), "dearest limits after an outage")
    shown = [*most_urgent(intact, _MOST_INTACT), *most_urgent(after, _MOST_AFTER_OUTAGE)]
    return most_urgent(shown, len(shown)), note


def loading_figure(title: str, name: str, flows: Sequence[Flow], note: str) -> Json | None:
    """The second trace, called `name`, is the loading on schedule."""
    if is_limited := all(flow.is_limited for flow in flows):
        worst, scheduled = field(flows, "worst_percent"), field(flows, "scheduled_percent")
    else:
        worst, scheduled = (
            [abs(mw) for mw in field(flows, n)] for n in ("worst_mw", "scheduled_mw")
        )
    traces = [
        plots.bars("worst case", worst, PALE, width=0.8),
        plots.bars(name, scheduled, BLUE, width=0.5),
    ]
    return plots.by_row(
        title,
        "% of limit" if is_limited else "MW",
        field(flows, "name"),
        traces,
        "The worst case is over all that the ranges allow." + note,
        barmode="overlay",
        shapes=plots.level(100, along="y") if is_limited else [],
    )


def _loading(case: Case, period: Period) -> Json | None:
    return loading_figure("Line loading", "scheduled", *watched_flows(case, period))


def _ranges(case: Case, period: Period) -> Json | None:
    every = ver_bands(case, period)
    weights = [each.upper_mw - each.ceiling_mw + 1e-4 * each.upper_mw for each in every]
    bands = [every[at] for at in plots.largest(weights)]
    traces = [
        spans("forecast band", field(bands, "lower_mw"), field(bands, "upper_mw"), PALE, 0.8),
        spans("range", field(bands, "floor_mw"), field(bands, "ceiling_mw"), SKY, 0.5),
        marks("forecast", field(bands, "forecast_mw"), INK, "diamond-open"),
        marks("schedule", field(bands, "scheduled_mw"), INK),
    ]
    note = "Output above a range is curtailed."
    note += plots.share_note(len(bands), len(every), "most curtailed, then largest,")
    title = "Each VER's range against its forecast band"
    return plots.by_item(title, "MW", field(bands, "name"), traces, note, barmode="overlay")


def _portfolios(case: Case, period: Period) -> Json | None:
    every = [*portfolio_bands(case, period), *zone_bands(case, period)]
    shown = plots.largest([band.upper_mw - band.lower_mw for band in every])
    bands, vers = [every[at] for at in shown], {v.name: v for v in ver_bands(case, period)}
    members = [[vers[ver] for ver in each.ver_ids] for each in case.portfolios]
    members += [[] for _ in case.load_zones]

    def own(name: str) -> list[float]:
        return [getattr(band, name) - band.forecast_mw for band in bands]

    def added(name: str) -> list[float]:
        return [sum(getattr(ver, name) - ver.forecast_mw for ver in members[at]) for at in shown]

    traces = [
        spans("members' bands added up", added("lower_mw"), added("upper_mw"), PALE, 0.8),
        spans("own band", own("lower_mw"), own("upper_mw"), GREY, 0.6),
        spans("range", own("floor_mw"), own("ceiling_mw"), SKY, 0.4),
        marks("schedule", own("scheduled_mw"), INK),
    ]
    note = "Units hold reserve for the range alone."
    note += plots.share_note(len(bands), len(every), "widest")
    title, names = "Portfolios and load zones", field(bands, "name")
    traces = traces if case.portfolios else traces[1:]
    return plots.by_item(title, "MW from forecast", names, traces, note, barmode="overlay")


def _dispatch(case: Case, period: Period) -> Json | None:
    t = period.index
    capacities_mw = [
        (at_period(g.min_mw_by_period, t, g.min_mw), at_period(g.max_mw_by_period, t, g.max_mw))
        for g in case.generators
    ] + [(-store.max_charge_mw, store.max_discharge_mw) for store in case.storage]
    units = zip(unit_awards(period), capacities_mw, strict=True)
    running = [(unit, capacity_mw) for unit, capacity_mw in units if not unit.offline]
    weights = [u.reserve_down_mw + u.reserve_up_mw + 1e-6 * abs(u.mw) for u, _ in running]
    shown = [running[at] for at in plots.largest(weights)]
    awards = [unit for unit, _ in shown]
    low_mw = (unit.mw - unit.reserve_down_mw for unit in awards)
    high_mw = (unit.mw + unit.reserve_up_mw for unit in awards)
    traces = [
        spans("capacity", (mw for _, (mw, _) in shown), (mw for _, (_, mw) in shown), PALE, 0.8),
        spans("reserve", low_mw, high_mw, ORANGE, 0.5),
        marks("schedule", field(awards, "mw"), INK),
    ]
    note = plots.share_note(len(shown), len(capacities_mw), "running units with most reserve")
    ids = field(awards, "id")
    return plots.by_item("Dispatch with reserves", "MW", ids, traces, note, barmode="overlay")


def _energy_prices(_: Case, period: Period) -> Json | None:
    buses, half = list(period.buses), plots.MOST_LABELS // 2
    note = "The distance between the two is the congestion part."
    if np.ptp(field(buses, "lmp")) < NEGLIGIBLE:
        note = f"All {len(buses):,} buses have the same price."
        del buses[plots.MOST_LABELS :]
    elif len(buses) > plots.MOST_LABELS:
        note += f" Shown: the {half} dearest and the {half} cheapest of {len(buses):,} buses."
        buses.sort(key=lambda bus: -bus.lmp)
        del buses[half:-half]
    system = marks("system part", (bus.lmp_parts.system for bus in buses), GREY)
    system |= {"mode": "lines", "line": {"color": GREY, "dash": "dot"}}
    traces = [system, marks("LMP", field(buses, "lmp"), BLUE)]
    return plots.by_item("Energy price by bus", "$/MWh", field(buses, "id"), traces, note)


def _range_prices(_: Case, period: Period) -> Json | None:
    every = range_awards(period)
    awards = [every[at] for at in plots.largest([a.down_price + a.up_price for a in every])]
    traces = [
        plots.bars("down", field(awards, "down_price"), ORANGE, width=0.4, offset=-0.4),
        plots.bars("up", field(awards, "up_price"), BLUE, width=0.4, offset=0),
    ]
    for way, shift in (("down", -0.2), ("up", 0.2)):
        parts = (each.system for each in field(awards, f"{way}_price_parts"))
        placed = {"x0": shift, "legendgroup": "system", "showlegend": way == "up"}
        traces.append(marks("system part", parts, INK, "diamond") | placed)
    note = plots.share_note(len(awards), len(every), "dearest")
    names = [range_name(award) for award in awards]
    return plots.by_item("Range prices", "$/MW an hour", names, traces, note)


def _settlement(_: Case, period: Period) -> Json | None:
    paid = {name: getattr(period.settlement, party) for party, name in PARTIES.items()}
    paid = {name: each for name, each in paid.items() if each.energy or each.flexibility}
    traces = [
        plots.bars("energy", field(paid.values(), "energy"), BLUE),
        plots.bars("flexibility", field(paid.values(), "flexibility"), ORANGE),
    ]
    note = "Earned if positive, paid if negative."
    return plots.by_item("Settlement", "$ for the period", list(paid), traces, note)


def _gain(case: Case, period: Period) -> Json | None:
    policy, every = Policy(period.policy), gain_columns(case, period)
    size_mw = abs(policy.surrogate)
    unit_mw: list[float] = size_mw.sum(axis=1).tolist()
    column_mw: list[float] = size_mw.sum(axis=0).tolist()
    units = [at for at in plots.largest(unit_mw, _MOST_GAIN_UNITS) if unit_mw[at] > NEGLIGIBLE]
    if not units:
        return None
    columns = sorted(plots.largest(column_mw, _MOST_GAIN_COLUMNS))
    entries = policy.gain[np.array(units)][:, np.array(columns)].toarray().tolist()
    unit_ids = [policy.generator_ids[unit] for unit in units]
    events = [" ".join(every[column]) for column in columns]
    trace = {
        "type": "heatmap",
        "z": [[round(value, 4) if value else None for value in row] for row in entries],
        "hovertext": [[plots.label(f"{u} when {event}") for event in events] for u in unit_ids],
        "hovertemplate": "%{hovertext}: %{z:.3f}<extra></extra>",
        "hoverongaps": False,
        "colorscale": [[0, plots.RED], [0.5, "#eeeeee"], [1, BLUE]],
        "zmid": 0,
        "colorbar": {"thickness": 12},
    }
    note = "MW that a unit moves for each MW of a fall or rise."
    note += plots.share_note(len(units), len(unit_mw), "units that move most")
    note += plots.share_note(len(columns), len(every), "widest falls and rises")
    axes = {
        "xaxis": plots.axis(events, 30) | {"autotickangles": [0, 90]},
        "yaxis": plots.axis(unit_ids) | {"autorange": "reversed"},
    }
    heat = plots.figure("Gain", "unit", [trace], note, **axes)
    return heat | {"wide": True, "height": max(290, 140 + 15 * len(units))}


FIGURES: dict[str, Callable[[Case, Period], Json | None]] = {
    "ranges": _ranges,
    "portfolios": _portfolios,
    "dispatch": _dispatch,
    "prices": _energy_prices,
    "range prices": _range_prices,
    "loading": _loading,
    "settlement": _settlement,
    "gain": _gain,
}
