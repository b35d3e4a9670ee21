"""Why: what bounds each range, and which VER outputs drive a line or unit to its extremes."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from flexclear.v1.clearing_pb2 import RangeLimit, WorstCase
from flexclear.v1.options_pb2 import WorstCaseRequest
from flexclear_server.arrays import Bools, Floats
from flexclear_server.market.loading import INTACT, response_mw
from flexclear_server.market.market import DOWN, UP, Market, Mode, PolicyKind
from flexclear_server.market.security import Awards
from flexclear_server.solve.problem import PeriodPrices

_MOST_NAMED = 10
_PRICED, _REACHED_MW = 1e-6, 1e-4
_FORECAST, _BID, _SYMMETRY = (
    RangeLimit(kind=kind)
    for kind in (RangeLimit.KIND_FORECAST, RangeLimit.KIND_BID, RangeLimit.KIND_SYMMETRY)
)


def range_limits(
    market: Market, awards: Awards, t: int, duals: PeriodPrices, reserve_mw: Floats
) -> list[list[RangeLimit]]:
    """For each column, the limits that have a price for it."""
    vers, count = market.vers, len(market.vers.ids)
    if market.mode is Mode.DISPATCH_ONLY:
        return [[] for _ in vers.column_bus]
    schedule_mw, (down_mw, up_mw) = (
        awards.dispatch.schedule_mw[t],
        awards.range_mw[t].reshape(2, -1),
    )
    floor_mw = schedule_mw - down_mw
    at_end = np.r_[floor_mw, vers.upper_mw[t] - schedule_mw - up_mw] < _REACHED_MW
    at_low_forecast = np.r_[abs(floor_mw - vers.lower_mw[t]) < _REACHED_MW, np.zeros(count, bool)]
    lines = _line_limits(market, duals)
    units = _unit_limits(market, t, awards.dispatch.output_mw[t], reserve_mw)
    answering = np.repeat([UP, DOWN], count)
    # Those that serve the column come first, then those that hold the most reserve.
    surrogate_mw = abs(awards.surrogates_mw[t].toarray())
    weight = np.where(
        _is_marginal(market, t, duals) | (surrogate_mw > 0),
        (1 + reserve_mw[answering].T + 1e6 * surrogate_mw) * (duals.reserve[answering].T > _PRICED),
        0,
    )
    found = []
    for k, (by_line, by_unit) in enumerate(zip(_top(duals.effect), _top(weight), strict=True)):
        if at_end[k]:
            found.append([_FORECAST])
            continue
        limits = [lines[line] for line in by_line] + [units[answering[k]][g] for g in by_unit]
        limits += [_SYMMETRY] * market.symmetric_ranges
        if market.trades_ranges:
            limits += [_FORECAST, _BID] if at_low_forecast[k] else [_BID]
        found.append(limits)
    return found


def worst_cases(
    market: Market, awards: Awards, t: int, wanted: WorstCaseRequest
) -> Iterator[WorstCase]:
    schedule_mw, (down_mw, up_mw) = (
        awards.dispatch.schedule_mw[t],
        awards.range_mw[t].reshape(2, -1),
    )
    outputs_mw = np.array([schedule_mw, schedule_mw - down_mw, schedule_mw + up_mw])

    def extremes(case: WorstCase, effect_mw: Floats) -> WorstCase:
        choices_mw = np.vstack([0 * schedule_mw, effect_mw.reshape(2, -1).round(9)])
        case.ver_mw_at_lowest.extend(np.choose(choices_mw.argmin(axis=0), outputs_mw))
        case.ver_mw_at_highest.extend(np.choose(choices_mw.argmax(axis=0), outputs_mw))
        return case

    if wanted.line_ids:
        network = market.grid.network
        lines = {name: line for line, name in enumerate(market.grid.line_ids)}
        response = response_mw(market, awards.surrogates_mw[t], awards.range_mw[t])
        for name in wanted.line_ids:
            weights = sp.csr_array(([1.0], ([0], [lines[name]])), (1, network.line_count))
            yield extremes(WorstCase(line_id=name), network.shift_factors(weights) @ response)
    for name in wanted.generator_ids:
        row_mw = awards.surrogates_mw[t][[market.units.ids.index(name)]].toarray()
        yield extremes(WorstCase(generator_id=name), row_mw)


def _top(weight: Floats) -> list[list[int]]:
    """For each column, the rows with the largest weights, if these count at all."""
    order = np.argsort(-weight.T, axis=1, kind="stable")[:, :_MOST_NAMED]
    counts = (weight > _PRICED).sum(axis=0)
    return [rows[:count] for rows, count in zip(order.tolist(), counts.tolist(), strict=True)]


def _is_marginal(market: Market, t: int, duals: PeriodPrices) -> Bools:
    """By unit and column: whether more of the unit's reserve would go to the column."""
    vers = market.vers
    available = (market.unit_island[:, None] == market.column_island) & market.units.online[
        t, :, None
    ]
    if market.policy is PolicyKind.FIXED_PARTICIPATION:
        taking_part: Bools = available & (market.participation(t)[:, None] > 0)
        return taking_part
    factors = duals.limits.factors
    at_ver = (factors[:, vers.column_bus] * duals.effect).sum(axis=0)
    congestion = vers.column_sign * (at_ver - factors[:, market.units.bus].T @ duals.effect)
    cost = duals.reserve[np.where(vers.column_sign < 0, UP, DOWN)].T + congestion
    marginal: Bools = available & (cost <= duals.range + 10 * _PRICED)
    return marginal


def _line_limits(market: Market, duals: PeriodPrices) -> list[RangeLimit]:
    grid = market.grid
    return [
        RangeLimit(
            kind=RangeLimit.KIND_LINE,
            id=grid.line_ids[line],
            contingency_id="" if outage == INTACT else grid.outage_ids[outage],
        )
        for line, outage in zip(duals.limits.line, duals.limits.outage, strict=True)
    ]


def _unit_limits(
    market: Market, t: int, output_mw: Floats, reserve_mw: Floats
) -> list[list[RangeLimit]]:
    """What stops each reserve from growing, by UP and DOWN."""
    units = market.units
    room_mw = np.array([units.high_mw[t] - output_mw, output_mw - units.low_mw[t]])
    kinds = np.select(
        [
            reserve_mw > units.ramp_mw_per_minute * market.response_minutes - _REACHED_MW,
            reserve_mw > room_mw - _REACHED_MW,
            np.isin(np.arange(len(units.ids)), market.storage.units)[None],
        ],
        [RangeLimit.KIND_RAMP, RangeLimit.KIND_CAPACITY, RangeLimit.KIND_STORED_ENERGY],
        # The ramp to or from a neighbouring period.
        RangeLimit.KIND_RAMP,
    )
    return [
        [RangeLimit(kind=kind, id=name) for kind, name in zip(way, units.ids, strict=True)]
        for way in kinds.tolist()
    ]
