"""Column-and-row generation on consecutive periods that are solved as one LP."""

import math
from dataclasses import dataclass

import numpy as np

from flexclear_server.arrays import Ints
from flexclear_server.engine.backends.program import StepLimitError
from flexclear_server.engine.budget import Budget
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.iterate import Iterate
from flexclear_server.engine.solve.colgen.lines import LimitPool
from flexclear_server.engine.solve.colgen.master import MasterLP
from flexclear_server.engine.solve.colgen.period import Horizon


@dataclass
class Allowance:
    """The simplex work that some solves share. See `MasterLP.solve` for its unit."""

    # Beyond this they pause after a round, which loses nothing.
    pause_work: float = math.inf
    # Beyond this they give up the round under way.
    most_work: float = math.inf
    spent_work: float = 0.0


@dataclass(frozen=True)
class Goal:
    # In the objective's unit, for each period.
    gap: float
    # Whether to go on past the gap while that is cheap, since prices settle later than the cost.
    polish: bool = False


@dataclass(frozen=True)
class ColumnGeneration:
    horizon: Horizon
    iterates: list[Iterate]
    pool: LimitPool
    slack_price: float
    allowance: Allowance
    budget: Budget

    def run(self, goal: Goal) -> tuple[float, int]:
        """Solve until no limit of the pool is violated, and the goal is met or no column pays.

        Returns the proven gap, and the number of simplex steps.
        """
        allowed_gap, bound = goal.gap * len(self.iterates), -math.inf
        all_steps = polishing_steps = 0
        added_columns = False
        while True:
            # New columns leave the basis primal feasible, and new rows leave it dual feasible.
            steps = self._solve_master(primal=added_columns)
            all_steps += steps
            objective, possible_saving = self._objective_and_gap()
            bound = max(bound, objective - possible_saving)
            gap = objective - bound

            # Far from the optimum, the lines that a policy overloads are seldom those that bind.
            is_early = gap > max(allowed_gap, tuning.FIRST_LINE_CHECK_GAP * abs(objective))
            added_columns = False
            if not is_early and self._add_violated_rows():
                continue

            is_proven = gap <= allowed_gap
            if is_proven and not goal.polish:
                return gap, all_steps
            if not is_proven and self.allowance.spent_work > self.allowance.pause_work:
                raise StepLimitError
            polishing_steps += is_proven * (steps + tuning.STEPS_OF_A_ROUND)
            wants_entries = polishing_steps < tuning.polishing_steps(all_steps)
            if added_columns := self._price_columns(wants_entries, is_proven):
                continue
            if not (is_early and self._add_violated_rows()):
                return gap, all_steps

    def _solve_master(self, *, primal: bool) -> int:
        with self.budget.timing("assembly"):
            lp = MasterLP()
            places = [iterate.write(lp, self.slack_price) for iterate in self.iterates]
            self._write_coupling_rows(lp, places)
            warm_steps = min(i.policy.most_warm_steps if i.has_basis else 0 for i in self.iterates)
            left = self.allowance.most_work - self.allowance.spent_work
            try:
                steps, work = lp.solve(
                    self.budget, most_warm_steps=warm_steps, primal=primal, most_work=left
                )
            except StepLimitError:
                self.allowance.spent_work += left
                raise
        self.allowance.spent_work += work
        return steps

    def _write_coupling_rows(self, lp: MasterLP, places: list[Ints]) -> None:
        """`places` are those of each period's columns."""
        matrix, start = self.horizon.matrix, self.iterates[0].period.t
        if len(self.iterates) == 1:
            return
        place = np.empty(matrix.shape[1], np.intp)
        rows, compiled_rows = [], []
        for iterate, columns in zip(self.iterates, places, strict=True):
            period = iterate.period
            place[period.columns] = columns
            inside = np.flatnonzero(
                (period.first_period >= start) & (period.first_period < period.t)
            )
            bounds = period.row_lower[inside], period.row_upper[inside]
            rows.append(lp.rows(iterate.rows, *bounds, only=inside))
            compiled_rows.append(period.rows[inside])
        entries = matrix[np.concatenate(compiled_rows)].tocoo()
        lp.put(np.concatenate(rows)[entries.row], place[entries.col], entries.data)

    def _objective_and_gap(self) -> tuple[float, float]:
        with self.budget.timing("pricing"):
            objective = sum(iterate.objective(self.slack_price) for iterate in self.iterates)
            return objective, sum(iterate.gap() for iterate in self.iterates)

    def _add_violated_rows(self) -> bool:
        with self.budget.timing("lines"):
            return sum(iterate.add_violated_rows(self.pool) for iterate in self.iterates) > 0

    def _price_columns(self, wants_entries: bool, is_proven: bool) -> bool:
        """Add the entries of Ĝ and the chords that would lower the cost; tell if there were any."""
        with self.budget.timing("pricing"):
            entries = wants_entries and sum(i.policy.price_columns(i.view()) for i in self.iterates)
            # Without ranges a round costs little, so the awards may as well be sharp.
            is_cheap = not self.horizon.problem.has_ranges
            chords = not is_cheap and self._refine_chords(tuning.CHORD_PRICE_TOLERANCE)
            if is_cheap or not (is_proven or entries or chords):
                chords = self._refine_chords(tuning.STRICT_CHORD_PRICE_TOLERANCE)
        return bool(entries or chords)

    def _refine_chords(self, price_tolerance: float) -> bool:
        return sum(i.chords.refine(i.columns.value, price_tolerance) for i in self.iterates) > 0
