"""Unit commitment: the market's families with on, start and stop as binary variables."""

from dataclasses import replace
from itertools import product

import numpy as np
import pyomo.core as pyo

from flexclear_server.engine.model import Expression, Model, Variables, builders, costs
from flexclear_server.engine.model.ramps import ramps
from flexclear_server.engine.model.storage import stored_energy
from flexclear_server.market.market import Market
from flexclear_server.market.units import DOWN, UP


def commitment(m: Model, market: Market, *, has_costs: bool = True) -> None:
    """Co-optimization, or dispatch only in the other modes, with start-up costs.

    `m` is an empty model of `with_switchable_units_loose(market)`. Without `has_costs`, the
    penalties are all that counts.
    """
    units = market.units
    builders.limits_within_periods(m, has_ranges=market.trades_ranges)
    start, stop = switching(m, market)
    minimum_times(m, market, start, stop)
    capacity_while_on(m, market)
    switching_limits(m, market, start, stop)

    def switching_mw(t: int, direction: int, g: int) -> Expression:
        start_mw, stop_mw = (
            units.start_step_mw[t, direction, g],
            units.stop_step_mw[t, direction, g],
        )
        return float(start_mw) * start.get((t, g), 0) + float(stop_mw) * stop.get((t, g), 0)

    ramps(m, switching_mw=switching_mw)
    stored_energy(m)
    m.minimise(costs.penalty_cost(m) + (_cost(m, market, start) if has_costs else 0))


def _cost(m: Model, market: Market, start: Variables) -> Expression:
    priced, spared = [], []
    of_units = m.injections.output_mw, m.reserve_mw, m.product_mw
    for curves, variables in zip(market.curves, m.priced, strict=True):
        for index in (index for index in curves if index in variables):
            priced.append((variables[index], curves[index]))
            # A unit that is off gives 0 MW, and is spared what its curves cost there.
            if any(variables is family for family in of_units):
                spared.append(curves[index](0) * (1 - m.on.get((index[0], index[-1]), 1)))
    starts = sum(market.units.switching[g].startup_cost * each for (_, g), each in start.items())
    return costs.total_cost(m, priced) - sum(spared) + starts / market.hours


def switching(m: Model, market: Market) -> tuple[Variables, Variables]:
    """on[t] − on[t−1] = start[t] − stop[t]. Returns start and stop."""
    units = market.units
    bounds = [(index, (0, 1)) for index in product(range(market.periods), units.switching)]
    m.on, start, stop = (m.listed_variables(name, bounds) for name in ("on", "start", "stop"))
    for (t, g), on in m.on.items():
        on.domain = pyo.Binary
        held = t < units.switching[g].held_periods
        if not units.online[t, g] or (held and not units.initially_on[g]):
            on.setub(0)
        elif held and units.online[: t + 1, g].all():
            on.setlb(1)
    m.constraints(
        "switching",
        m.on,
        lambda t, g: (
            m.on[t, g] - (m.on[t - 1, g] if t else int(units.initially_on[g]))
            == start[t, g] - stop[t, g]
        ),
    )
    return start, stop


def minimum_times(m: Model, market: Market, start: Variables, stop: Variables) -> None:
    """A unit started within its minimum up time is on; one stopped within its down time is off."""
    rules = market.units.switching

    def recent(event: Variables, t: int, g: int, periods: int) -> Expression:
        return sum(event[before, g] for before in range(max(0, t - periods + 1), t + 1))

    def up_periods(t: int, g: int) -> int:
        """A period in which the unit may not run lets it off the rest of its up time."""
        since_forced_off = t - np.flatnonzero(~market.units.online[: t + 1, g]).max(initial=-1)
        return max(1, min(rules[g].min_up_periods, int(since_forced_off)))

    m.constraints("min_up", m.on, lambda t, g: recent(start, t, g, up_periods(t, g)) <= m.on[t, g])
    m.constraints(
        "min_down",
        m.on,
        lambda t, g: recent(stop, t, g, rules[g].min_down_periods) <= 1 - m.on[t, g],
    )


def capacity_while_on(m: Model, market: Market) -> None:
    """(2c) min·on ≤ P − reserves down, and P + reserves up ≤ max·on."""
    units, output = market.units, m.injections.output_mw

    def rule(t: int, direction: int, g: int) -> Expression:
        if direction == UP:
            return output[t, g] + m.held_mw(t, UP, g) <= float(units.max_mw[t, g]) * m.on[t, g]
        return output[t, g] - m.held_mw(t, DOWN, g) >= float(units.min_mw[t, g]) * m.on[t, g]

    indices = [(t, direction, g) for t, g in m.on for direction in (UP, DOWN)]
    m.constraints("capacity_while_on", indices, rule)
    # Implied at whole values of `on`, but it tightens the relaxation.
    m.constraints(
        "reserve_while_on",
        indices if m.has_ranges else (),
        lambda *i: m.reserve_mw[i] <= float(market.reserve_cap_mw[i]) * m.on[i[0], i[2]],
    )


def switching_limits(m: Model, market: Market, start: Variables, stop: Variables) -> None:
    """P + reserves up keeps a unit's start-up limit, and its shut-down limit before it stops."""
    units, output = market.units, m.injections.output_mw

    def within(limit_mw: float, switch: Expression, t: int, g: int) -> Expression:
        max_mw = float(units.max_mw[t, g])
        top_mw = output[t, g] + m.held_mw(t, UP, g)
        return top_mw <= max_mw * m.on[t, g] - (max_mw - float(limit_mw)) * switch

    def stopping(t: int, g: int) -> Expression:
        if not t:
            return stop[0, g] <= 0
        return within(units.shutdown_limit_mw[g], stop[t, g], t - 1, g)

    before_mw = np.vstack([units.initial_mw, units.max_mw[:-1]])
    m.constraints(
        "startup_limit",
        ((t, g) for t, g in start if units.startup_limit_mw[g] < units.max_mw[t, g]),
        lambda t, g: within(float(units.startup_limit_mw[g]), start[t, g], t, g),
    )
    m.constraints(
        "shutdown_limit",
        ((t, g) for t, g in stop if units.shutdown_limit_mw[g] < before_mw[t, g]),
        stopping,
    )


def participation_while_on(m: Model, market: Market, move: Variables) -> None:
    """(14) Each unit that runs moves by its weight times a factor that all of them share.

    The re-dispatch balance sets that factor, so the shares add up to one whichever units run.
    """
    sources = market.sources
    weight = np.array([market.participation(t) for t in range(market.periods)])
    least_weight = np.where(weight > 0, weight, 1).min(axis=1, keepdims=True)
    most_mw = sources.widest_mw / least_weight
    factor = m.variables("participation_factor", 0, most_mw)

    def lag_mw(t: int, g: int, k: int) -> Expression:
        answer_mw = -float(sources.side_sign[k]) * (move[t, UP, g, k] - move[t, DOWN, g, k])
        return float(weight[t, g]) * factor[t, k] - answer_mw

    def excused_mw(t: int, g: int, k: int) -> Expression:
        return float(weight[t, g] * most_mw[t, k]) * (1 - m.on.get((t, g), 1))

    entries = [(t, g, k) for t, direction, g, k in move if direction == UP]
    m.constraints("participation_at_most", entries, lambda *i: lag_mw(*i) >= 0)
    m.constraints("participation_at_least", entries, lambda *i: lag_mw(*i) - excused_mw(*i) <= 0)


def reserve_adequacy(m: Model) -> None:
    """In place of a policy: an island's reserves cover all its sources falling, or rising."""
    market, sources = m.market, m.market.sources

    def rule(t: int, direction: int, island: int) -> Expression:
        units = np.flatnonzero(market.unit_island == island).tolist()
        answered = (sources.side_island == island) & (sources.answering_direction == direction)
        needed = sum(m.range_mw[t, k] for k in np.flatnonzero(answered).tolist())
        return needed <= sum(m.reserve_mw[t, direction, g] for g in units)

    islands = np.unique(sources.island).tolist()
    m.constraints("reserve_adequacy", product(range(market.periods), (UP, DOWN), islands), rule)


def with_switchable_units_loose(market: Market) -> Market:
    """The market in which those units never switch, but can give 0 MW and take any share."""
    units = market.units
    free = np.isin(np.arange(len(units.ids)), list(units.switching))
    loose = replace(
        units,
        min_mw=np.where(free, np.minimum(units.min_mw, 0), units.min_mw),
        max_mw=np.where(free, np.maximum(units.max_mw, 0), units.max_mw),
        online=units.online | free,
        initially_on=units.initially_on | free,
    )
    return replace(market, units=loose, policy=replace(market.policy, fixed_gain=False))
