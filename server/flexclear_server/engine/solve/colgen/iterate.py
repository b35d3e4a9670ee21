"""One period's part of a master LP, with its last solution and basis."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from flexclear_server.arrays import Floats, Ints
from flexclear_server.engine.backends.program import AT_LOWER, BASIC
from flexclear_server.engine.budget import Budget
from flexclear_server.engine.solve.colgen.chords import Chords
from flexclear_server.engine.solve.colgen.lines import HeldLimits, LimitPool, LineRows, limit_keys
from flexclear_server.engine.solve.colgen.master import Block, MasterLP, places_of
from flexclear_server.engine.solve.colgen.period import PeriodData
from flexclear_server.engine.solve.colgen.policies.formulation import (
    MasterIndices,
    PeriodView,
    PolicyFormulation,
)
from flexclear_server.engine.solve.line_limits import VIOLATED_MW, LineLimits
from flexclear_server.engine.solve.problem import pick
from flexclear_server.engine.solve.solution import PeriodPrices
from flexclear_server.market.loading import Loading, line_loading
from flexclear_server.market.response import response_of


@dataclass(frozen=True)
class Seed:
    """An iterate without its period's data, from which a like period can start."""

    column_labels: Ints
    columns: Block
    row_labels: Ints
    rows: Block
    chords: Chords
    lines: HeldLimits
    policy: PolicyFormulation


@dataclass(eq=False)
class Iterate:
    period: PeriodData
    # The market's own.
    columns: Block
    rows: Block
    chords: Chords
    lines: LineRows
    policy: PolicyFormulation

    @classmethod
    def cold(cls, period: PeriodData, policy: PolicyFormulation) -> "Iterate":
        columns, rows = Block(AT_LOWER, len(period.columns)), Block(BASIC, len(period.rows))
        return cls(period, columns, rows, Chords(period), LineRows(period), policy)

    @classmethod
    def warm(
        cls, period: PeriodData, seed: Seed, policy: PolicyFormulation | None = None
    ) -> "Iterate":
        """A copy of the seed's state, with its formulation of the policy or another."""
        return cls(
            period,
            seed.columns.rearranged(places_of(period.column_labels, seed.column_labels)),
            seed.rows.rearranged(places_of(period.row_labels, seed.row_labels)),
            seed.chords.copy_for(period),
            LineRows(period, seed.lines),
            policy or seed.policy.copy_for(period),
        )

    def seed(self) -> Seed:
        period, lines = self.period, self.lines.held()
        return Seed(
            period.column_labels,
            self.columns,
            period.row_labels,
            self.rows,
            self.chords,
            lines,
            self.policy,
        )

    def with_policy(self, policy: PolicyFormulation) -> "Iterate":
        return Iterate.warm(self.period, self.seed(), policy)

    @property
    def has_basis(self) -> bool:
        return bool((self.columns.status == BASIC).any())

    def forget_basis(self) -> None:
        self.columns.status[:] = AT_LOWER

    def write(self, lp: MasterLP, slack_price: float) -> Ints:
        """Returns the places of the market's columns."""
        indices = self.write_market(lp, slack_price)
        self.chords.write(lp, indices.columns)
        self.policy.write(lp, indices, self.view())
        return indices.columns

    def write_market(self, lp: MasterLP, slack_price: float) -> MasterIndices:
        """All but the chords and the policy."""
        period, own, matrix = self.period, self.period.own_rows, self.period.own_matrix
        columns = lp.columns(self.columns, period.cost, period.lower, period.upper)
        rows = lp.rows(self.rows, period.row_lower[own], period.row_upper[own], only=own)
        lp.put(rows[matrix.row], columns[matrix.col], matrix.data)
        limits = self.lines.write(lp, columns, slack_price, self.policy.margin_mw)
        return MasterIndices(columns, limits, slack_price)

    def view(self) -> PeriodView:
        return PeriodView(self.period, self.columns, self.lines.terms, self.lines.prices)

    def objective(self, slack_price: float = 0.0) -> float:
        """With the true curves, not their chords."""
        period, mw = self.period, self.columns.value
        overload_cost = (period.overload_price or slack_price) * self.lines.total_overload_mw
        cost = float((period.cost + period.quadratic * mw) @ mw)
        return cost + overload_cost + slack_price * self.policy.slack_mw()

    def slack_mw(self) -> float:
        """By how much the solution passes limits that it may not."""
        overload_mw = 0.0 if self.period.overload_price else self.lines.total_overload_mw
        return overload_mw + self.policy.slack_mw()

    def is_relaxed(self) -> bool:
        """Whether the solution passes any limit at a penalty."""
        most_mw = self.columns.value[self.period.relaxations].max(initial=0)
        return bool(max(most_mw, self.lines.total_overload_mw) > VIOLATED_MW)

    def gap(self) -> float:
        """The most that further entries and chords could save."""
        return self.policy.gap(self.view()) + self.chords.gap(self.columns.value)

    def surrogate_mw(self) -> sp.csr_array:
        return self.policy.surrogate_mw(self.view())

    def prices(self) -> PeriodPrices:
        policy = self.policy.prices(self.view())
        return PeriodPrices(
            energy=pick(self.rows.dual, self.period.balance),
            requirement=pick(self.rows.dual, self.period.requirement),
            reserve=policy.reserve,
            range=policy.range,
            limits=self.lines.limits,
            line=self.lines.prices,
            effect=policy.effect,
            gain_cap=policy.gain_cap,
        )

    def loading(self, budget: Budget, *, swings: bool) -> Loading:
        """Screen the whole network: on schedule or, with `swings`, anywhere in the ranges."""
        period, values, market = self.period, self.columns.value, self.period.market
        ranges_mw = pick(values, period.range), pick(values, period.member_range)
        response = (
            response_of(market, period.t, self.surrogate_mw(), *ranges_mw, exact=False)
            if swings
            else ()
        )
        injection_mw = period.injection_mw(values)
        return line_loading(market.grid, period.t, injection_mw, response, budget.checkpoint)

    def excess_mw(self, pool: LimitPool, *, swings: bool) -> Floats:
        """By how much each limit of the pool is passed, beyond the overload that is paid for."""
        if not len(pool.limits):
            return np.zeros(0)
        surrogate_mw = self.surrogate_mw() if swings else None
        excess_mw = pool.excess_mw(self.period, self.columns.value, surrogate_mw)
        excess_mw -= self.lines.overload_mw()[pool.limits.flowgate]
        if swings == self.policy.holds_swings:
            excess_mw[np.isin(limit_keys(pool.limits), limit_keys(self.lines.limits))] = 0
        return excess_mw

    def add_violated_rows(self, pool: LimitPool) -> bool:
        """Add the pool's most violated limits, and any cap on gains; tell if there were any."""
        excess_mw = self.excess_mw(pool, swings=self.policy.holds_swings)
        is_capped = self.policy.add_violated_caps(self.view())
        return (
            self.add_limits(pool.most_violated(excess_mw, self.policy.limits_a_round)) | is_capped
        )

    def add_limits(self, limits: LineLimits) -> bool:
        """Add those of the limits that are new; tell whether there were any."""
        if len(limits):
            limits = limits[~np.isin(limit_keys(limits), limit_keys(self.lines.limits))]
        if len(limits):
            self.lines.add(limits)
            self.policy.limits_added(self.view(), len(limits))
        return len(limits) > 0

    def drop_idle_limits(self) -> None:
        kept = ~self.lines.idle() | self.policy.needed_limits(self.view())
        if not kept.all():
            self.lines.keep(kept)
            self.policy.limits_kept(kept)
