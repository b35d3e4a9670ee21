"""What the sources of uncertainty buy: ranges. `policy` joins them to the units' reserves."""

from itertools import product

import numpy as np
import pyomo.core as pyo

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.engine.model import Expression, Model

# In a range search, a member's upward range counts this much beside its portfolio's. Members
# then get the room on lines that nothing else has a use for.
_MEMBER_WEIGHT = 1e-4


def ranges(m: Model) -> None:
    """A range for each side of each source, and of each portfolio's member."""
    market = m.market
    m.range_mw = m.variables("range", 0, market.sources.widest_mw)
    m.member_range_mw = m.variables("member_range", 0, market.widest_member_range_mw)
    ver_ranges(m)
    portfolio_ranges(m)
    zone_bands(m)


def ver_ranges(m: Model) -> None:
    """(2f, 3d) The range [V − down, V + up] lies between 0 and the upper forecast.

    (2e) Where ranges are traded, it reaches down to the low forecast: V − down ≤ lower.
    """
    market, vers, schedule = m.market, m.market.vers, m.injections.schedule_mw
    covers, upper_mw, lower_mw = (
        market.trades_ranges,
        vers.upper_mw.tolist(),
        vers.lower_mw.tolist(),
    )
    fall_mw = (vers.forecast_mw - vers.lower_mw) * covers
    uncovered = m.relaxation("uncovered", Violation.KIND_UNCOVERED_LOW_FORECAST, fall_mw)
    range_mw, (falls, rises) = m.side_range_mw, market.sources.ver_sides.tolist()

    def floor(t: int, n: int) -> Expression:
        floor_mw = schedule[t, n] - range_mw(t, falls[n]) - uncovered.get((t, n), 0)
        return 0, floor_mw, lower_mw[t][n] if covers else None

    def ceiling(t: int, n: int) -> Expression:
        return schedule[t, n] + range_mw(t, rises[n]) <= upper_mw[t][n]

    m.constraints("floor", schedule, floor)
    m.constraints("ceiling", schedule, ceiling)
    if market.symmetric_ranges:
        m.constraints(
            "symmetry", schedule, lambda t, n: range_mw(t, falls[n]) == range_mw(t, rises[n])
        )


def portfolio_ranges(m: Model) -> None:
    """U_down = ρ·Σ down; U_up ≤ Σ up; Σ V + U_up ≤ the portfolio's upper bound.

    U_up is a decision of its own. Tied to the members' by a fixed share, it would let them be
    scheduled near zero to sell ranges that their total could never use.
    """
    sources, portfolios = m.market.sources, m.market.sources.portfolios
    count, member_vers = len(sources.ids), sources.member_vers.tolist()
    members = [range(len(member_vers))[each.members] for each in portfolios]

    def own(t: int, p: int, side: int) -> Expression:
        return m.range_mw[t, side * count + portfolios[p].source]

    def summed(t: int, p: int, side: int) -> Expression:
        return pyo.quicksum(m.member_range_mw[t, side * len(member_vers) + i] for i in members[p])

    def fall(t: int, p: int) -> Expression:
        return own(t, p, 0) - float(portfolios[p].fall_share[t]) * summed(t, p, 0) == 0

    def ceiling(t: int, p: int) -> Expression:
        schedule_mw = pyo.quicksum(m.injections.schedule_mw[t, member_vers[i]] for i in members[p])
        return schedule_mw + own(t, p, 1) <= float(portfolios[p].upper_mw[t])

    indices = list(product(range(m.market.periods), range(len(portfolios))))
    m.constraints("portfolio_fall", indices, fall)
    m.constraints("portfolio_rise", indices, lambda t, p: own(t, p, 1) - summed(t, p, 1) <= 0)
    m.constraints("portfolio_ceiling", indices, ceiling)
    if m.market.symmetric_ranges:
        m.constraints("portfolio_symmetry", indices, lambda t, p: own(t, p, 0) == own(t, p, 1))


def zone_bands(m: Model) -> None:
    """A load zone's range is its whole band, since load cannot be curtailed."""
    sources = m.market.sources
    band_mw = sources.widest_mw * np.isin(np.arange(sources.side_count), sources.zone_sides)
    uncovered = m.relaxation("uncovered_band", Violation.KIND_UNCOVERED_LOAD_BAND, band_mw)
    m.constraints(
        "band",
        product(range(m.market.periods), sources.zone_sides.tolist()),
        lambda t, k: m.range_mw[t, k] + uncovered.get((t, k), 0) == float(band_mw[t, k]),
    )


def total_range(m: Model) -> Expression:
    """What a range search maximises: Σ (down + up) over VERs on their own and portfolios."""
    sources = m.market.sources
    bands, members = set(sources.zone_sides.tolist()), len(sources.member_vers)
    total_mw = pyo.quicksum(mw for (_, k), mw in m.range_mw.items() if k not in bands)
    members_mw = pyo.quicksum(mw for (_, k), mw in m.member_range_mw.items() if k >= members)
    return total_mw + _MEMBER_WEIGHT * members_mw
