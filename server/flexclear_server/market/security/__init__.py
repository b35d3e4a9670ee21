"""Proves every limit over the whole range, from the case and the awards alone.

Nothing here reads the solver's rows, duals or slacks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, groupby

import numpy as np

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.market.awards import Awards
from flexclear_server.market.grid import INTACT, Grid
from flexclear_server.market.loading import Loading, line_loading
from flexclear_server.market.market import Market, Mode
from flexclear_server.market.security import ranges, schedule, storage, units
from flexclear_server.market.security.limits import TOLERANCE_MW, describe
from flexclear_server.market.units import DOWN

__all__ = [
    "TOLERANCE_MW",
    "Extremes",
    "find_extremes",
    "find_violations",
    "line_overloads",
    "loadings",
    "passed_line_limits",
]


@dataclass(frozen=True)
class Extremes:
    """How far the awards can drive everything."""

    units: units.UnitExtremes
    loadings: list[Loading]


def find_extremes(market: Market, awards: Awards, *, exact: bool = True) -> Extremes:
    """The true extremes or, unless `exact`, those that the policy's rows allow for."""
    return Extremes(
        units.unit_extremes(market, awards, exact=exact), loadings(market, awards, exact=exact)
    )


def loadings(market: Market, awards: Awards, *, exact: bool) -> list[Loading]:
    """Each period's true loading or, unless `exact`, the one that the policy's rows allow for."""
    return [
        line_loading(
            market.grid,
            t,
            market.injection_mw(awards.dispatch, t),
            awards.response(market, t, exact=exact) if _has_ranges(awards, t) else (),
        )
        for t in range(market.periods)
    ]


def find_violations(market: Market, awards: Awards, extremes: Extremes) -> list[Violation]:
    """Every limit that can be passed. Those that no penalty can relax have no kind."""
    dispatch = awards.dispatch
    families = chain(
        units.capacity_limits(market, awards, extremes.units),
        units.ramp_limits(market, awards, extremes.units),
        storage.energy_limits(market, extremes.units.levels),
        ranges.ver_limits(market, awards),
        ranges.portfolio_limits(market, awards),
        ranges.zone_limits(market, awards) if market.mode is not Mode.DISPATCH_ONLY else (),
        ranges.policy_limits(market, awards),
        ranges.product_limits(market, awards),
        schedule.load_limits(market, dispatch),
        schedule.surplus_limits(market, awards, extremes.units.called_mw[:, DOWN]),
        schedule.link_limits(market, dispatch),
        schedule.balances(market, dispatch),
    )
    found = [violation for limits in families for violation in limits.violations()]
    for loading in extremes.loadings:
        found += line_overloads(market.grid, loading)
    return found


def line_overloads(grid: Grid, loading: Loading) -> Iterator[Violation]:
    """For each flowgate that passes a limit, the worst of them."""
    for _, passed in groupby(passed_line_limits(grid, loading), key=lambda each: each.id):
        yield max(passed, key=lambda each: each.mw)


def passed_line_limits(grid: Grid, loading: Loading) -> Iterator[Violation]:
    """Each flowgate's normal limits that are passed, and its emergency limits at their worst."""
    t = loading.t
    # All three by intact or after an outage, direction and flowgate.
    limit_mw = np.array([grid.limit_mw[t], grid.emergency_limit_mw[t]])
    excess_mw = np.array([loading.peak_mw, loading.outage_peak_mw]) - limit_mw
    outages = np.array([np.full_like(loading.outage, INTACT), loading.outage])
    # Written so that NaN counts as passed.
    for gate, state in np.argwhere(~(excess_mw.max(axis=1).T <= TOLERANCE_MW)).tolist():
        by_direction_mw = excess_mw[state, :, gate]
        if limit_mw[state, 0, gate] == limit_mw[state, 1, gate]:
            directions = {int(by_direction_mw.argmax()): ""}
        else:
            directions = {0: ", forward", 1: ", in reverse"}
        for direction, way in directions.items():
            if (mw := by_direction_mw[direction]) <= TOLERANCE_MW:
                continue
            name, outage = grid.flowgate_ids[gate], outages[state, direction, gate]
            outage_id = "" if outage == INTACT else grid.outage_ids[outage]
            needs = describe(f"{grid.noun(gate)} {{}} needs {{}} MW more", name, mw, t)
            yield Violation(
                kind=Violation.KIND_LINE_OVERLOAD,
                period=t,
                id=name,
                contingency_id=outage_id,
                mw=mw,
                description=needs + (f" after outage {outage_id}" if outage_id else "") + way,
            )


def _has_ranges(awards: Awards, t: int) -> bool:
    return bool(
        awards.range_mw[t].any() or awards.member_range_mw[t].any() or awards.surrogates_mw[t].nnz
    )
