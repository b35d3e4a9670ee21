"""The asyncio client."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import aclosing
from datetime import datetime
from os import PathLike
from typing import Any, Self

import grpc
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from flexclear import _calls
from flexclear._calls import ClearingReader, OnProgress
from flexclear._connection import Attempt, Connection
from flexclear._credentials import Credentials
from flexclear._dialogue import Dialogue
from flexclear._policy import Policy
from flexclear._request_ids import RequestIds, operator_change
from flexclear._shared.parts import Joiner, Response
from flexclear._streams import AsyncRedispatchStream
from flexclear._watchdog import SILENCE_SECONDS, within_async
from flexclear.v1.clearing_pb2 import Clearing, Status
from flexclear.v1.market_service_pb2 import GetClearingRequest, GetRequestResponse
from flexclear.v1.operator_service_pb2 import (
    Action,
    ListActionsRequest,
    ListInForceRequest,
    PublishedClearing,
    ReinstateClearingRequest,
    ReinstateClearingResponse,
    WithdrawClearingRequest,
)
from flexclear.v1.redispatch_service_pb2 import GetPolicyRequest, PolicyResponse
from flexclear.v1.request_pb2 import ClearRequest

__all__ = ["AsyncClient", "AsyncRedispatchStream"]


class AsyncClient:
    """`Client` for asyncio, with the same methods. Cancelling a task cancels its call.

    Make it inside the event loop that uses it.
    """

    def __init__(
        self, server: str | Sequence[str] | None = None, credentials: Credentials | None = None
    ) -> None:
        self._connection = Connection(grpc.aio, server, credentials)
        self._request_ids = RequestIds(len(self._connection.channels))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        for channel in self._connection.channels.to_close():
            await channel.close()

    async def clear(
        self,
        request: ClearRequest | str | PathLike[str],
        *,
        on_progress: OnProgress | None = None,
        timeout_seconds: float | None = None,
    ) -> Clearing:
        if isinstance(request, str | PathLike):
            request = await asyncio.to_thread(_calls.as_request, request)
        with self._request_ids.for_clearing(request) as named:
            return await self._connection.call_async(
                lambda at: _read_clearing(at, ClearingReader(named, on_progress)),
                timeout_seconds,
            )

    async def get_clearing(
        self, clearing_id: str, *, timeout_seconds: float | None = None
    ) -> Clearing:
        request = GetClearingRequest(clearing_id=clearing_id)
        return await self._connection.call_async(
            lambda at: _read_clearing(at, ClearingReader(request)),
            timeout_seconds,
        )

    async def get_request(
        self, clearing_id: str, *, timeout_seconds: float | None = None
    ) -> ClearRequest:
        request = GetClearingRequest(clearing_id=clearing_id)
        response: GetRequestResponse = await self._connection.call_async(
            lambda at: _first(
                _calls.market(at).GetRequest(request, **at.options), Joiner[GetRequestResponse]()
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
        clearing_id_prefix: str = "",
        timeout_seconds: float | None = None,
    ) -> AsyncIterator[Clearing]:
        request = _calls.listing(market_id, request_id, statuses, since, until, clearing_id_prefix)
        while True:
            page = await self._unary(
                lambda at: _calls.market(at).ListClearings, request, timeout_seconds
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
                _calls.field(at).GetPolicy(request, **at.options), Joiner[PolicyResponse]()
            ),
            timeout_seconds,
        )
        return Policy(response.policy)

    async def watch_policy(self, market_id: str) -> AsyncIterator[Policy]:
        request = _calls.watching(market_id)
        for attempt in self._connection.attempts(None):
            with attempt:
                call = _calls.field(attempt).WatchPolicy(request, **attempt.options)
                joiner = Joiner[PolicyResponse]()
                async with aclosing(_parts(call)) as parts:
                    async for part in parts:
                        attempt.succeeded()
                        if (response := joiner.add(part)) and response.HasField("policy"):
                            yield Policy(response.policy)
                raise _calls.cut_short()

    def redispatch_stream(
        self,
        market_id: str = "",
        *,
        clearing_id: str = "",
        period: int | None = None,
        ver_ids: Sequence[str] = (),
        zone_ids: Sequence[str] = (),
    ) -> AsyncRedispatchStream:
        dialogue = Dialogue(market_id, clearing_id, period, ver_ids, zone_ids)
        return AsyncRedispatchStream(self._connection, dialogue)

    async def list_in_force(
        self, market_id: str = "", *, timeout_seconds: float | None = None
    ) -> list[PublishedClearing]:
        request = ListInForceRequest(market_id=market_id)
        response = await self._unary(
            lambda at: _calls.operator(at).ListInForce, request, timeout_seconds
        )
        return list(response.clearings)

    async def withdraw_clearing(
        self,
        market_id: str,
        clearing_id: str,
        *,
        reason: str = "",
        request_id: str = "",
        timeout_seconds: float | None = None,
    ) -> PublishedClearing:
        request = WithdrawClearingRequest(
            market_id=market_id, clearing_id=clearing_id, reason=reason, request_id=request_id
        )
        with self._request_ids.named(request) as named:
            response = await self._unary(
                lambda at: operator_change(at, named.request_id).WithdrawClearing,
                named,
                timeout_seconds,
            )
        clearing: PublishedClearing = response.clearing
        return clearing

    async def reinstate_clearing(
        self,
        market_id: str,
        clearing_id: str,
        *,
        reason: str = "",
        request_id: str = "",
        timeout_seconds: float | None = None,
    ) -> ReinstateClearingResponse:
        request = ReinstateClearingRequest(
            market_id=market_id, clearing_id=clearing_id, reason=reason, request_id=request_id
        )
        with self._request_ids.named(request) as named:
            response: ReinstateClearingResponse = await self._unary(
                lambda at: operator_change(at, named.request_id).ReinstateClearing,
                named,
                timeout_seconds,
            )
        return response

    async def list_actions(
        self, market_id: str = "", *, timeout_seconds: float | None = None
    ) -> AsyncIterator[Action]:
        request = ListActionsRequest(market_id=market_id)
        while True:
            page = await self._unary(
                lambda at: _calls.operator(at).ListActions, request, timeout_seconds
            )
            for action in page.actions:
                yield action
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    async def is_healthy(self, *, timeout_seconds: float | None = 5) -> bool:
        response = await self._unary(_calls.health_check, HealthCheckRequest(), timeout_seconds)
        return bool(response.status == HealthCheckResponse.SERVING)

    async def _unary(
        self, method: Callable[[Attempt], Any], request: object, timeout_seconds: float | None
    ) -> Any:
        return await self._connection.call_async(
            lambda at: within_async(SILENCE_SECONDS, method(at)(request, **at.options)),
            timeout_seconds,
        )


async def _parts(
    call: Any, silence_seconds: Callable[[], float | None] = lambda: SILENCE_SECONDS
) -> AsyncGenerator[Any, None]:
    """A call's responses. Closing this cancels the call."""
    try:
        while (part := await within_async(silence_seconds(), call.read())) is not grpc.aio.EOF:
            yield part
    finally:
        call.cancel()


async def _read_clearing(attempt: Attempt, reader: ClearingReader) -> Clearing:
    async with aclosing(_parts(reader.start(attempt), lambda: reader.silence_seconds)) as parts:
        async for part in parts:
            reader.add(part)
    return reader.result()


async def _first(call: Any, joiner: Joiner[Response]) -> Response:
    wholes = [whole async for part in _parts(call) if (whole := joiner.add(part))]
    if not wholes:
        raise _calls.cut_short()
    return wholes[0]
