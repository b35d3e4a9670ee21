"""The course of a solve by METHOD_GENERATED. docs/algorithm.md derives each step."""

import math
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from flexclear_server.engine.backends.program import BASIC, SolverError
from flexclear_server.engine.budget import Budget, OutOfTimeError
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.admm.phase import AdmmPhase
from flexclear_server.engine.solve.colgen.bounds import Bounds
from flexclear_server.engine.solve.colgen.column_generation import Allowance
from flexclear_server.engine.solve.colgen.decomposition import Context, TimeDecomposition
from flexclear_server.engine.solve.colgen.exact import SimplexPhase
from flexclear_server.engine.solve.colgen.ipm.phase import InteriorPointPhase
from flexclear_server.engine.solve.colgen.iterate import Iterate, Seed
from flexclear_server.engine.solve.colgen.lines import LimitPool
from flexclear_server.engine.solve.colgen.period import Horizon, PeriodData
from flexclear_server.engine.solve.colgen.policies.fixed_gain import FixedParticipation
from flexclear_server.engine.solve.colgen.policies.formulation import PolicyFormulation
from flexclear_server.engine.solve.colgen.policies.relaxation import BendersRelaxation
from flexclear_server.engine.solve.colgen.warm_start import (
    Hints,
    WarmStart,
    forecasts_mw,
    layout_of,
)
from flexclear_server.engine.solve.colgen.workers import Workers
from flexclear_server.engine.solve.problem import Problem
from flexclear_server.engine.solve.solution import Solution
from flexclear_server.market.market import Market


def solve_generated(
    problem: Problem, budget: Budget, relative_gap: float, warm: WarmStart | None = None
) -> Solution:
    """The optimum or, when time runs out or the solver fails, the best secure solution so far."""
    warm = warm or WarmStart()
    # Hints that lead to a failure are not used again.
    hints, warm.hints = warm.hints, None
    if hints is not None and hints.layout != layout_of(problem.market):
        hints = None
    if warm.was_used is None:
        warm.was_used = hints is not None
    with budget.timing("assembly"):
        horizon = Horizon(problem)
    is_large = len(horizon.periods[0].columns) >= tuning.COLUMNS_WORTH_A_THREAD
    with closing(Workers(budget, budget.threads if is_large else 1)) as workers:
        if hints is not None:
            with suppress(SolverError):
                solution, warm.hints = _Solve(horizon, workers, relative_gap, hints).run()
                return solution
        solution, warm.hints = _Solve(horizon, workers, relative_gap, None).run()
        return solution


class _Solve:
    def __init__(
        self, horizon: Horizon, workers: Workers, relative_gap: float, hints: Hints | None
    ) -> None:
        market = horizon.problem.market
        self._horizon, self._relative_gap, self._hints = horizon, relative_gap, hints
        self._like = np.zeros(0, np.intp) if hints is None else hints.like_periods(market)
        is_pool_kept = hints is not None and len(hints.pool.limits) <= tuning.LARGEST_KEPT_POOL
        pool = hints.pool if hints is not None and is_pool_kept else LimitPool(market.grid)
        self._context = Context(horizon, pool, workers)
        self._bounds = Bounds(self._context, self._first_master(), relative_gap)
        states = [hints.admm[t] for t in self._like] if hints and hints.admm else []
        self._admm = AdmmPhase(self._context, states)
        self._simplex: SimplexPhase | None = None

    def run(self) -> tuple[Solution, Hints]:
        optimum = None
        try:
            optimum = self._optimum()
        except (OutOfTimeError, SolverError):
            if self._bounds.incumbent is None:
                raise
        return optimum or self._bounds.solution(), self._next_hints(is_exact=optimum is not None)

    def _optimum(self) -> Solution | None:
        """The exact optimum, or None once the incumbent is proven to be within the gap."""
        bounds, problem = self._bounds, self._horizon.problem
        if self._hints is None:
            self._seed_relaxation()
        bounds.solve_relaxation(max(self._relative_gap, tuning.ROUGH_GAP))
        if not problem.chooses_gains:
            # There is no policy to choose, so this master LP has left nothing out but chords.
            return self._polished(bounds.relaxation)

        # The last clearing's gains make a first answer, which the last cuts may already prove.
        # If they were a mere matching, a new one costs as little and fits the new awards.
        if self._hints is not None and self._hints.is_matching:
            bounds.primal_heuristic([each.surrogate_mw() for each in bounds.relaxation.iterates])
        elif self._hints is not None and self._hints.heuristic:
            bounds.solve_heuristic(self._resumed(self._hints.heuristic))

        # Column generation ends at the exact optimum, and is the quickest on most markets.
        if not self._admm.states() and (optimum := self._generate_columns(limited=True)):
            return optimum

        # With many binding lines it tails off. Then close in on the optimum from both sides.
        interior_point, gaps = InteriorPointPhase(self._context, self._relative_gap), []
        while not bounds.is_closed:
            gaps.append(bounds.relative_gap)
            if tuning.has_admm_stalled(gaps, self._relative_gap, interior_point.can_start(bounds)):
                break
            bounds.tighten(self._admm.advance(bounds))
        while not bounds.is_closed and (estimates := interior_point.advance(bounds)):
            bounds.tighten(estimates)
        return self._generate_columns(limited=False)

    def _generate_columns(self, *, limited: bool) -> Solution | None:
        """The optimum; None once the bounds have met or, if `limited`, ADMM promises to be faster.

        The primal heuristic secures what has been found after a first leg of work, and at the end.
        """
        bounds, budget = self._bounds, self._context.budget
        allowance = Allowance()
        # An incumbent made from the last clearing's gains says nothing of what these rounds find.
        is_secured = not limited
        while not bounds.is_closed:
            simplex = self._simplex = self._simplex or self._start_simplex()
            worth = self._simplex_work(simplex, allowance.spent_work) if limited else math.inf
            if allowance.spent_work >= worth:
                if bounds.incumbent is None or not is_secured:
                    bounds.primal_heuristic(simplex.surrogates_mw())
                return None
            allowance.pause_work = min(worth, tuning.simplex_leg_end(allowance.spent_work))
            allowance.most_work = tuning.ROUND_OVERRUN * worth
            is_first = bounds.incumbent is None and not is_secured
            try:
                with (
                    budget.until_an_answer_is_due()
                    if is_first
                    else budget.sparing(bounds.expected_seconds)
                ):
                    if simplex.solve(allowance):
                        return self._exact_solution(simplex.master)
            except OutOfTimeError:
                if not is_first:
                    bounds.primal_heuristic(simplex.surrogates_mw())
                    return None
            if bounds.incumbent is None:
                bounds.primal_heuristic(simplex.surrogates_mw())
                is_secured = True
        return None

    def _simplex_work(self, simplex: SimplexPhase, spent_work: float) -> float:
        iterates = self._bounds.relaxation.iterates
        units, sides = iterates[0].view().shape
        limits = max(len(iterate.lines.limits) for iterate in iterates)
        binding = max(np.count_nonzero(iterate.lines.prices) for iterate in iterates)
        if binding * sides > tuning.MOST_EFFECT_ROWS:
            return 0
        a_period = tuning.simplex_work(units, sides, limits, self._relative_gap)
        # The last clearing has shown that the rounds reach the optimum of this market.
        has_succeeded = self._hints is not None and not self._hints.heuristic
        near = len(iterates) if has_succeeded else simplex.periods_near_optimum()
        # Work on the relaxation says nothing of how soon the entries converge, so it is extra.
        # Until it is done it doubles, so that a round which was given up gets further next time.
        extra = simplex.work_before_entries if simplex.has_entries() else 2 * spent_work
        return extra + a_period * (1 + tuning.WORK_EARNED_BY_A_PERIOD * near)

    def _polished(self, master: TimeDecomposition) -> Solution:
        if any(len(period.curved) for period in self._horizon.periods):
            self._bounds.offer(master)
            master.reopen(slice(None))
            master.solve(self._relative_gap, polish=True)
        return self._exact_solution(master)

    def _exact_solution(self, master: TimeDecomposition) -> Solution:
        solution, first = master.solution(), master.iterates[0]
        bound = max(solution.bound, self._bounds.lower)
        is_relaxed = master.is_relaxed()
        self._context.budget.record(
            solution.objective, bound, secure=not is_relaxed, relaxed=is_relaxed
        )
        first_gap = min(first.gap(), solution.objective - bound)
        return replace(
            solution,
            bound=bound,
            first_period_gap=self._horizon.first_share(first_gap, first.objective()),
            price_gaps=(sum(iterate.gap() for iterate in master.iterates), first.gap()),
        )

    def _first_master(self) -> TimeDecomposition:
        if self._hints is not None:
            return self._resumed(self._hints.relaxation)
        iterates = [
            Iterate.cold(period, _first_formulation(period)) for period in self._horizon.periods
        ]
        return TimeDecomposition(self._context, iterates, np.zeros(len(iterates) - 1, bool))

    def _seed_relaxation(self) -> None:
        relaxation, periods = self._bounds.relaxation, self._horizon.periods
        most = max(tuning.COLUMNS_SOLVED_AT_ONCE, tuning.COLUMNS_WORTH_A_ROUND * len(periods))
        if self._horizon.matrix.shape[1] <= most:
            relaxation.cut(np.ones(len(periods) - 1, bool))
        else:
            relaxation.seed_from_single_periods(range(len(periods)), tuning.ROUGH_GAP)

    def _start_simplex(self) -> SimplexPhase:
        relaxation, market = self._bounds.relaxation, self._horizon.problem.market
        if self._hints is not None and self._hints.simplex:
            master = self._resumed(self._hints.simplex)
        else:
            master = relaxation.copy(
                [_without_cuts(iterate.policy, market) for iterate in relaxation.iterates]
            )
        return SimplexPhase(self._context, master, self._relative_gap)

    def _resumed(self, seeds: list[Seed]) -> TimeDecomposition:
        pairs = zip(self._like, self._horizon.periods, strict=True)
        copies = [Iterate.warm(period, seeds[like]) for like, period in pairs]
        for iterate in copies:
            iterate.drop_idle_limits()
        coupling = self._horizon.coupling
        status = self._horizon.row_vector([iterate.rows.status for iterate in copies])
        return TimeDecomposition(
            self._context, copies, coupling.joints(status[coupling.rows] != BASIC)
        )

    def _next_hints(self, *, is_exact: bool) -> Hints:
        bounds, market = self._bounds, self._horizon.problem.market
        # The next clearing resumes the phase that ended this one.
        admm = [] if is_exact else self._admm.states()
        simplex = self._simplex.master if self._simplex and not admm else None
        was_matching = self._hints is not None and self._hints.is_matching
        is_matching = not self._simplex.has_entries() if self._simplex else was_matching
        return Hints(
            layout=layout_of(market),
            forecasts_mw=forecasts_mw(market),
            pool=self._context.pool,
            has_joined_periods=bool(
                bounds.relaxation.joints.any() or (simplex and simplex.joints.any())
            ),
            relaxation=_seeds(bounds.relaxation.iterates),
            simplex=_seeds(simplex.iterates if simplex else []),
            heuristic=_seeds([] if is_exact else bounds.incumbent_iterates),
            is_matching=is_matching and not is_exact and not admm,
            admm=admm,
        )


def _without_cuts(policy: PolicyFormulation, market: Market) -> PolicyFormulation:
    assert isinstance(policy, BendersRelaxation)
    return policy.without_cuts(market)


def _seeds(iterates: list[Iterate]) -> list[Seed]:
    return [iterate.seed() for iterate in iterates]


def _first_formulation(period: PeriodData) -> PolicyFormulation:
    if not period.problem.has_ranges:
        return PolicyFormulation()
    if period.market.policy.fixed_gain:
        return FixedParticipation(period)
    return BendersRelaxation(period.market)
