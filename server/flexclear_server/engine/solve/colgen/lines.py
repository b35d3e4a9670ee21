"""Line generation: the limits that a period has rows for, and the pool from which they come."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.engine.backends.program import AT_LOWER, BASIC
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.master import Block, MasterLP
from flexclear_server.engine.solve.colgen.period import PeriodData
from flexclear_server.engine.solve.line_limits import VIOLATED_MW, LineLimits
from flexclear_server.engine.solve.problem import pick
from flexclear_server.market.grid import DIRECTIONS, INTACT, Grid
from flexclear_server.market.loading import Loading


def limit_keys(limits: LineLimits) -> Ints:
    """One number for each limit, by which it is found among others."""
    return _keys(limits.flowgate, limits.direction, limits.outage)


def _keys(flowgate: Ints, direction: Ints, outage: Ints) -> Ints:
    return ((outage.astype(np.intp) - INTACT) << 32) + 2 * flowgate + direction


@dataclass(frozen=True)
class HeldLimits:
    """`LineRows` without a period's data."""

    limits: LineLimits
    rows: Block
    overloads: Block


class LineRows:
    """flow + swing ≤ limit + overload, where the policy's formulation supplies the swing.

    The overload keeps every round feasible. Without a penalty of its own it is priced as slack.
    """

    def __init__(self, period: PeriodData, start: HeldLimits | None = None) -> None:
        start = start or HeldLimits(
            LineLimits.none(period.market.grid), Block(BASIC), Block(AT_LOWER)
        )
        self._period, self.terms = period, period.terms(start.limits)
        # A flowgate's limits share one overload: the column of the first of them.
        self.rows, self._overloads = deepcopy((start.rows, start.overloads))

    @property
    def limits(self) -> LineLimits:
        return self.terms.limits

    @property
    def prices(self) -> Floats:
        return np.maximum(-self.rows.dual, 0)

    @property
    def total_overload_mw(self) -> float:
        return max(0.0, float(self._overloads.value.sum()))

    def overload_mw(self) -> Floats:
        """By flowgate."""
        count = len(self._period.market.grid.flowgate_ids)
        return np.bincount(self.limits.flowgate, self._overloads.value, count).astype(float)

    def overload_columns(self) -> Ints:
        """The limits whose overloads are columns, in the order of these columns."""
        return np.unique(self.limits.flowgate, return_index=True)[1]

    def start_from(self, overload_mw: Floats) -> None:
        """Take these overloads, by flowgate, as the last solution."""
        first = self.overload_columns()
        self._overloads.value[first] = overload_mw[self.limits.flowgate[first]]

    def held(self) -> HeldLimits:
        return HeldLimits(self.limits, self.rows, self._overloads)

    def write(self, lp: MasterLP, columns: Ints, slack_price: float, margin_mw: float) -> Ints:
        """`columns` are the places of the period's own. Returns the places of the rows."""
        terms, price = self.terms, self._period.overload_price or slack_price
        _, first, shared = np.unique(self.limits.flowgate, return_index=True, return_inverse=True)
        rows = lp.rows(self.rows, upper=terms.room_mw + margin_mw)
        lp.put(rows[:, None], columns[terms.columns], terms.coefficients)
        lp.put(rows, lp.columns(self._overloads, price, only=first)[shared], -1)
        return rows

    def add(self, limits: LineLimits) -> None:
        self.terms = self._period.terms(self.limits + limits)
        self.rows.append(len(limits))
        self._overloads.append(len(limits))

    def idle(self) -> Bools:
        """The limits that can go without changing the solution."""
        idle: Bools = (self.rows.status == BASIC) & (self._overloads.status != BASIC)
        return idle

    def keep(self, chosen: Bools) -> None:
        self.terms = self._period.terms(self.limits[chosen])
        self.rows.keep(chosen)
        self._overloads.keep(chosen)


class LimitPool:
    """The limits that any period has passed or come near.

    Checking them takes a few small products, while screening the whole network takes a power flow
    for each side and a pass over every outage. So rounds check the pool, and only a solution that
    it accepts is screened.
    """

    def __init__(self, grid: Grid) -> None:
        self.limits = LineLimits.none(grid)

    def extend(self, grid: Grid, loading: Loading, overload_mw: Floats) -> None:
        """Take in the limits that a screening found passed, and the nearest of the others."""
        excess_mw, outage = loading.excess_mw(grid)
        excess_mw -= overload_mw
        swing_mw = loading.peak_mw - DIRECTIONS * loading.flow_mw
        reach_mw = tuning.NEAR_SWING_SHARE * swing_mw + tuning.NEAR_FLOW_SHARE * abs(
            loading.flow_mw
        )
        direction, flowgate = np.nonzero(excess_mw > -reach_mw)
        order = np.argsort(-excess_mw[direction, flowgate], kind="stable")
        direction, flowgate = direction[order], flowgate[order]
        outage = outage[direction, flowgate]
        is_new = ~np.isin(_keys(flowgate, direction, outage), limit_keys(self.limits))
        is_passed = excess_mw[direction, flowgate] > VIOLATED_MW
        if (is_new & is_passed).any():
            is_nearest = np.arange(len(order)) < tuning.LIMITS_A_SCREENING
            new = np.flatnonzero(is_new & (is_passed | is_nearest))[: tuning.LIMITS_A_SCREENING]
            self.limits += LineLimits.of(grid, flowgate[new], direction[new], outage[new])

    def excess_mw(
        self, period: PeriodData, values: Floats, surrogate_mw: sp.csr_array | None
    ) -> Floats:
        """By how much each limit is passed: on schedule or, given Ĝ, anywhere in the ranges."""
        market, limits, t = period.market, self.limits, period.t
        flow_mw: Floats = limits.factors @ period.injection_mw(values) + limits.loop_flow_mw
        if surrogate_mw is not None and len(limits):
            sources = market.sources
            deviation_mw = sources.side_sign * values[period.range]
            effect_mw = limits.factors[:, market.units.bus] @ surrogate_mw
            effect_mw += sources.shift_factors(t, limits.factors) * deviation_mw
            flow_mw += market.policy.rise_mw(effect_mw)
            flow_mw += sources.member_factors(t, limits.factors) @ pick(values, period.member_range)
        return flow_mw - limits.limit_mw(market.grid, t)

    def most_violated(self, excess_mw: Floats, count: int) -> LineLimits:
        """Up to `count` passed limits, and of a flowgate and direction only the worst."""
        passed = np.flatnonzero(excess_mw > VIOLATED_MW)
        passed = passed[np.argsort(-excess_mw[passed], kind="stable")]
        directed = 2 * self.limits.flowgate[passed] + self.limits.direction[passed]
        return self.limits[passed[np.sort(np.unique(directed, return_index=True)[1])[:count]]]
