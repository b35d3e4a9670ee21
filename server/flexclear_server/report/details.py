"""All that one period of a clearing holds, as tables."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from flexclear.v1.clearing_pb2 import GeneratorAward, Period, RangeLimit
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.report.listing import Listing

_REASONS = {
    RangeLimit.KIND_FORECAST: "its forecast bound",
    RangeLimit.KIND_BID: "its bid",
    RangeLimit.KIND_RAMP: "ramp of",
    RangeLimit.KIND_CAPACITY: "capacity of",
    RangeLimit.KIND_LINE: "line",
    RangeLimit.KIND_STORED_ENERGY: "energy in",
    RangeLimit.KIND_SYMMETRY: "symmetry",
}
_FEW_IDS = 3


def period_listings(request: ClearRequest, period: Period, *, full: bool) -> Iterator[Listing]:
    """With `full`, also every payment, every reason and the gain. Some may have no rows."""
    yield _ranges(period)
    yield _range_prices(period)
    yield _reasons(period, None if full else _FEW_IDS)
    yield _units("Generators", "generator", period.generators)
    yield _units("Storage", "store", [store.award for store in period.storage])
    yield _stored_energy(period)
    yield _prices(period)
    yield _lines(request, period)
    yield _outages(period)
    yield _worst_cases(period)
    if full:
        yield _payments(period)
        yield _gain(period)


def _ranges(period: Period) -> Listing:
    names = ["floor", "schedule", "ceiling", "down", "up"]
    rows = [
        [ver.id, ver.floor_mw, ver.scheduled_mw, ver.ceiling_mw, ver.down_mw, ver.up_mw]
        for ver in period.vers
    ]
    note = ""
    if any(round(ver.uncovered_mw, 2) for ver in period.vers):
        names.append("uncovered")
        rows = [[*row, ver.uncovered_mw] for row, ver in zip(rows, period.vers, strict=True)]
        note = "Uncovered: how far the floor lies above the low forecast."
    header, weights = ["VER", *_in("MW", names)], [ver.ceiling_mw for ver in period.vers]
    return Listing("VER ranges", header, rows, note, "the largest first", weights)


def _range_prices(period: Period) -> Listing:
    header = ["VER", "down\nprice", "system\npart", "congestion\npart"]
    header += ["up\nprice", "system\npart", "congestion\npart"]
    rows = [
        [
            ver.id,
            *(ver.down_price, ver.down_price_parts.system, ver.down_price_parts.congestion),
            *(ver.up_price, ver.up_price_parts.system, ver.up_price_parts.congestion),
        ]
        for ver in (period.vers if _has_ranges(period) else ())
    ]
    weights = [ver.down_price + ver.up_price for ver in period.vers]
    return Listing("Range prices, $/MW an hour", header, rows, "", "the dearest first", weights)


def _has_ranges(period: Period) -> bool:
    return any(ver.down_mw or ver.up_mw or ver.down_limits or ver.up_limits for ver in period.vers)


def _reasons(period: Period, most_ids: int | None) -> Listing:
    vers = [ver for ver in period.vers if ver.down_limits or ver.up_limits]
    rows = [
        [ver.id, _in_words(ver.down_limits, most_ids), _in_words(ver.up_limits, most_ids)]
        for ver in vers
    ]
    header = ["VER", "floor", "ceiling"]
    weights = [len(ver.down_limits) + len(ver.up_limits) for ver in vers]
    return Listing("What bounds each range", header, rows, "", "the most confined first", weights)


def _in_words(limits: Sequence[RangeLimit], most_ids: int | None) -> str:
    by_kind = defaultdict(list)
    for limit in limits:
        after = f" after {limit.contingency_id}" if limit.contingency_id else ""
        by_kind[_REASONS.get(limit.kind, "another limit")].append(limit.id + after)
    parts = []
    for words, ids in by_kind.items():
        shown = ids[:most_ids]
        more = f" and {len(ids) - len(shown)} more" if len(shown) < len(ids) else ""
        parts.append(f"{words} {', '.join(shown)}{more}".strip())
    return "; ".join(parts)


def _units(title: str, noun: str, awards: Sequence[GeneratorAward]) -> Listing:
    header = [noun, *_in("MW", ["lowest", "schedule", "highest"])]
    header += ["reserve\ndown MW", "reserve\nup MW", "down\n$/MW", "up\n$/MW"]
    running = [unit for unit in awards if not unit.offline]
    rows = [
        [
            unit.id,
            *(unit.lowest_mw, unit.mw, unit.highest_mw),
            *(unit.reserve_down_mw, unit.reserve_up_mw),
            *(unit.reserve_down_price, unit.reserve_up_price),
        ]
        for unit in running
    ]
    weights = [unit.reserve_down_mw + unit.reserve_up_mw + 1e-6 * unit.mw for unit in running]
    off = len(awards) - len(running)
    note = f"{off:,} more {'is' if off == 1 else 'are'} off." if off else ""
    return Listing(title, header, rows, note, "those with most reserve first", weights)


def _stored_energy(period: Period) -> Listing:
    return Listing(
        "Stored energy when the period ends",
        ["store", *_in("MWh", ["lowest", "schedule", "highest"])],
        [[each.id, each.lowest_mwh, each.stored_mwh, each.highest_mwh] for each in period.storage],
        "Lowest and highest hold after any sequence of re-dispatches.",
    )


def _prices(period: Period) -> Listing:
    buses = period.buses
    rows = [[bus.id, bus.lmp, bus.lmp_parts.system, bus.lmp_parts.congestion] for bus in buses]
    header = ["bus", "LMP", "system", "congestion"]
    weights = [abs(bus.lmp_parts.congestion) for bus in buses]
    return Listing("Energy prices, $/MWh", header, rows, "", "the most congested first", weights)


def _lines(request: ClearRequest, period: Period) -> Listing:
    rows, weights = [], []
    for line, flow in zip(request.case.lines, period.lines, strict=True):
        limit_mw = line.limit_mw if line.HasField("limit_mw") else math.nan
        peak_mw = max(-flow.lowest_flow_mw, flow.highest_flow_mw)
        percent = 100 * peak_mw / limit_mw if limit_mw else math.nan
        flows_mw = flow.lowest_flow_mw, flow.flow_mw, flow.highest_flow_mw
        rows.append([flow.id, *flows_mw, limit_mw, percent, flow.shadow_price])
        weights.append(flow.shadow_price + (percent if percent > 0 else 0))
    header = ["line", *_in("MW", ["lowest", "schedule", "highest", "limit"])]
    header += ["worst\n% of limit", "price\n$/MW"]
    note = "Lowest and highest are the worst cases over all VER outputs in the ranges."
    return Listing("Lines", header, rows, note, "the most loaded first", weights)


def _outages(period: Period) -> Listing:
    header = ["outage", "line", *_in("MW", ["schedule", "worst", "limit"]), "price\n$/MW"]
    flows = period.outage_flows
    rows = [
        [
            *(flow.contingency_id, flow.line_id),
            *(flow.flow_mw, flow.worst_flow_mw, flow.limit_mw, flow.shadow_price),
        ]
        for flow in flows
    ]
    weights = [flow.shadow_price for flow in flows]
    title = "Lines at their limit after an outage"
    return Listing(title, header, rows, "", "the dearest first", weights)


def _worst_cases(period: Period) -> Listing:
    rows, weights = [], []
    for case in period.worst_cases:
        subject = f"line {case.line_id}" if case.line_id else f"unit {case.generator_id}"
        outputs = zip(period.vers, case.ver_mw_at_lowest, case.ver_mw_at_highest, strict=True)
        for ver, at_lowest_mw, at_highest_mw in outputs:
            rows.append([subject, ver.id, at_lowest_mw, at_highest_mw])
            weights.append(abs(at_highest_mw - at_lowest_mw))
    header = ["of", "VER", "at its lowest\nMW", "at its highest\nMW"]
    title = "VER outputs that cause the worst cases"
    return Listing(title, header, rows, "", "the widest swings first", weights)


def _payments(period: Period) -> Listing:
    parties: list[tuple[str, Any, float]] = [
        *(("generator", unit, unit.mw) for unit in period.generators),
        *(("storage", store.award, store.award.mw) for store in period.storage),
        *(("VER", ver, ver.scheduled_mw) for ver in period.vers),
        *(("load", load, load.mw) for load in period.loads),
    ]
    rows = [
        [award.id, kind, mw, award.payment.energy, award.payment.flexibility]
        for kind, award, mw in parties
    ]
    weights = [
        abs(award.payment.energy) + abs(award.payment.flexibility) for _, award, _ in parties
    ]
    header = ["id", "kind", "schedule\nMW", "energy\n$", "flexibility\n$"]
    note = "Earned if positive, paid if negative."
    return Listing("Payments", header, rows, note, "the largest first", weights)


def _gain(period: Period) -> Listing:
    policy, gain = period.policy, period.policy.gain
    rows = []
    for unit, column, value in sorted(
        zip(gain.row_index, gain.column_index, gain.values, strict=True)
    ):
        rises, ver = divmod(column, len(policy.ver_ids))
        way = "rises" if rises else "falls"
        rows.append([policy.generator_ids[unit], policy.ver_ids[ver], way, 100 * value])
    header = ["unit", "when VER", "", "moves by\n% of that"]
    return Listing("Gain", header, rows, "", "the largest first", [abs(row[-1]) for row in rows])  # type: ignore[arg-type]


def _in(unit: str, names: Sequence[str]) -> list[str]:
    return [f"{name}\n{unit}" for name in names]
