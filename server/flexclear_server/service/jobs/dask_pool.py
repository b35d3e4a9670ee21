"""The executor on a Dask cluster, which several servers may share.

Dask waits minutes for a worker that hangs, and cannot take a worker from a running task. So the
server itself chooses each job's worker, by the reports that all workers send twice a second.
"""

import asyncio
import random
import re
import time
import uuid
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import distributed
import structlog
from cachetools import LRUCache
from distributed.comm.addressing import get_address_host

from flexclear._shared.settings import bad_setting
from flexclear.v1.clearing_pb2 import Progress
from flexclear_server.service.jobs import dask_worker
from flexclear_server.service.jobs.dask_worker import DisplacedError, Opaque
from flexclear_server.service.jobs.job import (
    SILENCE_SECONDS,
    STUDY_PATIENCE_SECONDS,
    Job,
    OnProgress,
    Record,
    WorkerLostError,
)

_CONNECT_SECONDS = 5
_WARM_UP_SECONDS = 14
_POLL_SECONDS = 0.5
_RECHECK_SECONDS = 0.25
# A job that has not started after this long moves to a better worker, if there is one.
_START_SECONDS = 1
# A worker that has been silent for this long gets a job only if no other can take it.
_LATE_SECONDS = 2
_ADVICE = "Start it with `dask scheduler`, and its workers with `dask worker --nthreads 1`"
# What a worker is doing, from the best for a new job to the worst.
_IDLE, _STUDYING, _BUSY, _LATE = range(4)

_log = structlog.get_logger()


@dataclass
class _Report:
    heard_at: float = field(default_factory=time.monotonic)
    #: The job that the worker is running, or empty.
    key: str = ""
    is_study: bool = False


@dataclass
class _Placement:
    """A job on the worker that it was sent to."""

    worker: str
    is_study: bool
    on_progress: OnProgress
    sent_at: float = field(default_factory=time.monotonic)
    started: bool = False


class DaskPool:
    def __init__(self, address: str, engine: str, threads: int | None) -> None:
        self._address = address
        self._engine = engine
        self._threads = threads
        self._client: Any = None
        self._topic = f"flexclear-{uuid.uuid4()}"
        self._placements: dict[str, _Placement] = {}
        self._warm: dict[str, _Report] = {}
        self._warming: dict[str, asyncio.Task[None]] = {}
        self._last_worker = LRUCache[str, str](1_024)
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def capacity(self) -> int:
        return len(self._answering())

    @property
    def healthy(self) -> bool:
        return bool(self._answering())

    async def start(self) -> None:
        if not re.fullmatch(r"((tcp|tls)://)?[^@/\s]+:\d+", self._address):
            raise bad_setting("cluster", "must be tcp://HOST:PORT or tls://HOST:PORT")
        try:
            await self._connect()
            await self._count_workers()
        except Exception as error:
            problem = f"no scheduler answers at {self._address} ({_cause(error)}). {_ADVICE}"
            raise bad_setting("cluster", problem) from None
        if self._warming:
            _, slow = await asyncio.wait(self._warming.values(), timeout=_WARM_UP_SECONDS)
            if not (slow or self._warm):
                problem = "its workers cannot run flexclear. Install this release on each of them"
                raise bad_setting("cluster", problem)
        if not self._warm:
            _log.error("the cluster has no worker yet")
        self._spawn(self._keep())

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await self._disconnect()

    async def run(self, job: Job, on_progress: OnProgress) -> Record:
        arrived_at, lost_once = time.monotonic(), False
        while True:
            try:
                return await self._run_once(job, on_progress, arrived_at)
            except DisplacedError:
                self._last_worker.pop(job.market_id, None)
            except WorkerLostError as error:
                # A job that kills its worker must not go on to kill them all.
                if lost_once or not self._answering():
                    raise
                lost_once = True
                _log.warning("job sent again", clearing_id=job.clearing_id, reason=str(error))

    async def _run_once(self, job: Job, on_progress: OnProgress, arrived_at: float) -> Record:
        client, key = self._client, f"{self._topic}-{uuid.uuid4()}"
        if client is None:
            raise WorkerLostError("the cluster's scheduler cannot be reached")
        worker = self._best_worker(job)
        self._placements[key] = _Placement(worker, not job.market_id, on_progress)
        neighbours = sum(get_address_host(each) == get_address_host(worker) for each in self._warm)
        future = result = None
        try:
            future = client.submit(
                dask_worker.solve,
                *(Opaque(job), self._engine, self._threads, neighbours, self._topic, key),
                key=key,
                priority=int(bool(job.market_id)),
                workers=[worker],
            )
            result = asyncio.create_task(_outcome(future))
            while not (await asyncio.wait([result], timeout=_RECHECK_SECONDS))[0]:
                self._supervise(job, key, arrived_at)
            outcome = result.result()
        except (DisplacedError, WorkerLostError):
            raise
        except Exception as error:
            raise WorkerLostError(f"the scheduler says: {_cause(error)}") from None
        finally:
            del self._placements[key]
            if future and result:
                result.cancel()
                future.release()
        if isinstance(outcome, Exception):
            raise outcome
        if job.market_id:
            self._last_worker[job.market_id] = worker
        return outcome

    def _supervise(self, job: Job, key: str, arrived_at: float) -> None:
        """Raises if the job should leave its worker, and makes room for a live market."""
        placement, now = self._placements[key], time.monotonic()
        if self._client is None:
            raise WorkerLostError("the cluster's scheduler was lost")
        if placement.worker not in self._answering():
            raise WorkerLostError("it has left the cluster, or stopped answering")
        if placement.started or now - placement.sent_at < _START_SECONDS:
            return
        state = self._state(placement.worker, job, key)
        if any(self._state(other, job, key) < max(state, _STUDYING) for other in self._others(key)):
            raise DisplacedError
        if state == _STUDYING and now - arrived_at > STUDY_PATIENCE_SECONDS:
            placement.sent_at = now  # The study needs a moment to stop.
            self._spawn(self._displace_study(placement.worker))

    def _others(self, key: str) -> list[str]:
        return [each for each in self._answering() if each != self._placements[key].worker]

    def _best_worker(self, job: Job) -> str:
        home = self._last_worker.get(job.market_id)
        if not (workers := self._answering()):
            raise WorkerLostError("no worker of the cluster answers")
        # By lot among equals, so that two servers seldom choose the same.
        return min(
            workers, key=lambda each: (self._state(each, job), each != home, random.random())
        )

    def _state(self, worker: str, job: Job, but_for_key: str = "") -> int:
        report = self._warm[worker]
        if time.monotonic() - report.heard_at > _LATE_SECONDS:
            return _LATE
        # This server knows its own jobs sooner than a report could tell it.
        are_studies = [
            placement.is_study
            for key, placement in self._placements.items()
            if placement.worker == worker and key != but_for_key
        ]
        if report.key and not report.key.startswith(self._topic):
            are_studies.append(report.is_study)
        if not are_studies:
            return _IDLE
        return _STUDYING if job.market_id and all(are_studies) else _BUSY

    def _answering(self) -> list[str]:
        since = time.monotonic() - SILENCE_SECONDS
        return [worker for worker, report in list(self._warm.items()) if report.heard_at > since]

    async def _displace_study(self, worker: str) -> None:
        with suppress(Exception):  # If the worker has failed, the job's supervision finds out.
            async with asyncio.timeout(_CONNECT_SECONDS):
                await self._client.run(dask_worker.displace_study, workers=[worker])

    async def _connect(self) -> None:
        self._client = distributed.Client(  # type: ignore[no-untyped-call]
            self._address, asynchronous=True, set_as_default=False, timeout=_CONNECT_SECONDS
        )
        async with asyncio.timeout(2 * _CONNECT_SECONDS):
            await self._client
        self._client.subscribe_topic(self._topic, self._on_progress)
        self._client.subscribe_topic(dask_worker.STATUS_TOPIC, self._on_report)

    async def _disconnect(self) -> None:
        client, self._client = self._client, None
        self._warm.clear()
        self._forget_all_but(set())
        if client is not None:
            with suppress(Exception):
                await asyncio.wait_for(client.close(), _CONNECT_SECONDS)

    def _on_progress(self, event: tuple[float, dict[str, Any]]) -> None:
        if placement := self._placements.get(event[1]["key"]):
            placement.started = True
            placement.on_progress(Progress.FromString(event[1]["progress"]))

    def _on_report(self, event: tuple[float, dict[str, Any]]) -> None:
        status = event[1]
        if status["address"] in self._warm:
            self._warm[status["address"]] = _Report(key=status["key"], is_study=status["is_study"])

    async def _keep(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            try:
                if self._client is None:
                    await self._connect()
                await self._count_workers()
            except Exception as error:
                _log.error("the cluster cannot be reached", reason=_cause(error))
                await self._disconnect()

    async def _count_workers(self) -> None:
        present = set(await asyncio.wait_for(self._client.nthreads(), _CONNECT_SECONDS))
        self._forget_all_but(present)
        for worker in present - self._warming.keys():
            self._warming[worker] = self._spawn(self._warm_up(worker))

    def _forget_all_but(self, present: set[str]) -> None:
        for worker in self._warming.keys() - present:
            self._warming.pop(worker).cancel()
            self._warm.pop(worker, None)

    async def _warm_up(self, worker: str) -> None:
        try:
            await self._client.run(dask_worker.warm_up, self._engine, workers=[worker])
        except Exception as error:
            _log.error("a cluster worker cannot run flexclear", worker=worker, reason=_cause(error))
        else:
            self._warm[worker] = _Report()

    def _spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


async def _outcome(future: Any) -> Record | Exception:
    try:
        outcome: Record | Exception = (await future).value
    except asyncio.CancelledError:
        if (this_task := asyncio.current_task()) and this_task.cancelling():
            raise
        return WorkerLostError("the cluster's scheduler was lost")
    return outcome


def _cause(error: Exception) -> str:
    return str(error).partition("\n")[0][:300] or type(error).__name__
