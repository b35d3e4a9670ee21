"""Time decomposition: periods are solved apart, and joined only where a coupling row breaks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexclear_server.arrays import Bools, Floats, Ints
from flexclear_server.engine.backends.program import BASIC, InfeasibleError
from flexclear_server.engine.budget import Budget
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.column_generation import Allowance, ColumnGeneration, Goal
from flexclear_server.engine.solve.colgen.iterate import Iterate
from flexclear_server.engine.solve.colgen.lines import LimitPool
from flexclear_server.engine.solve.colgen.period import Horizon
from flexclear_server.engine.solve.colgen.policies.formulation import PolicyFormulation
from flexclear_server.engine.solve.colgen.workers import Workers
from flexclear_server.engine.solve.solution import Solution

# Less slack than this is rounding noise, and so is a smaller price.
_NO_SLACK_MW, _NO_PRICE = 1e-6, 1e-9


@dataclass(frozen=True)
class Context:
    """What all master LPs of one solve share."""

    horizon: Horizon
    pool: LimitPool
    workers: Workers

    @property
    def budget(self) -> Budget:
        return self.workers.budget

    def screen(self, iterates: Sequence[Iterate], *, swings: bool | None = None) -> None:
        """Check the whole network, and take what is passed or near into the pool.

        Unless `swings` says otherwise, each period is checked for what its own rows hold.
        """
        grid = self.horizon.problem.market.grid
        with self.budget.timing("lines"):
            loadings = self.workers.map(
                lambda iterate, budget: iterate.loading(
                    budget, swings=iterate.policy.holds_swings if swings is None else swings
                ),
                iterates,
            )
            for iterate, loading in zip(iterates, loadings, strict=True):
                self.budget.checkpoint()
                self.pool.extend(grid, loading, iterate.lines.overload_mw())


def first_slack_price(horizon: Horizon) -> float:
    """A multiple of the dearest bid."""
    steepest = 1.0
    for period in horizon.periods:
        slope, curved = abs(period.cost), period.curved
        reach_mw = np.maximum(abs(period.lower[curved]), abs(period.upper[curved]))
        slope[curved] += 2 * period.quadratic[curved] * reach_mw
        steepest = max(steepest, slope.max(initial=0))
    return tuning.SLACK_PRICE_FACTOR * steepest


class TimeDecomposition:
    """A master LP over the whole horizon, kept as *spans* of consecutive periods.

    Leaving out the rows between spans is a relaxation. So where the spans' optima happen to meet
    those rows, they are the horizon's optimum.
    """

    def __init__(self, context: Context, iterates: list[Iterate], joints: Bools) -> None:
        """`joints` tells of each period but the last whether it is solved with the next."""
        self._context, self._horizon, self.iterates = context, context.horizon, iterates
        self.slack_price = first_slack_price(context.horizon)
        self._dearest_slack_price = self.slack_price * tuning.DEAREST_SLACK_FACTOR
        # By period: its share of its span's proven gap, or infinity if it is to be solved again.
        self._gap = np.full(len(iterates), math.inf)
        # By period: whether its solution has passed a screening of the whole network.
        self._is_screened = np.zeros(len(iterates), bool)
        self.joints = joints
        self.cut(joints)

    def solve(
        self, relative_gap: float, allowance: Allowance | None = None, *, polish: bool = False
    ) -> None:
        """Raises `StepLimitError` if the allowance runs out. A later call goes on from there."""
        allowance = allowance or Allowance()
        # A span that fell short of its goal has no column left to add.
        is_exhausted = np.zeros(len(self.iterates), bool)
        while True:
            goal = Goal(self.allowed_gap(relative_gap), polish)
            is_due = np.isinf(self._gap) | (self._gap > goal.gap) & ~is_exhausted
            if spans := [span for span in self._spans() if is_due[span].any()]:
                self._solve_spans(spans, goal, allowance)
                solved = np.concatenate(spans)
                is_exhausted[solved] = self._gap[solved] > goal.gap
            elif not (self._join() or self._add_limits() or self._raise_slack_price()):
                return

    def seed_from_single_periods(
        self,
        periods: Sequence[int],
        relative_gap: float,
        allowance: Allowance | None = None,
        *,
        polish: bool = False,
    ) -> None:
        """Solve these periods alone, each from the optimum of the last, which is much like its own.

        The first starts where it stands, and is screened, so that the others find its lines in the
        pool. Afterwards the periods are joined as before, and wherever else a row is violated.
        """
        joints, allowance = self.joints, allowance or Allowance()
        self.cut(joints & ~np.isin(np.arange(len(joints)), np.r_[periods, np.subtract(periods, 1)]))
        first, *rest = periods

        def solve_alone(t: int, budget: Budget) -> None:
            self._release(t, t)
            goal = Goal(self.allowed_gap(relative_gap), polish)
            self._generate(np.array([t]), goal, allowance, budget)

        def follow(chain: Ints, budget: Budget) -> None:
            for before, t in zip([first, *chain], chain, strict=False):
                self.replace(
                    t, Iterate.warm(self._horizon.periods[t], self.iterates[before].seed())
                )
                self.iterates[t].drop_idle_limits()
                solve_alone(t, budget)

        budget, workers = self._context.budget, self._context.workers
        while math.isinf(self._gap[first]):
            solve_alone(first, budget)
            self._screen(np.array([first]), np.array([first]))
        with budget.timing("solver" if workers.threads > 1 else "other"):
            workers.map(follow, np.array_split(np.array(rest, np.intp), workers.threads))
        self._join(joints)

    def replace(self, t: int, iterate: Iterate) -> None:
        self.iterates[t], self._is_screened[t] = iterate, False
        self.reopen(t)

    def reopen(self, periods: int | Ints | slice) -> None:
        """Note that these periods' LPs have changed."""
        self._gap[periods] = math.inf

    def cut(self, joints: Bools) -> None:
        """Keep only these joints. Rows between the new spans lose their place in the basis."""
        self.joints = joints
        for span in self._spans():
            for t in span:
                self._release(t, span[0])

    def is_relaxed(self) -> bool:
        return any(iterate.is_relaxed() for iterate in self.iterates)

    def is_solved(self) -> Bools:
        """By period."""
        is_solved: Bools = np.isfinite(self._gap)
        return is_solved

    def copy(self, policies: list[PolicyFormulation]) -> "TimeDecomposition":
        """The same solution, under formulations that hold no more than these do."""
        pairs = zip(self.iterates, policies, strict=True)
        iterates = [iterate.with_policy(policy) for iterate, policy in pairs]
        other = TimeDecomposition(self._context, iterates, self.priced_joints())
        other.slack_price, other._is_screened = self.slack_price, self._is_screened.copy()
        return other

    def priced_joints(self) -> Bools:
        return self._horizon.coupling.joints(abs(self.coupling_prices()) > _NO_PRICE)

    def coupling_prices(self) -> Floats:
        duals = self._horizon.row_vector([iterate.rows.dual for iterate in self.iterates])
        return duals[self._horizon.coupling.rows]

    def values(self) -> Floats:
        return self._horizon.column_vector([iterate.columns.value for iterate in self.iterates])

    def objective(self) -> float:
        offset = self._horizon.problem.compiled.program.offset
        return offset + sum(iterate.objective(self.slack_price) for iterate in self.iterates)

    def bound(self) -> float:
        """On the optimum of the formulations that it holds; −inf unless every span is solved."""
        return self.objective() - float(self._gap.sum())

    def allowed_gap(self, relative_gap: float) -> float:
        """Each period's share of the gap, in the objective's unit."""
        if not any(iterate.has_basis for iterate in self.iterates):
            return math.inf
        return relative_gap * max(1.0, abs(self.objective())) / len(self.iterates)

    def solution(self) -> Solution:
        problem, iterates = self._horizon.problem, self.iterates
        return Solution(
            awards=problem.awards(self.values(), [iterate.surrogate_mw() for iterate in iterates]),
            prices=[iterate.prices() for iterate in iterates],
            objective=problem.compiled.program.offset + sum(i.objective() for i in iterates),
            bound=self.bound(),
        )

    def _spans(self) -> list[Ints]:
        return np.split(np.arange(len(self.iterates)), np.flatnonzero(~self.joints) + 1)

    def _release(self, t: int, start: int) -> None:
        """Make period t's rows slack that reach back before `start`."""
        iterate = self.iterates[t]
        outside = iterate.period.first_period < start
        if (abs(iterate.rows.dual[outside]) > _NO_PRICE).any():
            self.reopen(slice(iterate.period.first_period.min(), t + 1))
        iterate.rows.status[outside], iterate.rows.dual[outside] = BASIC, 0

    def _solve_spans(self, spans: list[Ints], goal: Goal, allowance: Allowance) -> None:
        with self._context.budget.timing("solver"):
            self._context.workers.map(
                lambda span, budget: self._generate(span, goal, allowance, budget), spans
            )

    def _generate(self, span: Ints, goal: Goal, allowance: Allowance, budget: Budget) -> None:
        was_screened = self._is_screened[span]
        self._gap[span], self._is_screened[span] = math.inf, False
        iterates, pool = [self.iterates[t] for t in span], self._context.pool
        master = ColumnGeneration(
            self._horizon, iterates, pool, self.slack_price, allowance, budget
        )
        gap, steps = master.run(goal)
        self._gap[span], self._is_screened[span] = gap / len(span), was_screened & (steps == 0)

    def _join(self, joints: Bools | bool = False) -> bool:
        """Join the spans between which a row is violated, and at `joints`; tell if any were."""
        coupling = self._horizon.coupling
        new = (coupling.joints(coupling.violated(self.values())) | joints) & ~self.joints
        self.joints = self.joints | new
        self.reopen(np.flatnonzero(new))
        return bool(new.any())

    def _add_limits(self) -> bool:
        """Screen the periods that have changed; tell whether any got a new limit.

        The first and the last go ahead, since between them they find most of the others' limits.
        """
        due = np.flatnonzero(~self._is_screened)
        waves = (due[[0, -1]], due[1:-1]) if len(due) > 2 else (due,)
        return any(self._screen(wave, due) for wave in waves)

    def _screen(self, screened: Ints, checked: Ints) -> bool:
        """Screen some periods, then check some against the pool; tell if any got a new limit."""
        context, known = self._context, len(self._context.pool.limits)
        context.screen([self.iterates[t] for t in screened])
        self._is_screened[screened] = True
        if len(context.pool.limits) == known:
            # Each was checked when it was solved, but the pool may have grown since.
            checked = screened
        with context.budget.timing("lines"):
            changed = [t for t in checked if self.iterates[t].add_violated_rows(context.pool)]
        self.reopen(np.array(changed, np.intp))
        self._is_screened[changed] = False
        return bool(changed)

    def _raise_slack_price(self) -> bool:
        """Slack that an optimum uses is made dearer, until only infeasibility can explain it."""
        slack_mw = np.array([iterate.slack_mw() for iterate in self.iterates])
        if not (slack_mw > _NO_SLACK_MW).any():
            return False
        if self.slack_price >= self._dearest_slack_price:
            raise InfeasibleError
        self.slack_price *= tuning.SLACK_PRICE_STEP
        self.reopen(np.flatnonzero(slack_mw > _NO_SLACK_MW))
        return True
