"""Takes each period along the central path, from the incumbent and the relaxation's prices."""

import logging
import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats
from flexclear_server.engine.backends.compiler import ABSENT
from flexclear_server.engine.budget import Budget
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.bounds import Bounds, Estimate
from flexclear_server.engine.solve.colgen.decomposition import Context
from flexclear_server.engine.solve.colgen.ipm.operator import EntryGrid
from flexclear_server.engine.solve.colgen.ipm.path import Path, Point
from flexclear_server.engine.solve.colgen.iterate import Iterate
from flexclear_server.engine.solve.colgen.master import MasterLP
from flexclear_server.engine.solve.colgen.policies.formulation import PeriodView
from flexclear_server.engine.solve.colgen.policies.rows import PolicyRows, RowPlaces
from flexclear_server.market.units import MOVE_SIGN

_log = logging.getLogger("flexclear.engine")
# By target and side: a source's fall, its rise and, under the lifted policy, both at once.
_SERVES = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])


class _GaveUpError(Exception):
    """Its message says why."""


class InteriorPointPhase:
    def __init__(self, context: Context, relative_gap: float) -> None:
        self._context, self._relative_gap, self._attempts = context, relative_gap, 0

    def can_start(self, bounds: Bounds) -> bool:
        """It knows no coupling rows, so none of them may have a price."""
        relaxation = bounds.relaxation
        if bounds.incumbent is None or relaxation.priced_joints().any():
            return False
        counts = (_promising(iterate, 0).sum() for iterate in relaxation.iterates)
        return all(0 < count <= tuning.MOST_RESERVES for count in counts)

    def advance(self, bounds: Bounds) -> list[Estimate]:
        """One whole path for each period, or nothing once it has given up."""
        if not self.can_start(bounds):
            return []
        try:
            # A path falls short if it meets a line or needs a reserve that it did not hold.
            if self._attempts == tuning.PATHS:
                raise _GaveUpError(f"{tuning.PATHS} paths did not close the gap")
            with self._context.budget.timing("interior point"):
                periods = range(len(bounds.relaxation.iterates))
                estimates = self._context.workers.map(
                    lambda t, budget: self._follow(bounds, t, budget), periods
                )
        except (_GaveUpError, np.linalg.LinAlgError) as error:
            _log.warning(
                "The interior-point phase gave up at a gap of %.1e (%s). Simplex rounds go on.",
                bounds.relative_gap,
                error,
            )
            return []
        self._attempts += 1
        return estimates

    def _follow(self, bounds: Bounds, t: int, budget: Budget) -> Estimate:
        relaxation, incumbent = bounds.relaxation, bounds.incumbent_iterates[t]
        reserves = _promising(relaxation.iterates[t], self._attempts)
        reserves |= incumbent.view().reserve_mw > tuning.USED_RESERVE_MW
        period = _CentralPeriod(relaxation.iterates[t], incumbent, reserves, relaxation.slack_price)
        scale = relaxation.allowed_gap(1.0)
        point = period.start(scale * float(np.clip(bounds.relative_gap, *tuning.START_GAPS)))
        for _ in range(tuning.MOST_NEWTON_STEPS):
            budget.checkpoint()
            point = period.path.step(point)
            if not math.isfinite(point.gap):
                raise _GaveUpError("an iterate is not finite")
            if point.gap <= tuning.PATH_GAP_SHARE * self._relative_gap * scale:
                return period.estimate(point)
        raise _GaveUpError(f"a path took more than {tuning.MOST_NEWTON_STEPS} steps")


def _promising(relaxation: Iterate, attempt: int) -> Bools:
    """The reserves that pay, or would at somewhat other prices. Each attempt takes in more."""
    view = relaxation.view()
    margin = tuning.PROMISING_SHARE * 3**attempt * abs(relaxation.prices().range).mean()
    promising: Bools = (view.reserve_reduced_cost <= margin) & (view.reserve_cap_mw > 0)
    return promising


class _CentralPeriod:
    """One period's LP or QP, with every entry of the chosen reserves."""

    def __init__(
        self, relaxation: Iterate, incumbent: Iterate, reserves: Bools, slack_price: float
    ) -> None:
        period, prices = relaxation.period, relaxation.prices()
        iterate = relaxation.with_policy(incumbent.policy)
        iterate.columns.value = incumbent.columns.value
        iterate.lines.start_from(incumbent.lines.overload_mw())
        self._view = view = iterate.view()
        self._reserves, self._surrogate_mw = reserves, incumbent.surrogate_mw().toarray()
        deviation_mw = view.market.sources.side_sign * view.range_mw
        rows = PolicyRows(view)
        rows.start_from(
            view.terms.at_units @ self._surrogate_mw + view.terms.at_sides * deviation_mw
        )
        rows.reserve.dual, rows.balance.dual = -prices.reserve.ravel(), prices.range
        rows.effect.dual = -prices.effect.ravel()

        lp = MasterLP()
        indices = iterate.write_market(lp, slack_price)
        self._rows = rows.write(lp, indices, view)
        self._values, self._duals = lp.last_solution()
        program = lp.program()
        quadratic = np.pad(period.quadratic, (0, len(program.cost) - len(period.cost)))
        self._grid = _entry_grid(view, self._rows, reserves)
        balance = np.searchsorted(period.own_rows, period.balance[period.balance != ABSENT])
        linking_rows = np.r_[balance, indices.limits]
        self.path = Path(replace(program, quadratic=quadratic), self._grid, linking_rows)

    def start(self, gap: float) -> Point:
        direction, unit = np.nonzero(self._reserves)
        moves_mw = np.maximum(self._surrogate_mw[unit].T * self._grid.sign, 0)
        moves_mw = np.stack(np.split(moves_mw, 2), axis=1)
        if self._view.market.policy.lifted:
            both_mw = moves_mw.min(axis=1, keepdims=True)
            moves_mw = np.concatenate([moves_mw - both_mw, both_mw], axis=1)
        even_mw = self._view.reserve_cap_mw[direction, unit] / np.prod(moves_mw.shape[:2])
        return self.path.start(self._values, moves_mw, even_mw, self._duals, gap)

    def estimate(self, point: Point) -> Estimate:
        view, grid, rows = self._view, self._grid, self._rows
        range_price, effect_price = (
            point.duals[rows.balance],
            np.maximum(-point.duals[rows.effect], 0),
        )
        moves_mw = self.path.solution(point)[1]
        # Every entry is positive on the central path, but one that makes a loss is vanishing. A
        # range search has no schedule that could give way for what is left out, so it keeps all.
        unit = np.nonzero(self._reserves)[1]
        worth = view.rise_worth(range_price, effect_price)[unit].T * grid.sign
        loss = -point.duals[grid.reserve_rows] - grid.serves @ np.stack(np.split(worth, 2), axis=1)
        vanishing = tuning.VANISHING_MW_PER_LOSS * view.market.trades_ranges
        moves_mw = moves_mw * (moves_mw > vanishing * loss)
        by_side_mw: Floats = np.concatenate((grid.serves.T @ moves_mw).transpose(1, 0, 2))
        to_units = sp.csr_array(
            (grid.sign, (unit, np.arange(len(unit)))), (view.shape[0], len(unit))
        )
        return Estimate(sp.csr_array(to_units @ by_side_mw.T), [range_price], effect_price)


def _entry_grid(view: PeriodView, rows: RowPlaces, reserves: Bools) -> EntryGrid:
    market, count = view.market, len(view.market.sources.ids)
    direction, unit = np.nonzero(reserves)
    serves = _SERVES[: 2 + market.policy.lifted]
    together = market.sources.island[:, None, None] == market.unit_island[unit]
    return EntryGrid(
        reserve_rows=rows.reserve[reserves],
        source_rows=np.vstack([rows.balance, rows.effect]).reshape(-1, 2, count).transpose(2, 1, 0),
        sign=MOVE_SIGN[direction],
        at_reserve=view.terms.at_units[:, unit],
        at_source=view.terms.at_sides[:, :count],
        serves=serves,
        allowed=together.repeat(len(serves), axis=1),
    )
