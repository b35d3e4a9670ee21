"""Applies the rules in turn: lexicographic optimisation, in which each optimum is then held.

The result in hand gives way only to one that keeps every limit, so it can stop after any step.
"""

from contextlib import AbstractContextManager, suppress
from dataclasses import replace

import numpy as np

from flexclear_server.engine.backends.program import InfeasibleError, SolverError
from flexclear_server.engine.budget import Budget
from flexclear_server.engine.solve.line_limits import LineLimits
from flexclear_server.engine.solve.problem import Problem
from flexclear_server.engine.solve.solution import Solution
from flexclear_server.engine.solve.ties.effort import Effort, OutOfWorkError, affords_exact_policy
from flexclear_server.engine.solve.ties.face import PRICE_TOLERANCE, Step
from flexclear_server.engine.solve.ties.moves import Form, Moves
from flexclear_server.engine.solve.ties.optimal_face import (
    award_columns,
    face_of_awards,
    has_exact_prices,
    optimal_face,
    policy_charges,
)
from flexclear_server.engine.solve.ties.rules import MeritOrder, Rule, award_rules, reserve_rule
from flexclear_server.market.awards import Awards

# Marginal offers this close are equal, in $/MWh. A solve settles a quadratic one no closer.
_EQUAL_OFFERS = 2e-3
# An approximate policy is not worth searching entries for to the end.
_APPROXIMATE_ROUNDS = 4
# The shares of all work that the awards' rules, and later periods, may not use up. A large market
# gains far more from the merit order than from the awards' rules.
_KEPT_FOR_MERIT_ORDER, _KEPT_IN_A_LARGE_MARKET, _KEPT_FOR_FIRST_PERIOD = 0.25, 0.7, 0.1
_STILL_MW = 1e-8

Periods = tuple[int, ...]


class Search:
    def __init__(self, problem: Problem, solution: Solution, budget: Budget) -> None:
        self._problem, self._prices, self._budget = problem, solution.prices, budget
        self._effort = Effort(problem.market, budget)
        self._charges = policy_charges(problem, solution.prices)
        self._face = optimal_face(problem, solution, self._charges, budget)
        self._first_values = self._face.value.copy()
        self._surrogates_mw = list(solution.awards.surrogates_mw)
        self._moves: dict[int, Moves] = {}
        # The limits with which a period's policy is to be stated, if not just the priced ones.
        self._limits: dict[int, LineLimits] = {}
        self._are_awards_settled = False
        self.has_exact_prices = has_exact_prices(problem, solution, self._first_values)
        self.has_changed = False
        # The periods in which a rule was not applied in full, for their size or by a failure.
        self.cut_short: set[int] = set()
        self.failed: set[int] = set()

    def run(self) -> None:
        problem = self._problem
        is_large = not affords_exact_policy(problem.market)
        kept = _KEPT_IN_A_LARGE_MARKET if is_large else _KEPT_FOR_MERIT_ORDER
        with self._effort.keeping(kept * problem.chooses_gains):
            for rule in award_rules(problem, self._face):
                self._apply(rule)
        if problem.chooses_gains:
            self._settle_awards()
            self._share_reserve(self._follow_merit_order())

    def awards(self) -> Awards:
        return self._problem.awards(self._face.value, self._surrogates_mw)

    def objective_change(self) -> float:
        program, first = self._problem.compiled.program, self._first_values
        return float(program.cost @ (self._face.value[: len(first)] - first))

    def _apply(self, rule: Rule) -> None:
        face = self._face
        if not face.is_free(rule.columns).any():
            return
        for t in rule.open_periods(face):
            with suppress(OutOfWorkError), self._first_period_first((t,)):
                self._hold_determined(t)
        rule.state(face)
        solved = self._optimise(rule.open_periods(face))
        is_done = np.ones(self._problem.market.periods, bool)
        if rule.weight_mw is None:
            # Whatever is as wide in total stays open to the rules that follow.
            self._hold_optima(solved, PRICE_TOLERANCE)
            is_done[[t for group in solved for t in group]] = False
        face.hold_columns(rule.columns[is_done[face.period[rule.columns]]])
        face.tighten()

    def _settle_awards(self) -> None:
        """Leave only the policy free, and charge its moves at the units' offers."""
        for t, moves in list(self._moves.items()):
            # The gains that an approximate policy has found make a better start than their parts.
            if moves.is_approximate or not self.has_exact_prices:
                self._limits[t] = self._moves.pop(t).lines.limits
            # The merit order may well stay clear of the limits that the awards ran into.
            elif moves.form is Form.EXACT and not self._prices[t].line.any():
                del self._moves[t]
        if not self.has_exact_prices:
            # Such prices would rule out most of the policies that cost the same.
            self._face = face_of_awards(self._problem, self._face.value)
        face, self._are_awards_settled = self._face, True
        for columns in award_columns(self._problem):
            face.hold_columns(columns[columns >= 0])
        face.tighten()
        face.cost[:], face.curvature[:] = 0, 0
        for t, moves in self._moves.items():
            moves.charge(self._merit_order(t))

    def _follow_merit_order(self) -> list[int]:
        """Returns the periods in which it was followed in full."""
        has_range = self._face.value[self._problem.range].any(axis=1)
        solved = self._optimise(np.flatnonzero(has_range).tolist())
        self._hold_optima(solved, _EQUAL_OFFERS)
        return [t for group in solved for t in group if t not in self.cut_short]

    def _share_reserve(self, periods: list[int]) -> None:
        for moves in self._moves.values():
            moves.charge(None)
        tied = reserve_rule(self._problem, [t for t in periods if self._has_tied_reserve(t)])
        reserve_rule(self._problem, periods).state(self._face)
        self._optimise(tied.open_periods(self._face))

    def _hold_determined(self, t: int) -> None:
        """Most awards that no price holds are marginal, and fixed by the limits that bind."""
        self._effort.spend(self._effort.policy_work)
        moves, face = self._policy(t), self._face
        moves.write_if_few()
        if moves.has_all_entries:
            face.hold_columns(np.flatnonzero((face.free_direction(t) == 0) & (face.period == t)))

    def _has_tied_reserve(self, t: int) -> bool:
        moves = self._moves[t]
        moves.write_if_few()
        return not moves.has_all_entries or moves.changes_reserve(self._face.free_direction(t))

    def _optimise(self, periods: list[int]) -> dict[Periods, Step]:
        """Solve linked periods together or, if that is too much, each with the others held."""
        solved: dict[Periods, Step] = {}
        if not periods:
            return solved
        labels = self._face.linked_periods()
        groups = [tuple(np.flatnonzero(labels == i).tolist()) for i in np.unique(labels[periods])]
        while groups:
            group = groups.pop(0)
            try:
                with self._first_period_first(group):
                    solved[group] = self._move_to_optimum(group)
            except (OutOfWorkError, InfeasibleError, SolverError) as error:
                self._give_up(group, error)
                if len(group) > 1:
                    groups[:0] = [(t,) for t in group if t in periods]
        return solved

    def _first_period_first(self, group: Periods) -> AbstractContextManager[None]:
        """An operator acts on the first period, and clears the others again."""
        return self._effort.keeping(_KEPT_FOR_FIRST_PERIOD * (group != (0,)))

    def _give_up(self, group: Periods, error: Exception) -> None:
        # An approximate policy may find no room on a new limit, which is no fault of a solver.
        is_large = isinstance(error, OutOfWorkError) or not affords_exact_policy(
            self._problem.market
        )
        (self.cut_short if is_large else self.failed).update(group)

    def _move_to_optimum(self, group: Periods) -> Step:
        """Add entries and limits until the optimum needs no more of either, and move there."""
        face, effort = self._face, self._effort
        effort.require(len(group) * effort.line_check_work)
        policies = {t: self._policy(t) for t in group}
        for moves in policies.values():
            moves.write_if_few()
        step, rounds = None, 0
        while True:
            step, rounds = self._solve(group, step), rounds + 1
            gains = face.gains_by(step)
            is_promising = rounds == 1 or (gains and rounds < _APPROXIMATE_ROUNDS)
            if self._add_entries(group, step, to_approximate=is_promising):
                continue
            if not gains:
                # The result in hand is as good, and needs no further check of the lines.
                step = replace(step, change=0 * step.change)
            values = face.value + step.change
            moved = set(face.period[abs(step.change) > _STILL_MW].tolist())
            moved |= {t for t in group if self._are_awards_settled and policies[t].is_restated}
            effort.spend(len(moved) * effort.line_check_work)
            surrogates_mw = {t: policies[t].policy_at(values) for t in moved}
            violated = {
                t: policies[t].lines.violated(values, surrogate_mw, self._budget.checkpoint)
                for t, surrogate_mw in surrogates_mw.items()
            }
            if not any(violated.values()):
                break
            for t, limits in violated.items():
                if len(limits):
                    policies[t].add_limits(limits)
        face.take(group, step)
        for t, surrogate_mw in surrogates_mw.items():
            self._surrogates_mw[t], self.has_changed = surrogate_mw, True
            policies[t].keep(surrogate_mw)
        self.cut_short.update(t for t in group if policies[t].is_approximate)
        return step

    def _add_entries(self, group: Periods, step: Step, *, to_approximate: bool) -> bool:
        # An interior-point solver's duals are rougher than a vertex's.
        tolerance = 1e-4 if self._face.curvature.any() else PRICE_TOLERANCE
        has_added = False
        for moves in (self._moves[t] for t in group):
            if not moves.has_all_entries and (to_approximate or not moves.is_approximate):
                self._effort.spend(self._effort.policy_work)
                has_added |= moves.add_best_entries(step.duals, tolerance)
        return has_added

    def _solve(self, group: Periods, last: Step | None, *, policy_only: bool = False) -> Step:
        subproblem = self._face.subproblem(group, policy_only=policy_only)
        if not len(subproblem.columns):
            return self._face.step(subproblem, None)
        answer = self._effort.solve(subproblem.program, subproblem.start(last))
        return self._face.step(subproblem, answer)

    def _hold_optima(self, solved: dict[Periods, Step], tolerance: float) -> None:
        for group, step in solved.items():
            self._face.hold_priced(group, step.duals, tolerance)
            for t in group:
                self._moves[t].close_entries(step.duals, tolerance)

    def _policy(self, t: int) -> Moves:
        """A period's policy is stated only once something in it may move."""
        if t in self._moves:
            return self._moves[t]
        self._budget.checkpoint()
        self._effort.spend(2 * self._effort.policy_work)
        prices = self._prices[t]
        limits = self._limits.get(t, prices.limits[np.flatnonzero(prices.line)])
        self._moves[t] = moves = Moves(self._problem, self._face, t, self._surrogates_mw[t], limits)
        if self._are_awards_settled and not self.has_exact_prices:
            moves.hold_costs()
        elif moves.reported_duals_suffice(prices):
            moves.hold_at(prices)
        else:
            self._hold_at_own_duals(t, moves)
        if self._are_awards_settled:
            moves.charge(self._merit_order(t))
        return moves

    def _hold_at_own_duals(self, t: int, moves: Moves) -> None:
        """The policy in hand earns the most at the market's prices. That LP has all its duals."""
        face, count = self._face, len(self._charges)
        cost, curvature = face.cost[:count].copy(), face.curvature[:count].copy()
        face.cost[:count], face.curvature[:count] = -self._charges, 0
        try:
            step = self._solve((t,), None, policy_only=True)
            while moves.add_best_entries(step.duals, PRICE_TOLERANCE):
                step = self._solve((t,), step, policy_only=True)
            face.hold_priced((t,), step.duals, PRICE_TOLERANCE)
            moves.close_entries(step.duals, PRICE_TOLERANCE)
        except (OutOfWorkError, InfeasibleError, SolverError) as error:
            face.hold_columns(np.flatnonzero(self._charges * (face.period[:count] == t)))
            self._give_up((t,), error)
        face.cost[:count], face.curvature[:count] = cost, curvature

    def _merit_order(self, t: int) -> MeritOrder:
        output_mw = self._face.value[self._problem.injections.output_mw[t]]
        return MeritOrder.of(self._problem.market, t, output_mw)
