"""The surrogate and lifted policies, with only the entries of Ĝ that have been worth adding."""

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.market.market import DOWN, UP, Market, PolicyKind
from flexclear_server.solve.generated.cover import Cover, Holdings, Ports
from flexclear_server.solve.generated.lines import Lines
from flexclear_server.solve.generated.pooled import Pooled
from flexclear_server.solve.generated.sheet import Part, Sheet
from flexclear_server.solve.guide.operator import EntryGrid
from flexclear_server.solve.program import AT_LOWER, AT_UPPER, BASIC

_SIGN = np.array([1.0, -1.0])
# $/MWh that an entry must save to be added; just above the solver's own tolerance.
_WORTH_ADDING = 5e-7
_BEST_PER_COLUMN = 3
# Reserves that miss paying by this share of the mean range price are given to the guide too.
_PROMISING_SHARE = 0.3
# MW for each $/MWh that an entry loses. On the central path their product tends to zero.
_VANISHING = 1e-3
# Differences of shift factors below this are rounding noise.
_NOISE = 1e-9


class Entries(Cover):
    """An entry is x ≥ 0 MW by which a unit moves one way for one target.

    A target is a column or, under the lifted policy, both columns of a VER at once. An entry
    stands in its columns' balance (3a), in one of its unit's reserve rows, and in the row (11a)
    of each limit and column: Σ (Γ[g] − Γ[n])·(±x) ≤ π. The balance has removed u from that row.
    """

    holds_swings = True

    def __init__(self, market: Market, lines: Lines, pooled: Pooled, holdings: Holdings) -> None:
        super().__init__(market, lines)
        units, columns = self.shape
        self._unit, self._target, mw, used_up = pooled.matching(holdings)
        self._way = np.where(market.vers.column_sign[self._target] < 0, UP, DOWN)
        self._moves = Part(AT_LOWER, len(mw))
        self._moves.status[:], self._moves.value = BASIC, mw
        self._reserve_rows = Part(BASIC, 2 * units)
        self._reserve_rows.status[used_up.ravel()] = AT_UPPER
        self._balance_rows = Part(BASIC, columns)
        self._balance_rows.status[self._target] = AT_LOWER
        self._uncovered = Part(AT_LOWER, columns)
        # The reserves whose entries the guide has held.
        self.guided: Bools = np.zeros((2, units), bool)
        self._lifted = market.policy is PolicyKind.LIFTED
        self._pi_count = columns // 2 if self._lifted else columns
        self._pi = Part(AT_LOWER, len(lines.limits) * self._pi_count)
        self._effect_rows = Part(BASIC, len(lines.limits) * columns)

    def write(self, sheet: Sheet, ports: Ports) -> None:
        columns, sign = self.shape[1], self.market.vers.column_sign
        reserve_rows = sheet.rows(self._reserve_rows).reshape(2, -1)
        sheet.put(reserve_rows, ports.reserve, -1)
        balance_rows = sheet.rows(self._balance_rows, lower=0)
        sheet.put(balance_rows, ports.width, -1)
        sheet.put(balance_rows, sheet.columns(self._uncovered, ports.slack_price), 1)
        pi = sheet.columns(self._pi).reshape(-1, self._pi_count)
        effect_rows = sheet.rows(self._effect_rows).reshape(-1, columns)
        sheet.put(effect_rows, pi[:, np.arange(columns) % self._pi_count], -1)
        sheet.put(ports.limits[:, None], pi, 1)
        if not ports.for_guide:
            moves, (entry, column) = sheet.columns(self._moves), self._served_columns()
            sheet.put(reserve_rows[self._way, self._unit], moves, 1)
            sheet.put(balance_rows[column], moves[entry], -sign[column] * _SIGN[self._way[entry]])
            sheet.put(effect_rows[:, column], moves[entry], self._effects(entry, column))

    def surrogate_mw(self, holdings: Holdings) -> sp.csr_array:
        entry, column = self._served_columns()
        mw = (_SIGN[self._way] * self._moves.value)[entry]
        used = mw != 0
        return sp.csr_array((mw[used], (self._unit[entry][used], column[used])), self.shape)

    def prices(self, holdings: Holdings) -> tuple[Floats, Floats, Floats]:
        # The dual of an unused reserve is not unique; what the reserve would earn is.
        worth = np.maximum(self._worth().max(axis=2), 0)
        reserve = np.where(holdings.reserve_mw > 1e-9, self._reserve_price(), worth)
        return reserve, self._balance_rows.dual.copy(), self._effect_price()

    def gap(self, holdings: Holdings) -> float:
        """Each reserve could at best all go to its most profitable entry."""
        profit = self._best_profit()
        reduced_cost = holdings.reserve_reduced_cost
        best = holdings.cap_mw * np.minimum(reduced_cost - profit, 0)
        return float((reduced_cost * holdings.reserve_mw - best).sum())

    def refine(self, holdings: Holdings) -> bool:
        cost = self._reserve_price() + np.maximum(holdings.reserve_reduced_cost, 0)
        cost[holdings.cap_mw <= 0] = np.inf
        profit = self._worth() - cost[:, :, None]
        profit[self._way, self._unit, self._target] = -np.inf
        profit = profit.reshape(-1, profit.shape[2])
        chosen = np.zeros(profit.shape, bool)
        chosen[np.arange(len(profit)), profit.argmax(axis=1)] = True
        count = min(_BEST_PER_COLUMN, len(profit))
        np.put_along_axis(chosen, np.argpartition(profit, -count, axis=0)[-count:], True, axis=0)
        reserve, target = np.nonzero(chosen & (profit > _WORTH_ADDING))
        if not len(target):
            return False
        self._drop_stale_entries()
        self._add(*np.divmod(reserve, self.shape[0]), target)
        return True

    def slack_mw(self) -> float:
        return float(self._uncovered.value.sum())

    def limits_added(self, count: int) -> None:
        columns = self.shape[1]
        self._pi.append(count * self._pi_count)
        self._effect_rows.append(count * columns)
        # A new limit has no price yet, so its π may enter the basis at once where they are due.
        entry, column = self._served_columns()
        each_mw = self._effects(entry, column)[-count:] * self._moves.value[entry]
        effect_mw = np.array([np.bincount(column, row, columns) for row in each_mw])
        effect_mw = effect_mw.reshape(count, -1, self._pi_count)
        limit, pi = np.nonzero(effect_mw.max(axis=1) > 1e-9)
        column = effect_mw.argmax(axis=1)[limit, pi] * self._pi_count + pi
        limit += len(self.lines.limits) - count
        self._pi.status[limit * self._pi_count + pi] = BASIC
        self._effect_rows.status[limit * columns + column] = AT_UPPER

    def limits_kept(self, chosen: Bools) -> None:
        self._pi.keep(np.repeat(chosen, self._pi_count))
        self._effect_rows.keep(np.repeat(chosen, self.shape[1]))

    def promising(self, holdings: Holdings) -> Bools:
        """The reserves that pay, or would at somewhat other prices."""
        cost = self._reserve_price() + holdings.reserve_reduced_cost
        margin = _PROMISING_SHARE * abs(self._balance_rows.dual).mean()
        promising: Bools = (cost - self._worth().max(axis=2) <= margin) & (holdings.cap_mw > 0)
        return promising

    def unclaimed(self, holdings: Holdings) -> Floats:
        """What entries could earn beyond their reserves' prices."""
        profit = self._best_profit()
        cost = np.maximum(holdings.reserve_reduced_cost, 0)
        unclaimed: Floats = holdings.cap_mw * np.maximum(profit - cost, 0)
        return unclaimed

    def grid(self, sheet: Sheet, reserves: Bools) -> EntryGrid:
        market, factors, count = self.market, self.lines.limits.factors, self.shape[1] // 2
        way, unit = np.nonzero(reserves)
        rows = np.r_[sheet.places(self._balance_rows), sheet.places(self._effect_rows)]
        serves = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])[: 2 + self._lifted]
        together = market.column_island[:count, None, None] == market.unit_island[unit]
        return EntryGrid(
            reserve_rows=sheet.places(self._reserve_rows)[reserves.ravel()],
            ver_rows=rows.reshape(-1, 2, count).transpose(2, 1, 0),
            sign=_SIGN[way],
            at_reserve=factors[:, market.units.bus[unit]],
            at_ver=factors[:, market.vers.bus],
            serves=serves,
            allowed=together.repeat(len(serves), axis=1),
        )

    def all_moves_mw(self) -> Floats:
        """Every possible entry, by VER, target, way and unit."""
        count = self.shape[1] // 2
        moves_mw = np.zeros((count, 2 + self._lifted, 2, self.shape[0]))
        target, ver = np.divmod(self._target, count)
        moves_mw[ver, target, self._way, self._unit] = np.maximum(self._moves.value, 0)
        return moves_mw

    def hold(self, all_moves_mw: Floats) -> None:
        """Of an interior point's entries, take those that would not vanish in the limit."""
        moves_mw = all_moves_mw.transpose(2, 3, 1, 0).reshape(2, self.shape[0], -1)
        loss = self._reserve_price()[:, :, None] - self._worth()
        # A range search has no schedule that could give way for the entries left out.
        vanishing = _VANISHING if self.market.trades_ranges else _NOISE
        chosen = moves_mw > np.maximum(vanishing * loss, _NOISE)
        self._way, self._unit, self._target = np.nonzero(chosen)
        self._moves = Part(AT_LOWER, len(self._way))
        self._moves.value = moves_mw[chosen]

    def take(self, surrogate_mw: sp.csr_array) -> None:
        """Stand for this policy, which leaves no range uncovered."""
        entries = surrogate_mw.tocoo()
        self._way = np.where(entries.data > 0, UP, DOWN)
        self._unit, self._target = entries.row, entries.col
        self._moves = Part(AT_LOWER, entries.nnz)
        self._moves.value = abs(entries.data)
        self._uncovered.value[:] = 0

    def _add(self, way: Ints, unit: Ints, target: Ints) -> None:
        self._way, self._unit = np.r_[self._way, way], np.r_[self._unit, unit]
        self._target = np.r_[self._target, target]
        self._moves.append(len(target))

    def _keep(self, kept: Bools | Ints) -> None:
        self._way, self._unit, self._target = self._way[kept], self._unit[kept], self._target[kept]
        self._moves.keep(kept)

    def _drop_stale_entries(self) -> None:
        basic = self._moves.status == BASIC
        order = np.argsort(np.where(basic, -np.inf, self._moves.dual), kind="stable")
        spare = max(200, basic.sum())
        kept = order[: basic.sum() + spare]
        self._keep(np.union1d(kept, np.flatnonzero(self._moves.dual < 1e-9)))

    def _served_columns(self) -> tuple[Ints, Ints]:
        """Each pair of an entry and a column that it serves."""
        columns = self.shape[1]
        both = np.flatnonzero(self._target >= columns)
        column = self._target % columns
        return np.r_[np.arange(len(column)), both], np.r_[column, column[both] + columns // 2]

    def _effects(self, entry: Ints, column: Ints) -> Floats:
        """On each limit, per MW of each of these pairs."""
        factors = self.lines.limits.factors
        at_unit = factors[:, self.market.units.bus[self._unit[entry]]]
        difference: Floats = at_unit - factors[:, self.market.vers.column_bus[column]]
        difference[abs(difference) < _NOISE] = 0
        difference *= _SIGN[self._way[entry]]
        return difference

    def _best_profit(self) -> Floats:
        """What each reserve's best entry earns beyond the reserve's price, if anything."""
        profit: Floats = np.maximum(self._worth().max(axis=2) - self._reserve_price(), 0)
        return profit

    def _reserve_price(self) -> Floats:
        return -self._reserve_rows.dual.reshape(2, -1)

    def _effect_price(self) -> Floats:
        return -self._effect_rows.dual.reshape(-1, self.shape[1])

    def _worth(self) -> Floats:
        """What a MW of each possible entry earns before its reserve: by way, unit and target."""
        market, factors, price = self.market, self.lines.limits.factors, self._effect_price()
        at_ver = (factors[:, market.vers.column_bus] * price).sum(axis=0)
        rising = at_ver - market.vers.column_sign * self._balance_rows.dual
        rising = rising - factors[:, market.units.bus].T @ price
        if market.grid.network.island_count > 1:
            rising *= market.unit_island[:, None] == market.column_island
        if self._lifted:
            rising = np.hstack([rising, np.add(*np.hsplit(rising, 2))])
        return np.stack([rising, -rising])
