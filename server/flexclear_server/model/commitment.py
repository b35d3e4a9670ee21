"""Which units run: the market's families with on, start and stop as binary variables."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from flexclear_server.market.market import DOWN, UP, Market
from flexclear_server.model import Expression, Model, costs, energy, flexibility
from flexclear_server.model.storage import stored_energy

# HiGHS takes no quadratic MIP. Tangents lie below a curve, so the model's bound stays a bound.
_TANGENTS = 16


def commitment(market: Market) -> Model:
    """Co-optimization, or dispatch only in the other modes, with start-up costs."""
    m = pyo.ConcreteModel()
    loose = _with_switchable_units_loose(market)
    has_ranges = market.trades_ranges
    energy.awards(m, loose, has_capacity_rows=False)
    energy.scarcity(m, loose)
    energy.balance(m, loose)
    if has_ranges:
        flexibility.ranges(m, loose, cover_low_forecast=True)
        flexibility.reserves(m, loose)
        flexibility.capacity(m, loose)
    switching(m, market)
    minimum_times(m, market)
    capacity_while_on(m, market)
    energy.ramps(m, loose, switching_mw=lambda t, way, g: _switching_step_mw(m, market, t, way, g))
    stored_energy(m, loose)

    curves = [*costs.unit_curves(m, market), *costs.energy_curves(m, market)]
    if has_ranges:
        curves += costs.flexibility_curves(m, market)
    below = {id(mw): (mw, curve.tangents(mw.lb, mw.ub, _TANGENTS)) for mw, curve in curves}
    # A unit that is off gives 0 MW, and is spared what its curve costs there.
    spared = sum(
        below[id(m.output[index])][1](0) * (1 - on)
        for index, on in m.on.items()
        if id(m.output[index]) in below
    )
    starts = sum(market.units.switching[g].startup_cost * m.start[t, g] for t, g in m.start)
    m.objective = pyo.Objective(
        expr=costs.total_cost(m, below.values())
        - spared
        + starts / market.hours
        + costs.penalty_cost(m, market)
    )
    return m


def switching(m: Model, market: Market) -> None:
    """on[t] − on[t−1] = start[t] − stop[t]."""
    units, periods = market.units, range(market.periods)
    m.on = pyo.Var(periods, list(units.switching), domain=pyo.Binary)
    m.start = pyo.Var(m.on.index_set(), bounds=(0, 1))
    m.stop = pyo.Var(m.on.index_set(), bounds=(0, 1))
    for (t, g), on in m.on.items():
        held = t < units.switching[g].held_periods
        if not units.online[t, g] or (held and not units.initially_on[g]):
            on.setub(0)
        elif held and units.online[: t + 1, g].all():
            on.setlb(1)
    m.switching = pyo.Constraint(
        m.on.index_set(),
        rule=lambda m, t, g: (
            m.on[t, g] - (m.on[t - 1, g] if t else int(units.initially_on[g]))
            == m.start[t, g] - m.stop[t, g]
        ),
    )


def minimum_times(m: Model, market: Market) -> None:
    """A unit started within its minimum up time is on; one stopped within its down time is off."""
    rules = market.units.switching

    def recent(event: Expression, t: int, g: int, periods: int) -> Expression:
        return sum(event[before, g] for before in range(max(0, t - periods + 1), t + 1))

    def up_periods(t: int, g: int) -> int:
        """A period in which the unit may not run lets it off the rest of its up time."""
        since_forced_off = t - np.flatnonzero(~market.units.online[: t + 1, g]).max(initial=-1)
        return max(1, min(rules[g].min_up_periods, int(since_forced_off)))

    m.min_up = pyo.Constraint(
        m.on.index_set(),
        rule=lambda m, t, g: recent(m.start, t, g, up_periods(t, g)) <= m.on[t, g],
    )
    m.min_down = pyo.Constraint(
        m.on.index_set(),
        rule=lambda m, t, g: recent(m.stop, t, g, rules[g].min_down_periods) <= 1 - m.on[t, g],
    )


def capacity_while_on(m: Model, market: Market) -> None:
    """(2c) min·on ≤ P − reserve down, and P + reserve up ≤ max·on."""
    units = market.units

    def rule(m: Model, t: int, g: int, way: int) -> Expression:
        reserve = m.reserve[t, way, g] if hasattr(m, "reserve") else 0
        if way == UP:
            return m.output[t, g] + reserve <= float(units.max_mw[t, g]) * m.on[t, g]
        return m.output[t, g] - reserve >= float(units.min_mw[t, g]) * m.on[t, g]

    m.capacity_while_on = pyo.Constraint(m.on.index_set(), [UP, DOWN], rule=rule)
    if hasattr(m, "reserve"):
        # Implied at whole values of `on`, but it tightens the relaxation.
        m.reserve_while_on = pyo.Constraint(
            m.on.index_set(),
            [UP, DOWN],
            rule=lambda m, t, g, way: (
                m.reserve[t, way, g] <= float(market.reserve_cap_mw[t, way, g]) * m.on[t, g]
            ),
        )


def reserve_adequacy(m: Model, market: Market) -> None:
    """In place of a policy: an island's reserves cover all its VERs falling, or rising, at once."""
    count = len(market.vers.ids)

    def rule(m: Model, t: int, way: int, island: int) -> Expression:
        units = np.flatnonzero(market.unit_island == island).tolist()
        vers = np.flatnonzero(market.column_island[:count] == island).tolist()
        needed = sum(m.width[t, n if way == UP else count + n] for n in vers)
        return needed <= sum(m.reserve[t, way, g] for g in units)

    islands = np.unique(market.column_island).tolist()
    m.reserve_adequacy = pyo.Constraint(range(market.periods), [UP, DOWN], islands, rule=rule)


def _switching_step_mw(m: Model, market: Market, t: int, way: int, g: int) -> Expression:
    units = market.units
    if g not in units.switching:
        return 0
    start_mw, stop_mw = float(units.start_step_mw[t, way, g]), float(units.stop_step_mw[t, way, g])
    return start_mw * m.start[t, g] + stop_mw * m.stop[t, g]


def _with_switchable_units_loose(market: Market) -> Market:
    """The market in which those units never switch, but can give 0 MW."""
    units = market.units
    free = np.isin(np.arange(len(units.ids)), list(units.switching))
    loose = replace(
        units,
        min_mw=np.where(free, np.minimum(units.min_mw, 0), units.min_mw),
        max_mw=np.where(free, np.maximum(units.max_mw, 0), units.max_mw),
        online=units.online | free,
        initially_on=units.initially_on | free,
    )
    return replace(market, units=loose)
