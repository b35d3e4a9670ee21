"""One call as its handler sees it: who is calling, what they send, and what they are sent."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

import grpc
from google.protobuf.message import Message

from flexclear._shared.headers import HEARTBEATS_DURING_UPLOAD, HEARTBEATS_HEADER
from flexclear._shared.parts import Response
from flexclear._shared.settings import bad_setting
from flexclear.v1.market_service_pb2 import ClearResponse
from flexclear_server.service.api.access import Rights
from flexclear_server.service.api.parsing import RequestParser
from flexclear_server.service.api.parts import Parts
from flexclear_server.service.api.statuses import Context

_HEARTBEAT_SECONDS = 2
_CANCEL_SECONDS = 0.1

_Request = TypeVar("_Request", bound=Message)


class Call:
    def __init__(self, context: Context, caller: Rights, parser: RequestParser) -> None:
        self.context = context
        self.caller = caller
        headers = dict(iter(context.invocation_metadata() or ()))
        self.parts = Parts(headers)
        self._heartbeats = headers.get(HEARTBEATS_HEADER)
        self._parser = parser
        self._writing = asyncio.Lock()

    async def requests(self, kind: type[_Request]) -> AsyncGenerator[_Request, None]:
        while (wire := await self.context.read()) is not grpc.aio.EOF:
            yield await self._parser.parse(kind, wire)

    async def upload(self, kind: type[_Request]) -> _Request:
        """The one request of a call that began before it had arrived."""
        # Only for a client that asks: one that answers each heartbeat with a ping would time out,
        # since that ping waits behind its own request.
        async with self._beating(self._heartbeats == HEARTBEATS_DURING_UPLOAD):
            if (wire := await self.context.read()) is grpc.aio.EOF:
                # If the caller has gone, gRPC cancels this task in a moment.
                await asyncio.sleep(_CANCEL_SECONDS)
                raise bad_setting("request", "did not arrive")
            return await self._parser.parse(kind, wire)

    async def send(self, response: Response) -> None:
        async with self._writing:
            for part, continued in self.parts.of(response):
                await self.write(part, type(response)(continued=True) if continued else None)

    async def write(self, part: bytes, more_fields: Message | None) -> None:
        """Sends one part, and returns when the link can take another."""
        await self.context.write(part + more_fields.SerializeToString() if more_fields else part)
        self.parts.sent(len(part))

    @asynccontextmanager
    async def heartbeats(self) -> AsyncIterator[None]:
        """Sends an empty response now and then, if the caller asks, to tell slow from hung."""
        if self._heartbeats is not None:
            await self.send(ClearResponse())
        async with self._beating(self._heartbeats is not None):
            yield

    @asynccontextmanager
    async def _beating(self, wanted: bool) -> AsyncIterator[None]:
        async def beat() -> None:
            with suppress(grpc.aio.BaseError):  # The caller has gone, as the handler will find.
                while wanted:
                    await asyncio.sleep(_HEARTBEAT_SECONDS)
                    await self.send(ClearResponse())

        beating = asyncio.create_task(beat())
        try:
            yield
        finally:
            try:
                # A write that has begun must end before the next, unless the call is being cut.
                if not ((task := asyncio.current_task()) and task.cancelling()):
                    await self._writing.acquire()
                    self._writing.release()
            finally:
                beating.cancel()
