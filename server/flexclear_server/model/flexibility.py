"""What VERs buy and units sell: ranges and reserves. `policy` joins the two."""

import numpy as np
import pyomo.environ as pyo

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.market.market import DOWN, UP, Dispatch, Market
from flexclear_server.model import Expression, Model
from flexclear_server.model.energy import relaxation, relaxed, variables


def ranges(m: Model, market: Market, *, cover_low_forecast: bool) -> None:
    """(2f, 3d) The range [V − down, V + up] lies between 0 and the upper forecast.

    (2e) To cover the low forecast, it reaches down to it: V − down ≤ lower.
    """
    vers, count = market.vers, len(market.vers.ids)
    lower_mw, upper_mw = vers.lower_mw.tolist(), vers.upper_mw.tolist()
    m.width = variables(0 * vers.widest_mw, vers.widest_mw)
    fall_mw = (vers.forecast_mw - vers.lower_mw) * cover_low_forecast
    m.uncovered = relaxation(market, Violation.KIND_UNCOVERED_LOW_FORECAST, fall_mw)

    def floor(m: Model, t: int, n: int) -> Expression:
        floor_mw = m.schedule[t, n] - m.width[t, n] - relaxed(m.uncovered, t, n)
        return 0, floor_mw, lower_mw[t][n] if cover_low_forecast else None

    def ceiling(m: Model, t: int, n: int) -> Expression:
        return m.schedule[t, n] + m.width[t, count + n] <= upper_mw[t][n]

    m.floor = pyo.Constraint(m.schedule.index_set(), rule=floor)
    m.ceiling = pyo.Constraint(m.schedule.index_set(), rule=ceiling)
    if market.symmetric_ranges:
        m.symmetry = pyo.Constraint(
            m.schedule.index_set(), rule=lambda m, t, n: m.width[t, n] == m.width[t, count + n]
        )


def reserves(m: Model, market: Market) -> None:
    """(3c) A reserve is at most what the unit can ramp in the response time."""
    m.reserve = variables(0 * market.reserve_cap_mw, market.reserve_cap_mw)


def capacity(m: Model, market: Market) -> None:
    """(2c) after any re-dispatch: P + reserve up ≤ max, and P − reserve down ≥ min."""
    low_mw, high_mw = market.units.low_mw.tolist(), market.units.high_mw.tolist()

    def rule(m: Model, t: int, way: int, g: int) -> Expression:
        if way == UP:
            return m.output[t, g] + m.reserve[t, UP, g] <= high_mw[t][g]
        return m.output[t, g] - m.reserve[t, DOWN, g] >= low_mw[t][g]

    m.capacity = pyo.Constraint(m.reserve.index_set(), rule=rule)


def reserves_around(m: Model, market: Market, dispatch: Dispatch) -> None:
    """`reserves` and `capacity` for a fixed dispatch, where both are mere bounds."""
    units, output_mw = market.units, dispatch.output_mw
    room_mw = np.stack([units.high_mw - output_mw, output_mw - units.low_mw], axis=1)
    m.reserve = variables(0 * room_mw, np.clip(room_mw, 0, market.reserve_cap_mw))
