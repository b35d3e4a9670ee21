"""Runs ADMM over the horizon, leg by leg."""

import math
from collections.abc import Sequence

import numpy as np

from flexclear_server.arrays import Floats
from flexclear_server.engine.budget import Budget
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.admm.consensus import Consensus
from flexclear_server.engine.solve.colgen.admm.period import PeriodSplitting, SplittingState
from flexclear_server.engine.solve.colgen.admm.structure import Structure
from flexclear_server.engine.solve.colgen.bounds import Bounds, Estimate
from flexclear_server.engine.solve.colgen.decomposition import Context


class AdmmPhase:
    def __init__(self, context: Context, starts: Sequence[SplittingState] = ()) -> None:
        """`starts` has a state for each period, or none."""
        self._context, self._horizon, self._starts = context, context.horizon, list(starts)
        self._periods: list[PeriodSplitting] = []
        self._consensus: Consensus | None = None
        # A start counts for some steps, since its step sizes have adapted already.
        self._steps = tuning.SEED_STEPS if starts else 0
        self._leg_steps = tuning.FIRST_WARM_LEG_STEPS if starts else tuning.FIRST_LEG_STEPS

    def states(self) -> list[SplittingState]:
        return [period.state() for period in self._periods] or self._starts

    def advance(self, bounds: Bounds) -> list[Estimate]:
        """One leg, on the limits that the relaxation holds. It leaves `bounds` time to use it."""
        budget, relaxation = self._context.budget, bounds.relaxation
        spare_seconds = budget.spare_seconds(bounds.expected_seconds)
        with budget.timing("admm"):
            if not self.states() and len(relaxation.iterates) > 1:
                middle = relaxation.iterates[len(relaxation.iterates) // 2]
                self._periods = [PeriodSplitting(Structure(middle, relaxation.slack_price), None)]
                self._run(tuning.SEED_STEPS, spare_seconds)
                self._periods *= len(relaxation.iterates)
            self._restate(bounds)
            self._run(self._leg_steps, spare_seconds)
            self._leg_steps = math.ceil(tuning.LEG_GROWTH * self._leg_steps)
            return self._context.workers.map(lambda period, _: period.estimate(), self._periods)

    def _restate(self, bounds: Bounds) -> None:
        """The relaxation may have gained limits, or made its slack dearer."""
        relaxation, coupling, starts = bounds.relaxation, self._horizon.coupling, self.states()

        def restated(t: int, _: Budget) -> PeriodSplitting:
            structure = Structure(relaxation.iterates[t], relaxation.slack_price)
            period = PeriodSplitting(structure, starts[t] if starts else None)
            if self._starts and not self._periods:
                period.loosen()
            return period

        self._periods = self._context.workers.map(restated, range(len(relaxation.iterates)))
        if self._consensus is None and len(coupling.rows):
            master = bounds.heuristic or relaxation
            prices = master.coupling_prices()
            self._consensus = Consensus(coupling, master.values(), prices, self._column_steps())

    def _run(self, steps: int, spare_seconds: float) -> None:
        workers, end = self._context.workers, self._steps + steps
        self._project()
        while self._steps < end:
            for index in range(1, tuning.restart_steps(self._steps)):
                workers.budget.checkpoint()
                if workers.budget.left_seconds < spare_seconds:
                    end = self._steps
                    break
                self._step(index / (index + 1))
            self._step(None)
            self._restart()

    def _step(self, share: float | None) -> None:
        def step_some(first: int, _: Budget) -> None:
            for period in self._periods[first::threads]:
                period.step(share)

        threads = min(self._context.workers.threads, len(self._periods))
        self._context.workers.map(step_some, range(threads))
        if self._consensus is not None:
            self._consensus.step(share)
        self._project()
        self._steps += 1

    def _project(self) -> None:
        if self._consensus is None:
            for period in self._periods:
                period.project(np.zeros(0), np.zeros(0))
            return
        pull, stiffness = self._consensus.pull(), self._consensus.stiffness
        values = [
            period.project(pull[data.columns], stiffness[data.columns])
            for period, data in zip(self._periods, self._horizon.periods, strict=True)
        ]
        self._consensus.agree(self._horizon.column_vector(values))

    def _restart(self) -> None:
        rate = tuning.adaptation_rate(self._steps)
        self._context.workers.map(lambda period, _: period.restart(rate), self._periods)
        if self._consensus is not None:
            self._consensus.restart(self._column_steps(), rate)
        self._project()

    def _column_steps(self) -> Floats:
        by_period = [each.steps[: len(each.structure.period.columns)] for each in self._periods]
        return self._horizon.column_vector(by_period)
