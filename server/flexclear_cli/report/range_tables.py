"""One period's ranges as tables: of VERs, portfolios and load zones, and the gain behind them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from flexclear._explain.flows import name_of
from flexclear._explain.sources import (
    portfolio_of,
    range_awards,
    range_name,
    supply_sources,
    zone_bands,
)
from flexclear._explain.words import NEGLIGIBLE
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Period, PortfolioAward, RangeLimit, VerAward
from flexclear_cli.report.listing import Listing, in_unit

_REASONS = {
    RangeLimit.KIND_FORECAST: "its forecast bound",
    RangeLimit.KIND_BID: "its bid",
    RangeLimit.KIND_RAMP: "ramp of",
    RangeLimit.KIND_CAPACITY: "capacity of",
    RangeLimit.KIND_LINE: "line",
    RangeLimit.KIND_STORED_ENERGY: "energy in",
    RangeLimit.KIND_SYMMETRY: "symmetry",
    RangeLimit.KIND_PORTFOLIO: "portfolio",
    RangeLimit.KIND_RESERVE_OFFER: "reserve offer of",
}
_RANGE = in_unit("MW", ["floor", "schedule", "ceiling", "down", "up"])


def range_listings(case: Case, period: Period, most_ids: int | None) -> Iterator[Listing]:
    """`most_ids` is how many lines or units of a kind are named as the reason for a range."""
    yield _portfolios(case, period)
    yield _load_zones(case, period)
    yield _vers(case, period)
    yield _prices(period)
    yield _reasons(case, period, most_ids)


def worst_cases(period: Period) -> Listing:
    rows, weights = [], []
    names = [*map(range_name, period.vers), *map(range_name, period.load_zones)]
    for case in period.worst_cases:
        subject = f"line {case.line_id}" if case.line_id else f"unit {case.generator_id}"
        at_lowest_mw = [*case.ver_mw_at_lowest, *case.zone_mw_at_lowest]
        at_highest_mw = [*case.ver_mw_at_highest, *case.zone_mw_at_highest]
        for name, low_mw, high_mw in zip(names, at_lowest_mw, at_highest_mw, strict=True):
            rows.append([subject, name, low_mw, high_mw])
            weights.append(abs(high_mw - low_mw))
    header = ["of", _owner(period), "at its lowest\nMW", "at its highest\nMW"]
    title = f"VER outputs {'and demands ' if period.load_zones else ''}that cause the worst cases"
    return Listing(title, header, rows, "", "the widest swings first", weights)


def gain_columns(case: Case, period: Period) -> list[tuple[str, str]]:
    """For each column of the gain, a source and what it does. A zone's demand works in reverse."""
    supply = [range_name(award) for award in supply_sources(case, period)]
    zones = [range_name(award) for award in period.load_zones]
    return [
        (name, way)
        for supply_way, demand_way in (("falls", "rises"), ("rises", "falls"))
        for names, way in ((supply, supply_way), (zones, demand_way))
        for name in names
    ]


def gain(case: Case, period: Period) -> Listing:
    policy, columns = period.policy, gain_columns(case, period)
    matrix = policy.aggregate.gain if policy.HasField("aggregate") else policy.gain
    entries = sorted(zip(matrix.row_index, matrix.column_index, matrix.values, strict=True))
    rows = [[policy.generator_ids[unit], *columns[at], 100 * value] for unit, at, value in entries]
    header = ["unit", f"when {_owner(period)}", "", "moves by\n% of that"]
    weights = [abs(value) for _, _, value in entries]
    return Listing("Gain", header, rows, "", "the largest first", weights)


def _owner(period: Period) -> str:
    return "source" if period.portfolios or period.load_zones else "VER"


def _range(award: VerAward | PortfolioAward) -> list[float]:
    return [award.floor_mw, award.scheduled_mw, award.ceiling_mw, award.down_mw, award.up_mw]


def _portfolios(case: Case, period: Period) -> Listing:
    rows = [
        [award.id, len(portfolio.ver_ids), *_range(award)]
        for portfolio, award in zip(case.portfolios, period.portfolios, strict=True)
    ]
    header = ["portfolio", "VERs", *_RANGE]
    weights = [award.ceiling_mw for award in period.portfolios]
    note = "Units answer each portfolio's total."
    return Listing("Portfolio ranges", header, rows, note, "the largest first", weights)


def _load_zones(case: Case, period: Period) -> Listing:
    rows = [
        [award.id, band.floor_mw, award.demand_mw, band.ceiling_mw, award.down_mw, award.up_mw]
        for award, band in zip(period.load_zones, zone_bands(case, period), strict=True)
    ]
    header = ["zone", *in_unit("MW", ["lowest", "demand", "highest", "down", "up"])]
    weights = [award.demand_mw for award in period.load_zones]
    note = "Units follow a zone's demand from its lowest to its highest."
    return Listing("Load zones", header, rows, note, "the largest first", weights)


def _vers(case: Case, period: Period) -> Listing:
    header, note = ["VER", *_RANGE], ""
    rows: list[list[Any]] = [[ver.id, *_range(ver)] for ver in period.vers]
    if any(ver.uncovered_mw > NEGLIGIBLE for ver in period.vers):
        header.append("uncovered\nMW")
        rows = [[*row, ver.uncovered_mw] for row, ver in zip(rows, period.vers, strict=True)]
        note = "Uncovered: how far the floor lies above the low forecast."
    if portfolios := portfolio_of(case):
        header.append("portfolio")
        rows = [[*row, portfolios.get(row[0], "")] for row in rows]
    weights = [ver.ceiling_mw for ver in period.vers]
    return Listing("VER ranges", header, rows, note, "the largest first", weights)


def _prices(period: Period) -> Listing:
    awards = range_awards(period)
    if not any(each.down_mw or each.up_mw or each.down_limits or each.up_limits for each in awards):
        awards = []
    header = [_owner(period), "down\nprice", "system\npart", "congestion\npart"]
    header += ["up\nprice", "system\npart", "congestion\npart"]
    rows = [
        [
            range_name(each),
            *(each.down_price, each.down_price_parts.system, each.down_price_parts.congestion),
            *(each.up_price, each.up_price_parts.system, each.up_price_parts.congestion),
        ]
        for each in awards
    ]
    weights = [each.down_price + each.up_price for each in awards]
    return Listing("Range prices, $/MW an hour", header, rows, "", "the dearest first", weights)


def _reasons(case: Case, period: Period, most_ids: int | None) -> Listing:
    awards = [each for each in range_awards(period) if each.down_limits or each.up_limits]
    lines = {line.id: name_of(line) for line in case.lines}
    rows = [
        [
            range_name(each),
            *(_in_words(limits, lines, most_ids) for limits in (each.down_limits, each.up_limits)),
        ]
        for each in awards
    ]
    header = [_owner(period), "floor", "ceiling"]
    weights = [len(each.down_limits) + len(each.up_limits) for each in awards]
    note = "A clearing names at most ten lines and ten units for each." if most_ids is None else ""
    return Listing("What bounds each range", header, rows, note, "the most confined first", weights)


def _in_words(limits: Sequence[RangeLimit], lines: dict[str, str], most_ids: int | None) -> str:
    by_kind = defaultdict(list)
    for limit in limits:
        kind, name = _REASONS.get(limit.kind, "another limit"), limit.id
        if limit.kind == RangeLimit.KIND_LINE:
            kind, name = (kind, lines[name]) if name in lines else ("interface", name)
        by_kind[kind].append(name + (limit.contingency_id and f" after {limit.contingency_id}"))
    parts = []
    for words, ids in by_kind.items():
        shown = ids[:most_ids]
        more = " and others" if len(shown) < len(ids) else ""
        parts.append(f"{words} {', '.join(shown)}{more}".strip())
    return "; ".join(parts)
