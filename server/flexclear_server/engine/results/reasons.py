"""Why a range is not wider: the limits that have a price for it."""

import numpy as np

from flexclear.v1.clearing_pb2 import RangeLimit
from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.engine.results.figures import Figures
from flexclear_server.market.curves import NO_BID
from flexclear_server.market.grid import INTACT
from flexclear_server.market.market import Mode

_MOST_NAMED = 10
_PRICED, _REACHED_MW = 1e-6, 1e-4
_FORECAST, _BID, _SYMMETRY = (
    RangeLimit(kind=kind)
    for kind in (RangeLimit.KIND_FORECAST, RangeLimit.KIND_BID, RangeLimit.KIND_SYMMETRY)
)


def range_limits(figures: Figures) -> list[list[RangeLimit]]:
    """The limits of each side, then of each side of a portfolio's member."""
    market, sources = figures.market, figures.market.sources
    if market.mode is Mode.DISPATCH_ONLY:
        return [[] for _ in range(sources.side_count + 2 * len(sources.member_vers))]
    found = _priced_limits(figures)
    at_end, at_low_forecast = _forecasts_reached(figures)
    for k in np.setdiff1d(np.arange(len(found)), sources.zone_sides):
        found[k] += [_SYMMETRY] * market.symmetric_ranges
        if market.trades_ranges:
            found[k] += [_FORECAST, _BID] if at_low_forecast[k] else [_BID]
        if at_end[k]:
            found[k] = [_FORECAST]
    return found


def _priced_limits(figures: Figures) -> list[list[RangeLimit]]:
    market, t, duals = figures.market, figures.t, figures.range_duals
    sources, answering = market.sources, market.sources.answering_direction
    lines, unit_kinds = _line_limits(figures), _unit_limits(figures)
    # Those that serve the side come first, then those that hold the most reserve.
    surrogate_mw = figures.awards.surrogates_mw[t].toarray()
    is_named = (_is_marginal(figures) | (surrogate_mw != 0)) & (duals.reserve > _PRICED)[
        answering
    ].T
    unit, side = np.nonzero(is_named)
    weight = figures.reserve_mw[answering[side], unit] + 1e6 * abs(surrogate_mw[unit, side])
    on_members = duals.line[:, None] * sources.member_factors(t, duals.limits.factors)
    prices = np.hstack([duals.effect, on_members])
    found: list[list[RangeLimit]] = [[] for _ in prices.T]
    limits, sides = np.nonzero(prices > _PRICED)
    for limit, k in _weightiest(limits, sides, prices[limits, sides]):
        found[k].append(lines[limit])
    for g, k in _weightiest(unit, side, weight):
        found[k].append(RangeLimit(kind=unit_kinds[answering[k]][g], id=market.units.ids[g]))
    own_mw = figures.awards.range_mw[t].reshape(2, -1)
    for portfolio in sources.portfolios:
        # A fall always moves with the members' falls, and a rise ends at the sum of theirs.
        whole = RangeLimit(kind=RangeLimit.KIND_PORTFOLIO, id=sources.ids[portfolio.source])
        falls, rises = sources.ver_sides[:, sources.member_vers[portfolio.members]]
        rises_mw = figures.awards.member_range_mw[t, rises - sources.side_count]
        for k in falls:
            found[k].append(whole)
        if own_mw[1, portfolio.source] > rises_mw.sum() - _REACHED_MW:
            found[len(sources.ids) + portfolio.source].append(whole)
    return found


def _forecasts_reached(figures: Figures) -> tuple[Bools, Bools]:
    """Whether each range can be no wider, and whether it ends at the low forecast."""
    market, t, awards = figures.market, figures.t, figures.awards
    sources, vers, schedule_mw = market.sources, market.vers, awards.dispatch.schedule_mw[t]
    range_mw = np.r_[awards.range_mw[t], awards.member_range_mw[t]]
    (falls, rises), count = sources.ver_sides, len(sources.ids)
    at_end, at_low_forecast = np.zeros((2, len(range_mw)), bool)
    floor_mw = schedule_mw - range_mw[falls]
    at_end[falls] = floor_mw < _REACHED_MW
    at_end[rises] = vers.upper_mw[t] - schedule_mw - range_mw[rises] < _REACHED_MW
    at_low_forecast[falls] = abs(floor_mw - vers.lower_mw[t]) < _REACHED_MW
    for portfolio in sources.portfolios:
        fall, members = portfolio.source, sources.member_vers[portfolio.members]
        ceiling_mw = schedule_mw[members].sum() + range_mw[count + fall]
        at_end[fall] = at_end[falls[members]].all()
        at_end[count + fall] = portfolio.upper_mw[t] - ceiling_mw < _REACHED_MW
        at_low_forecast[fall] = at_low_forecast[falls[members]].any()
    return at_end, at_low_forecast


def _weightiest(items: Ints, sides: Ints, weight: Floats) -> list[list[int]]:
    """Pairs of an item and a side: the first few of each side, the weightiest first."""
    order = np.lexsort((-weight, sides))
    rank = np.arange(len(order)) - np.searchsorted(sides[order], sides[order])
    pairs: list[list[int]] = np.c_[items, sides][order[rank < _MOST_NAMED]].tolist()
    return pairs


def _is_marginal(figures: Figures) -> Bools:
    """By unit and side: whether more of the unit's reserve would go to the side."""
    market, t, duals, sources = (
        figures.market,
        figures.t,
        figures.range_duals,
        figures.market.sources,
    )
    available = market.same_island()
    available &= market.units.online[t, :, None]
    if market.policy.fixed_gain:
        taking_part: Bools = available & (market.participation(t)[:, None] > 0)
        return taking_part
    factors = duals.limits.factors
    at_source = (sources.shift_factors(t, factors) * duals.effect).sum(axis=0)
    congestion = sources.side_sign * (at_source - factors[:, market.units.bus].T @ duals.effect)
    cost = duals.reserve[sources.answering_direction].T + congestion
    marginal: Bools = available & (cost <= duals.range + 10 * _PRICED)
    return marginal


def _line_limits(figures: Figures) -> list[RangeLimit]:
    grid, limits = figures.market.grid, figures.range_duals.limits
    return [
        RangeLimit(
            kind=RangeLimit.KIND_LINE,
            id=grid.flowgate_ids[flowgate],
            contingency_id="" if outage == INTACT else grid.outage_ids[outage],
        )
        for flowgate, outage in zip(limits.flowgate, limits.outage, strict=True)
    ]


def _unit_limits(figures: Figures) -> list[list[RangeLimit.Kind.ValueType]]:
    """What stops each reserve from growing, by UP and DOWN."""
    market, t, units = figures.market, figures.t, figures.market.units
    output_mw, product_mw = figures.awards.dispatch.output_mw[t], figures.awards.product_mw[t]
    room_mw = np.array([units.high_mw[t] - output_mw, output_mw - units.low_mw[t]])
    reach_mw = units.ramp_mw_per_minute * market.response_minutes
    due_mw = figures.reserve_mw + market.products.held_mw(product_mw, market.response_minutes)
    has_offer = np.array([[bid != NO_BID for bid in bids] for bids in units.reserve_costs], bool)
    kinds = np.select(
        [
            due_mw > reach_mw - _REACHED_MW,
            figures.reserve_mw + market.products.held_mw(product_mw) > room_mw - _REACHED_MW,
            has_offer & market.trades_ranges,
            np.isin(np.arange(len(units.ids)), market.storage.units)[None],
        ],
        [
            RangeLimit.KIND_RAMP,
            RangeLimit.KIND_CAPACITY,
            RangeLimit.KIND_RESERVE_OFFER,
            RangeLimit.KIND_STORED_ENERGY,
        ],
        # The ramp to or from a neighbouring period, or one that a slower product shares.
        RangeLimit.KIND_RAMP,
    )
    by_direction: list[list[RangeLimit.Kind.ValueType]] = kinds.tolist()
    return by_direction
