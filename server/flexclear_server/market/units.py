"""Units, which are the generators followed by the storage units. Arrays are by period first."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.market.curves import Bid

# The two directions of a unit's reserve or ramp, as rows of an array.
UP, DOWN = 0, 1
# The sign of a change of output, by UP and DOWN.
MOVE_SIGN = np.array([1.0, -1.0])
# The two outputs of a store whose direction decides how much it loses, as rows of an array.
LOWEST, SCHEDULED = 0, 1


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
    # The most that it gives in the period in which it starts, and in the one before it stops.
    # Infinite where that has no limit of its own.
    startup_limit_mw: Floats
    shutdown_limit_mw: Floats
    # None where it follows the ramp rates.
    participation: Floats | None
    costs: list[Bid]
    # By UP and DOWN, then by unit: what holding reserve for the policy costs.
    reserve_costs: tuple[list[Bid], list[Bid]]
    switching: dict[int, Switching]
    # Where `Market.may_generate_or_draw`: whether a unit is counted as generating, so that its
    # output may be disposed of. None while undecided.
    generating: Bools | None = None

    @cached_property
    def low_mw(self) -> Floats:
        return self.min_mw * self.online

    @cached_property
    def high_mw(self) -> Floats:
        """A limit on starting or stopping that is below the minimum shows in `step_cap_mw`."""
        stops_next = np.vstack([self.stops[1:], np.zeros(len(self.ids), bool)])
        limit_mw = np.minimum(
            np.where(self.starts, self.startup_limit_mw, np.inf),
            np.where(stops_next, self.shutdown_limit_mw, np.inf),
        )
        high_mw: Floats = np.clip(limit_mw, self.min_mw, self.max_mw) * self.online
        return high_mw

    @cached_property
    def starts(self) -> Bools:
        starts: Bools = self.online & ~np.vstack([self.initially_on, self.online[:-1]])
        return starts

    @cached_property
    def stops(self) -> Bools:
        """True in the first period in which a unit is off."""
        stops: Bools = ~self.online & np.vstack([self.initially_on, self.online[:-1]])
        return stops

    @cached_property
    def start_step_mw(self) -> Floats:
        """The step beyond its ramp that a unit may take as it starts, by UP and DOWN."""
        rise_mw = np.where(np.isinf(self.startup_limit_mw), self.min_mw, self.startup_limit_mw)
        return np.stack([np.maximum(rise_mw, 0), np.maximum(-self.min_mw, 0)], axis=1)

    @cached_property
    def stop_step_mw(self) -> Floats:
        """Likewise as it stops: all the way from any output."""
        initial_mw = np.nan_to_num(self.initial_mw)
        lowest_mw = np.vstack([initial_mw, self.min_mw[:-1]])
        highest_mw = np.vstack([initial_mw, self.max_mw[:-1]])
        return np.stack([np.maximum(-lowest_mw, 0), np.maximum(highest_mw, 0)], axis=1)

    def reach_mw(self, minutes: float) -> Floats:
        """How far a unit can move in this time, by period, UP and DOWN."""
        reach_mw: Floats = np.minimum(
            self.ramp_mw_per_minute * minutes, (self.high_mw - self.low_mw)[:, None]
        )
        return reach_mw

    def step_cap_mw(self, interval_minutes: float) -> Floats:
        """How far a unit can move into each period, by UP and DOWN."""
        cap_mw: Floats = (
            self.ramp_mw_per_minute * interval_minutes
            + self.start_step_mw * self.starts[:, None]
            + self.stop_step_mw * self.stops[:, None]
        )
        for direction, switches, limit_mw in (
            (UP, self.starts, self.startup_limit_mw),
            (DOWN, self.stops, self.shutdown_limit_mw),
        ):
            np.minimum(cap_mw[:, direction], limit_mw, out=cap_mw[:, direction], where=switches)
        return cap_mw


@dataclass(frozen=True)
class Storage:
    units: Ints
    # A cyclic store has none: it begins at the level at which its schedule ends.
    initial_mwh: Floats
    is_cyclic: Bools
    # By period, as the last may ask for more.
    min_mwh: Floats
    max_mwh: Floats
    # By period.
    inflow_mw: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    can_run_both_ways: Bools
    # By LOWEST and SCHEDULED, period and store: whether that output is counted as a discharge.
    # None while undecided.
    discharging: Bools | None = None

    @property
    def has_direction(self) -> Bools:
        """As `discharging`, but for any period: whether the direction makes a difference."""
        is_lossy = self.charge_efficiency * self.discharge_efficiency < 1
        can_waste = is_lossy & self.can_run_both_ways
        return np.array([[can_waste], [can_waste & self.is_cyclic]])

    def drain_mw(self, output_mw: Floats) -> Floats:
        """How fast a net output empties each store."""
        drain_mw: Floats = np.maximum(
            output_mw / self.discharge_efficiency, output_mw * self.charge_efficiency
        )
        return drain_mw
