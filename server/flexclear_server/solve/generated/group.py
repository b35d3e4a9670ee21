"""Consecutive periods that are solved as one LP, round by round."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

from flexclear_server.solve.budget import Budget
from flexclear_server.solve.generated.guiding import Guide, guide_operations
from flexclear_server.solve.generated.horizon import Links
from flexclear_server.solve.generated.period import Period
from flexclear_server.solve.generated.sheet import Sheet
from flexclear_server.solve.program import InfeasibleError, SolverError

_LIMITS_A_ROUND = 10
# Without entries a limit is one row, so many can be added at once.
_PLAIN_LIMITS_A_ROUND = 50
# Far from the optimum, the lines that a policy overloads say little about those that will bind.
_FIRST_CHECK_GAP = 0.02
_ROUGH_GAP = 1e-4
_NO_SLACK_MW = 1e-6
# Slack that an optimum still uses is made dearer, until only infeasibility can explain it.
_SLACK_PRICE_STEP, _SLACK_PRICE_STEPS = 100, 3
# A simplex step is worth this many operations for each coefficient. Counting these, not seconds,
# makes the result independent of the machine's load.
_OPERATIONS_PER_COEFFICIENT = 120
# The guide takes over once the rounds have cost this share of it. They get some seconds' worth in
# any case, since they end with a basis, from which the next clearing is quickest.
_GUIDE_SHARE, _LEAST_OPERATIONS = 0.2, 1.7e11
# Prices settle later than the cost, so the guide goes on to this share of the wanted gap.
_GUIDE_GAP_SHARE = 0.03
# The exact answer may meet a line that the guide did not hold, and so fall short.
_GUIDE_ATTEMPTS = 5


class Group:
    def __init__(
        self,
        periods: list[Period],
        links: Links,
        budget: Budget,
        slack_price: float,
        *,
        cold: bool = False,
    ) -> None:
        self.periods, self._links, self._budget = periods, links, budget
        self._slack_price = slack_price
        self._dearest_slack = slack_price * _SLACK_PRICE_STEP**_SLACK_PRICE_STEPS
        # Whether there is no basis to start from.
        self.is_cold = cold
        self.has_run = False
        # Whether to stop early, as the awards are about to move anyway.
        self.is_rough = False
        self.objective, self.bound = 0.0, -math.inf
        # Whether the last solution was checked, and passes no limit that its covers hold.
        self.secure = False
        # Whether it is secure, and nothing is left to add.
        self.settled = False
        self._exhausted = False
        self._primal = False
        self._check_below = math.inf
        self._iterations = self._last_iterations = self._polishing = 0
        self._operations = 0.0
        self._legs: Iterator[None] | None = None

    def inherit(self, whole: "Group") -> None:
        """Start from a solution of more periods, in which no link to these had a price."""
        self._slack_price = whole._slack_price
        self._measure()

    def joining(self, parts: list["Group"]) -> "Group":
        self._slack_price = max(part._slack_price for part in parts)
        self.objective = sum(part.objective for part in parts)
        self.bound = sum(part.bound for part in parts)
        return self

    def is_within(self, scale: float, relative_gap: float) -> bool:
        gap = self.objective - self.bound
        return self._exhausted or gap <= relative_gap * scale * len(self.periods)

    def step(self, scale: Callable[[], float], relative_gap: float) -> None:
        """Solve, then add the violated limits if there are any, or else the columns that pay."""
        self.secure = self.settled = self._exhausted = False
        if self._legs is None and self._wants_guide(scale(), relative_gap):
            self._legs = self._follow_guide(scale(), relative_gap)
        for _ in self._legs or ():
            return
        self._solve()
        gap = self.objective - self.bound
        near = self.is_within(scale(), _ROUGH_GAP if self.is_rough else relative_gap)
        checks = near or (gap <= self._check_below and self.is_within(scale(), _FIRST_CHECK_GAP))
        if checks and not self._check(gap):
            return
        if not (near and self.is_rough) and self._add_columns(near):
            return
        if not checks and not self._check(gap):
            return
        self.settled, self._exhausted = self.secure, not near
        if not self.secure:
            self._raise_slack_price()

    def repaired(self, scale: Callable[[], float], relative_gap: float) -> list[Period]:
        """Freeze each policy's shape, and let schedules and ranges give way until it is secure."""
        frozen = [period.frozen() for period in self.periods]
        group = Group(frozen, self._links.fresh(), self._budget, self._slack_price, cold=True)
        while not group.secure:
            group.step(scale, relative_gap)
        return frozen

    def _wants_guide(self, scale: float, relative_gap: float) -> bool:
        if len(self.periods) > 1 or self.is_rough:
            return False
        (period,) = self.periods
        if period.is_central:
            return True
        if self._operations <= _LEAST_OPERATIONS or self.is_within(scale, 10 * relative_gap):
            return False
        return self._operations > _GUIDE_SHARE * guide_operations(period)

    def _follow_guide(self, scale: float, relative_gap: float) -> Iterator[None]:
        """A step for each leg, and a last one that makes the interior point an exact answer."""
        (period,) = self.periods
        if period.is_central:
            # The last policy's shape makes a first answer for new forecasts, and a feasible start.
            yield from self._make_exact(scale, relative_gap)
        for _ in range(_GUIDE_ATTEMPTS):
            guide = Guide(period, self._slack_price, self._budget, scale)
            for bound in guide.legs(_GUIDE_GAP_SHARE * relative_gap):
                self.bound = max(self.bound, bound)
                yield
            if guide.needs_slack and self._slack_price < self._dearest_slack:
                self._slack_price *= _SLACK_PRICE_STEP
            elif guide.arrived:
                yield from self._make_exact(scale, relative_gap)
            else:
                return

    def _make_exact(self, scale: float, relative_gap: float) -> Iterator[None]:
        with suppress(InfeasibleError, SolverError):
            frozen = self.repaired(lambda: scale, _GUIDE_GAP_SHARE * relative_gap)
            self.periods[0].take_awards(*frozen)
            self.objective = self.periods[0].objective(self._slack_price)
            self.secure, self.settled = True, self.is_within(scale, relative_gap)
            yield

    def _solve(self) -> None:
        with self._budget.timing("assembly"):
            for period in self.periods:
                period.return_to_basis()
            sheet = Sheet()
            places = [period.write(sheet, self._slack_price) for period in self.periods]
            self._links.write(sheet, self.periods, places)
            answer = sheet.solve(self._budget, warm=not self.is_cold, primal=self._primal)
        self.is_cold, self.has_run = False, True
        self._last_iterations = answer.iterations
        self._iterations += answer.iterations
        self._operations += answer.iterations * sheet.size * _OPERATIONS_PER_COEFFICIENT
        self._measure()

    def _measure(self) -> None:
        with self._budget.timing("pricing"):
            self.objective = sum(period.objective(self._slack_price) for period in self.periods)
            gap = sum(period.gap() for period in self.periods)
        self.bound = max(self.bound, self.objective - gap)

    def _check(self, gap: float) -> bool:
        """Add the violated limits; tell whether there were none."""
        clean = True
        with self._budget.timing("lines"):
            for period in self.periods:
                count = _LIMITS_A_ROUND if period.has_entries else _PLAIN_LIMITS_A_ROUND
                swings = period.cover.holds_swings
                limits = period.violated_limits(count, self._budget.checkpoint, swings=swings)
                period.add_limits(limits)
                clean &= not limits
        self._primal = False
        self._check_below = gap / 10 if clean else math.inf
        self.secure = clean and all(period.slack_mw() <= _NO_SLACK_MW for period in self.periods)
        return clean

    def _add_columns(self, near: bool) -> bool:
        # Ties and prices settle later than the cost, so go on past the gap while that is cheap.
        self._polishing = self._polishing + self._last_iterations + 20 if near else 0
        wants_entries = self._polishing < 1_000 + self._iterations / 20
        with self._budget.timing("pricing"):
            entries = wants_entries and sum(period.add_entries() for period in self.periods) > 0
            chords = sum(period.add_chords() for period in self.periods) > 0
            if not (near or entries or chords):
                chords = sum(period.add_chords(strictly=True) for period in self.periods) > 0
        self._primal = entries or near
        return entries or chords

    def _raise_slack_price(self) -> None:
        if self._slack_price >= self._dearest_slack:
            raise InfeasibleError
        self._slack_price *= _SLACK_PRICE_STEP
        self._primal = True
