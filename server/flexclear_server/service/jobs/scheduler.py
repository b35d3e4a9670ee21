"""Whose turn it is to solve: live markets first, then studies, each in order of arrival."""

import asyncio
import itertools
import time
from dataclasses import dataclass, field

import grpc
import structlog

from flexclear.v1.clearing_pb2 import Progress
from flexclear_server.service.errors import CallError
from flexclear_server.service.jobs.job import (
    SILENCE_SECONDS,
    STUDY_PATIENCE_SECONDS,
    Executor,
    Job,
    OnProgress,
    Record,
)

_RECHECK_SECONDS = 0.5

_log = structlog.get_logger()


@dataclass(order=True)
class _Place:
    is_study: bool
    arrival: int
    arrived_at: float = field(default_factory=time.monotonic, compare=False)
    turn: asyncio.Event = field(default_factory=asyncio.Event, compare=False)
    solve: asyncio.Task[Record] | None = field(default=None, compare=False)
    displaced: bool = field(default=False, compare=False)


class JobScheduler:
    """Holds `size` waiting markets and as many studies, so studies cannot shut a market out."""

    def __init__(self, executor: Executor, size: int) -> None:
        self._executor = executor
        self._size = size
        self._arrivals = itertools.count()
        self._waiting: list[_Place] = []
        self._running: list[_Place] = []
        self._typical_solve_seconds = 1.0

    @property
    def running(self) -> int:
        return len(self._running)

    @property
    def busy(self) -> bool:
        return len(self._running) >= self._executor.capacity

    def waiting(self, *, studies: bool) -> int:
        return sum(place.is_study == studies for place in self._waiting)

    async def run(self, job: Job, on_progress: OnProgress) -> Record:
        place = _Place(is_study=not job.market_id, arrival=next(self._arrivals))
        self._check_room(place)
        try:
            while True:
                await self._wait_for_turn(place, on_progress)
                if record := await self._solve(place, job, on_progress):
                    return record
                _log.info("study displaced by a live market")
        finally:
            for places in (self._waiting, self._running):
                if place in places:
                    places.remove(place)
            self._dispatch()

    def _check_room(self, place: _Place) -> None:
        waiting, capacity = self.waiting(studies=place.is_study), self._executor.capacity
        rivals = sum(place.is_study or not other.is_study for other in self._running)
        if waiting + rivals >= self._size + capacity:
            raise CallError(
                grpc.StatusCode.RESOURCE_EXHAUSTED,
                f"the queue is full, with {waiting} waiting; try again shortly",
                retry_after_seconds=max(self._typical_solve_seconds / max(capacity, 1), 0.1),
            )

    async def _wait_for_turn(self, place: _Place, on_progress: OnProgress) -> None:
        if place in self._running:
            self._running.remove(place)
        place.turn.clear()
        place.solve, place.displaced = None, False
        self._waiting.append(place)
        self._dispatch()
        if not place.turn.is_set():
            on_progress(Progress(stage="waiting for a worker"))
        had_workers_at = time.monotonic()
        while not place.turn.is_set():
            if self._executor.capacity:
                had_workers_at = time.monotonic()
            elif time.monotonic() - had_workers_at > SILENCE_SECONDS:
                problem = f"no worker of the cluster has answered for {SILENCE_SECONDS} s"
                raise CallError(grpc.StatusCode.UNAVAILABLE, problem, retry_after_seconds=5)
            try:
                async with asyncio.timeout(_RECHECK_SECONDS):
                    await place.turn.wait()
            except TimeoutError:
                # A cluster may have grown, or a live market's patience run out.
                self._dispatch()

    async def _solve(self, place: _Place, job: Job, on_progress: OnProgress) -> Record | None:
        """The result, or None if a live market took the worker."""
        started = time.monotonic()
        place.solve = asyncio.create_task(self._executor.run(job, on_progress))
        try:
            record = await place.solve
        except asyncio.CancelledError:
            this_task = asyncio.current_task()
            if this_task and this_task.cancelling():
                raise
            return None
        self._typical_solve_seconds += (
            time.monotonic() - started - self._typical_solve_seconds
        ) / 4
        return record

    def _dispatch(self) -> None:
        self._waiting.sort()
        while self._waiting and not self.busy:
            self._running.append(self._waiting.pop(0))
            self._running[-1].turn.set()
        long_ago = time.monotonic() - STUDY_PATIENCE_SECONDS
        needed = sum(not place.is_study and place.arrived_at < long_ago for place in self._waiting)
        needed -= sum(place.displaced for place in self._running)
        # The youngest study has the least to lose.
        for place in sorted(self._running, reverse=True):
            if needed > 0 and place.is_study and place.solve and not place.displaced:
                place.displaced = place.solve.cancel()
                needed -= 1
