"""One period's network as tables: prices at the buses, and flows against their limits."""

import math
from collections.abc import Iterator, Sequence

from flexclear._explain.flows import Flow, at_period, intact_flows
from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import LineFlow, Period
from flexclear_cli.report.listing import Listing, in_unit


def network_listings(case: Case, period: Period) -> Iterator[Listing]:
    flows, count = intact_flows(case, period), len(case.lines)
    ends = {line.id: [line.from_bus, line.to_bus] for line in case.lines}
    yield _prices(period)
    yield _flows("Lines", ["line", "from", "to"], ends, flows[:count], period.lines)
    yield _flows("Interfaces", ["interface"], {}, flows[count:], period.interfaces)
    yield _dc_links(case, period)
    yield _outages(period, ends)


def _prices(period: Period) -> Listing:
    buses = period.buses
    rows = [[bus.id, bus.lmp, bus.lmp_parts.system, bus.lmp_parts.congestion] for bus in buses]
    header = ["bus", "LMP", "system", "congestion"]
    weights = [abs(bus.lmp_parts.congestion) for bus in buses]
    return Listing("Energy prices, $/MWh", header, rows, "", "the most congested first", weights)


def _flows(
    title: str,
    labels: list[str],
    ends: dict[str, list[str]],
    flows: Sequence[Flow],
    results: Sequence[LineFlow],
) -> Listing:
    note = "Lowest and highest are the worst cases over the ranges."
    limits = ["limit"]
    if any(flow.forward_limit_mw != flow.reverse_limit_mw for flow in flows):
        limits = ["forward", "reverse"]
        note += " Forward and reverse are the limits each way."
    rows = []
    for flow, result in zip(flows, results, strict=True):
        limits_mw = (flow.forward_limit_mw, flow.reverse_limit_mw)[: len(limits)]
        rows.append(
            [
                *(flow.id, *ends.get(flow.id, ())),
                *(result.lowest_flow_mw, result.flow_mw, result.highest_flow_mw),
                *(mw if mw < math.inf else math.nan for mw in limits_mw),
                *(flow.worst_percent, flow.shadow_price),
            ]
        )
    header = [*labels, *in_unit("MW", ["lowest", "schedule", "highest", *limits])]
    header += ["worst\n% of limit", "price\n$/MW"]
    weights = [flow.urgency for flow in flows]
    return Listing(title, header, rows, note, "the most loaded first", weights)


def _dc_links(case: Case, period: Period) -> Listing:
    rows = [
        [
            *(link.id, link.from_bus, link.to_bus),
            at_period(link.min_mw, period.index, 0.0),
            flow.flow_mw,
            at_period(link.max_mw, period.index),
            *(flow.loss_mw, flow.shadow_price),
        ]
        for link, flow in zip(case.dc_links, period.dc_links, strict=True)
    ]
    header = ["link", "from", "to", *in_unit("MW", ["least", "flow", "most", "loss"])]
    weights = [flow.shadow_price + 1e-6 * abs(flow.flow_mw) for flow in period.dc_links]
    note = "A link holds its flow during re-dispatch."
    return Listing("DC links", [*header, "price\n$/MW"], rows, note, "the dearest first", weights)


def _outages(period: Period, ends: dict[str, list[str]]) -> Listing:
    header = ["outage", "line", "from", "to", *in_unit("MW", ["schedule", "worst", "limit"])]
    rows = [
        [
            *(flow.contingency_id, flow.line_id, *ends.get(flow.line_id, ("", ""))),
            *(flow.flow_mw, flow.worst_flow_mw, flow.limit_mw, flow.shadow_price),
        ]
        for flow in period.outage_flows
    ]
    weights = [flow.shadow_price for flow in period.outage_flows]
    title = "Lines at their limit after an outage"
    return Listing(title, [*header, "price\n$/MW"], rows, "", "the dearest first", weights)
