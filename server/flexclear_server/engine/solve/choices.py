"""The decisions that are not convex: which units run, and the directions of units and links.

A quick choice comes first, with a bound on every other. Where that leaves a gap, a MIP of the
whole problem closes it, for as long as that is quick too.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from flexclear.faults import InvalidInputError
from flexclear_server.engine.backends.program import InfeasibleError, SolverError
from flexclear_server.engine.budget import Budget, OutOfTimeError
from flexclear_server.engine.solve.candidate import Candidate, Solve
from flexclear_server.engine.solve.directions import NoDirectionsError, solve_directed, solve_from
from flexclear_server.engine.solve.extensive import LIMITS_A_ROUND, bytes_needed
from flexclear_server.engine.solve.mip import Build, Mip, Proposal
from flexclear_server.market.awards import Awards
from flexclear_server.market.market import Market, Mode

# Proving a choice closer than this takes long and saves next to nothing.
TIGHTEST_GAP = 1e-4
# The shares of the gap that go to the MIP, and to the solve of the choice that it proposes.
_MIP_SHARE, _SOLVE_SHARE = 0.8, 0.1
# To improve on an answer, the exact MIP may take this long, or twice the time of that answer.
_QUICK_SECONDS = 15.0
# A larger MIP takes all that time just to be written out.
_QUICK_BYTES = 2**29
_MOST_PROPOSALS = 12


@dataclass(frozen=True)
class Chooser:
    market: Market
    build: Build
    commit_units: bool
    # Gives the function that solves a market to this gap.
    solver: Callable[[float], Solve]
    relative_gap: float
    budget: Budget
    memory_bytes: int

    def best(self, feasible: Awards | None = None) -> Candidate:
        """Raises `InfeasibleError` only if no choice at all is feasible."""
        first = self._first(feasible)
        if first is None:
            return self._any_exact()
        is_quick = self._bytes_needed() <= min(self.memory_bytes, _QUICK_BYTES)
        if is_proven(first, self.relative_gap) or not (first.solution.converged and is_quick):
            return first
        elapsed_seconds = self.budget.elapsed_seconds
        return self._improved(first, elapsed_seconds + max(_QUICK_SECONDS, 2 * elapsed_seconds))

    @property
    def _gap(self) -> float:
        return max(self.relative_gap, TIGHTEST_GAP)

    @property
    def _solve_closely(self) -> Solve:
        return self.solver(min(self.relative_gap, _SOLVE_SHARE * self._gap))

    def _first(self, feasible: Awards | None) -> Candidate | None:
        market, budget = self.market, self.budget
        if not self.commit_units:
            with suppress(NoDirectionsError):
                return solve_directed(market, self.solver(self.relative_gap), budget, feasible)
            return None
        with budget.during("committing units"):
            proposal = Mip(market, budget, self.memory_bytes, exact=False).propose(
                _MIP_SHARE * self._gap
            )
        # These units hold enough reserve, but perhaps not where the lines let it through.
        with suppress(InfeasibleError):
            first = solve_directed(proposal.market, self._solve_closely, budget)
            return replace(first, bound=proposal.bound, commitment=proposal.commitment)
        return None

    def _any_exact(self) -> Candidate:
        if self._bytes_needed() <= self.memory_bytes:
            with suppress(InvalidInputError):
                return self._improved(None, math.inf)
        remedy = "; set `online` by hand" if self.commit_units else ""
        raise SolverError(
            f"the first choice of {subject(self.market, self.commit_units)} cannot keep every "
            f"limit, and the case is too large to choose again under the whole policy{remedy}"
        )

    def _improved(self, best: Candidate | None, until_seconds: float) -> Candidate:
        proposals = self._exact_candidates(best, until_seconds)
        try:
            with self.budget.provisional(), self.budget.during("choosing again"):
                for best in proposals:
                    if is_proven(best, self.relative_gap):
                        break
        except (OutOfTimeError, SolverError, InfeasibleError, InvalidInputError):
            if best is None:
                raise
        if best is None:
            raise InfeasibleError
        return best

    def _exact_candidates(
        self, best: Candidate | None, until_seconds: float
    ) -> Iterator[Candidate]:
        """The best candidate so far, each time that it or its bound has improved."""
        budget, tried = self.budget, set[bytes]()
        with budget.until(until_seconds):
            build = None if self.commit_units else self.build
            mip = Mip(self.market, budget, self.memory_bytes, build, exact=True)
        if best is not None:
            mip.learn_costs(best.market, best.solution.awards)
        for _ in range(_MOST_PROPOSALS):
            with budget.until(until_seconds):
                proposal = mip.propose(_MIP_SHARE * self._gap)
            if best is not None:
                proposal = proposal.at_least(best.bound)
                yield (best := _with_proof(best, proposal))
            if proposal.key() in tried:
                return
            tried.add(proposal.key())
            found = solve_from(proposal.market, self._solve_closely, proposal.directions, budget)
            found = replace(found, bound=proposal.bound, commitment=proposal.commitment)
            if best is None or found.cost < best.cost:
                yield (best := found)
            if not mip.learn_costs(found.market, found.solution.awards):
                return

    def _bytes_needed(self) -> int:
        has_policy = self.market.mode is not Mode.DISPATCH_ONLY
        return bytes_needed(self.market, LIMITS_A_ROUND) if has_policy else 0


def is_proven(candidate: Candidate, relative_gap: float) -> bool:
    """Whether no other choice could save more than the gap."""
    return candidate.gap <= max(relative_gap, TIGHTEST_GAP)


def subject(market: Market, commit_units: bool) -> str:
    """What is being chosen, in words."""
    lossy = ["storage"] * bool(market.storage.has_direction.any())
    lossy += ["DC links"] * bool(market.links.can_burn.any())
    directions = [f"directions for lossy {' and '.join(lossy)}"] if lossy else []
    directions += ["directions for units that can draw power"] * bool(
        market.may_generate_or_draw.any()
    )
    return " or of ".join(["units"] * commit_units + directions)


def _with_proof(candidate: Candidate, proposal: Proposal) -> Candidate:
    """The same choice, with what a later MIP has proven."""
    own, later = candidate.commitment, proposal.commitment
    if own is not None and later is not None:
        later = replace(later, startup_cost=own.startup_cost)
    return replace(candidate, bound=proposal.bound, commitment=later)
