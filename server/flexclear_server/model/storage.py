"""Stored energy stays within its bounds under any sequence of re-dispatches."""

import numpy as np
import pyomo.environ as pyo

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Floats
from flexclear_server.market.market import DOWN, UP, Market
from flexclear_server.model import Expression, Model
from flexclear_server.model.energy import relaxation, relaxed, variables


def stored_energy(m: Model, market: Market, tolerance_mwh: float = 0.0) -> None:
    """Follow the emptiest and the fullest that each store can become.

    A net output p drains max(p / η_discharge, p · η_charge) an hour. With one net output there
    is no way to charge and discharge at once. The emptiest path, all up reserve called, takes
    both terms and is exact. The fullest path cannot take a maximum and stay convex. It takes the
    term of the store's given direction, which is exact in that direction and safe in the other.
    Without directions it takes the chord above both, which makes the model a relaxation.
    """
    storage, hours = market.storage, market.hours
    endless = np.full(storage.min_mwh.shape, np.inf)
    m.emptiest = variables(-endless, endless)
    m.fullest = variables(-endless, endless)
    m.energy_excess = relaxation(market, Violation.KIND_STORED_ENERGY, endless)
    stores = m.emptiest.index_set()
    slope, idle_mw = _fullest_drain(market)

    def before(level: Expression, t: int, s: int) -> Expression:
        return level[t - 1, s] if t else float(storage.initial_mwh[s])

    def reserve(t: int, way: int, s: int) -> Expression:
        return m.reserve[t, way, int(storage.units[s])] if hasattr(m, "reserve") else 0

    def draining(m: Model, t: int, s: int, discharging: bool) -> Expression:
        rate = 1 / storage.discharge_efficiency[s] if discharging else storage.charge_efficiency[s]
        net_mw = m.output[t, int(storage.units[s])] + reserve(t, UP, s)
        return m.emptiest[t, s] <= before(m.emptiest, t, s) - float(hours * rate) * net_mw

    def filling(m: Model, t: int, s: int) -> Expression:
        net_mw = m.output[t, int(storage.units[s])] - reserve(t, DOWN, s)
        drain_mw = float(slope[t, s]) * net_mw + float(idle_mw[t, s])
        return m.fullest[t, s] >= before(m.fullest, t, s) - hours * drain_mw

    def margin_mwh(t: int, s: int) -> Expression:
        return tolerance_mwh + hours * relaxed(m.energy_excess, t, s)

    m.draining = pyo.Constraint(stores, [False, True], rule=draining)
    m.filling = pyo.Constraint(stores, rule=filling)
    m.ordered = pyo.Constraint(stores, rule=lambda m, t, s: m.emptiest[t, s] <= m.fullest[t, s])
    m.not_empty = pyo.Constraint(
        stores, rule=lambda m, t, s: m.emptiest[t, s] + margin_mwh(t, s) >= storage.min_mwh[t, s]
    )
    m.not_full = pyo.Constraint(
        stores, rule=lambda m, t, s: m.fullest[t, s] - margin_mwh(t, s) <= storage.max_mwh[s]
    )


def _fullest_drain(market: Market) -> tuple[Floats, Floats]:
    """The drain as a line in the net output: its slope, and its value at 0 MW."""
    storage, units = market.storage, market.units
    charging, discharging = storage.charge_efficiency, 1 / storage.discharge_efficiency
    if storage.discharging is not None:
        slope = np.where(storage.discharging, discharging, charging)
        return slope, 0 * slope
    in_mw, out_mw = -units.min_mw[:, storage.units], units.max_mw[:, storage.units]
    slope = charging + (discharging - charging) * out_mw / np.maximum(in_mw + out_mw, 1e-9)
    return slope, (slope - charging) * in_mw
