"""Loads, bus prices, and the flows on lines, interfaces and DC links."""

import numpy as np

from flexclear.v1.clearing_pb2 import Period
from flexclear_server.engine.results.figures import Figures, rows
from flexclear_server.market.grid import DIRECTIONS, INTACT
from flexclear_server.market.response import swing_mw
from flexclear_server.market.security import TOLERANCE_MW


def write_loads_and_buses(period: Period, figures: Figures) -> None:
    market, prices = figures.market, figures.prices
    delivered_mw = market.loads.delivered_mw(figures.awards.dispatch, figures.t)
    for name, mw, paid in rows(market.loads.ids, delivered_mw, figures.payments.loads[0]):
        period.loads.add(id=name, mw=mw).payment.energy = paid
    congestion = (prices.lmp - prices.lmp_system).round(10)
    for name, lmp, *split in rows(market.grid.bus_ids, prices.lmp, prices.lmp_system, congestion):
        parts = period.buses.add(id=name, lmp=lmp).lmp_parts
        parts.system, parts.congestion = split


def write_flows(period: Period, figures: Figures) -> None:
    grid, loading = figures.market.grid, figures.extremes.loadings[figures.t]
    columns = loading.flow_mw, -loading.peak_mw[1], loading.peak_mw[0], figures.prices.flowgate
    for index, (name, *values) in enumerate(rows(grid.flowgate_ids, *columns)):
        flow = (period.lines if index < grid.network.line_count else period.interfaces).add(id=name)
        flow.flow_mw, flow.lowest_flow_mw, flow.highest_flow_mw, flow.shadow_price = values


def write_outage_flows(period: Period, figures: Figures) -> None:
    """Each flowgate's worst outage, where that reaches the limit, and any other with a price."""
    market, grid, t, duals = figures.market, figures.market.grid, figures.t, figures.prices.duals
    loading, found = figures.extremes.loadings[t], {}
    for direction, gate in np.argwhere(loading.outage != INTACT).tolist():
        flows_mw = loading.outage_flow_mw[direction, gate], loading.outage_peak_mw[direction, gate]
        found[gate, direction, loading.outage[direction, gate]] = (*flows_mw, 0.0)
    is_priced = (duals.line > 0) & (duals.limits.outage != INTACT)
    if len(limits := duals.limits[is_priced]):
        flow_mw = limits.factors @ market.injection_mw(figures.awards.dispatch, t)
        flow_mw += limits.loop_flow_mw
        peak_mw = flow_mw + swing_mw(figures.awards.response(market, t, exact=True), limits.factors)
        keys = zip(limits.flowgate, limits.direction, limits.outage, strict=True)
        found.update(
            zip(keys, zip(flow_mw, peak_mw, duals.line[is_priced], strict=True), strict=True)
        )
    for (gate, direction, outage), (flow, peak, price) in sorted(found.items()):
        period.outage_flows.add(
            contingency_id=grid.outage_ids[outage],
            line_id=grid.flowgate_ids[gate],
            flow_mw=DIRECTIONS[direction, 0] * flow,
            worst_flow_mw=DIRECTIONS[direction, 0] * peak,
            limit_mw=grid.emergency_limit_mw[t, direction, gate],
            shadow_price=price,
        )


def write_links(period: Period, figures: Figures) -> None:
    market, links, t = figures.market, figures.market.links, figures.t
    link_mw = figures.awards.dispatch.link_mw[t]
    net_mw = links.net_mw(link_mw)
    loss_mw = ((1 - links.efficiency) * link_mw).reshape(2, -1).sum(axis=0) + links.no_load_loss_mw
    # What one more MW of each flow would earn at the LMPs, beyond its price.
    forward, reverse = (figures.prices.lmp @ market.incidence.link_mw - links.price[t]).reshape(
        2, -1
    )
    at_max = np.where(net_mw > -TOLERANCE_MW, forward, -reverse) * (
        net_mw > links.max_mw[t] - TOLERANCE_MW
    )
    at_min = np.where(net_mw < TOLERANCE_MW, reverse, -forward) * (
        net_mw < links.min_mw[t] + TOLERANCE_MW
    )
    shadow_price = np.maximum(np.maximum(at_max, at_min), 0) * figures.is_priced
    for name, *values in rows(
        links.ids, net_mw, loss_mw, shadow_price, figures.payments.dc_links[0]
    ):
        link = period.dc_links.add(id=name)
        link.flow_mw, link.loss_mw, link.shadow_price, link.payment.energy = values
