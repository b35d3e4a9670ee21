"""The two bounds that every phase works on: the incumbent, and the relaxation with its cuts."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import scipy.sparse as sp

from flexclear_server.arrays import Floats
from flexclear_server.engine.backends.program import InfeasibleError, SolverError
from flexclear_server.engine.solve.colgen import tuning
from flexclear_server.engine.solve.colgen.decomposition import Context, TimeDecomposition
from flexclear_server.engine.solve.colgen.iterate import Iterate
from flexclear_server.engine.solve.colgen.policies.fixed_gain import with_gain_of
from flexclear_server.engine.solve.colgen.policies.relaxation import BendersRelaxation
from flexclear_server.engine.solve.solution import PeriodPrices, Solution


@dataclass(frozen=True)
class Estimate:
    """One period's policy and prices, which need be neither feasible nor optimal."""

    surrogate_mw: sp.csr_array
    # One or more guesses at φ by side. Each makes a cut.
    range_prices: list[Floats]
    # λ ≥ 0 by limit and side, for the limits that the relaxation holds.
    effect_price: Floats


@dataclass(frozen=True)
class _Proof:
    """A solved relaxation."""

    bound: float
    prices: list[PeriodPrices]
    # The coupling rows' prices as a cost on period 0's columns, and the least that it then costs.
    first_coupling_cost: Floats
    first_bound: float


class Bounds:
    def __init__(
        self, context: Context, relaxation: TimeDecomposition, relative_gap: float
    ) -> None:
        self._context, self.relaxation, self._relative_gap = context, relaxation, relative_gap
        # The cheapest secure solution so far, and the periods as they stood at it.
        self.incumbent: Solution | None = None
        self.incumbent_iterates: list[Iterate] = []
        # The primal heuristic's last LP, from which its next starts.
        self.heuristic: TimeDecomposition | None = None
        self._first_values: Floats = relaxation.iterates[0].columns.value
        self._first_cost, self._is_relaxed = math.inf, False
        self._proof: _Proof | None = None
        # How long the last update of the bounds took.
        self._last_seconds = math.inf

    @property
    def expected_seconds(self) -> float:
        """The time to keep for one more update of the bounds."""
        return tuning.SPARE_FACTOR * self._last_seconds

    @property
    def lower(self) -> float:
        return -math.inf if self._proof is None else self._proof.bound

    @property
    def relative_gap(self) -> float:
        if self.incumbent is None:
            return math.inf
        return (self.incumbent.objective - self.lower) / max(1.0, abs(self.incumbent.objective))

    @property
    def is_closed(self) -> bool:
        return self.relative_gap <= self._relative_gap

    def solve_relaxation(self, relative_gap: float) -> None:
        relaxation, horizon = self.relaxation, self._context.horizon
        relaxation.solve(relative_gap)
        if (bound := relaxation.bound()) > self.lower:
            first = relaxation.iterates[0]
            cost = -(relaxation.coupling_prices() @ horizon.coupling.matrix)[first.period.columns]
            least = first.objective() + float(cost @ first.columns.value) - first.gap()
            self._proof = _Proof(
                bound, [each.prices() for each in relaxation.iterates], cost, least
            )
        self._record()

    def tighten(self, estimates: list[Estimate]) -> None:
        """Make an upper bound of the estimates' gains, and a lower bound of their prices."""
        started = self._context.budget.elapsed_seconds
        for t, estimate in enumerate(estimates):
            iterate = self.relaxation.iterates[t]
            assert isinstance(iterate.policy, BendersRelaxation)
            with self._context.budget.timing("pricing"):
                view = iterate.view()
                iterate.policy.add_cuts(view, estimate.range_prices, estimate.effect_price)
            self.relaxation.reopen(t)
        self.primal_heuristic([estimate.surrogate_mw for estimate in estimates])
        self.solve_relaxation(tuning.BOUND_GAP_SHARE * self._relative_gap)
        self._last_seconds = self._context.budget.elapsed_seconds - started

    def primal_heuristic(self, surrogates_mw: list[sp.csr_array]) -> None:
        """Fix each period's gain, and let schedules and ranges give way until it is secure."""
        start, market = self.heuristic or self.relaxation, self._context.horizon.problem.market
        iterates = []
        for iterate, surrogate_mw in zip(start.iterates, surrogates_mw, strict=True):
            iterates.append(iterate.with_policy(with_gain_of(market, surrogate_mw)))
            # A basis for other gains is neither primal nor dual feasible. From there the simplex
            # method takes many times longer than it does from scratch, where presolve helps it.
            iterates[-1].forget_basis()
        self.solve_heuristic(TimeDecomposition(self._context, iterates, start.joints))

    def solve_heuristic(self, heuristic: TimeDecomposition) -> None:
        """Solve a master whose gains are fixed, and offer its solution."""
        started = self._context.budget.elapsed_seconds
        # No ranges may suit these gains, which says nothing of the market.
        with suppress(InfeasibleError, SolverError):
            is_first = self.incumbent is None
            heuristic.solve(
                max(tuning.BOUND_GAP_SHARE * self._relative_gap, is_first * tuning.ROUGH_GAP)
            )
            self.heuristic = heuristic
            self.offer(heuristic)
        # The relaxation must hold the limits that stand in the way, for the phases to price them.
        for t, iterate in enumerate(heuristic.iterates):
            binding = iterate.lines.limits[~iterate.lines.idle()]
            if self.relaxation.iterates[t].add_limits(binding):
                self.relaxation.reopen(t)
        self._last_seconds = self._context.budget.elapsed_seconds - started

    def offer(self, master: TimeDecomposition) -> None:
        """Take a secure solution if it is the cheapest yet."""
        if self.incumbent is None or master.objective() < self.incumbent.objective:
            self.incumbent, self.incumbent_iterates = master.solution(), list(master.iterates)
            self._first_values = master.iterates[0].columns.value.copy()
            self._first_cost, self._is_relaxed = master.iterates[0].objective(), master.is_relaxed()
            self._record()

    def solution(self) -> Solution:
        """The incumbent, with the relaxation's prices wherever these prove the gap.

        Elsewhere it keeps the prices of its own LP, which at least fit its awards.
        """
        assert self.incumbent is not None and self._proof is not None
        proof, horizon = self._proof, self._context.horizon
        first_cost = self._first_cost + float(proof.first_coupling_cost @ self._first_values)
        first_gap = horizon.first_share(first_cost - proof.first_bound, self._first_cost)
        proven = len(horizon.periods) if self.is_closed else int(first_gap <= self._relative_gap)
        return replace(
            self.incumbent,
            prices=proof.prices[:proven] + self.incumbent.prices[proven:],
            bound=proof.bound,
            bound_prices=proof.prices,
            converged=self.is_closed,
            first_period_gap=first_gap,
            price_gaps=(
                self.incumbent.objective - proof.bound if self.is_closed else math.inf,
                first_cost - proof.first_bound if proven else math.inf,
            ),
        )

    def _record(self) -> None:
        cost = self.lower if self.incumbent is None else self.incumbent.objective
        is_secure = self.incumbent is not None and not self._is_relaxed
        self._context.budget.record(cost, self.lower, secure=is_secure, relaxed=self._is_relaxed)
