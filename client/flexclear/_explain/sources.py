"""The sources of uncertainty that units answer: VERs on their own, portfolios and load zones."""

from typing import NamedTuple

from flexclear._explain.flows import at_period
from flexclear.v1.case_pb2 import Case, Portfolio, Ver
from flexclear.v1.clearing_pb2 import LoadZoneAward, Period, PortfolioAward, VerAward

RangeAward = VerAward | PortfolioAward | LoadZoneAward


class Band(NamedTuple):
    """What was expected of a source in one period, and the range that it was awarded."""

    name: str
    lower_mw: float
    forecast_mw: float
    upper_mw: float
    floor_mw: float
    scheduled_mw: float
    ceiling_mw: float


def ver_bands(case: Case, period: Period) -> list[Band]:
    return [
        _supply_band(ver, at_period(ver.forecast_mw, period.index), award, period.index)
        for ver, award in zip(case.vers, period.vers, strict=True)
    ]


def portfolio_bands(case: Case, period: Period) -> list[Band]:
    forecast_mw = {ver.id: at_period(ver.forecast_mw, period.index) for ver in case.vers}
    return [
        _supply_band(each, sum(forecast_mw[ver] for ver in each.ver_ids), award, period.index)
        for each, award in zip(case.portfolios, period.portfolios, strict=True)
    ]


def zone_bands(case: Case, period: Period) -> list[Band]:
    """In MW of demand."""
    bands = []
    for zone, award in zip(case.load_zones, period.load_zones, strict=True):
        mw, t = award.demand_mw, period.index
        asked = mw - at_period(zone.down_mw, t, 0.0), mw, mw + at_period(zone.up_mw, t, 0.0)
        bands.append(Band(range_name(award), *asked, mw - award.down_mw, mw, mw + award.up_mw))
    return bands


def _supply_band(
    given: Ver | Portfolio, forecast_mw: float, award: VerAward | PortfolioAward, period: int
) -> Band:
    expected = at_period(given.lower_mw, period), forecast_mw, at_period(given.upper_mw, period)
    return Band(range_name(award), *expected, award.floor_mw, award.scheduled_mw, award.ceiling_mw)


def portfolio_of(case: Case) -> dict[str, str]:
    """From the id of each VER that is in a portfolio to that portfolio's."""
    return {ver: portfolio.id for portfolio in case.portfolios for ver in portfolio.ver_ids}


def supply_sources(case: Case, period: Period) -> list[VerAward | PortfolioAward]:
    """The VERs that are in no portfolio, then the portfolios, as the policy's columns begin."""
    members = portfolio_of(case)
    return [*(ver for ver in period.vers if ver.id not in members), *period.portfolios]


def range_awards(period: Period) -> list[RangeAward]:
    """All who pay for a range. The members of a portfolio do, for their room on lines."""
    return [*period.portfolios, *period.load_zones, *period.vers]


def range_name(award: RangeAward) -> str:
    """A load zone may have the id of a VER, so the name says which it is."""
    if isinstance(award, VerAward):
        return award.id
    return f"{'zone' if isinstance(award, LoadZoneAward) else 'portfolio'} {award.id}"


def curtailed_mw(case: Case, period: Period, level: str) -> dict[str, float]:
    """What is cut if each VER has its `forecast_mw` or its `upper_mw` available, by name.

    A portfolio's own cut comes on top of its members'. Their total counts up to its upper bound.
    """
    available_mw = {ver.id: at_period(getattr(ver, level), period.index) for ver in case.vers}
    accepted_mw = {ver.id: min(available_mw[ver.id], ver.ceiling_mw) for ver in period.vers}
    cut_mw = {ver: mw - accepted_mw[ver] for ver, mw in available_mw.items()}
    for portfolio, band in zip(case.portfolios, portfolio_bands(case, period), strict=True):
        total_mw = min(sum(accepted_mw[ver] for ver in portfolio.ver_ids), band.upper_mw)
        cut_mw[band.name] = max(total_mw - band.ceiling_mw, 0.0)
    return cut_mw
