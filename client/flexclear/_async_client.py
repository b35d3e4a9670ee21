"""The asyncio client."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Sequence
from contextlib import aclosing, suppress
from datetime import datetime
from typing import Any, Self

import grpc
from grpc_health.v1.health_pb2 import HealthCheckResponse

from flexclear import _calls
from flexclear._calls import OnProgress
from flexclear._connection import Attempt, Connection
from flexclear._credentials import Credentials
from flexclear._parts import Joiner, Response
from flexclear._policy import Policy, Redispatch, Telemetry
from flexclear.v1.clearing_pb2 import Clearing, Status
from flexclear.v1.market_service_pb2 import GetClearingRequest, GetRequestResponse
from flexclear.v1.market_service_pb2_grpc import MarketServiceStub
from flexclear.v1.redispatch_service_pb2 import GetPolicyRequest, PolicyResponse, WatchPolicyRequest
from flexclear.v1.redispatch_service_pb2_grpc import RedispatchServiceStub
from flexclear.v1.request_pb2 import ClearRequest


class AsyncClient:
    """`Client` for asyncio, with the same methods. Cancelling a task cancels its call.

    Make it inside the event loop that uses it.
    """

    def __init__(
        self, server: str | Sequence[str] | None = None, credentials: Credentials | None = None
    ) -> None:
        self._connection = Connection(grpc.aio, server, credentials)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        for channel in self._connection.channels:
            await channel.close()

    async def clear(
        self,
        request: ClearRequest,
        *,
        on_progress: OnProgress | None = None,
        timeout_seconds: float | None = None,
    ) -> Clearing:
        request = _calls.repeatable(request, len(self._connection.channels))
        return await self._connection.call_async(
            lambda at: _read_clearing(_market(at).Clear(request, **at.options), on_progress),
            timeout_seconds,
        )

    async def get_clearing(
        self, clearing_id: str, *, timeout_seconds: float | None = None
    ) -> Clearing:
        request = GetClearingRequest(clearing_id=clearing_id)
        return await self._connection.call_async(
            lambda at: _read_clearing(_market(at).GetClearing(request, **at.options), None),
            timeout_seconds,
        )

    async def get_request(
        self, clearing_id: str, *, timeout_seconds: float | None = None
    ) -> ClearRequest:
        request = GetClearingRequest(clearing_id=clearing_id)
        response: GetRequestResponse = await self._connection.call_async(
            lambda at: _first(
                _market(at).GetRequest(request, **at.options), Joiner[GetRequestResponse]()
            ),
            timeout_seconds,
        )
        return response.request

    async def list_clearings(
        self,
        *,
        market_id: str | None = None,
        request_id: str = "",
        statuses: Sequence[Status.ValueType] = (),
        since: datetime | None = None,
        until: datetime | None = None,
        timeout_seconds: float | None = None,
    ) -> AsyncIterator[Clearing]:
        request = _calls.listing(market_id, request_id, statuses, since, until)
        while True:
            page = await self._connection.call_async(
                lambda at: _market(at).ListClearings(request, **at.options), timeout_seconds
            )
            for clearing in page.clearings:
                yield clearing
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    async def get_policy(
        self,
        market_id: str = "",
        *,
        clearing_id: str = "",
        period: int | None = None,
        timeout_seconds: float | None = None,
    ) -> Policy:
        request = GetPolicyRequest(market_id=market_id, clearing_id=clearing_id, period=period)
        response: PolicyResponse = await self._connection.call_async(
            lambda at: _first(
                _field(at).GetPolicy(request, **at.options), Joiner[PolicyResponse]()
            ),
            timeout_seconds,
        )
        return Policy(response.policy)

    async def watch_policy(self, market_id: str) -> AsyncIterator[Policy]:
        request = WatchPolicyRequest(market_id=market_id)
        for attempt in self._connection.attempts(None):
            with attempt:
                call = _field(attempt).WatchPolicy(request, **attempt.options)
                joiner = Joiner[PolicyResponse]()
                async with aclosing(_parts(call)) as parts:
                    async for part in parts:
                        attempt.succeeded()
                        if response := joiner.add(part):
                            yield Policy(response.policy)
                raise _calls.cut_short()

    def redispatch_stream(
        self,
        market_id: str = "",
        *,
        clearing_id: str = "",
        period: int | None = None,
        ver_ids: Sequence[str] = (),
    ) -> "AsyncRedispatchStream":
        dialogue = _calls.Dialogue(market_id, clearing_id, period, ver_ids)
        return AsyncRedispatchStream(self._connection, dialogue)

    async def is_healthy(self, *, timeout_seconds: float | None = 5) -> bool:
        response = await self._connection.call_async(_calls.check_health, timeout_seconds)
        return bool(response.status == HealthCheckResponse.SERVING)


class AsyncRedispatchStream:
    """`RedispatchStream` for asyncio. Use it in an `async with` block."""

    def __init__(self, connection: Connection, dialogue: _calls.Dialogue) -> None:
        self._connection = connection
        self._dialogue = dialogue
        self._lock = asyncio.Lock()
        self._call: Any = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        call, self._call = self._call, None
        if call is not None:
            call.cancel()

    async def query(self, available_mw: Telemetry) -> Redispatch:
        async with self._lock:
            if self._call is not None:
                with suppress(grpc.RpcError):
                    return await self._exchange(available_mw)
            return await self._connection.call_async(lambda at: self._open(at, available_mw), None)

    async def _open(self, attempt: Attempt, available_mw: Telemetry) -> Redispatch:
        self._dialogue.restart()
        self._call = _field(attempt).Redispatch(**attempt.options)
        # A write that fails would hide why the server could not be reached.
        await self._call.wait_for_connection()
        return await self._exchange(available_mw)

    async def _exchange(self, available_mw: Telemetry) -> Redispatch:
        try:
            # A call that has ended refuses the write, and tells the reader why.
            with suppress(asyncio.InvalidStateError):
                await self._call.write(self._dialogue.query(available_mw))
            while (part := await self._call.read()) is not grpc.aio.EOF:
                if answer := self._dialogue.answer(part):
                    return answer
            raise _calls.cut_short()
        except BaseException:
            await self.close()
            raise


def _market(attempt: Attempt) -> Any:
    return MarketServiceStub(attempt.channel)


def _field(attempt: Attempt) -> Any:
    return RedispatchServiceStub(attempt.channel)


async def _parts(call: Any) -> AsyncGenerator[Any, None]:
    """A call's responses. Closing this cancels the call."""
    try:
        async for part in call:
            yield part
    finally:
        call.cancel()


async def _read_clearing(call: Any, on_progress: OnProgress | None) -> Clearing:
    reader = _calls.ClearingReader(on_progress)
    async with aclosing(_parts(call)) as parts:
        async for part in parts:
            reader.add(part)
    return reader.result()


async def _first(parts: AsyncIterable[Response], joiner: Joiner[Response]) -> Response:
    wholes = [whole async for part in parts if (whole := joiner.add(part))]
    if not wholes:
        raise _calls.cut_short()
    return wholes[0]
