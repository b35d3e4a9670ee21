"""Stored energy stays within its bounds under any sequence of re-dispatches.

A net output p drains max(p / η_discharge, p · η_charge) an hour. With one net output there is no
way to charge and discharge at once. A path that bounds the level from below takes both terms, and
is exact. A path that bounds it from above cannot take a maximum and stay convex. It takes the term
of the store's given direction, which is exact in that direction and safe in the other. Without
directions it takes the chord above both terms, which makes the model a relaxation, or else a
binary variable chooses the term.

Inflow may be spilled. So a lower path takes it and an upper path does not, and keeping each lower
path below each upper one spills what would not fit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo

from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Bools, Floats
from flexclear_server.engine.model import Expression, Model, Variables, each
from flexclear_server.market.market import Market
from flexclear_server.market.units import DOWN, LOWEST, SCHEDULED, UP

# A store's net output in a period.
_Output = Callable[[int, int], Expression]


def stored_energy(m: Model, tolerance_mwh: float = 0.0) -> None:
    """Follow the emptiest and the fullest that each store can become, and each cyclic schedule."""
    storage, hours, output = m.market.storage, m.market.hours, m.injections.output_mw
    unit, every = storage.units.tolist(), np.ones(storage.min_mwh.shape, bool)
    excess = m.relaxation("energy_excess", Violation.KIND_STORED_ENERGY, every * np.inf)
    # Where spill or the initial level can shift a path, several rows' tolerances add up.
    can_shift = storage.is_cyclic | storage.inflow_mw.any(axis=0)
    allowed_mwh = np.where(can_shift, tolerance_mwh / 4, tolerance_mwh).tolist()

    def margin_mwh(t: int, s: int) -> Expression:
        return allowed_mwh[s] + hours * excess.get((t, s), 0)

    cyclic = every & storage.is_cyclic
    paths = _Paths(m, _initial_levels(m, cyclic))
    emptiest = paths.lower(
        "emptiest", every, lambda t, s: output[t, unit[s]] + m.held_mw(t, UP, unit[s])
    )
    fullest = paths.upper(
        "fullest", every, lambda t, s: output[t, unit[s]] - m.held_mw(t, DOWN, unit[s]), LOWEST
    )
    m.constraints("ordered", fullest, lambda t, s: emptiest[t, s] <= fullest[t, s])
    m.constraints(
        "not_empty",
        emptiest,
        lambda t, s: emptiest[t, s] + margin_mwh(t, s) >= storage.min_mwh[t, s],
    )
    m.constraints(
        "not_full", fullest, lambda t, s: fullest[t, s] - margin_mwh(t, s) <= storage.max_mwh[s]
    )

    below = paths.lower("below_schedule", cyclic, lambda t, s: output[t, unit[s]])
    above = paths.upper("above_schedule", cyclic, lambda t, s: output[t, unit[s]], SCHEDULED)
    pairs = (below, above), (below, fullest), (emptiest, above)
    m.constraints(
        "cycle_ordered",
        ((t, s, pair) for t, s in below for pair in range(len(pairs))),
        lambda t, s, pair: pairs[pair][0][t, s] <= pairs[pair][1][t, s],
    )
    ends, initial = [(t, s) for t, s in below if t == m.market.periods - 1], paths.initial
    m.constraints("cycle_not_below", ends, lambda *i: below[i] + margin_mwh(*i) >= initial[i])
    m.constraints("cycle_not_above", ends, lambda *i: above[i] - margin_mwh(*i) <= initial[i])


def _initial_levels(m: Model, cyclic: Bools) -> Variables:
    """Where a cyclic store begins. Each period has a copy, so that rows link neighbours only."""
    initial = m.variables("initial_level", -np.inf, np.inf, cyclic)
    later = ((t, s) for t, s in initial if t)
    m.constraints("same_initial_level", later, lambda t, s: initial[t, s] == initial[t - 1, s])
    return initial


@dataclass(frozen=True)
class _Paths:
    m: Model
    initial: Variables

    def lower(self, name: str, where: Bools, output_mw: _Output) -> Variables:
        """Levels that the stores hold at least, if they give this output."""
        storage, hours = self.m.market.storage, self.m.market.hours
        level = self.m.variables(name, -np.inf, np.inf, where)
        rates = np.array([storage.charge_efficiency, 1 / storage.discharge_efficiency]).tolist()

        def rule(t: int, s: int, way: int) -> Expression:
            gain_mw = float(storage.inflow_mw[t, s]) - rates[way][s] * output_mw(t, s)
            return level[t, s] <= self._before(level, t, s) + hours * gain_mw

        self.m.constraints(f"{name}_path", ((t, s, way) for t, s in level for way in (0, 1)), rule)
        return level

    def upper(self, name: str, where: Bools, output_mw: _Output, which: int) -> Variables:
        """Levels that the stores need not pass, if they give this output."""
        market, storage = self.m.market, self.m.market.storage
        level = self.m.variables(name, -np.inf, np.inf, where)
        slope, idle_mw = _drain_line(market, which)
        is_binary = where & storage.has_direction[which] & market.has_binaries
        discharge = self._discharge(name, is_binary, output_mw)

        def drain_mw(t: int, s: int) -> Expression:
            if not is_binary[t, s]:
                return float(slope[t, s]) * output_mw(t, s) + float(idle_mw[t, s])
            charging = float(storage.charge_efficiency[s])
            further = 1 / float(storage.discharge_efficiency[s]) - charging
            return charging * output_mw(t, s) + further * discharge[t, s]

        self.m.constraints(
            f"{name}_path",
            level,
            lambda t, s: level[t, s] >= self._before(level, t, s) - market.hours * drain_mw(t, s),
        )
        return level

    def _discharge(self, name: str, where: Bools, output_mw: _Output) -> Variables:
        """Variables that are at most max(output, 0)."""
        m, (in_mw, out_mw) = self.m, _power_mw(self.m.market)
        discharge = m.variables(f"{name}_discharge", -np.inf, np.inf, where)
        is_out = m.variables(f"{name}_discharging", 0, 1, where)
        for variable in is_out.values():
            variable.domain = pyo.Binary
        m.constraints(
            f"{name}_if_charging",
            each(where),
            lambda *i: discharge[i] <= float(out_mw[i]) * is_out[i],
        )
        m.constraints(
            f"{name}_if_discharging",
            each(where),
            lambda *i: discharge[i] <= output_mw(*i) + float(in_mw[i]) * (1 - is_out[i]),
        )
        return discharge

    def _before(self, level: Variables, t: int, s: int) -> Expression:
        if t:
            return level[t - 1, s]
        return self.initial.get((0, s), float(self.m.market.storage.initial_mwh[s]))


def _drain_line(market: Market, which: int) -> tuple[Floats, Floats]:
    """The drain as a line in the net output: its slope, and its value at 0 MW."""
    storage, (in_mw, out_mw) = market.storage, _power_mw(market)
    charging, discharging = storage.charge_efficiency, 1 / storage.discharge_efficiency
    chord = charging + (discharging - charging) * out_mw / np.maximum(in_mw + out_mw, 1e-9)
    if storage.discharging is None:
        return chord, (chord - charging) * in_mw
    held = np.where(storage.discharging[which], discharging, charging)
    return np.where(storage.has_direction[which], held, chord), 0 * chord


def _power_mw(market: Market) -> tuple[Floats, Floats]:
    """By period and store: the most that it can draw, and feed."""
    units, stores = market.units, market.storage.units
    return -units.min_mw[:, stores], units.max_mw[:, stores]
