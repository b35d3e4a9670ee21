"""The few line limits that a solve has rows for, and the search for more."""

from dataclasses import dataclass, fields

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.market.grid import DIRECTIONS, INTACT, Grid
from flexclear_server.market.loading import Loading

VIOLATED_MW = 1e-6


@dataclass(frozen=True)
class LineLimits:
    """Each is one flowgate in one direction, in the intact network or after one outage.

    They depend on the network alone, so that any period can use them.
    """

    flowgate: Ints
    direction: Ints
    outage: Ints
    # The PTDF Γ with the direction's sign, by limit and bus.
    factors: Floats
    # What phase shifters drive in that direction.
    loop_flow_mw: Floats

    @classmethod
    def of(cls, grid: Grid, flowgate: Ints, direction: Ints, outage: Ints) -> "LineLimits":
        network = grid.network
        weights = sp.csr_array(grid.line_weights(flowgate, outage) * DIRECTIONS[direction])
        factors, loop_flow_mw = network.shift_factors(weights), weights @ network.loop_flow_mw
        return cls(flowgate, direction, outage, factors, loop_flow_mw)

    @classmethod
    def none(cls, grid: Grid) -> "LineLimits":
        nothing = np.zeros(0, np.intp)
        return cls(nothing, nothing, nothing, np.zeros((0, grid.network.bus_count)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.flowgate)

    def __add__(self, other: "LineLimits") -> "LineLimits":
        names = [field.name for field in fields(self)]
        return LineLimits(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def __getitem__(self, chosen: Bools | Ints) -> "LineLimits":
        return LineLimits(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def limit_mw(self, grid: Grid, t: int) -> Floats:
        place = t, self.direction, self.flowgate
        intact_mw, after_mw = grid.limit_mw[place], grid.emergency_limit_mw[place]
        limit_mw: Floats = np.where(self.outage == INTACT, intact_mw, after_mw)
        return limit_mw

    def most_violated(
        self, grid: Grid, loading: Loading, overload_mw: Floats, count: int
    ) -> "LineLimits":
        """Up to `count` further limits, passed by more than their flowgate's `overload_mw`."""
        excess_mw, outage = loading.excess_mw(grid)
        excess_mw -= overload_mw
        held = outage[self.direction, self.flowgate] == self.outage
        excess_mw[self.direction[held], self.flowgate[held]] = 0
        direction, flowgate = np.nonzero(excess_mw > VIOLATED_MW)
        if not len(flowgate):
            return LineLimits.none(grid)
        worst = np.argsort(-excess_mw[direction, flowgate], kind="stable")[:count]
        direction, flowgate = direction[worst], flowgate[worst]
        return LineLimits.of(grid, flowgate, direction, outage[direction, flowgate])
