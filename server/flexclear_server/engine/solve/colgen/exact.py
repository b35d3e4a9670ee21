"""The simplex phase: column generation on the entries of Ĝ, which ends at the exact optimum."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from flexclear_server.engine.backends.program import StepLimitError
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.column_generation import Allowance
from flexclear_server.engine.solve.colgen.decomposition import Context, TimeDecomposition
from flexclear_server.engine.solve.colgen.iterate import Iterate
from flexclear_server.engine.solve.colgen.policies.generated import GeneratedPolicy
from flexclear_server.engine.solve.colgen.policies.relaxation import AggregateReserveRelaxation


class SimplexPhase:
    """A period keeps the aggregate relaxation for as long as a mere matching is secure."""

    def __init__(self, context: Context, master: TimeDecomposition, relative_gap: float) -> None:
        self._context, self.master, self._relative_gap = context, master, relative_gap
        # The periods that have just got entries, and are yet to be solved with them.
        self._unseeded: list[int] = []
        # What the allowance had paid for the relaxation when the first period got entries.
        self.work_before_entries = 0.0
        # By period: the columns' values at which its matching last passed a screening.
        self._secure_values = [np.zeros(0) for _ in master.iterates]

    def solve(self, allowance: Allowance) -> bool:
        """Tell whether it reached the optimum. If not, a later call goes on."""
        master, is_curved = self.master, any(len(i.period.curved) for i in self.master.iterates)
        try:
            while True:
                self._seed(allowance)
                # Chords are not worth polishing while entries may yet move the awards.
                if is_curved and not self.has_entries():
                    master.solve(tuning.ROUGH_GAP, allowance)
                    if self._add_entries(allowance):
                        continue
                    master.reopen(slice(None))
                master.solve(self._relative_gap, allowance, polish=True)
                if not self._add_entries(allowance):
                    return True
        except StepLimitError:
            return False

    def has_entries(self) -> bool:
        return bool(self._periods_with_entries())

    def periods_near_optimum(self) -> int:
        """How many periods have entries, and little left to gain from more."""
        near = self.master.allowed_gap(tuning.NEAR_OPTIMUM_GAP)
        is_solved = self.master.is_solved()
        solved = (
            self.master.iterates[t]
            for t in self._periods_with_entries()
            if t not in self._unseeded or is_solved[t]
        )
        return sum(iterate.gap() <= near for iterate in solved)

    def surrogates_mw(self) -> list[sp.csr_array]:
        """Ĝ by period. The first period that waits for its entries lends its own to the others."""
        surrogates_mw = [iterate.surrogate_mw() for iterate in self.master.iterates]
        for t in self._unseeded[1:]:
            if (lent := surrogates_mw[self._unseeded[0]]).sum(axis=0).all():
                surrogates_mw[t] = lent
        return surrogates_mw

    def _periods_with_entries(self) -> list[int]:
        policies = (iterate.policy for iterate in self.master.iterates)
        return [t for t, policy in enumerate(policies) if isinstance(policy, GeneratedPolicy)]

    def _add_entries(self, allowance: Allowance) -> bool:
        """Give entries to each period whose matching is not secure; tell if there were any."""
        insecure = self._insecure_matchings()
        if insecure and not self.has_entries():
            self.work_before_entries = allowance.spent_work
            # The pool may know only the limits that schedules come near. Those that swings pass
            # would otherwise be found at a first optimum, and its tail of rounds would be wasted.
            self._context.screen([self.master.iterates[insecure[0]]], swings=True)
        for t in insecure:
            iterate = self.master.iterates[t]
            relaxation = iterate.policy
            assert isinstance(relaxation, AggregateReserveRelaxation)
            iterate.drop_idle_limits()
            iterate.policy = GeneratedPolicy(iterate.view(), relaxation.matching(iterate.view()))
            self.master.replace(t, iterate)
            self._unseeded = sorted([*self._unseeded, t])
        return bool(self._unseeded)

    def _insecure_matchings(self) -> list[int]:
        due = [
            iterate
            for iterate, secure in zip(self.master.iterates, self._secure_values, strict=True)
            if isinstance(iterate.policy, AggregateReserveRelaxation)
            and not np.array_equal(iterate.columns.value, secure)
        ]
        # One period's screening often finds the limits that all others pass too.
        size = self._context.workers.threads
        waves = (due[start : start + size] for start in range(0, len(due), size))
        return [t for wave in waves for t in self._screen_matchings(wave)]

    def _screen_matchings(self, iterates: list[Iterate]) -> list[int]:
        """Returns the periods for which no secure matching was found."""
        context, pending = self._context, iterates
        retries = {iterate: iter(range(tuning.MATCHINGS)) for iterate in iterates}
        secure: list[Iterate] = []
        with context.budget.timing("lines"):
            while pending := [each for each in pending if self._fits_pool(each, retries[each])]:
                known = len(context.pool.limits)
                context.screen(pending, swings=True)
                # A screening adds to the pool only if it finds a limit passed.
                if len(context.pool.limits) == known:
                    secure, pending = pending, []
        for iterate in secure:
            self._secure_values[iterate.period.t] = iterate.columns.value.copy()
        return [iterate.period.t for iterate in iterates if iterate not in secure]

    def _fits_pool(self, iterate: Iterate, retries: Iterator[int]) -> bool:
        """Whether the period's matching, or a further one, passes no limit of the pool."""
        assert isinstance(iterate.policy, AggregateReserveRelaxation)
        pool = self._context.pool
        while limits := pool.most_violated(iterate.excess_mw(pool, swings=True), 1):
            # If no price has told the matching of this line, another may well spare it.
            if iterate.lines.prices.any() or next(retries, None) is None:
                return False
            iterate.policy.spare(limits.factors[0])
        return True

    def _seed(self, allowance: Allowance) -> None:
        """Periods find their entries and lines far sooner apart than joined."""
        master = self.master
        if len(self._unseeded) > 1:
            periods, gap = self._unseeded, max(self._relative_gap, tuning.SEED_GAP)
            # Periods that no coupling row joins are finished by this.
            are_apart = not master.joints.any()
            try:
                master.seed_from_single_periods(periods, gap, allowance, polish=are_apart)
            except StepLimitError:
                solved = [t for t in periods if master.is_solved()[t]]
                self._unseeded = [t for t in periods if t not in solved[:-1]]
                raise
            if not are_apart:
                master.reopen(np.array(periods))
        self._unseeded = []
