"""The executor on a Dask cluster.

Each Dask worker keeps one warm process of `workers`, so a job is stopped, limited and
warm-started there exactly as it is here.
"""

import asyncio
import re
import uuid
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import distributed
import structlog
from cachetools import LRUCache

from flexclear._credentials import bad_setting
from flexclear.faults import InvalidInputError
from flexclear.v1.clearing_pb2 import Progress
from flexclear_server.service.jobs import (
    EngineCrashError,
    Job,
    OnProgress,
    OutOfMemoryError,
    Record,
    WorkerLostError,
)
from flexclear_server.service.workers import LocalWorkers

_CONNECT_SECONDS = 5
_POLL_SECONDS = 0.5
_ADVICE = "Start it with `dask scheduler`, and its workers with `dask worker --nthreads 1`"

_log = structlog.get_logger()


class Cluster:
    def __init__(self, address: str, engine: str) -> None:
        self._address = address
        self._engine = engine
        self._client: Any = None
        self._topic = f"flexclear-{uuid.uuid4()}"
        self._followers: dict[str, OnProgress] = {}
        self._warm: set[str] = set()
        self._warming: dict[str, asyncio.Task[None]] = {}
        self._last_worker = LRUCache[str, str](1_024)
        self._keeper: asyncio.Task[None] | None = None

    @property
    def capacity(self) -> int:
        return len(self._warm)

    @property
    def healthy(self) -> bool:
        return bool(self._warm)

    async def start(self) -> None:
        if not re.fullmatch(r"((tcp|tls)://)?[^@/\s]+:\d+", self._address):
            raise bad_setting("cluster", "must be tcp://HOST:PORT or tls://HOST:PORT")
        try:
            await self._connect()
            await self._count_workers()
        except Exception as error:
            problem = f"no scheduler answers at {self._address} ({_cause(error)}). {_ADVICE}"
            raise bad_setting("cluster", problem) from None
        await asyncio.gather(*self._warming.values())
        if self._warming and not self._warm:
            problem = "its workers cannot run flexclear. Install this release on each of them"
            raise bad_setting("cluster", problem)
        if not self._warm:
            _log.error("the cluster has no worker yet; solves wait for one")
        self._keeper = asyncio.create_task(self._keep())

    async def close(self) -> None:
        for task in filter(None, (self._keeper, *self._warming.values())):
            task.cancel()
        await self._disconnect()

    async def run(self, job: Job, on_progress: OnProgress) -> Record:
        client, key = self._client, f"clear-{uuid.uuid4()}"
        if client is None:
            raise WorkerLostError("the cluster's scheduler cannot be reached")
        home = self._last_worker.get(job.market_id)
        self._followers[key] = on_progress
        future = None
        try:
            future = client.submit(
                _solve,
                *(_Opaque(job), self._engine, self._topic, key),
                key=key,
                priority=int(bool(job.market_id)),
                # Dask itself runs the job again if the whole worker dies; this covers its solver.
                retries=1,
                **({"workers": [home], "allow_other_workers": True} if home in self._warm else {}),
            )
            worker, outcome = await future
        except asyncio.CancelledError:
            if (this_task := asyncio.current_task()) and not this_task.cancelling():
                raise WorkerLostError("the cluster's scheduler was lost") from None
            raise
        except Exception as error:
            raise WorkerLostError(_cause(error)) from None
        finally:
            del self._followers[key]
            if future is not None:
                future.release()
        if job.market_id:
            self._last_worker[job.market_id] = worker
        if isinstance(outcome.value, Exception):
            raise outcome.value
        record: Record = outcome.value
        return record

    async def _connect(self) -> None:
        self._client = distributed.Client(  # type: ignore[no-untyped-call]
            self._address, asynchronous=True, set_as_default=False, timeout=_CONNECT_SECONDS
        )
        await self._client
        self._client.subscribe_topic(self._topic, self._forward)

    async def _disconnect(self) -> None:
        client, self._client = self._client, None
        self._warm.clear()
        if client is not None:
            with suppress(Exception):
                await asyncio.wait_for(client.close(), _CONNECT_SECONDS)

    def _forward(self, event: tuple[float, dict[str, Any]]) -> None:
        if on_progress := self._followers.get(event[1]["key"]):
            on_progress(Progress.FromString(event[1]["progress"]))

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
                self._warming.clear()

    async def _count_workers(self) -> None:
        present = set(await asyncio.wait_for(self._client.nthreads(), _CONNECT_SECONDS))
        self._warm &= present
        self._warming = {
            worker: self._warming.get(worker) or asyncio.create_task(self._warm_up(worker))
            for worker in present
        }

    async def _warm_up(self, worker: str) -> None:
        try:
            await self._client.run(_warm_up, self._engine, workers=[worker])
        except Exception as error:
            _log.error("a cluster worker cannot run flexclear", worker=worker, reason=_cause(error))
        else:
            self._warm.add(worker)


def _cause(error: Exception) -> str:
    return str(error).partition("\n")[0][:300] or type(error).__name__


class _Opaque:
    """Keeps Dask from looking inside a value, rebuilding it, or printing its bids in a log."""

    def __init__(self, value: Any) -> None:
        self.value = value


# What follows runs on the event loops of Dask's workers.

_pools: WeakKeyDictionary[Any, tuple[LocalWorkers, asyncio.Task[None]]] = WeakKeyDictionary()


async def _pool(engine: str, dask_worker: Any) -> LocalWorkers:
    if dask_worker not in _pools:
        pool = LocalWorkers(1, engine)
        _pools[dask_worker] = pool, asyncio.create_task(pool.start())
    pool, starting = _pools[dask_worker]
    if not pool.healthy:
        await asyncio.shield(starting)
    return pool


async def _warm_up(engine: str, dask_worker: Any) -> None:
    await _pool(engine, dask_worker)


async def _solve(job: _Opaque, engine: str, topic: str, key: str) -> tuple[str, _Opaque]:
    worker: Any = distributed.get_worker()

    def report(progress: Progress) -> None:
        worker.log_event(topic, {"key": key, "progress": progress.SerializeToString()})

    report(Progress(stage="on a cluster worker"))
    solving = asyncio.create_task((await _pool(engine, worker)).run(job.value, report))
    # Dask does not interrupt a task that nobody wants any more; it only marks it. Going by the
    # mark also stops the job of a server that was killed.
    while not (await asyncio.wait([solving], timeout=0.1))[0]:
        if worker.state.tasks[key].state == "cancelled" and not solving.cancelling():
            solving.cancel()
    try:
        return worker.address, _Opaque(solving.result())
    except asyncio.CancelledError:
        return worker.address, _Opaque(WorkerLostError("the job was cancelled on the cluster"))
    except (InvalidInputError, OutOfMemoryError, EngineCrashError) as error:
        return worker.address, _Opaque(error)  # Raising would run the job again.
