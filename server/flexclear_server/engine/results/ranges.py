"""The awards of VERs, portfolios and load zones."""

from typing import NamedTuple

import numpy as np

from flexclear.v1.clearing_pb2 import LoadZoneAward, Period, PortfolioAward, RangeLimit, VerAward
from flexclear_server.engine.results.figures import Figures, rows
from flexclear_server.engine.results.reasons import range_limits


class _Side(NamedTuple):
    mw: float
    price: float
    congestion: float
    limits: list[RangeLimit]


def write_ranges(period: Period, figures: Figures) -> None:
    market, t, awards, prices = figures.market, figures.t, figures.awards, figures.prices
    sources, payments, count = market.sources, figures.payments, len(market.sources.ids)
    # The sides of the sources, then those of the portfolios' members.
    columns = (
        np.r_[awards.range_mw[t], awards.member_range_mw[t]],
        np.r_[prices.range, prices.member_range],
        np.r_[prices.range_congestion, prices.member_range],
    )
    sides = list(map(_Side, *((each + 0.0).tolist() for each in columns), range_limits(figures)))
    schedule_mw = awards.dispatch.schedule_mw[t]

    vers = rows(market.vers.ids, schedule_mw, market.vers.lower_mw[t], *payments.vers)
    for (name, mw, lower_mw, *paid), fall, rise in zip(vers, *sources.ver_sides, strict=True):
        ver = period.vers.add(id=name)
        _write_range(ver, mw, sides[fall], sides[rise])
        ver.uncovered_mw = round(max(ver.floor_mw - lower_mw, 0), 6)
        ver.payment.energy, ver.payment.flexibility = paid

    for portfolio, paid_for_range in zip(sources.portfolios, payments.portfolios[1], strict=True):
        source, members = portfolio.source, sources.member_vers[portfolio.members]
        total = period.portfolios.add(id=sources.ids[source])
        _write_range(total, schedule_mw[members].sum(), sides[source], sides[count + source])
        total.payment.flexibility = paid_for_range + 0.0

    zones = rows(sources.ids[sources.zones], sources.zone_demand_mw[t], payments.load_zones[1])
    for source, (name, demand_mw, paid_for_band) in enumerate(zones, sources.zones.start):
        zone = period.load_zones.add(id=name, demand_mw=demand_mw)
        # Less demand is more injection.
        _write_sides(zone, down=sides[count + source], up=sides[source])
        zone.payment.flexibility = paid_for_band


def _write_range(
    award: VerAward | PortfolioAward, schedule_mw: float, down: _Side, up: _Side
) -> None:
    award.scheduled_mw = schedule_mw
    award.floor_mw, award.ceiling_mw = max(schedule_mw - down.mw, 0), schedule_mw + up.mw
    _write_sides(award, down, up)


def _write_sides(award: VerAward | PortfolioAward | LoadZoneAward, down: _Side, up: _Side) -> None:
    award.down_mw, award.down_price, award.up_mw, award.up_price = (
        down.mw,
        down.price,
        up.mw,
        up.price,
    )
    for side, parts, limits in (
        (down, award.down_price_parts, award.down_limits),
        (up, award.up_price_parts, award.up_limits),
    ):
        parts.system, parts.congestion = side.price - side.congestion, side.congestion
        limits.extend(side.limits)
