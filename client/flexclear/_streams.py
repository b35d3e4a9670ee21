"""Re-dispatch queries over one open call, blocking or for asyncio."""

import asyncio
import queue
import threading
from contextlib import suppress
from typing import Any, Self

import grpc

from flexclear._calls import cut_short
from flexclear._channels import Lease
from flexclear._connection import Attempt, Connection
from flexclear._dialogue import Dialogue
from flexclear._redispatch import Redispatch
from flexclear._telemetry import Telemetry
from flexclear._watchdog import within, within_async
from flexclear.v1.redispatch_service_pb2 import RedispatchRequest
from flexclear.v1.redispatch_service_pb2_grpc import RedispatchServiceStub

_Measurements = tuple[Telemetry, Telemetry | None]


class RedispatchStream:
    """Queries over one open call, from `Client.redispatch_stream`. Use it in a `with` block.

    If the call breaks or its server is silent, it is opened again, on the next replica if need be,
    and the query is repeated.
    """

    def __init__(self, connection: Connection, dialogue: Dialogue) -> None:
        self._connection = connection
        self._dialogue = dialogue
        self._lock = threading.Lock()
        self._call: Any = None
        self._server: int | None = None
        self._lease: Lease | None = None
        self._queries: queue.SimpleQueue[RedispatchRequest | None] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends the call. Another query would open a new one."""
        call, self._call, self._server, self._lease = self._call, None, None, None
        if call is not None:
            self._queries.put(None)
            call.cancel()

    def query(
        self,
        available_mw: Telemetry,
        *,
        zone_demand_mw: Telemetry | None = None,
        timeout_seconds: float | None = None,
    ) -> Redispatch:
        """The set points for what the VERs could give now, and what the load zones take.

        Each is a mapping by id, or a vector in the order of the stream's `ver_ids` or `zone_ids`.
        Whatever `timeout_seconds` allows in all, a server that is silent for 5 s is given up; for
        a pinned clearing or period, which it may have to fetch, 14 s.
        """
        measured = (available_mw, zone_demand_mw)
        with self._lock:
            return self._connection.call(
                lambda at: self._ask(at, measured), timeout_seconds, self._server
            )

    def _ask(self, attempt: Attempt, measured: _Measurements) -> Redispatch:
        if self._call is not None:
            with suppress(grpc.RpcError):  # A query changes nothing, so it is safe to ask again.
                return self._exchange(attempt, measured)
        self._dialogue.restart()
        self._queries, self._server, self._lease = (
            queue.SimpleQueue(),
            attempt.server,
            attempt.lease,
        )
        self._call = RedispatchServiceStub(attempt.channel).Redispatch(
            iter(self._queries.get, None), metadata=self._connection.metadata()
        )
        return self._exchange(attempt, measured)

    def _exchange(self, attempt: Attempt, measured: _Measurements) -> Redispatch:
        try:
            self._queries.put(self._dialogue.query(*measured))
            return within(attempt.at_most(self._dialogue.silence_seconds), self._call, self._read)
        except BaseException:
            # An answer still on its way must never be taken for that of the next query.
            self.close()
            raise

    def _read(self) -> Redispatch:
        for part in self._call:
            if answer := self._dialogue.answer(part):
                return answer
        raise cut_short()


class AsyncRedispatchStream:
    """`RedispatchStream` for asyncio. Use it in an `async with` block."""

    def __init__(self, connection: Connection, dialogue: Dialogue) -> None:
        self._connection = connection
        self._dialogue = dialogue
        self._lock = asyncio.Lock()
        self._call: Any = None
        self._server: int | None = None
        self._lease: Lease | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Ends the call. Another query would open a new one."""
        call, self._call, self._server, self._lease = self._call, None, None, None
        if call is not None:
            call.cancel()

    async def query(
        self,
        available_mw: Telemetry,
        *,
        zone_demand_mw: Telemetry | None = None,
        timeout_seconds: float | None = None,
    ) -> Redispatch:
        """As `RedispatchStream.query`."""
        measured, seconds = (available_mw, zone_demand_mw), self._dialogue.silence_seconds
        async with self._lock:
            return await self._connection.call_async(
                lambda at: within_async(at.at_most(seconds), self._ask(at, measured)),
                timeout_seconds,
                self._server,
            )

    async def _ask(self, attempt: Attempt, measured: _Measurements) -> Redispatch:
        if self._call is not None:
            with suppress(grpc.RpcError):
                return await self._exchange(measured)
        self._dialogue.restart()
        stub: Any = RedispatchServiceStub(attempt.channel)
        self._call = stub.Redispatch(metadata=self._connection.metadata())
        self._server, self._lease = attempt.server, attempt.lease
        return await self._exchange(measured)

    async def _exchange(self, measured: _Measurements) -> Redispatch:
        try:
            # A write that fails would hide why the server could not be reached.
            await self._call.wait_for_connection()
            # A call that has ended refuses the write, and tells the reader why.
            with suppress(asyncio.InvalidStateError):
                await self._call.write(self._dialogue.query(*measured))
            while (part := await self._call.read()) is not grpc.aio.EOF:
                if answer := self._dialogue.answer(part):
                    return answer
            raise cut_short()
        except BaseException:
            await self.close()
            raise
