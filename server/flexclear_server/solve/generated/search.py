"""The course of a generated solve: start pooled, settle periods apart, join those that must be."""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from flexclear_server.arrays import Bools, Floats
from flexclear_server.market.market import PolicyKind
from flexclear_server.solve.budget import Budget, OutOfTimeError
from flexclear_server.solve.generated.group import Group
from flexclear_server.solve.generated.horizon import cut_into_periods
from flexclear_server.solve.generated.period import Period, Seed
from flexclear_server.solve.generated.pooled import Pooled
from flexclear_server.solve.problem import Problem, Solution
from flexclear_server.solve.program import InfeasibleError, SolverError

# Slack starts at this multiple of the dearest bid. Dearer slack makes the early duals wilder.
_SLACK_PRICE_FACTOR = 10
# A solve that has run this long, or a tenth of its limit, stops to secure what it has.
_FIRST_REPAIR_SECONDS = 10.0
_REPAIR_GAP = 1e-4
_MATCHINGS = 3


@dataclass
class WarmStart:
    """What a market's last solve left for its next.

    It holds only hints: which entries, lines and chords to start from, and a basis. Every
    coefficient is computed anew, and the hints are dropped when the network or fleet changes.
    """

    layout: Hashable = None
    seeds: tuple[Seed, ...] = ()
    joints: Bools | None = None
    # By a clearing's first solve; None before it.
    was_used: bool | None = None


def solve_generated(
    problem: Problem, budget: Budget, relative_gap: float, warm: WarmStart | None = None
) -> Solution:
    """The optimum or, when time runs out or the solver fails, the best secure solution so far."""
    warm = warm or WarmStart()
    if warm.layout is not None:
        with suppress(SolverError):
            return _Search(problem, budget, relative_gap).run(warm)
    return _Search(problem, budget, relative_gap).run(warm)


class _Search:
    def __init__(self, problem: Problem, budget: Budget, relative_gap: float) -> None:
        self._problem, self._budget, self._relative_gap = problem, budget, relative_gap
        program = problem.compiled.program
        self._offset = program.offset
        steepest = abs(program.cost)
        if program.quadratic is not None:
            curved = program.quadratic > 0
            reach_mw = np.maximum(abs(program.lower[curved]), abs(program.upper[curved]))
            steepest[curved] += 2 * program.quadratic[curved] * reach_mw
        self._slack_price = _SLACK_PRICE_FACTOR * steepest.max(initial=1)
        with budget.timing("assembly"):
            self._periods, self._links = cut_into_periods(problem)
        self._groups: list[Group] = []
        self._first_bound = -math.inf
        self._best: Solution | None = None
        self._repair_due_seconds = min(_FIRST_REPAIR_SECONDS, budget.limit_seconds / 10)
        self._repair_seconds = 0.0

    def run(self, warm: WarmStart) -> Solution:
        layout = _layout(self._problem)
        is_warm = warm.layout == layout and self._resume(warm)
        # Hints that lead to a failure are not used again.
        warm.layout = None
        if warm.was_used is None:
            warm.was_used = is_warm
        try:
            if not is_warm:
                self._start()
            self._settle_all()
        except (OutOfTimeError, SolverError):
            with suppress(OutOfTimeError):
                self._repair()
            if self._best is None:
                raise
            solution = replace(self._best, bound=self._bound(), converged=False)
        else:
            solution = replace(self._solution(self._periods), bound=self._bound())
        # Fixed participation has nothing to remember that takes longer to find again.
        if self._problem.market.policy is not PolicyKind.FIXED_PARTICIPATION:
            warm.layout, warm.joints = layout, self._joints()
            warm.seeds = tuple(period.seed() for period in self._periods)
        return solution

    def _start(self) -> None:
        """Solve the whole horizon without entries, and cut it wherever no link has a price."""
        whole = Group(self._periods, self._links, self._budget, self._slack_price, cold=True)
        self._groups = [whole]
        is_curved = self._problem.compiled.program.quadratic is not None
        for is_rough in (True, False) if is_curved else (False,):
            whole.is_rough = is_rough
            self._settle(whole)
            with self._budget.timing("lines"):
                insecure = {period.index for period in filter(self._needs_entries, self._periods)}
            if insecure:
                break
        else:
            return
        joints = self._links.joints(self._links.priced())
        self._groups = [self._group(periods) for periods in self._cut(joints)]
        for group in self._groups:
            group.inherit(whole)
            is_secure = all(period.index not in insecure for period in group.periods)
            group.settled = is_secure and not whole.is_rough
        self._first_bound = whole.bound
        for index in insecure:
            self._periods[index].unpool()
        for group in self._groups:
            congested = [p for p in group.periods if p.has_entries and p.lines.prices.any()]
            if len(congested) > 1:
                self._rehearse(group)

    def _rehearse(self, group: Group) -> None:
        """Linked periods find their entries and lines far sooner apart, each from the last."""
        self._links.forget(group.periods)
        for period in group.periods:
            single = self._group([period])
            single.is_rough = True
            self._follow_predecessor(single)
            self._settle(single)
            if self._needs_entries(period):
                period.unpool()

    def _resume(self, warm: WarmStart) -> bool:
        if warm.joints is None or not all(map(Period.fits, self._periods, warm.seeds)):
            return False
        for period, seed in zip(self._periods, warm.seeds, strict=True):
            period.adopt(seed)
        self._groups = [self._group(periods) for periods in self._cut(warm.joints)]
        for group in self._groups:
            group.objective = sum(warm.seeds[period.index].objective for period in group.periods)
        return True

    def _settle_all(self) -> None:
        while unsettled := [group for group in self._groups if not self._is_settled(group)]:
            for group in unsettled:
                self._follow_predecessor(group)
                self._settle(group)
                with self._budget.timing("lines"):
                    for period in filter(self._needs_entries, group.periods):
                        period.unpool()
                        group.settled = False
            if all(group.settled for group in self._groups):
                self._join_along_broken_links()

    def _settle(self, group: Group) -> None:
        group.settled = False
        while not group.settled:
            with self._budget.sparing(2 * self._repair_seconds):
                group.step(self._scale, self._relative_gap)
            if group.secure and not group.settled and self._is_secure():
                self._offer(self._periods)
            cost = self._objective() if self._best is None else self._best.objective
            self._budget.record(cost, self._bound(), secure=self._best is not None)
            if not group.settled and self._budget.elapsed_seconds > self._repair_due_seconds:
                self._repair()

    def _follow_predecessor(self, group: Group) -> None:
        """Neighbouring periods are alike, so one's optimum is a good start for the next."""
        first = group.periods[0]
        if not first.index or group.has_run or len(group.periods) > 1:
            return
        before = self._periods[first.index - 1]
        if first.is_fresh and before.has_entries and first.fits(seed := before.seed()):
            first.adopt(seed)

    def _join_along_broken_links(self) -> None:
        broken = self._links.joints(self._links.broken(self._values(self._periods)))
        parts = {group.periods[0].index: group for group in self._groups}
        joined = []
        for periods in self._cut(self._joints() | broken):
            members = [parts[period.index] for period in periods if period.index in parts]
            if len(members) > 1:
                members = [self._group(periods).joining(members)]
            joined += members
        self._groups = joined

    def _repair(self) -> None:
        """Make a secure answer of whatever state the periods are in."""
        started = self._budget.elapsed_seconds
        # A cold start has no shape yet, and with a fixed one it is its own repair.
        if not self._groups or any(group.is_cold for group in self._groups):
            return
        if not any(period.has_entries for period in self._periods):
            return
        with suppress(InfeasibleError, SolverError):
            self._offer(self._group(self._periods).repaired(self._scale, _REPAIR_GAP))
        self._repair_seconds = self._budget.elapsed_seconds - started
        self._repair_due_seconds = 3 * self._budget.elapsed_seconds

    def _offer(self, periods: list[Period]) -> None:
        solution = self._solution(periods)
        if self._best is None or solution.objective < self._best.objective:
            self._best = solution

    def _needs_entries(self, period: Period) -> bool:
        if not isinstance(period.cover, Pooled):
            return False
        for _ in range(_MATCHINGS):
            if not (limits := period.violated_limits(1, self._budget.checkpoint, swings=True)):
                return False
            if period.lines.prices.any():
                break
            # No price has told the matching of this line, so another may well spare it.
            period.cover.leaning += limits.factors[0]
        return True

    def _is_settled(self, group: Group) -> bool:
        """The scale moves as other groups are solved, so a group's gap is judged anew."""
        return group.settled and group.is_within(self._scale(), self._relative_gap)

    def _is_secure(self) -> bool:
        return (
            all(group.secure or group.settled for group in self._groups)
            and not any(p.is_pooled for g in self._groups if not g.settled for p in g.periods)
            and not self._links.broken(self._values(self._periods)).any()
        )

    def _objective(self) -> float:
        return self._offset + sum(group.objective for group in self._groups)

    def _bound(self) -> float:
        return self._offset + max(self._first_bound, sum(group.bound for group in self._groups))

    def _scale(self) -> float:
        """What a gap is a share of, for one period."""
        return max(1.0, abs(self._objective())) / len(self._periods)

    def _values(self, periods: list[Period]) -> Floats:
        values = np.empty(len(self._problem.compiled.variables))
        for period in periods:
            values[period.columns] = period.own_columns.value
        return values

    def _solution(self, periods: list[Period]) -> Solution:
        return Solution(
            awards=self._problem.awards(self._values(periods), [p.surrogate_mw() for p in periods]),
            prices=[period.prices() for period in periods],
            objective=self._offset + sum(period.objective(0) for period in periods),
            bound=-math.inf,
        )

    def _group(self, periods: list[Period]) -> Group:
        return Group(periods, self._links, self._budget, self._slack_price)

    def _joints(self) -> Bools:
        joints = np.ones(len(self._periods) - 1, bool)
        joints[[group.periods[-1].index for group in self._groups[:-1]]] = False
        return joints

    def _cut(self, joints: Bools) -> list[list[Period]]:
        self._links.release(joints)
        runs = np.split(np.arange(len(self._periods)), np.flatnonzero(~joints) + 1)
        return [self._periods[run[0] : run[-1] + 1] for run in runs]


def _layout(problem: Problem) -> Hashable:
    """All that the indices in a seed refer to."""
    market, grid = problem.market, problem.market.grid
    return (
        # One object for each distinct network; see `market.reading`.
        grid.network,
        tuple(lines.tobytes() for lines in grid.outages),
        np.isinf([grid.limit_mw, grid.emergency_limit_mw]).tobytes(),
        (*market.units.ids, *market.vers.ids),
        (market.units.bus.tobytes(), market.vers.bus.tobytes()),
        (market.periods, market.mode, market.policy),
    )
