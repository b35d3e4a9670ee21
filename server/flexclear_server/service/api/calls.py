"""What happens around every handler: the caller is identified, the request parsed, and a failure
turned into a status, logged and counted."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

import grpc
import structlog
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from flexclear._shared.headers import HEARTBEATS_HEADER
from flexclear._shared.parts import Response, split
from flexclear.faults import InvalidInputError
from flexclear_server.service.api.access import Access, Caller
from flexclear_server.service.api.parsing import RequestParser
from flexclear_server.service.api.statuses import Context, abort
from flexclear_server.service.errors import CallError
from flexclear_server.service.metrics import Metrics

_HEARTBEAT_SECONDS = 2
# Cancelling is how a caller ends these, so it is no failure.
_ENDLESS_METHODS = ("WatchPolicy", "Redispatch")

_Request = TypeVar("_Request", bound=Message)
_log = structlog.get_logger()


class Call:
    """One call, as its handler sees it."""

    def __init__(self, context: Context, access: Access, parser: RequestParser) -> None:
        self.context = context
        self._access = access
        self._parser = parser
        self._caller, self._version = access.caller(context), access.version
        self._writing = asyncio.Lock()

    @property
    def caller(self) -> Caller:
        """As the access file has it now, so that a change also reaches open streams."""
        if (version := self._access.version) != self._version:
            self._caller, self._version = self._access.caller(self.context), version
        return self._caller

    async def requests(self, kind: type[_Request]) -> AsyncGenerator[_Request, None]:
        while (wire := await self.context.read()) is not grpc.aio.EOF:
            yield await self._parser.parse(kind, wire)

    async def send(self, response: Response) -> None:
        async with self._writing:
            for part in split(response):
                await self.context.write(part)

    @asynccontextmanager
    async def heartbeats(self, empty: Response) -> AsyncIterator[None]:
        """Sends `empty` now and then if the caller asks, so that it can tell slow from hung."""
        if HEARTBEATS_HEADER not in (key for key, _ in self.context.invocation_metadata() or ()):
            yield
            return

        async def beat() -> None:
            with suppress(grpc.aio.BaseError):  # The caller has gone, as the handler will find.
                while True:
                    await asyncio.sleep(_HEARTBEAT_SECONDS)
                    await self.send(empty)

        await self.send(empty)
        beating = asyncio.create_task(beat())
        try:
            yield
        finally:
            try:
                await self._writing.acquire()  # A write that has begun must end before the call.
                self._writing.release()
            finally:
                beating.cancel()


class Dispatcher:
    def __init__(self, access: Access, metrics: Metrics) -> None:
        self._access = access
        self._metrics = metrics
        self._parser = RequestParser()

    def handler(self, service: ServiceDescriptor, api: object) -> grpc.GenericRpcHandler:
        """Serves each method of `service` by the method of `api` that has its name.

        That takes the request, unless requests are streamed, and a `Call`.
        """
        methods = {
            each.name: self._method(each, getattr(api, each.name)) for each in service.methods
        }
        return grpc.method_handlers_generic_handler(service.full_name, methods)

    def _method(self, method: MethodDescriptor, handle: Callable[..., Awaitable[Any]]) -> Any:
        kind = GetMessageClass(method.input_type)

        async def serve(wire: Any, context: Context) -> Any:
            async with self._reported(context, method.name):
                call = Call(context, self._access, self._parser)
                if method.client_streaming:
                    return await handle(call)
                return await handle(await self._parser.parse(kind, wire), call)

        arity = (method.client_streaming, method.server_streaming)
        make: Any = {
            (False, False): grpc.unary_unary_rpc_method_handler,
            (False, True): grpc.unary_stream_rpc_method_handler,
            (True, True): grpc.stream_stream_rpc_method_handler,
        }[arity]
        # Without a deserializer, gRPC hands over the request's bytes.
        return make(serve, None, GetMessageClass(method.output_type).SerializeToString)

    @asynccontextmanager
    async def _reported(self, context: Context, method: str) -> AsyncIterator[None]:
        structlog.contextvars.clear_contextvars()
        structlog.contextvars.bind_contextvars(method=method)
        try:
            yield
            return
        except InvalidInputError as error:
            failure = CallError(grpc.StatusCode.INVALID_ARGUMENT, "", faults=error.faults)
        except CallError as error:
            failure = error
        except (asyncio.CancelledError, grpc.aio.BaseError, grpc.RpcError):
            if method not in _ENDLESS_METHODS:  # The caller has gone, or its deadline has passed.
                self._metrics.call_failed(method, grpc.StatusCode.CANCELLED)
            raise
        except Exception:
            if context.done():
                raise
            _log.exception("call crashed")
            failure = CallError(grpc.StatusCode.INTERNAL, "see the server's log")
        self._metrics.call_failed(method, failure.code)
        await abort(context, failure)
