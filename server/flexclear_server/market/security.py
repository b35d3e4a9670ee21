"""Proves every limit over the whole range, from the case and the awards alone.

Nothing here reads the solver's rows, duals or slacks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Floats
from flexclear_server.market.loading import INTACT, Loading, line_loading, response_mw
from flexclear_server.market.market import DOWN, UP, Dispatch, Kind, Market

TOLERANCE_MW = 5e-5
_NEVER_RELAXED = Violation.KIND_UNSPECIFIED


@dataclass(frozen=True)
class Awards:
    """All that a clearing decides."""

    dispatch: Dispatch
    # The paper's u, by period and column.
    range_mw: Floats
    # The paper's Ĝ of each period.
    surrogates_mw: list[sp.csr_array]

    @classmethod
    def without_ranges(cls, dispatch: Dispatch) -> "Awards":
        periods, units = dispatch.output_mw.shape
        columns = 2 * dispatch.schedule_mw.shape[1]
        empty = sp.csr_array((units, columns))
        return cls(dispatch, np.zeros((periods, columns)), [empty] * periods)


@dataclass(frozen=True)
class Extremes:
    """How far the awards can drive everything."""

    # By period, UP and DOWN.
    move_mw: Floats
    loadings: list[Loading]
    # At the end of each period.
    scheduled_mwh: Floats
    lowest_mwh: Floats
    highest_mwh: Floats


def find_extremes(market: Market, awards: Awards) -> Extremes:
    move_mw = np.array([unit_moves_mw(each, exact=True) for each in awards.surrogates_mw])
    loadings = [
        line_loading(
            market.grid,
            market.injection_mw(awards.dispatch, period),
            response_mw(market, surrogate_mw, awards.range_mw[period]),
            exact=True,
        )
        for period, surrogate_mw in enumerate(awards.surrogates_mw)
    ]
    output_mw = awards.dispatch.output_mw
    return Extremes(
        move_mw,
        loadings,
        scheduled_mwh=stored_mwh(market, output_mw),
        # More output always leaves less energy, so the extreme sequences are the two steady ones.
        lowest_mwh=stored_mwh(market, output_mw + move_mw[:, UP]),
        highest_mwh=stored_mwh(market, output_mw - move_mw[:, DOWN]),
    )


def unit_moves_mw(surrogate_mw: sp.csr_array, *, exact: bool) -> Floats:
    """`loading.worst_rise_mw` of Ĝ and of −Ĝ, without making Ĝ dense."""
    (units, columns), entries = surrogate_mw.shape, surrogate_mw.tocoo()
    groups = max(1, columns // 2 if exact else columns)
    places, group = np.unique(
        entries.row.astype(np.int64) * groups + entries.col % groups, return_inverse=True
    )
    moves_mw = np.zeros((2, len(places)))
    np.maximum.at(moves_mw[UP], group, entries.data)
    np.maximum.at(moves_mw[DOWN], group, -entries.data)
    return np.array([np.bincount(places // groups, way, units) for way in moves_mw], float)


def stored_mwh(market: Market, output_mw: Floats) -> Floats:
    """What each storage unit holds at the end of each period, if all units give `output_mw`."""
    storage = market.storage
    net_mw = output_mw[:, storage.units]
    drain_mw = np.maximum(net_mw / storage.discharge_efficiency, net_mw * storage.charge_efficiency)
    level_mwh: Floats = storage.initial_mwh - market.hours * np.cumsum(drain_mw, axis=0)
    return level_mwh


def find_violations(market: Market, awards: Awards, extremes: Extremes) -> list[Violation]:
    """Every limit that can be passed. Those that no penalty can relax have no kind."""
    found = [
        Violation(
            kind=kind,
            period=period,
            id=ids[item],
            mw=excess_mw[period, item],
            description=describe(words, ids[item], excess_mw[period, item], period),
        )
        for family in (_unit_limits, _ver_limits, _load_limits, _balances)
        for kind, words, ids, excess_mw in family(market, awards, extremes)
        # Written so that NaN counts as a violation.
        for period, item in np.argwhere(~(excess_mw <= TOLERANCE_MW)).tolist()
    ]
    for period, loading in enumerate(extremes.loadings):
        found += line_overloads(market, loading, period)
    return found


def line_overloads(market: Market, loading: Loading, period: int) -> Iterator[Violation]:
    grid = market.grid
    excess_mw, outages = loading.excess_mw(grid)
    for line in np.flatnonzero(~(excess_mw.max(axis=0) <= TOLERANCE_MW)):
        way = excess_mw[:, line].argmax()
        mw, outage = excess_mw[way, line], outages[way, line]
        outage_id = "" if outage == INTACT else grid.outage_ids[outage]
        yield Violation(
            kind=Violation.KIND_LINE_OVERLOAD,
            period=period,
            id=grid.line_ids[line],
            contingency_id=outage_id,
            mw=mw,
            description=describe("line {} needs {} MW more", grid.line_ids[line], mw, period)
            + (f" after outage {outage_id}" if outage_id else ""),
        )


def describe(words: str, item_id: str, mw: float, period: int) -> str:
    amount = f"{mw:.1f}" if mw >= 1 else f"{mw:.2g}"
    return f"{words.format(item_id, amount)} in period {period}"


# The kind of a limit, its wording, whom it applies to, and their excess in MW by period.
_Limits = Iterator[tuple[Kind, str, Sequence[str], Floats]]


def _unit_limits(market: Market, awards: Awards, extremes: Extremes) -> _Limits:
    units, output_mw = market.units, awards.dispatch.output_mw
    rise_mw, fall_mw = extremes.move_mw[:, UP], extremes.move_mw[:, DOWN]
    top_mw, bottom_mw = output_mw + rise_mw, output_mw - fall_mw
    yield _NEVER_RELAXED, "unit {} is {} MW above its maximum", units.ids, top_mw - units.high_mw
    yield _NEVER_RELAXED, "unit {} is {} MW below its minimum", units.ids, units.low_mw - bottom_mw
    reach_mw = units.ramp_mw_per_minute * market.response_minutes
    too_far_mw = (extremes.move_mw - reach_mw).max(axis=1)
    yield _NEVER_RELAXED, "unit {} responds {} MW beyond its ramp", units.ids, too_far_mw

    if not market.ramp_between_redispatches:
        top_mw = bottom_mw = output_mw
    steps_mw = {
        "up": top_mw - np.vstack([units.initial_mw, bottom_mw[:-1]]),
        "down": np.vstack([units.initial_mw, top_mw[:-1]]) - bottom_mw,
    }
    for way, (name, step_mw) in enumerate(steps_mw.items()):
        step_mw[0, np.isnan(units.initial_mw)] = 0
        words = f"unit {{}} needs {{}} MW more ramp {name}"
        yield Violation.KIND_RAMP, words, units.ids, step_mw - market.step_cap_mw[:, way]

    storage = market.storage
    ids = [units.ids[unit] for unit in storage.units]
    for words, excess_mwh in (
        ("storage {} lacks the energy for {} MW", storage.min_mwh - extremes.lowest_mwh),
        ("storage {} lacks the room for {} MW", extremes.highest_mwh - storage.max_mwh),
    ):
        # Over short periods, the same energy would otherwise meet a far tighter tolerance.
        excess_mw = np.where(excess_mwh <= TOLERANCE_MW, 0, excess_mwh / market.hours)
        yield Violation.KIND_STORED_ENERGY, words, ids, excess_mw


def _ver_limits(market: Market, awards: Awards, _: Extremes) -> _Limits:
    vers, schedule_mw = market.vers, awards.dispatch.schedule_mw
    down_mw, up_mw = np.hsplit(awards.range_mw, 2)
    for words, excess_mw in (
        ("VER {} is scheduled {} MW above its forecast", schedule_mw - vers.forecast_mw),
        ("VER {} is {} MW below zero", down_mw - schedule_mw),
        ("VER {} is {} MW above its upper bound", schedule_mw + up_mw - vers.upper_mw),
        ("VER {} has a range of minus {} MW", -np.minimum(down_mw, up_mw)),
    ):
        yield _NEVER_RELAXED, words, vers.ids, excess_mw
    if market.trades_ranges:
        words = "VER {} lacks cover for {} MW of its fall to the low forecast"
        excess_mw = schedule_mw - down_mw - vers.lower_mw
        yield Violation.KIND_UNCOVERED_LOW_FORECAST, words, vers.ids, excess_mw


def _load_limits(market: Market, awards: Awards, _: Extremes) -> _Limits:
    loads, dispatch = market.loads, awards.dispatch
    words = "load {} gets {} MW above its demand"
    yield _NEVER_RELAXED, words, loads.ids, dispatch.served_mw - loads.demand_mw
    words = "load {} is short of {} MW"
    yield Violation.KIND_UNSERVED_LOAD, words, loads.ids, loads.firm_mw - dispatch.served_mw
    words = "bus {} has {} MW that cannot be absorbed"
    yield Violation.KIND_OVER_GENERATION, words, market.grid.bus_ids, dispatch.surplus_mw


def _balances(market: Market, awards: Awards, _: Extremes) -> _Limits:
    network = market.grid.network
    ids = [market.grid.bus_ids[bus] for bus in np.unique(network.island, return_index=True)[1]]
    members = sp.csr_array((np.ones(network.bus_count), (network.island, range(network.bus_count))))
    imbalance_mw = [
        abs(members @ market.injection_mw(awards.dispatch, period))
        + abs(members @ response_mw(market, surrogate_mw, awards.range_mw[period])).sum(axis=1)
        for period, surrogate_mw in enumerate(awards.surrogates_mw)
    ]
    words = "the island of bus {} is {} MW out of balance"
    yield _NEVER_RELAXED, words, ids, np.array(imbalance_mw)
