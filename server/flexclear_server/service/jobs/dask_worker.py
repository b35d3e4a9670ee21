"""What runs on the event loop of each Dask worker.

Each keeps one warm process of `local_pool`, so a job is stopped, limited and warm-started there
exactly as it is beside the server.
"""

import asyncio
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import distributed

from flexclear.faults import InvalidInputError
from flexclear.v1.clearing_pb2 import Progress
from flexclear_server.service.jobs.cores import threads_per_solve
from flexclear_server.service.jobs.job import EngineCrashError, OutOfMemoryError, WorkerLostError
from flexclear_server.service.jobs.local_pool import LocalPool

#: Where every worker tells every server that it is alive, and what it is solving.
STATUS_TOPIC = "flexclear-workers"
_STATUS_SECONDS = 0.5


class Opaque:
    """Keeps Dask from looking inside a value, rebuilding it, or printing its bids in a log."""

    def __init__(self, value: Any) -> None:
        self.value = value


class DisplacedError(Exception):
    """The job gave up its worker, and can run again."""


class _Running(NamedTuple):
    key: str
    is_study: bool
    task: asyncio.Task[Any]


class _Solver:
    def __init__(self, engine: str, worker: Any) -> None:
        self._worker = worker
        self.pool = LocalPool(1, engine)
        self.starting = asyncio.create_task(self.pool.start())
        self.running: _Running | None = None
        self._reporting = asyncio.create_task(self._keep_reporting())

    def report(self) -> None:
        key, is_study = self.running[:2] if self.running else ("", False)
        status = {"address": self._worker.address, "key": key, "is_study": is_study}
        self._worker.log_event(STATUS_TOPIC, status)

    async def _keep_reporting(self) -> None:
        while True:
            self.report()
            await asyncio.sleep(_STATUS_SECONDS)


_solvers: WeakKeyDictionary[Any, _Solver] = WeakKeyDictionary()


async def _solver(engine: str, dask_worker: Any) -> _Solver:
    if dask_worker not in _solvers:
        _solvers[dask_worker] = _Solver(engine, dask_worker)
    solver = _solvers[dask_worker]
    if not solver.pool.healthy:
        await asyncio.shield(solver.starting)
    return solver


async def warm_up(engine: str, dask_worker: Any) -> None:
    await _solver(engine, dask_worker)


async def displace_study(dask_worker: Any) -> None:
    """Stops the study that this worker is solving, whichever server sent it."""
    running = _solvers[dask_worker].running
    if running and running.is_study and not running.task.cancelling():
        running.task.cancel()


async def solve(
    job: Opaque, engine: str, threads: int | None, workers_on_host: int, topic: str, key: str
) -> Opaque:
    """A `Record`, or an exception. Dask would log one that is raised, and the bids in it."""
    worker: Any = distributed.get_worker()

    def report(progress: Progress) -> None:
        worker.log_event(topic, {"key": key, "progress": progress.SerializeToString()})

    report(Progress(stage="on a cluster worker"))
    solver = await _solver(engine, worker)
    solver.pool.threads = threads_per_solve(threads, workers_on_host)
    solving = asyncio.create_task(solver.pool.run(job.value, report))
    solver.running = running = _Running(key, not job.value.market_id, solving)
    solver.report()
    try:
        # Dask does not interrupt a task that nobody wants any more; it only marks it. Going by
        # the mark also stops the job of a server that was killed.
        while not (await asyncio.wait([solving], timeout=0.1))[0]:
            if worker.state.tasks[key].state == "cancelled" and not solving.cancelling():
                solving.cancel()
        return Opaque(DisplacedError() if solving.cancelled() else solving.result())
    except (InvalidInputError, OutOfMemoryError, EngineCrashError, WorkerLostError) as error:
        return Opaque(error)
    finally:
        if solver.running is running:
            solver.running = None
        solver.report()
