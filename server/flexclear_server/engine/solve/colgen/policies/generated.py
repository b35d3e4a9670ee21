"""The surrogate and lifted policies, with only the entries of Ĝ that pricing has found."""

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.engine.backends.compiler import ABSENT
from flexclear_server.engine.backends.program import AT_LOWER, AT_UPPER, BASIC
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.master import Block, MasterLP, places_of
from flexclear_server.engine.solve.colgen.policies.formulation import (
    MasterIndices,
    PeriodView,
    PolicyFormulation,
    PolicyPrices,
)
from flexclear_server.engine.solve.colgen.policies.relaxation import Matching
from flexclear_server.engine.solve.colgen.policies.rows import PolicyRows
from flexclear_server.market.units import MOVE_SIGN

# $/MWh that an entry must save to be added, and MW by which it must pass its cap to get a row.
# Both lie just above the solver's own tolerances.
_WORTH_ADDING, _PASSED_MW = 5e-7, 2e-7
# Smaller differences of shift factors, and smaller prices and MW, are rounding noise.
_NOISE = 1e-9


class GeneratedPolicy(PolicyFormulation):
    """An entry is x ≥ 0 MW by which a unit moves in one direction for one target.

    A target is a side or, under the lifted policy, both sides of a source at once. Those targets
    are numbered after the sides. `PolicyRows` has the rows. A row x ≤ max_gain·u, with dual −ν, is
    added for each move that passes that cap.
    """

    holds_swings = True
    limits_a_round = tuning.LIMITS_A_ROUND_WITH_ENTRIES

    def __init__(self, view: PeriodView, matching: Matching) -> None:
        self._units, self._sides = view.shape
        self._unit, self._target = matching.unit, matching.side
        self._direction = view.market.sources.answering_direction[matching.side]
        self._moves = Block(AT_LOWER, len(matching.mw))
        self._moves.status[:], self._moves.value = BASIC, matching.mw
        self._rows = PolicyRows(view)
        self._rows.reserve.status[matching.used_up.ravel()] = AT_UPPER
        self._rows.balance.status[matching.side] = AT_LOWER
        # The moves that have a cap's row, as flat indices by direction, unit and side.
        self._capped: Ints = np.zeros(0, np.intp)
        self._cap_rows = Block(BASIC)

    def write(self, lp: MasterLP, indices: MasterIndices, view: PeriodView) -> None:
        rows, sign = self._rows.write(lp, indices, view), view.market.sources.side_sign
        moves, (entry, side) = lp.columns(self._moves), self._served()
        lp.put(rows.reserve[self._direction, self._unit], moves, 1)
        lp.put(rows.balance[side], moves[entry], -sign[side] * MOVE_SIGN[self._direction[entry]])
        lp.put(rows.effect[:, side], moves[entry], self._effects(view, entry, side))
        if len(self._capped) and (max_gain := view.market.max_gain):
            cap_rows, cap = (
                lp.rows(self._cap_rows),
                places_of(self._flat(entry, side), self._capped),
            )
            lp.put(cap_rows[cap[cap != ABSENT]], moves[entry[cap != ABSENT]], 1)
            lp.put(
                cap_rows, indices.columns[view.period.range[self._capped % self._sides]], -max_gain
            )

    def surrogate_mw(self, view: PeriodView) -> sp.csr_array:
        entry, side = self._served()
        mw = (MOVE_SIGN[self._direction] * self._moves.value)[entry]
        used = mw != 0
        return sp.csr_array((mw[used], (self._unit[entry][used], side[used])), view.shape)

    def prices(self, view: PeriodView) -> PolicyPrices:
        # The dual of an unused reserve is not unique; what the reserve would earn is.
        worth = np.maximum(self._worth(view).max(axis=2), 0)
        reserve = np.where(view.reserve_mw > _NOISE, self._rows.reserve_price, worth)
        cap_price = np.bincount(self._capped % self._sides, -self._cap_rows.dual, self._sides)
        range_price = self._rows.balance.dual - (view.market.max_gain or 0) * cap_price
        saving = float(cap_price @ view.range_mw)
        return PolicyPrices(reserve, range_price, self._rows.effect_price, saving)

    def gap(self, view: PeriodView) -> float:
        """The Lagrangian bound: at best, each reserve goes wholly to its most profitable entry."""
        profit = np.maximum(self._worth(view).max(axis=2) - self._rows.reserve_price, 0)
        reduced_cost = view.reserve_reduced_cost
        best = view.reserve_cap_mw * np.minimum(reduced_cost - profit, 0)
        return float((reduced_cost * view.reserve_mw - best).sum())

    def price_columns(self, view: PeriodView) -> bool:
        """Add the most profitable entry of each reserve, and the best few of each target."""
        cost = self._rows.reserve_price + np.maximum(view.reserve_reduced_cost, 0)
        cost[view.reserve_cap_mw <= 0] = np.inf
        profit = self._worth(view) - cost[:, :, None]
        profit[self._direction, self._unit, self._target] = -np.inf
        profit = profit.reshape(-1, profit.shape[2])
        if profit.max(initial=0) <= _WORTH_ADDING:
            return False
        chosen = np.zeros(profit.shape, bool)
        chosen[np.arange(len(profit)), profit.argmax(axis=1)] = True
        count = min(tuning.ENTRIES_A_TARGET, len(profit))
        np.put_along_axis(chosen, np.argpartition(profit, -count, axis=0)[-count:], True, axis=0)
        reserve, target = np.nonzero(chosen & (profit > _WORTH_ADDING))
        self._drop_stale_entries()
        direction, unit = np.divmod(reserve, self._units)
        self._direction, self._unit = np.r_[self._direction, direction], np.r_[self._unit, unit]
        self._target = np.r_[self._target, target]
        self._moves.append(len(target))
        return True

    def add_violated_caps(self, view: PeriodView) -> bool:
        if (max_gain := view.market.max_gain) is None:
            return False
        entry, side = self._served()
        moves, move = np.unique(self._flat(entry, side), return_inverse=True)
        moved_mw = np.bincount(move, self._moves.value[entry], len(moves))
        excess_mw = moved_mw - max_gain * view.range_mw[moves % self._sides]
        new = np.setdiff1d(moves[excess_mw > _PASSED_MW], self._capped)
        self._capped = np.r_[self._capped, new]
        self._cap_rows.append(len(new))
        return len(new) > 0

    def slack_mw(self) -> float:
        return max(0.0, float(self._rows.uncovered.value.sum()))

    def limits_added(self, view: PeriodView, count: int) -> None:
        # A new limit has no price yet, so its π can enter the basis without changing any dual.
        entry, side = self._served()
        each_mw = self._effects(view, entry, side)[-count:] * self._moves.value[entry]
        self._rows.append_limits(count)
        self._rows.start_from(np.array([np.bincount(side, mw, self._sides) for mw in each_mw]))

    def limits_kept(self, chosen: Bools) -> None:
        self._rows.keep_limits(chosen)

    def _worth(self, view: PeriodView) -> Floats:
        """What a MW of each possible entry earns before its reserve: by direction, unit, target."""
        rising = view.rise_worth(self._rows.balance.dual, self._rows.effect_price)
        worth = np.stack([rising, -rising])
        worth.reshape(-1)[self._capped] += self._cap_rows.dual
        if view.market.policy.lifted:
            return np.concatenate([worth, np.add(*np.split(worth, 2, axis=2))], axis=2)
        return worth

    def _drop_stale_entries(self) -> None:
        """Keep the basic entries, those without a reduced cost, and as many again as are basic."""
        basic = self._moves.status == BASIC
        order = np.argsort(np.where(basic, -np.inf, self._moves.dual), kind="stable")
        best = order[: basic.sum() + max(tuning.LEAST_SPARE_ENTRIES, basic.sum())]
        kept = np.union1d(best, np.flatnonzero(self._moves.dual < _NOISE))
        self._direction, self._unit = self._direction[kept], self._unit[kept]
        self._target = self._target[kept]
        self._moves.keep(kept)

    def _served(self) -> tuple[Ints, Ints]:
        """Each pair of an entry and a side that it serves."""
        both, side = np.flatnonzero(self._target >= self._sides), self._target % self._sides
        return np.r_[np.arange(len(side)), both], np.r_[side, side[both] + self._sides // 2]

    def _flat(self, entry: Ints, side: Ints) -> Ints:
        return (self._direction[entry] * self._units + self._unit[entry]) * self._sides + side

    def _effects(self, view: PeriodView, entry: Ints, side: Ints) -> Floats:
        """On each limit, per MW of each of these pairs."""
        effects: Floats = view.terms.at_units[:, self._unit[entry]] - view.terms.at_sides[:, side]
        effects[abs(effects) < _NOISE] = 0
        effects *= MOVE_SIGN[self._direction[entry]]
        return effects
