"""Takes one period along the central path, gaining lines and reserves on the way."""

import math
from collections.abc import Iterator

import numpy as np

from flexclear_server.solve.budget import Budget
from flexclear_server.solve.generated.entries import Entries
from flexclear_server.solve.generated.period import Period
from flexclear_server.solve.generated.sheet import Sheet
from flexclear_server.solve.guide.path import Path, Point

_MOST_STEPS = 300
_LIMITS_A_LEG = 20
# Gaps, as shares of the objective, at which a path starts: from a simplex round, and from the
# end of a like path.
_COLD_GAP, _WARM_GAP = 3e-2, 1e-4
# Lines that are first passed below this gap seldom cost anything.
_LAST_LOOK_GAP = 1e-5
# A leg ends when the gap has shrunk by this factor.
_LEG = 4
# The Schur complement is dense, with a row for each reserve.
_MOST_RESERVES = 5_000


def guide_operations(period: Period) -> float:
    """About how many floating-point operations a whole path is worth."""
    if not isinstance(period.cover, Entries):
        return math.inf
    reserves = int(period.cover.promising(period.holdings()).sum())
    if not 0 < reserves <= _MOST_RESERVES:
        return math.inf
    columns, limits = period.cover.shape[1], len(period.lines.limits)
    return 60 * reserves * (reserves * (columns * (1 + limits) + reserves) + 3e4 * columns)


class Guide:
    def __init__(self, period: Period, slack_price: float, budget: Budget, scale: float) -> None:
        assert isinstance(period.cover, Entries)
        self._period, self._cover = period, period.cover
        self._slack_price, self._budget, self._scale = slack_price, budget, scale
        holdings = period.holdings()
        self._reserves = self._cover.guided & (holdings.cap_mw > 0)
        if not period.is_central:
            self._reserves = self._cover.promising(holdings)
        self.arrived = False
        # Whether it stopped because the optimum pays for slack, which must then be made dearer.
        self.needs_slack = False

    def legs(self, wanted_gap: float) -> Iterator[float]:
        """Lower bounds. At each, the period holds the latest point as if it were a solution."""
        was_central = self._period.is_central
        gap = _WARM_GAP if was_central else _COLD_GAP
        if not self._reserves.any():
            return
        try:
            point = self._start(gap)
            if was_central:
                # Forecasts move prices little, so the last duals prove nearly as much as new ones.
                yield self._path.bound(point) - self._unclaimed()
            for _ in range(_MOST_STEPS):
                self._budget.checkpoint()
                with self._budget.timing("guide"):
                    point = self._path.step(point)
                reached = point.gap / self._scale
                if not math.isfinite(reached):
                    return
                if reached > max(gap / _LEG, wanted_gap):
                    continue
                self._hand_back(point)
                bound, unclaimed = self._path.bound(point), self._unclaimed()
                yield bound - unclaimed
                gap = reached
                # On the path, slack that the optimum does without costs less than the gap.
                if self._slack_price * self._period.slack_mw() > 2 * point.gap:
                    self.needs_slack = True
                    return
                if (reached > _LAST_LOOK_GAP and self._gains_limits()) or unclaimed > point.gap:
                    self._reserves |= self._cover.promising(self._period.holdings())
                    gap = min(_COLD_GAP, max(2 * reached, _WARM_GAP))
                    point = self._start(gap)
                elif reached <= wanted_gap and math.isfinite(bound):
                    self.arrived = True
                    return
        except np.linalg.LinAlgError:
            return

    def _start(self, gap: float) -> Point:
        period, self._sheet = self._period, Sheet()
        period.write(self._sheet, self._slack_price, for_guide=True)
        grid = self._cover.grid(self._sheet, self._reserves)
        self._path = Path(self._sheet.program(), grid, period.hub_rows(self._sheet))
        even_mw = period.holdings().cap_mw[self._reserves] / np.prod(grid.allowed.shape[:2])
        moves_mw = self._cover.all_moves_mw()[:, :, self._reserves]
        values, duals = self._sheet.last_solution()
        return self._path.start(values, moves_mw, even_mw, duals, gap * self._scale)

    def _hand_back(self, point: Point) -> None:
        values, moves_mw = self._path.solution(point)
        self._period.leave_basis()
        self._sheet.hand_back(values, point.duals)
        all_moves_mw = np.zeros((*moves_mw.shape[:2], *self._reserves.shape))
        all_moves_mw[:, :, self._reserves] = moves_mw
        self._cover.hold(all_moves_mw)
        self._cover.guided = self._reserves

    def _unclaimed(self) -> float:
        """What the reserves that the path leaves out could take off its bound."""
        return float(self._cover.unclaimed(self._period.holdings())[~self._reserves].sum())

    def _gains_limits(self) -> bool:
        period = self._period
        with self._budget.timing("lines"):
            limits = period.violated_limits(_LIMITS_A_LEG, self._budget.checkpoint, swings=True)
        period.add_limits(limits)
        return len(limits) > 0
