"""Proves that ranges and reserves are what the market promised, and that the policy fits them."""

from collections.abc import Iterator

import numpy as np

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Market
from flexclear_server.market.security.limits import NEVER_RELAXED, Limits


def ver_limits(market: Market, awards: Awards) -> Iterator[Limits]:
    vers, schedule_mw = market.vers, awards.dispatch.schedule_mw
    down_mw, up_mw = awards.ver_range_mw(market).swapaxes(0, 1)
    for words, excess_mw in (
        ("VER {} is scheduled {} MW above its forecast", schedule_mw - vers.forecast_mw),
        ("VER {} is {} MW below zero", down_mw - schedule_mw),
        ("VER {} is {} MW above its upper bound", schedule_mw + up_mw - vers.upper_mw),
        ("VER {} has a range of minus {} MW", -np.minimum(down_mw, up_mw)),
    ):
        yield Limits(NEVER_RELAXED, words, vers.ids, excess_mw)
    if market.trades_ranges:
        words = "VER {} lacks cover for {} MW of its fall to the low forecast"
        excess_mw = schedule_mw - down_mw - vers.lower_mw
        yield Limits(Violation.KIND_UNCOVERED_LOW_FORECAST, words, vers.ids, excess_mw)


def portfolio_limits(market: Market, awards: Awards) -> Iterator[Limits]:
    sources, periods = market.sources, market.periods
    for portfolio in sources.portfolios:
        down_mw, up_mw = awards.range_mw.reshape(periods, 2, -1)[:, :, portfolio.source].T
        members_mw = awards.member_range_mw.reshape(periods, 2, -1)[:, :, portfolio.members]
        all_down_mw, all_up_mw = members_mw.sum(axis=2).T
        schedule_mw = awards.dispatch.schedule_mw[:, sources.member_vers[portfolio.members]]
        for words, excess_mw in (
            (
                "{} MW off its share of its members' fall",
                down_mw - portfolio.fall_share * all_down_mw,
            ),
            (
                "{} MW off its share of its members' fall",
                portfolio.fall_share * all_down_mw - down_mw,
            ),
            ("{} MW above its members' ceilings", up_mw - all_up_mw),
            ("{} MW above its upper bound", schedule_mw.sum(axis=1) + up_mw - portfolio.upper_mw),
            ("{} MW below its schedule", -up_mw),
        ):
            name = [sources.ids[portfolio.source]]
            yield Limits(NEVER_RELAXED, f"portfolio {{}} ends {words}", name, excess_mw[:, None])


def zone_limits(market: Market, awards: Awards) -> Iterator[Limits]:
    sources, sides = market.sources, market.sources.zone_sides
    missing_mw = sources.widest_mw[:, sides] - awards.range_mw[:, sides]
    for change, excess_mw in zip(("rise", "fall"), np.hsplit(missing_mw, 2), strict=True):
        words = f"load zone {{}} lacks cover for {{}} MW of a {change} in its demand"
        yield Limits(
            Violation.KIND_UNCOVERED_LOAD_BAND, words, sources.ids[sources.zones], excess_mw
        )


def policy_limits(market: Market, awards: Awards) -> Iterator[Limits]:
    """(3a) Units of a source's own island make up for each of its deviations, within the cap."""
    sources, shape = market.sources, (market.periods, len(market.sources.ids))
    unbalanced_mw, beyond_cap_mw = np.zeros(shape), np.zeros(shape)
    for t, (surrogate_mw, range_mw) in enumerate(
        zip(awards.surrogates_mw, awards.range_mw, strict=True)
    ):
        entries = surrogate_mw.tocoo()
        side, source = entries.col, sources.side_source[entries.col]
        is_inside = market.unit_island[entries.row] == sources.side_island[side]
        answered_mw = np.bincount(side, entries.data * is_inside, sources.side_count)
        unbalanced_mw[t] = (
            abs(answered_mw + sources.side_sign * range_mw).reshape(2, -1).sum(axis=0)
        )
        np.add.at(unbalanced_mw[t], source, abs(entries.data) * ~is_inside)
        if market.max_gain is not None:
            np.maximum.at(
                beyond_cap_mw[t], source, abs(entries.data) - market.max_gain * range_mw[side]
            )
    # Errors that are each within the tolerance could add up to more.
    island_mw = np.array([np.bincount(sources.island, mw)[sources.island] for mw in unbalanced_mw])
    words = "the response in the island of {} is {} MW out of balance"
    yield Limits(NEVER_RELAXED, words, sources.ids, island_mw * (unbalanced_mw != 0))
    words = "the response to {} passes the cap on gains by {} MW"
    yield Limits(NEVER_RELAXED, words, sources.ids, beyond_cap_mw)


def product_limits(market: Market, awards: Awards) -> Iterator[Limits]:
    products, product_mw = market.products, awards.product_mw
    words = "reserve {} is short of {} MW"
    shortage_mw = products.required_mw - product_mw.sum(axis=2)
    yield Limits(Violation.KIND_RESERVE_SHORTAGE, words, products.ids, shortage_mw)
    words = "reserve {} has {} MW that no unit offers"
    void_mw = abs(product_mw - np.clip(product_mw, 0, products.offered_mw))
    yield Limits(NEVER_RELAXED, words, products.ids, void_mw.sum(axis=2))
