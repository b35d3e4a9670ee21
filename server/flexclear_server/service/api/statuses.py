"""A failure as a gRPC status, with as many of its faults as the caller accepts."""

from collections.abc import Sequence
from typing import Any, NoReturn

import grpc
import structlog
from google.rpc import error_details_pb2, status_pb2

from flexclear._shared.headers import ERROR_BYTES_HEADER
from flexclear.faults import Fault
from flexclear_server.service.errors import CallError

Context = grpc.aio.ServicerContext[Any, Any]

# A stock client may drop trailers over 8 KiB. The message stands in them twice, once
# percent-encoded, and the details are counted in base64.
_STOCK_MESSAGE_BYTES = 1_200
_STOCK_DETAIL_BYTES = 1_800
_MOST_DETAIL_BYTES = 4 * 2**20

_log = structlog.get_logger()


async def abort(context: Context, error: CallError) -> NoReturn:
    message = str(error)
    status = status_pb2.Status(code=error.code.value[0])
    if error.faults:
        message = "\n".join(map(str, _within(error.faults, _STOCK_MESSAGE_BYTES)))
        details = error_details_pb2.BadRequest()
        for fault in _within(error.faults, _detail_bytes(context)):
            details.field_violations.add(field=fault.field, description=fault.description)
        status.details.add().Pack(details)
    if error.retry_after_seconds is not None:
        retry = error_details_pb2.RetryInfo()
        retry.retry_delay.FromMilliseconds(round(1000 * error.retry_after_seconds))
        status.details.add().Pack(retry)
    status.message = message = _clip(message, _STOCK_MESSAGE_BYTES + 100)
    _log.warning("call failed", code=error.code.name, reason=message)
    trailers = (("grpc-status-details-bin", status.SerializeToString()),)
    await context.abort(error.code, message, trailers)


def _detail_bytes(context: Context) -> int:
    offered = next(
        (v for k, v in context.invocation_metadata() or () if k == ERROR_BYTES_HEADER), ""
    )
    room = int(offered[:12]) // 2 if isinstance(offered, str) and offered.isdecimal() else 0
    return min(max(room, _STOCK_DETAIL_BYTES), _MOST_DETAIL_BYTES)


def _within(faults: Sequence[Fault], room_bytes: int) -> list[Fault]:
    """The first faults that fit, and a count of the rest."""
    kept: list[Fault] = []
    for fault in faults:
        room_bytes -= len(str(fault).encode()) + 6
        if room_bytes < 0:
            kept = kept or [Fault(_clip(fault.field, 200), _clip(fault.description, 800))]
            break
        kept.append(fault)
    rest = len(faults) - len(kept)
    return [*kept, Fault("request", f"and {rest:,} more faults")] if rest else kept


def _clip(text: str, most_bytes: int) -> str:
    return text.encode()[:most_bytes].decode(errors="ignore")
