"""The time that a clearing may take, and the account of where it goes."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from flexclear.v1.clearing_pb2 import Progress

SOLVER = "solver"
_REPORT_EVERY_SECONDS = 0.25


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
    ) -> None:
        self.limit_seconds = limit_seconds
        self.rounds = 0
        self.stage_seconds: dict[str, float] = defaultdict(float)
        self._on_progress, self._cancelled = on_progress, cancelled
        self._started = self._clocked = time.monotonic()
        self._stage = "other"
        self._progress, self._unit = Progress(), 1.0
        self._reported_seconds = -math.inf
        self._is_provisional = False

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

    def record(self, cost: float, bound: float, *, secure: bool) -> None:
        secure &= not self._is_provisional
        is_news = secure != self._progress.secure or not self._progress.HasField("cost")
        self._progress = Progress(
            stage=self._progress.stage,
            cost=cost * self._unit,
            bound=bound * self._unit if math.isfinite(bound) else None,
            secure=secure,
        )
        if is_news:
            self._report()

    @contextmanager
    def sparing(self, seconds: float) -> Iterator[None]:
        """Run out of time early, so that `seconds` are left for what follows."""
        limit_seconds = self.limit_seconds
        self.limit_seconds -= seconds
        try:
            yield
        finally:
            self.limit_seconds = limit_seconds

    @contextmanager
    def provisional(self) -> Iterator[None]:
        """Report nothing as secure, since the solve only prepares another."""
        outer, self._is_provisional = self._is_provisional, True
        try:
            yield
        finally:
            self._is_provisional = outer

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
