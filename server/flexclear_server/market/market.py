"""A request as arrays, with every default filled in. An array's first axis is the period.

A *unit* is a generator or a storage unit; generators come first. A *column* is a VER and a
direction: all down columns, then all up columns.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import TypeAlias

import numpy as np

from flexclear.v1.options_pb2 import Options
from flexclear.v1.violation_pb2 import Violation
from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.market.curves import FREE, Curve
from flexclear_server.market.network import Network

# Rows of every array of reserves: held above the schedule, and below it.
UP, DOWN = 0, 1

Kind: TypeAlias = Violation.Kind.ValueType
# The curves that are cleared, by period and item. Those that are zero throughout are left out.
Curves = dict[tuple[int, int], Curve]


class Mode(Enum):
    CO_OPTIMIZE = Options.MODE_CO_OPTIMIZE
    DISPATCH_ONLY = Options.MODE_DISPATCH_ONLY
    RANGE_SEARCH = Options.MODE_RANGE_SEARCH
    RANGE_SEARCH_AT_BEST_COST = Options.MODE_RANGE_SEARCH_AT_BEST_COST


class PolicyKind(Enum):
    SURROGATE = Options.POLICY_SURROGATE
    LIFTED = Options.POLICY_LIFTED
    FIXED_PARTICIPATION = Options.POLICY_FIXED_PARTICIPATION


@dataclass(frozen=True)
class Grid:
    network: Network
    bus_ids: list[str]
    line_ids: list[str]
    limit_mw: Floats
    emergency_limit_mw: Floats
    outage_ids: list[str]
    outages: list[Ints]
    skipped_outage_line_ids: list[str]


@dataclass(frozen=True)
class Switching:
    """What it takes to start or stop a unit, in whole periods."""

    startup_cost: float
    min_up_periods: int
    min_down_periods: int
    # For how many periods it must still keep its initial state.
    held_periods: int


@dataclass(frozen=True)
class Units:
    ids: list[str]
    bus: Ints
    # These two hold while the unit is on.
    min_mw: Floats
    max_mw: Floats
    online: Bools
    initially_on: Bools
    # NaN where period 0 is free.
    initial_mw: Floats
    # By UP and DOWN.
    ramp_mw_per_minute: Floats
    # None where it follows the ramp rates.
    participation: Floats | None
    costs: list[Curve]
    switching: dict[int, Switching]

    @cached_property
    def low_mw(self) -> Floats:
        return self.min_mw * self.online

    @cached_property
    def high_mw(self) -> Floats:
        return self.max_mw * self.online

    @cached_property
    def was_online(self) -> Bools:
        return np.vstack([self.initially_on, self.online[:-1]])

    @cached_property
    def start_step_mw(self) -> Floats:
        """The step beyond its ramp that a unit may take as it starts, by UP and DOWN."""
        return np.stack([np.maximum(self.min_mw, 0), np.maximum(-self.min_mw, 0)], axis=1)

    @cached_property
    def stop_step_mw(self) -> Floats:
        """Likewise as it stops, which it may do from any output."""
        initial_mw = np.nan_to_num(self.initial_mw)
        lowest_mw = np.vstack([initial_mw, self.min_mw[:-1]])
        highest_mw = np.vstack([initial_mw, self.max_mw[:-1]])
        return np.stack([np.maximum(-lowest_mw, 0), np.maximum(highest_mw, 0)], axis=1)


@dataclass(frozen=True)
class Storage:
    units: Ints
    initial_mwh: Floats
    # By period, as the last may ask for more.
    min_mwh: Floats
    max_mwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    # By period: whether its lowest output is taken to be a discharge. None while undecided.
    discharging: Bools | None = None

    @property
    def is_lossy(self) -> Bools:
        return self.charge_efficiency * self.discharge_efficiency < 1


@dataclass(frozen=True)
class Vers:
    ids: list[str]
    bus: Ints
    forecast_mw: Floats
    lower_mw: Floats
    upper_mw: Floats
    costs: list[Curve]
    # By column.
    range_costs: list[Curve]

    @cached_property
    def column_bus(self) -> Ints:
        return np.tile(self.bus, 2)

    @cached_property
    def column_sign(self) -> Floats:
        """The paper's s: −1 for a down column, +1 for an up column."""
        return np.repeat([-1.0, 1.0], len(self.ids))

    @cached_property
    def widest_mw(self) -> Floats:
        return np.hstack([self.forecast_mw, self.upper_mw])


@dataclass(frozen=True)
class Loads:
    ids: list[str]
    bus: Ints
    demand_mw: Floats
    # Of the price-responsive loads only.
    costs: dict[int, Curve]

    @cached_property
    def firm_mw(self) -> Floats:
        """The demand of loads without a bid."""
        firm_mw = self.demand_mw.copy()
        firm_mw[:, list(self.costs)] = 0
        return firm_mw


@dataclass(frozen=True)
class Dispatch:
    """Who injects what on schedule."""

    output_mw: Floats
    schedule_mw: Floats
    served_mw: Floats
    # Over-generation, by bus.
    surplus_mw: Floats


@dataclass(frozen=True)
class Market:
    periods: int
    interval_minutes: float
    response_minutes: float
    grid: Grid
    units: Units
    storage: Storage
    vers: Vers
    loads: Loads
    mode: Mode
    policy: PolicyKind
    # Chords per quadratic curve, or None to keep the curves as bid.
    segments: int | None
    symmetric_ranges: bool
    ramp_between_redispatches: bool
    given_dispatch: Dispatch | None
    # $/MWh for each kind of limit that may be relaxed.
    penalties: dict[Kind, float]

    @property
    def hours(self) -> float:
        return self.interval_minutes / 60

    @property
    def trades_ranges(self) -> bool:
        return self.mode is Mode.CO_OPTIMIZE

    @cached_property
    def reserve_cap_mw(self) -> Floats:
        """How far a unit can move in the response time, by period, UP and DOWN."""
        units = self.units
        span_mw = units.high_mw - units.low_mw
        cap_mw: Floats = np.minimum(
            units.ramp_mw_per_minute * self.response_minutes, span_mw[:, None]
        )
        return cap_mw

    @cached_property
    def step_cap_mw(self) -> Floats:
        """How far a unit can move into each period, by UP and DOWN."""
        units = self.units
        starts, stops = units.online & ~units.was_online, units.was_online & ~units.online
        cap_mw: Floats = (
            units.ramp_mw_per_minute * self.interval_minutes
            + units.start_step_mw * starts[:, None]
            + units.stop_step_mw * stops[:, None]
        )
        return cap_mw

    @cached_property
    def unit_island(self) -> Ints:
        return self.grid.network.island[self.units.bus]

    @cached_property
    def column_island(self) -> Ints:
        return self.grid.network.island[self.vers.column_bus]

    def participation(self, period: int) -> Floats:
        """The paper's α: each unit's share of a deviation in its island."""
        units = self.units
        weight = units.participation
        if weight is None:
            span_mw = units.max_mw[period] - units.min_mw[period]
            ramp = units.ramp_mw_per_minute.min(axis=0)
            # One unit that cannot move would close every range.
            weight = np.where(np.isinf(ramp), span_mw / self.response_minutes, ramp) * (span_mw > 0)
        weight = weight * units.online[period]
        total = np.bincount(self.unit_island, weight)[self.unit_island]
        share: Floats = weight / np.where(total > 0, total, 1)
        return share

    @cached_property
    def unit_curves(self) -> Curves:
        units = self.units
        curves = self._cleared(enumerate(units.costs), units.min_mw, units.max_mw)
        return {index: curve for index, curve in curves.items() if units.online[index]}

    @cached_property
    def ver_curves(self) -> Curves:
        vers = self.vers
        return self._cleared(enumerate(vers.costs), 0 * vers.forecast_mw, vers.forecast_mw)

    @cached_property
    def load_curves(self) -> Curves:
        loads = self.loads
        return self._cleared(loads.costs.items(), 0 * loads.demand_mw, loads.demand_mw)

    @cached_property
    def range_curves(self) -> Curves:
        vers = self.vers
        return self._cleared(enumerate(vers.range_costs), 0 * vers.widest_mw, vers.widest_mw)

    def _cleared(
        self, bids: Iterable[tuple[int, Curve]], low_mw: Floats, high_mw: Floats
    ) -> Curves:
        count = self.segments
        return {
            (t, item): bid.chords(low_mw[t, item], high_mw[t, item], count) if count else bid
            for item, bid in bids
            if bid != FREE
            for t in range(self.periods)
        }

    def at_buses(self, bus: Ints, mw: Floats) -> Floats:
        return np.bincount(bus, mw, self.grid.network.bus_count).astype(float)

    def injection_mw(self, dispatch: Dispatch, period: int) -> Floats:
        injection_mw: Floats = (
            self.at_buses(self.units.bus, dispatch.output_mw[period])
            + self.at_buses(self.vers.bus, dispatch.schedule_mw[period])
            - self.at_buses(self.loads.bus, dispatch.served_mw[period])
            - dispatch.surplus_mw[period]
        )
        return injection_mw
