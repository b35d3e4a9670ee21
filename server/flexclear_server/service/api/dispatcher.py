"""What happens around every handler: the caller is identified, the request parsed, and a failure
turned into a status, logged and counted."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any

import grpc
import structlog
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.message_factory import GetMessageClass

from flexclear.faults import InvalidInputError
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.service.api.access import Access
from flexclear_server.service.api.calls import Call
from flexclear_server.service.api.parsing import RequestParser
from flexclear_server.service.api.statuses import Context, abort
from flexclear_server.service.errors import CallError
from flexclear_server.service.metrics import Metrics

# Cancelling is how a caller ends these, so it is no failure.
_ENDLESS_METHODS = ("WatchPolicy", "Redispatch")

_log = structlog.get_logger()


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
        # On the wire, one request is the same as a stream of one. Taken as a stream, a large one
        # has its caller checked before it is uploaded, and can be sent heartbeats meanwhile.
        is_upload = kind is ClearRequest

        async def serve(wire: Any, context: Context) -> Any:
            async with self._reported(context, method.name), self._access.admit(context) as caller:
                call = Call(context, caller, self._parser)
                if method.client_streaming:
                    return await handle(call)
                request = await (call.upload(kind) if is_upload else self._parser.parse(kind, wire))
                return await handle(request, call)

        # Without a deserializer or a serializer, gRPC hands over and takes bytes.
        if method.client_streaming or is_upload:
            return grpc.stream_stream_rpc_method_handler(serve)
        if method.server_streaming:
            return grpc.unary_stream_rpc_method_handler(serve)
        serialize = GetMessageClass(method.output_type).SerializeToString
        return grpc.unary_unary_rpc_method_handler(serve, None, serialize)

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
