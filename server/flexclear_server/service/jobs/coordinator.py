"""A request's way from acceptance to its stored, published result."""

import asyncio
import time
from collections.abc import AsyncGenerator, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import grpc
import structlog

from flexclear.v1.clearing_pb2 import STATUS_FAILED, STATUS_TIMED_OUT, Clearing, Progress, Status
from flexclear.v1.takeover_pb2 import Takeover
from flexclear_server.service.errors import CallError
from flexclear_server.service.jobs.admission import Admission
from flexclear_server.service.jobs.deadlines import Deadline
from flexclear_server.service.jobs.job import (
    EngineCrashError,
    Job,
    OutOfMemoryError,
    Record,
    WorkerLostError,
)
from flexclear_server.service.jobs.scheduler import JobScheduler
from flexclear_server.service.metrics import Metrics
from flexclear_server.service.policies.registry import PolicyRegistry
from flexclear_server.service.store import (
    Store,
    StoreError,
    Submission,
    Ticket,
    UnknownOutcomeError,
    ask_store,
)
from flexclear_server.service.store.waiting import STORE_TIMEOUT_SECONDS, WHOLE_CLEARING_SECONDS

# A caller that reads slowly misses progress rather than making the server hold it.
_PROGRESS_BACKLOG = 256
_RECHECK_SECONDS = 1.0
# A wait that overruns by this much shows that the whole process was suspended.
_SUSPENSION_SECONDS = 3.0
# The time allowed for storing a clearing grows with its size, at a rate that any disk exceeds.
_STORED_BYTES_PER_SECOND = 10e6

_Result = TypeVar("_Result")
_log = structlog.get_logger()


class _Solve:
    """One clearing in the making, with all who wait for it."""

    task: asyncio.Task[Record]

    def __init__(self, ticket: Ticket, submission: Submission, deadline: Deadline) -> None:
        self.ticket = ticket
        self.submission = submission
        self.deadline = deadline
        self.followers: list[asyncio.Queue[Progress | None]] = []
        self.progress = Progress(stage="accepted")
        self.storing = False

    def report(self, progress: Progress) -> None:
        progress.elapsed_seconds = self.deadline.elapsed_seconds
        self.progress = progress
        for follower in self.followers:
            if follower.qsize() < _PROGRESS_BACKLOG:
                follower.put_nowait(progress)


class ClearingCoordinator:
    def __init__(
        self,
        store: Store,
        scheduler: JobScheduler,
        registry: PolicyRegistry,
        metrics: Metrics,
        memory_limit_bytes: int | None,
    ) -> None:
        self._store = store
        self._scheduler = scheduler
        self._registry = registry
        self._metrics = metrics
        self._memory_limit_bytes = memory_limit_bytes
        self._solves: dict[str, _Solve] = {}
        self._tasks: set[asyncio.Task[Any]] = set()
        self._admission = Admission(store, self._solves)

    @property
    def busy(self) -> bool:
        """Whether a new request would have to wait for a worker."""
        return self._scheduler.busy

    async def clear(
        self, submission: Submission, deadline: Deadline
    ) -> AsyncGenerator[Progress | Record, None]:
        """Progress, then the stored result. A repeated request shares the first one's."""
        ticket = await self._admission.ticket(submission)
        structlog.contextvars.bind_contextvars(clearing_id=ticket.clearing_id)
        if ticket.finished and (stored := await self._stored(ticket)):
            _log.info("request repeated")
            await self._show(ticket, deadline)
            yield stored
            return
        solve = self._solves.get(ticket.clearing_id) or self._begin(
            _Solve(ticket, submission, deadline)
        )
        events: asyncio.Queue[Progress | None] = asyncio.Queue()
        solve.followers.append(events)
        solve.task.add_done_callback(lambda _: events.put_nowait(None))
        try:
            yield solve.progress
            while progress := await events.get():
                yield progress
            if solve.task.cancelled():
                problem = "the server stopped before the solve ended; nothing was stored"
                raise CallError(grpc.StatusCode.UNAVAILABLE, problem, retry_after_seconds=1)
            yield solve.task.result()
        finally:
            solve.followers.remove(events)
            if not solve.followers and solve.task.cancel():
                self._forget(solve)
                _log.info("solve abandoned by its caller")

    async def keep_request_ids(self) -> None:
        """Shows other servers that the requests under these ids are still being worked on."""
        if named := [key for key, solve in self._solves.items() if solve.ticket.request_id]:
            with suppress(StoreError):
                await ask_store(lambda: self._store.tickets.beat(named))

    async def close(self) -> None:
        """Gives up the solves that are still running, and finishes storing the others."""
        for solve in self._solves.values():
            if not solve.storing:
                solve.task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _stored(self, ticket: Ticket) -> Record | None:
        return await ask_store(
            lambda: self._store.record(ticket.clearing_id), WHOLE_CLEARING_SECONDS
        )

    async def _show(self, ticket: Ticket, deadline: Deadline) -> None:
        """Whoever has a clearing's summary should find its policy on this server."""
        if ticket.market_id:
            await self._registry.catch_up(deadline.seconds_to_answer(STORE_TIMEOUT_SECONDS))

    def _begin(self, solve: _Solve) -> _Solve:
        solve.task = self._spawn(self._work(solve))
        self._solves[solve.ticket.clearing_id] = solve
        return solve

    def _forget(self, solve: _Solve) -> None:
        if self._solves.get(solve.ticket.clearing_id) is solve:
            del self._solves[solve.ticket.clearing_id]

    async def _work(self, solve: _Solve) -> Record:
        try:
            record = await self._outcome(solve)
            solve.storing = True
            record = await self._commit(solve, record)
            await self._show(solve.ticket, solve.deadline)
            return record
        except BaseException:
            if solve.ticket.request_id:
                self._spawn(self._release(solve.ticket))
            raise
        finally:
            self._forget(solve)

    async def _release(self, ticket: Ticket) -> None:
        with suppress(StoreError):  # The id is then free once its heartbeats are missed.
            await ask_store(lambda: self._store.tickets.release(ticket))

    async def _commit(self, solve: _Solve, record: Record) -> Record:
        ticket, submission, deadline = solve.ticket, solve.submission, solve.deadline
        summary = Clearing.FromString(record.summary)
        summary.id, summary.market_id = ticket.clearing_id, ticket.market_id
        summary.request_id = ticket.request_id
        summary.create_time.FromMicroseconds(submission.received_us)
        summary.solve_seconds = deadline.elapsed_seconds
        if ticket.market_id:
            summary.takeover.state = Takeover.STATE_NEVER  # Publishing a policy changes this.
        record = record._replace(summary=summary.SerializeToString())
        size_bytes = sum(len(awards) + len(policy) for awards, policy in record.periods)
        seconds = deadline.seconds_to_answer(
            STORE_TIMEOUT_SECONDS + size_bytes / _STORED_BYTES_PER_SECOND
        )
        if seconds <= 0:
            problem = "the call's deadline left no time to store a result; nothing was stored"
            raise CallError(grpc.StatusCode.DEADLINE_EXCEEDED, problem)
        try:
            first, is_this = await ask_store(
                lambda: self._store.commit(ticket, submission, record), seconds
            )
        except UnknownOutcomeError:
            _log.error("commit unconfirmed")
            raise _unknown_outcome(ticket) from None
        if is_this:
            self._metrics.cleared(summary)
            _log.info(
                "clearing stored",
                status=Status.Name(summary.status),
                solve_seconds=round(summary.solve_seconds, 3),
                relative_gap=summary.relative_gap,
            )
        return first

    async def _outcome(self, solve: _Solve) -> Record:
        try:
            return await self._solve_in_time(solve)
        except EngineCrashError as error:
            _log.error("engine crashed", traceback=str(error))
            cause = str(error).strip().rpartition("\n")[2][:1000]
            return _without_result(STATUS_FAILED, f"The engine failed: {cause}")
        except OutOfMemoryError as error:
            raise CallError(grpc.StatusCode.RESOURCE_EXHAUSTED, str(error)) from None
        except WorkerLostError as error:
            self._metrics.jobs_lost.inc()
            problem = f"the worker died ({error}); nothing was stored, so send the request again"
            raise CallError(grpc.StatusCode.ABORTED, problem, retry_after_seconds=1) from None

    async def _solve_in_time(self, solve: _Solve) -> Record:
        ticket, deadline = solve.ticket, solve.deadline
        job = Job(
            ticket.clearing_id,
            ticket.market_id,
            solve.submission.serialized,
            deadline.stop_unix_seconds,
            self._memory_limit_bytes,
        )
        rivals = [self._spawn(self._scheduler.run(job, solve.report))]
        if ticket.request_id:
            rivals.append(self._spawn(self._stored_elsewhere(ticket)))
        try:
            while (left_seconds := deadline.seconds_to_give_up(solve.progress.usable)) > 0:
                began = time.monotonic()
                done, _ = await asyncio.wait(
                    rivals,
                    timeout=min(left_seconds, _RECHECK_SECONDS),
                    return_when=asyncio.FIRST_COMPLETED,
                )
                if time.monotonic() - began > _SUSPENSION_SECONDS:
                    # The caller may have given up meanwhile, and gRPC needs a moment to say so.
                    await asyncio.sleep(_RECHECK_SECONDS)
                if done:
                    return done.pop().result()
            return _without_result(
                STATUS_TIMED_OUT, f"Time ran out at the stage: {solve.progress.stage}."
            )
        finally:
            # Not awaited: the caller gets an answer while the worker is still being stopped.
            for rival in rivals:
                rival.cancel()

    async def _stored_elsewhere(self, ticket: Ticket) -> Record:
        """Another server's result for the same request.

        Both solve, so that neither depends on the other's survival. The first to store wins.
        """
        while True:
            await asyncio.sleep(_RECHECK_SECONDS)
            with suppress(StoreError):
                if stored := await self._stored(ticket):
                    return stored

    def _spawn(self, work: Coroutine[None, None, _Result]) -> asyncio.Task[_Result]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


def _without_result(status: Status.ValueType, message: str) -> Record:
    return Record(Clearing(status=status, message=message).SerializeToString())


def _unknown_outcome(ticket: Ticket) -> StoreError:
    remedy = (
        f"send the same request again under its request_id {ticket.request_id!r}"
        if ticket.request_id
        else "ask for that clearing once the store is back"
    )
    return StoreError(
        f"the store did not confirm the commit, so it is unknown whether clearing "
        f"{ticket.clearing_id} was stored and may take force; to settle it, {remedy}"
    )
