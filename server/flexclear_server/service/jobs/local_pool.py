"""The default executor: warm worker processes on this machine."""

import asyncio
import os
import pickle
import sys
from contextlib import suppress

import psutil
import structlog

from flexclear.v1.clearing_pb2 import Progress
from flexclear_server.service import stderr
from flexclear_server.service.jobs import worker as worker_program
from flexclear_server.service.jobs.job import (
    SILENCE_SECONDS,
    Job,
    OnProgress,
    OutOfMemoryError,
    Record,
    WorkerLostError,
)

# The engine cannot stop inside some library calls. Once it has had this much processor time, or
# this much time at all if another job needs a worker, its process is killed instead.
_CANCEL_GRACE_SECONDS = 0.6
_GUARD_SECONDS = 0.1
_RESTART_PAUSE_SECONDS = 2
_REMEMBERED_MARKETS = 16
# The engine spreads a solve over its own threads. If each of those started BLAS threads as well,
# they would oversubscribe the machine.
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "BLIS")}

_log = structlog.get_logger()


class _Worker:
    def __init__(self, process: asyncio.subprocess.Process) -> None:
        self.process = process
        self.busy = False
        #: Markets whose last clearing this process may still hold, the latest last.
        self.markets: dict[str, None] = {}
        self._killed = False
        self._why_killed: Exception | None = None
        self._messages = 0
        self._stopping: asyncio.Future[None] | None = None

    @classmethod
    async def spawn(cls, engine: str) -> "_Worker":
        # A fresh interpreter: a fork would hang in gRPC, and `multiprocessing` would run the
        # user's main script again.
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", worker_program.__name__, engine),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            stderr=stderr.for_children,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,
            limit=2**20,
        )
        return cls(process)

    @property
    def alive(self) -> bool:
        return self.process.returncode is None and not self._killed

    @property
    def is_stopping(self) -> bool:
        """Whether it has yet to end a job that was cancelled."""
        return self._stopping is not None and not self._stopping.done()

    def kill(self) -> None:
        self._killed = True
        with suppress(ProcessLookupError):
            self.process.kill()

    async def receive(self) -> object:
        assert self.process.stdout
        try:
            header = await self.process.stdout.readexactly(worker_program.LENGTH.size)
            (length,) = worker_program.LENGTH.unpack(header)
            return pickle.loads(await self.process.stdout.readexactly(length))
        except asyncio.IncompleteReadError:
            status = await self.process.wait()
        if self._why_killed:
            raise self._why_killed
        raise WorkerLostError(f"signal {-status}" if status < 0 else f"exit status {status}")

    async def solve(self, job: Job, threads: int, on_progress: OnProgress) -> Record:
        self._send((job, threads))
        # Shielded, since a message that is half read would spoil the next job's.
        outcome = asyncio.ensure_future(self._outcome(on_progress))
        guard = asyncio.ensure_future(self._guard(job.memory_limit_bytes))
        try:
            result = await asyncio.shield(outcome)
        finally:
            guard.cancel()
            if not outcome.done():
                await self._stop(outcome)
        if isinstance(result, Exception):
            raise result
        return result

    def _send(self, message: tuple[Job, int] | None) -> None:
        assert self.process.stdin
        if not self.process.stdin.is_closing():
            self.process.stdin.write(worker_program.frame(message))

    async def _outcome(self, on_progress: OnProgress) -> Record | Exception:
        try:
            while isinstance(message := await self.receive(), bytes | None):
                self._messages += 1
                if message is not None:
                    on_progress(Progress.FromString(message))
        except (WorkerLostError, OutOfMemoryError) as error:
            return error
        assert isinstance(message, Record | Exception)
        return message

    async def _stop(self, outcome: asyncio.Future[Record | Exception]) -> None:
        self._send(None)
        self._stopping = asyncio.ensure_future(self._kill_unless_stopped(outcome))
        await asyncio.wait([self._stopping], timeout=_CANCEL_GRACE_SECONDS)

    async def _kill_unless_stopped(self, outcome: asyncio.Future[Record | Exception]) -> None:
        """A worker that was only kept from running is spared, since a new one starts cold."""
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(self.process.pid)
            most_seconds = sum(process.cpu_times()[:2]) + _CANCEL_GRACE_SECONDS
            for _ in range(round(SILENCE_SECONDS / _GUARD_SECONDS)):
                await asyncio.wait([outcome], timeout=_GUARD_SECONDS)
                if outcome.done() or sum(process.cpu_times()[:2]) > most_seconds:
                    break
        if not outcome.done():
            self.kill()

    async def _guard(self, limit_bytes: int | None) -> None:
        """Kills the process if it holds too much memory, or hangs."""
        signs_of_life, silent_polls = None, 0
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(self.process.pid)
            while self.alive:
                await asyncio.sleep(_GUARD_SECONDS)
                # A solver that holds the GIL stops the heartbeats, but it uses the processor.
                # Polls are counted, since time also passes while this server is suspended.
                before, signs_of_life = signs_of_life, (self._messages, process.cpu_times()[:2])
                silent_polls = silent_polls + 1 if signs_of_life == before else 0
                # Resident memory is what counts; a limit on address space trips BLAS long before.
                if limit_bytes and process.memory_info().rss > limit_bytes:
                    problem = f"the solve passed the worker's limit of {limit_bytes // 2**20:,} MiB"
                    self._why_killed = OutOfMemoryError(problem)
                elif silent_polls * _GUARD_SECONDS > SILENCE_SECONDS:
                    self._why_killed = WorkerLostError(f"it hung for {SILENCE_SECONDS} s")
                if self._why_killed:
                    self.kill()


class LocalPool:
    """Keeps `capacity` processes warm, and sends a market back to the one that solved it last."""

    def __init__(self, capacity: int, engine: str, threads: int = 1) -> None:
        self.capacity = capacity
        #: For each solve.
        self.threads = threads
        self._engine = engine
        self._ready: list[_Worker] = []
        self._keepers: list[asyncio.Task[None]] = []
        self._changed = asyncio.Event()
        self._start_failure: WorkerLostError | None = None

    @property
    def healthy(self) -> bool:
        return any(worker.alive for worker in self._ready)

    async def start(self) -> None:
        self._keepers = [asyncio.create_task(self._keep_one()) for _ in range(self.capacity)]
        while len(self._ready) < self.capacity:
            await self._next_change()

    async def close(self) -> None:
        for keeper in self._keepers:
            keeper.cancel()
        await asyncio.gather(*self._keepers, return_exceptions=True)

    async def run(self, job: Job, on_progress: OnProgress) -> Record:
        while not (idle := self._idle()):
            for each in self._ready:
                if each.is_stopping and not each.busy:
                    each.kill()
            await self._next_change()
        worker = max(idle, key=lambda each: (job.market_id in each.markets, -len(each.markets)))
        if job.market_id:
            for other in self._ready:
                other.markets.pop(job.market_id, None)
            worker.markets = dict.fromkeys([*worker.markets, job.market_id][-_REMEMBERED_MARKETS:])
        worker.busy = True
        _log.info("solve started", clearing_id=job.clearing_id, worker_pid=worker.process.pid)
        try:
            return await worker.solve(job, self.threads, on_progress)
        finally:
            worker.busy = False
            self._changed.set()

    def _idle(self) -> list[_Worker]:
        return [each for each in self._ready if each.alive and not (each.busy or each.is_stopping)]

    async def _next_change(self) -> None:
        self._changed.clear()
        await self._changed.wait()
        if self._start_failure and not self.healthy:
            raise self._start_failure

    async def _keep_one(self) -> None:
        while True:
            try:
                await self._live_once()
            except (WorkerLostError, OSError) as error:
                self._start_failure = WorkerLostError(f"a worker could not start: {error}")
                _log.error("worker could not start", reason=str(error))
                self._changed.set()
                await asyncio.sleep(_RESTART_PAUSE_SECONDS)

    async def _live_once(self) -> None:
        worker = await _Worker.spawn(self._engine)
        try:
            await worker.receive()
            self._start_failure = None
            self._ready.append(worker)
            self._changed.set()
            status = await worker.process.wait()
            _log.warning("worker replaced", worker_pid=worker.process.pid, exit_status=status)
        finally:
            self._ready = [other for other in self._ready if other is not worker]
            worker.kill()
            await worker.process.wait()
