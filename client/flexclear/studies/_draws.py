"""Random outputs and demands within a case's bounds."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from flexclear._policy import Floats
from flexclear.studies._costs import in_period
from flexclear.v1.case_pb2 import Case


def draw_output_mw(case: Case, period: int, count: int, random: np.random.Generator) -> Floats:
    """Each VER's output, from a triangle between its bounds that peaks at its forecast.

    Members of a portfolio are as correlated as its bounds imply, through a Gaussian copula. Bounds
    from errors with heavy tails can be closer than even independent triangles would give, and the
    members' triangles are then narrowed to fit.

    A skewed triangle's mean is not its peak, and over many members that bias would carry the total
    out of the portfolio's bounds. So the two sides of a member's triangle are weighted to make its
    forecast its mean.
    """
    names = ("lower_mw", "forecast_mw", "upper_mw")
    lower_mw, forecast_mw, upper_mw = (_values(case.vers, name, period) for name in names)
    quantiles = random.random((count, len(case.vers)))
    down_mw, up_mw = forecast_mw - lower_mw, upper_mw - forecast_mw
    below = _share(down_mw, upper_mw - lower_mw)
    for members, low_mw, high_mw in _portfolios(case, period):
        correlation = _correlation(high_mw - low_mw, (upper_mw - lower_mw)[members])
        total_mw = forecast_mw[members].sum()
        scale = min(
            _narrowing(total_mw - low_mw, down_mw[members]),
            _narrowing(high_mw - total_mw, up_mw[members]),
        )
        own, common = ndtri(quantiles[:, members]), random.standard_normal((count, 1))
        mixed = np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common
        quantiles[:, members], below[members] = ndtr(mixed), 1 - below[members]
        down_mw[members] *= scale
        up_mw[members] *= scale
    return np.asarray(forecast_mw + _deviation_mw(down_mw, up_mw, below, quantiles))


def draw_demand_mw(case: Case, period: int, count: int, random: np.random.Generator) -> Floats:
    """Each load zone's demand, from a triangle over its band that peaks at its forecast."""
    zones = case.load_zones
    load_mw = {load.id: in_period(load.demand_mw, period, 0.0) for load in case.loads}
    demand_mw = np.array([sum(load_mw[load_id] for load_id in zone.load_ids) for zone in zones])
    down_mw, up_mw = (_values(zones, name, period) for name in ("down_mw", "up_mw"))
    quantiles = random.random((count, len(zones)))
    below = _share(down_mw, down_mw + up_mw)
    return np.asarray(demand_mw + _deviation_mw(down_mw, up_mw, below, quantiles))


def _portfolios(case: Case, period: int) -> Iterator[tuple[list[int], float, float]]:
    """Each portfolio's members, and its lower and upper bound."""
    places = {ver.id: index for index, ver in enumerate(case.vers)}
    for portfolio in case.portfolios:
        low_mw = in_period(portfolio.lower_mw, period, 0.0)
        high_mw = in_period(portfolio.upper_mw, period, 0.0)
        yield [places[ver_id] for ver_id in portfolio.ver_ids], low_mw, high_mw


def _correlation(total_mw: float, width_mw: Floats) -> float:
    """The ρ at which a portfolio's width is √((1−ρ)·Σw² + ρ·(Σw)²)."""
    independent, together = (width_mw**2).sum(), width_mw.sum() ** 2
    return float(np.clip(_share(total_mw**2 - independent, together - independent), 0, 1))


def _narrowing(total_mw: float, distance_mw: Floats) -> float:
    """The factor, at most 1, at which independent members reach no further than their portfolio."""
    independent_mw = float(np.linalg.norm(distance_mw))
    return min(max(total_mw, 0) / independent_mw, 1) if independent_mw else 1


def _values(items: Iterable[Any], name: str, period: int) -> Floats:
    return np.array([in_period(getattr(item, name), period, 0.0) for item in items])


def _deviation_mw(down_mw: Floats, up_mw: Floats, below: Floats, quantiles: Floats) -> Floats:
    """The inverse distribution function of a triangle whose lower side has the weight `below`.

    NumPy's own triangle refuses bounds that are equal.
    """
    fall_mw = down_mw * (1 - np.sqrt(_share(quantiles, below)))
    rise_mw = up_mw * (1 - np.sqrt(_share(1 - quantiles, 1 - below)))
    return np.asarray(np.where(quantiles < below, -fall_mw, rise_mw))


def _share(part: Floats, whole: Floats) -> Floats:
    return np.asarray(part / np.where(whole > 0, whole, np.inf))
