"""The few line limits that a solve has rows for, and the search for more."""

from dataclasses import dataclass, fields

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.market.loading import DIRECTIONS, INTACT, Loading, limit_weights
from flexclear_server.market.market import Grid

VIOLATED_MW = 1e-6


@dataclass(frozen=True)
class LineLimits:
    """Each is one line in one direction, in the intact network or after one outage."""

    line: Ints
    way: Ints
    outage: Ints
    # Γ with the direction's sign, by limit and bus.
    factors: Floats
    # The limit less the flow that phase shifters drive.
    room_mw: Floats

    @classmethod
    def of(cls, grid: Grid, line: Ints, way: Ints, outage: Ints) -> "LineLimits":
        weights = sp.csr_array(limit_weights(grid, line, outage) * DIRECTIONS[way])
        limit_mw = np.where(outage == INTACT, grid.limit_mw[line], grid.emergency_limit_mw[line])
        room_mw = limit_mw - weights @ grid.network.loop_flow_mw
        return cls(line, way, outage, grid.network.shift_factors(weights), room_mw)

    @classmethod
    def none(cls, grid: Grid) -> "LineLimits":
        nothing = np.zeros(0, np.intp)
        return cls(nothing, nothing, nothing, np.zeros((0, grid.network.bus_count)), np.zeros(0))

    def __len__(self) -> int:
        return len(self.line)

    def __add__(self, other: "LineLimits") -> "LineLimits":
        names = [field.name for field in fields(self)]
        return LineLimits(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def __getitem__(self, chosen: Bools | Ints) -> "LineLimits":
        return LineLimits(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def most_violated(
        self, grid: Grid, loading: Loading, overload_mw: Floats, count: int
    ) -> "LineLimits":
        """Up to `count` further limits that are passed by more than their line's `overload_mw`."""
        excess_mw, outage = loading.excess_mw(grid)
        excess_mw -= overload_mw
        held = outage[self.way, self.line] == self.outage
        excess_mw[self.way[held], self.line[held]] = 0
        way, line = np.nonzero(excess_mw > VIOLATED_MW)
        if not len(line):
            return LineLimits.none(grid)
        worst = np.argsort(-excess_mw[way, line], kind="stable")[:count]
        way, line = way[worst], line[worst]
        return LineLimits.of(grid, line, way, outage[way, line])
