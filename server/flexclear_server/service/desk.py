"""A request's way from acceptance to its stored, published result."""

import asyncio
import hashlib
from collections.abc import AsyncGenerator, Coroutine
from contextlib import suppress
from weakref import WeakValueDictionary

import grpc
import structlog

from flexclear.faults import Fault, InvalidInputError
from flexclear.v1.clearing_pb2 import STATUS_FAILED, STATUS_TIMED_OUT, Clearing, Progress, Status
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.service.board import Board
from flexclear_server.service.deadlines import Deadline
from flexclear_server.service.errors import CallError
from flexclear_server.service.jobs import (
    EngineCrashError,
    Job,
    OutOfMemoryError,
    Record,
    WorkerLostError,
)
from flexclear_server.service.metrics import Metrics
from flexclear_server.service.queue import Queue
from flexclear_server.service.store import Store, StoreError, Ticket
from flexclear_server.service.succession import now_us

# A caller that reads slowly misses progress rather than making the server hold it.
_PROGRESS_BACKLOG = 256
_RECHECK_SECONDS = 1.0

_log = structlog.get_logger()


class _Solve:
    """One clearing in the making, with all who wait for it."""

    task: asyncio.Task[Record]

    def __init__(self, ticket: Ticket, request_id: str, request: bytes, deadline: Deadline) -> None:
        self.ticket = ticket
        self.request_id = request_id
        self.request = request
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


class Desk:
    def __init__(
        self,
        store: Store,
        queue: Queue,
        board: Board,
        metrics: Metrics,
        memory_limit_bytes: int | None,
    ) -> None:
        self._store = store
        self._queue = queue
        self._board = board
        self._metrics = metrics
        self._memory_limit_bytes = memory_limit_bytes
        self._solves: dict[str, _Solve] = {}
        self._tasks: set[asyncio.Task[Record]] = set()
        self._admitting: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    @property
    def busy(self) -> bool:
        """Whether a new request would have to wait for a worker."""
        return self._queue.busy

    async def clear(
        self, request: ClearRequest, deadline: Deadline
    ) -> AsyncGenerator[Progress | Record, None]:
        """Progress, then the stored result. A repeated request shares the first one's."""
        serialized = request.SerializeToString(deterministic=True)
        ticket = await self._admit(request, serialized)
        structlog.contextvars.bind_contextvars(clearing_id=ticket.clearing_id)
        if request.request_id and (stored := await self._stored(ticket)):
            _log.info("request repeated")
            yield stored
            return
        solve = self._solves.get(ticket.clearing_id) or self._begin(
            _Solve(ticket, request.request_id, serialized, deadline)
        )
        events: asyncio.Queue[Progress | None] = asyncio.Queue()
        solve.followers.append(events)
        solve.task.add_done_callback(lambda _: events.put_nowait(None))
        try:
            yield solve.progress
            while progress := await events.get():
                yield progress
            if solve.task.cancelled():
                raise CallError(grpc.StatusCode.UNAVAILABLE, "the server stopped before the solve")
            yield solve.task.result()
        finally:
            solve.followers.remove(events)
            if not (solve.followers or solve.storing) and solve.task.cancel():
                self._forget(solve)
                _log.info("solve abandoned by its caller")

    async def close(self) -> None:
        """Gives up the solves that are still running, and finishes storing the others."""
        for solve in self._solves.values():
            if not solve.storing:
                solve.task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _admit(self, request: ClearRequest, serialized: bytes) -> Ticket:
        received_us = now_us()

        def admit() -> tuple[bytes, Ticket]:
            digest = hashlib.sha256(serialized).digest()
            return digest, self._store.admit(
                request.request_id, request.market_id, digest, received_us
            )

        # One at a time for a market, so that the order of tickets is the order of arrival.
        turn = asyncio.Lock()
        async with (
            self._admitting.setdefault(request.market_id, turn) if request.market_id else turn
        ):
            fingerprint, ticket = await asyncio.to_thread(admit)
        if ticket.fingerprint != fingerprint:
            problem = f"{request.request_id!r} was used for another request; give this one a new id"
            raise CallError(
                grpc.StatusCode.ALREADY_EXISTS, "", faults=[Fault("request_id", problem)]
            )
        return ticket

    async def _stored(self, ticket: Ticket) -> Record | None:
        record = await asyncio.to_thread(self._store.record, ticket.clearing_id)
        if record:
            await self._show(ticket)
        return record

    async def _show(self, ticket: Ticket) -> None:
        """Whoever has a clearing's summary must find its policy on this server."""
        if ticket.market_id:
            with suppress(CallError):  # It is stored all the same, and the board tries again.
                await self._board.refresh()

    def _begin(self, solve: _Solve) -> _Solve:
        solve.task = self._spawn(self._work(solve))
        self._solves[solve.ticket.clearing_id] = solve
        return solve

    def _forget(self, solve: _Solve) -> None:
        if self._solves.get(solve.ticket.clearing_id) is solve:
            del self._solves[solve.ticket.clearing_id]

    async def _work(self, solve: _Solve) -> Record:
        ticket = solve.ticket
        try:
            record = await self._outcome(solve)
            solve.storing = True
            summary = Clearing.FromString(record.summary)
            summary.id, summary.market_id = ticket.clearing_id, ticket.market_id
            summary.request_id = solve.request_id
            summary.create_time.FromMicroseconds(ticket.received_us)
            summary.solve_seconds = solve.deadline.elapsed_seconds
            record = record._replace(summary=summary.SerializeToString())
            first = await asyncio.to_thread(self._store.commit, ticket, solve.request, record)
            if first is record:
                self._metrics.cleared(summary)
                _log.info(
                    "clearing stored",
                    status=Status.Name(summary.status),
                    solve_seconds=round(summary.solve_seconds, 3),
                    relative_gap=summary.relative_gap,
                )
            await self._show(ticket)
            return first
        except InvalidInputError:
            with suppress(StoreError):
                await asyncio.to_thread(self._store.withdraw, ticket)
            raise
        finally:
            self._forget(solve)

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
            solve.request,
            deadline.stop_unix_seconds,
            self._memory_limit_bytes,
        )
        rivals = [self._spawn(self._queue.run(job, solve.report))]
        if solve.request_id:
            rivals.append(self._spawn(self._stored_elsewhere(ticket)))
        try:
            while (left_seconds := deadline.seconds_to_give_up(solve.progress.secure)) > 0:
                done, _ = await asyncio.wait(
                    rivals, timeout=left_seconds, return_when=asyncio.FIRST_COMPLETED
                )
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

    def _spawn(self, work: Coroutine[None, None, Record]) -> asyncio.Task[Record]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


def _without_result(status: Status.ValueType, message: str) -> Record:
    return Record(Clearing(status=status, message=message).SerializeToString())
