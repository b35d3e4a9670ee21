"""The time and the threads that a clearing may take, and the account of where the time goes."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from flexclear.v1.clearing_pb2 import Progress

SOLVER = "solver"
_REPORT_EVERY_SECONDS = 0.25
# A limit of 1.5 times what a clearing needs must not change its course. So the results get at most
# this share of a limit, and a solve prepares for its end only in this last share of the rest.
# Together they leave more than two thirds undisturbed.
MOST_FINISHING_SHARE, _LATE_SHARE = 0.2, 0.15
# A solve that has no answer yet pauses for one as soon as that rule allows.
_FIRST_ANSWER_SHARE = 2 / 3
# A choice cannot go on after a pause, so it gets a margin for the noise in its time.
_CHOICE_SHARE = 0.75


class CancelledError(Exception):
    """The caller no longer wants the clearing."""


class OutOfTimeError(Exception):
    """The deadline has passed."""


class Budget:
    def __init__(
        self,
        limit_seconds: float = math.inf,
        on_progress: Callable[[Progress], None] = lambda _: None,
        cancelled: Callable[[], bool] = lambda: False,
        threads: int = 1,
    ) -> None:
        self.limit_seconds, self.threads = limit_seconds, max(1, threads)
        self._late_seconds = (1 - _LATE_SHARE) * limit_seconds
        self._whole_seconds = limit_seconds
        self.rounds = 0
        self.stage_seconds: dict[str, float] = defaultdict(float)
        self._on_progress, self._cancelled = on_progress, cancelled
        self._started = self._clocked = time.monotonic()
        self._stage = "other"
        # What one MW or $ of the solves is in the request's own terms.
        self.scale = 1.0
        self._progress, self._unit = Progress(), 1.0
        self._reported_seconds = -math.inf
        self._is_provisional = self._is_insecure = False

    @property
    def elapsed_seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def left_seconds(self) -> float:
        return self.limit_seconds - self.elapsed_seconds

    def checkpoint(self) -> None:
        """Raise if the work is to stop; otherwise show a sign of life now and then."""
        if self._cancelled():
            raise CancelledError
        if self.left_seconds <= 0:
            raise OutOfTimeError
        if self.elapsed_seconds - self._reported_seconds > _REPORT_EVERY_SECONDS:
            self._report()

    def announce(self, stage: str, unit: float = 1.0) -> None:
        """Begin a stage, whose costs and bounds are to be reported times `unit`."""
        self._progress, self._unit = Progress(stage=stage), unit
        self._report()

    def record(self, cost: float, bound: float, *, secure: bool, relaxed: bool = False) -> None:
        """The best answer so far is `secure`, or `relaxed` at a penalty, or there is none yet."""
        before, unit = self._progress, self._unit * self.scale
        usable = (secure or relaxed) and not self._is_provisional
        if before.usable and not usable:
            return
        secure = usable and not (relaxed or self._is_insecure)
        self._progress = Progress(
            stage=before.stage,
            cost=cost * unit,
            bound=bound * unit if math.isfinite(bound) else None,
            secure=secure,
            usable=usable,
        )
        if (secure, usable) != (before.secure, before.usable) or not before.HasField("cost"):
            self._report()

    def spare_seconds(self, wanted: float = math.inf) -> float:
        """How much of the `wanted` time before the limit may be kept for what follows."""
        if math.isinf(self.limit_seconds):
            return 0
        return max(0, min(wanted, self.limit_seconds - self._late_seconds, self.left_seconds / 2))

    def sparing(self, seconds: float) -> AbstractContextManager[None]:
        """Run out of time early, so that `spare_seconds` are left for what follows."""
        return self._ending(self.limit_seconds - self.spare_seconds(seconds), self._late_seconds)

    def until_an_answer_is_due(self) -> AbstractContextManager[None]:
        """For work that has nothing to show yet, and can go on after a pause."""
        due_seconds = _FIRST_ANSWER_SHARE * self._whole_seconds
        return self._ending(min(due_seconds, self._late_seconds), math.inf)

    def choice_seconds(self) -> float:
        """How long a choice of units or directions may take, which a solve must still follow."""
        share_seconds = _CHOICE_SHARE * self._whole_seconds - self.elapsed_seconds
        most_seconds = self.left_seconds - self.spare_seconds()
        return max(0, min(most_seconds, max(share_seconds, self.left_seconds / 2)))

    def choosing(self) -> AbstractContextManager[None]:
        return self._ending(self.elapsed_seconds + self.choice_seconds(), math.inf)

    def until(self, elapsed_seconds: float) -> AbstractContextManager[None]:
        """Take this as the limit, unless there is an earlier one."""
        return self._ending(elapsed_seconds, (1 - _LATE_SHARE) * elapsed_seconds)

    @contextmanager
    def _ending(self, limit_seconds: float, late_seconds: float) -> Iterator[None]:
        outer = self.limit_seconds, self._late_seconds
        self.limit_seconds, self._late_seconds = map(min, outer, (limit_seconds, late_seconds))
        try:
            yield
        finally:
            self.limit_seconds, self._late_seconds = outer

    @contextmanager
    def during(self, stage: str) -> Iterator[None]:
        """Name a part of the present stage, which keeps its cost and bound."""
        outer, self._progress.stage = self._progress.stage, stage
        self._report()
        try:
            yield
        finally:
            self._progress.stage = outer

    @contextmanager
    def provisional(self, applies: bool = True) -> Iterator[None]:
        """Report no new answer, since what is solved would not be returned as it is."""
        outer, self._is_provisional = self._is_provisional, self._is_provisional or applies
        try:
            yield
        finally:
            self._is_provisional = outer

    @contextmanager
    def insecure(self, applies: bool) -> Iterator[None]:
        """Report no answer as secure, since it may pass a limit that the solve does not hold."""
        outer, self._is_insecure = self._is_insecure, self._is_insecure or applies
        try:
            yield
        finally:
            self._is_insecure = outer

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Book time to `stage`, except what an inner stage takes."""
        outer = self._switch(stage)
        try:
            yield
        finally:
            self._switch(outer)

    def _switch(self, stage: str) -> str:
        now = time.monotonic()
        self.stage_seconds[self._stage] += now - self._clocked
        left, self._stage, self._clocked = self._stage, stage, now
        return left

    def _report(self) -> None:
        self._reported_seconds = self.elapsed_seconds
        progress = Progress(elapsed_seconds=self._reported_seconds, round=self.rounds)
        progress.MergeFrom(self._progress)
        self._on_progress(progress)
