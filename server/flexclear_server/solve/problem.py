"""A compiled market, and what both methods make of it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.market.market import Dispatch, Market
from flexclear_server.market.security import Awards
from flexclear_server.model import Model
from flexclear_server.solve.compiled import ABSENT, Compiled
from flexclear_server.solve.line_limits import LineLimits

# Narrower ranges are rounding noise, which the gain would blow up.
_NARROWEST_MW = 1e-6
_SMALLEST_ENTRY_MW = 1e-10


@dataclass(frozen=True)
class PeriodPrices:
    """The duals of one period, per unit of the model's objective."""

    # By island, at its reference bus.
    energy: Floats
    # By UP and DOWN, and unit.
    reserve: Floats
    # By column.
    range: Floats
    limits: LineLimits
    # μ, by limit.
    line: Floats
    # λ, by limit and column: the part of μ that a column's effect on the line pays.
    effect: Floats

    @classmethod
    def none(cls, market: Market) -> "PeriodPrices":
        columns = len(market.vers.column_bus)
        return cls(
            energy=np.zeros(market.grid.network.island_count),
            reserve=np.zeros((2, len(market.units.ids))),
            range=np.zeros(columns),
            limits=LineLimits.none(market.grid),
            line=np.zeros(0),
            effect=np.zeros((0, columns)),
        )


@dataclass(frozen=True)
class Solution:
    awards: Awards
    prices: list[PeriodPrices]
    # Both in the model's own unit.
    objective: float
    bound: float
    converged: bool = True
    # Where stores have losses: directions for which this is the optimum, and a bound for any.
    discharging: Bools | None = None
    undirected_bound: float | None = None


class Problem:
    """Where the awards stand among the columns of a compiled model."""

    def __init__(self, market: Market, model: Model) -> None:
        self.market = market
        self.compiled = compiled = Compiled(model)
        periods, network = market.periods, market.grid.network
        units, vers, loads = len(market.units.ids), len(market.vers.ids), len(market.loads.ids)
        self.output = compiled.columns("output", periods, units)
        self.schedule = compiled.columns("schedule", periods, vers)
        self.served = compiled.columns("served", periods, loads)
        self.unserved = compiled.columns("unserved", periods, loads)
        self.surplus = compiled.columns("surplus", periods, network.bus_count)
        self.width = compiled.columns("width", periods, 2 * vers)
        self.reserve = compiled.columns("reserve", periods, 2, units)
        self.balance = compiled.rows("balance", periods, network.island_count)
        self.has_ranges = hasattr(model, "width") and vers > 0
        self.is_dispatch_fixed = not hasattr(model, "balance")

    def injecting(self, period: int) -> tuple[Ints, Ints, Floats]:
        """The columns that inject power in a period, with the bus and sign of each."""
        market = self.market
        families = (self.output, self.schedule, self.served, self.unserved, self.surplus)
        load_bus, every_bus = market.loads.bus, np.arange(market.grid.network.bus_count)
        columns = np.concatenate([family[period] for family in families])
        buses = np.concatenate([market.units.bus, market.vers.bus, load_bus, load_bus, every_bus])
        signs = np.repeat([1.0, 1.0, -1.0, 1.0, -1.0], [family.shape[1] for family in families])
        present = columns != ABSENT
        return columns[present], buses[present], signs[present]

    def firm_injection_mw(self, period: int) -> Floats:
        return -self.market.at_buses(self.market.loads.bus, self.market.loads.firm_mw[period])

    def room_mw(self, period: int, limits: LineLimits, margin_mw: float = 0.0) -> Floats:
        """What each limit leaves for the flows that variables cause."""
        room_mw: Floats = (
            limits.room_mw + margin_mw - limits.factors @ self.firm_injection_mw(period)
        )
        if self.is_dispatch_fixed:
            # A dispatch that has passed the security check may pass a limit by rounding.
            columns, buses, signs = self.injecting(period)
            flow_mw = limits.factors[:, buses] @ (signs * self.compiled.program.lower[columns])
            room_mw = np.maximum(room_mw, flow_mw)
        return room_mw

    def awards(self, values: Floats, surrogates_mw: list[sp.csr_array]) -> Awards:
        shed_mw = pick(values, self.unserved)
        dispatch = Dispatch(
            output_mw=pick(values, self.output),
            schedule_mw=np.maximum(pick(values, self.schedule), 0),
            served_mw=self.market.loads.firm_mw + pick(values, self.served) - shed_mw,
            surplus_mw=pick(values, self.surplus),
        )
        range_mw = pick(values, self.width)
        range_mw[range_mw < _NARROWEST_MW] = 0
        tidy = [_tidy(each, range_mw[period]) for period, each in enumerate(surrogates_mw)]
        return Awards(dispatch, range_mw, tidy)


def pick(values: Floats, places: Ints) -> Floats:
    """`values[places]`, with zero for the ABSENT."""
    picked: Floats = np.append(values, 0.0)[places]
    return picked


def _tidy(surrogate_mw: sp.csr_array, range_mw: Floats) -> sp.csr_array:
    tidy_mw = surrogate_mw.copy()
    tidy_mw.data[(abs(tidy_mw.data) < _SMALLEST_ENTRY_MW) | (range_mw[tidy_mw.indices] == 0)] = 0
    tidy_mw.eliminate_zeros()
    return tidy_mw
