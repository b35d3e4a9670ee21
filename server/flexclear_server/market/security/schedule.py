"""Proves the schedule's balance, and the limits of loads, over-generation and DC links."""

from collections.abc import Iterator

import numpy as np

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Floats
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Dispatch, Market
from flexclear_server.market.security.limits import NEVER_RELAXED, Limits


def load_limits(market: Market, dispatch: Dispatch) -> Iterator[Limits]:
    loads, delivered_mw = market.loads, market.loads.delivered_mw(dispatch)
    words = "load {} gets {} MW above its demand"
    yield Limits(NEVER_RELAXED, words, loads.ids, delivered_mw - loads.demand_mw)
    words = "load {} is short of {} MW"
    yield Limits(Violation.KIND_UNSERVED_LOAD, words, loads.ids, loads.firm_mw - delivered_mw)


def surplus_limits(market: Market, awards: Awards, called_down_mw: Floats) -> Iterator[Limits]:
    ids, words = market.grid.bus_ids, "bus {} has {} MW that cannot be absorbed"
    yield Limits(Violation.KIND_OVER_GENERATION, words, ids, awards.dispatch.surplus_mw)
    yield disposal_limits(market, awards, called_down_mw)


def disposal_limits(market: Market, awards: Awards, called_down_mw: Floats) -> Limits:
    """Disposing of more than a bus injects at its lowest would be a load that does not exist."""
    ids, incidence, dispatch = market.grid.bus_ids, market.incidence, awards.dispatch
    injected_mw = (
        incidence.output_mw @ np.maximum(dispatch.output_mw - called_down_mw, 0).T
        + incidence.schedule_mw @ (dispatch.schedule_mw - awards.ver_range_mw(market)[:, 0]).T
        + incidence.served_mw @ np.minimum(market.loads.firm_mw, 0).T
        + incidence.link_mw.maximum(0) @ dispatch.link_mw.T
    )
    words = "bus {} disposes of {} MW more than it injects"
    return Limits(NEVER_RELAXED, words, ids, dispatch.surplus_mw - injected_mw.T)


def link_limits(market: Market, dispatch: Dispatch) -> Iterator[Limits]:
    links = market.links
    net_mw = links.net_mw(dispatch.link_mw)
    for words, excess_mw in (
        ("DC link {} needs a maximum {} MW higher", net_mw - links.max_mw),
        ("DC link {} needs a minimum {} MW lower", links.min_mw - net_mw),
    ):
        yield Limits(Violation.KIND_DC_LINK_OVERLOAD, words, links.ids, excess_mw)
    words = "DC link {} carries {} MW both ways at once"
    yield Limits(NEVER_RELAXED, words, links.ids, abs(links.circulating_mw(dispatch.link_mw)))


def balances(market: Market, dispatch: Dispatch) -> Iterator[Limits]:
    island = market.grid.network.island
    ids = [market.grid.bus_ids[bus] for bus in np.unique(island, return_index=True)[1]]
    net_mw = [np.bincount(island, market.injection_mw(dispatch, t)) for t in range(market.periods)]
    yield Limits(NEVER_RELAXED, "the island of bus {} is {} MW out of balance", ids, np.abs(net_mw))
