"""How a period's reserves cover its ranges: the part of the LP that stands for the policy."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.market.market import Market
from flexclear_server.solve.generated.lines import Lines
from flexclear_server.solve.generated.sheet import Sheet


@dataclass(frozen=True)
class Ports:
    """The columns and rows on the sheet that a cover joins."""

    reserve: Ints
    width: Ints
    limits: Ints
    # The price of leaving a MW of range uncovered, which no final answer may do.
    slack_price: float
    # The guide has its own way to hold entries, and wants only their rows.
    for_guide: bool


@dataclass(frozen=True)
class Holdings:
    """The last solve's reserves, by UP and DOWN and unit, and its ranges."""

    reserve_mw: Floats
    cap_mw: Floats
    reserve_status: Ints
    reserve_reduced_cost: Floats
    range_mw: Floats


class Cover:
    """No ranges, and so nothing to cover. The base of the covers that have some."""

    # Whether the line rows hold the VERs' swings, and not only the schedule.
    holds_swings = False

    def __init__(self, market: Market, lines: Lines) -> None:
        self.market, self.lines = market, lines
        self.shape = len(market.units.ids), len(market.vers.column_bus)

    def write(self, sheet: Sheet, ports: Ports) -> None:
        """Add the cover's columns and rows."""

    def surrogate_mw(self, holdings: Holdings) -> sp.csr_array:
        return sp.csr_array(self.shape)

    def prices(self, holdings: Holdings) -> tuple[Floats, Floats, Floats]:
        """`PeriodPrices.reserve`, `.range` and `.effect`."""
        units, columns = self.shape
        return np.zeros((2, units)), np.zeros(columns), np.zeros((len(self.lines.limits), columns))

    def gap(self, holdings: Holdings) -> float:
        """The most that columns not yet on the sheet could save."""
        return 0.0

    def refine(self, holdings: Holdings) -> bool:
        """Add columns that would save something; tell whether there were any."""
        return False

    def slack_mw(self) -> float:
        return 0.0

    def limits_added(self, count: int) -> None:
        """Follow `Lines.add`."""

    def limits_kept(self, chosen: Bools) -> None:
        """Follow `Lines.keep`."""
