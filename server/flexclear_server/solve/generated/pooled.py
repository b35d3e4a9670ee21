"""The start: no policy, only enough reserve in each island. Its optimum is a lower bound."""

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.market.market import DOWN, UP, Market
from flexclear_server.solve.generated.cover import Cover, Holdings, Ports
from flexclear_server.solve.generated.lines import Lines
from flexclear_server.solve.generated.sheet import Part, Sheet
from flexclear_server.solve.program import AT_LOWER, BASIC


def pools(market: Market) -> tuple[Ints, Ints, int]:
    """A pool is an island and a direction of reserve: that of each reserve and each column."""
    islands, dense = np.unique(np.r_[market.unit_island, market.column_island], return_inverse=True)
    unit_island, column_island = np.split(dense, [len(market.unit_island)])
    answering_way = np.where(market.vers.column_sign < 0, UP, DOWN)
    reserve_pool = 2 * unit_island + np.array([[UP], [DOWN]])
    return reserve_pool, 2 * column_island + answering_way, 2 * len(islands)


class Pooled(Cover):
    """Σ ranges ≤ Σ reserves in each pool. Where no line objects, any matching is a policy."""

    def __init__(self, market: Market, lines: Lines) -> None:
        super().__init__(market, lines)
        self._reserve_pool, self._column_pool, count = pools(market)
        self._rows = Part(BASIC, count)
        # By bus: stands in for the congestion price of lines that only the swings overload.
        self.leaning: Floats = np.zeros(market.grid.network.bus_count)

    def write(self, sheet: Sheet, ports: Ports) -> None:
        rows = sheet.rows(self._rows)
        sheet.put(rows[self._column_pool], ports.width, 1)
        sheet.put(rows[self._reserve_pool], ports.reserve, -1)

    def surrogate_mw(self, holdings: Holdings) -> sp.csr_array:
        unit, column, mw, _ = self.matching(holdings)
        return sp.csr_array(
            (-self.market.vers.column_sign[column] * mw, (unit, column)), self.shape
        )

    def prices(self, holdings: Holdings) -> tuple[Floats, Floats, Floats]:
        price = -self._rows.dual
        return price[self._reserve_pool], price[self._column_pool], super().prices(holdings)[2]

    def matching(self, holdings: Holdings) -> tuple[Ints, Ints, Floats, Bools]:
        """Units, the columns they answer and by how much, and which reserves are used up.

        Both sides are taken in the order of their congestion price, so that the swings load the
        binding lines little. The pairs form a tree, and so extend the pooled basis.
        """
        congestion = self.lines.prices @ self.lines.limits.factors + self.leaning
        unit_order = np.argsort(congestion[self.market.units.bus], kind="stable")
        column_order = np.argsort(congestion[self.market.vers.column_bus], kind="stable")
        used_up = np.zeros(self._reserve_pool.shape, bool)
        matches = [(unit_order[:0], column_order[:0], np.zeros(0))]
        for pool in np.unique(self._column_pool):
            way = pool % 2
            in_play = (self._reserve_pool[way] == pool) & (holdings.reserve_status[way] != AT_LOWER)
            units = unit_order[in_play[unit_order]]
            columns = column_order[self._column_pool[column_order] == pool]
            if not len(units):
                continue
            supplied_mw = np.cumsum(np.maximum(holdings.reserve_mw[way, units], 0))
            needed_mw = np.cumsum(np.maximum(holdings.range_mw[columns], 0))
            has_spare = self._rows.status[pool] == BASIC
            if has_spare:
                units = units[: np.searchsorted(supplied_mw, needed_mw[-1]) + 1]
            ends_mw = np.minimum(
                np.r_[supplied_mw[: len(units) - 1], needed_mw[:-1]], needed_mw[-1]
            )
            order = np.argsort(ends_mw, kind="stable")
            next_unit = np.r_[0, np.cumsum(order < len(units) - 1)]
            next_column = np.arange(len(next_unit)) - next_unit
            mw = np.diff(np.r_[0, ends_mw[order], needed_mw[-1]])
            matches.append((units[next_unit], columns[next_column], mw))
            used_up[way, units[:-1] if has_spare else units] = True
        unit, column, mw = map(np.concatenate, zip(*matches, strict=True))
        return unit, column, mw, used_up
