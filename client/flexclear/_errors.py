"""Failed calls, as exceptions that say what to do."""

import re
from typing import Any

import grpc
from google.rpc import error_details_pb2
from grpc_status import rpc_status

from flexclear.faults import Fault, InvalidInputError


class ServiceError(Exception):
    """A call failed for a reason other than bad input.

    `code` is its gRPC status. `retry_after_seconds` is the server's hint, where it gave one.
    """

    def __init__(
        self, code: grpc.StatusCode, message: str, retry_after_seconds: float | None = None
    ) -> None:
        super().__init__(code, message, retry_after_seconds)
        self.code = code
        self.message = message
        self.retry_after_seconds = retry_after_seconds

    def __str__(self) -> str:
        return f"{self.code.name}: {self.message}"


def may_have_arrived(error: grpc.RpcError) -> bool:
    """Whether gRPC itself ended a call that the server may have received and carried out."""
    return (
        error.code() in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED)
        and _status_of(error) is None
        and not re.search("failed to connect|resolving|resolution", error.details() or "")
    )


def translate(error: grpc.RpcError, address: str) -> InvalidInputError | ServiceError:
    code, message = error.code(), error.details() or "the server gave no reason"
    status = _status_of(error)
    bad_request, retry = error_details_pb2.BadRequest(), error_details_pb2.RetryInfo()
    for detail in status.details if status else ():
        _ = detail.Unpack(bad_request) or detail.Unpack(retry)
    if bad_request.field_violations:
        return InvalidInputError(
            Fault(fault.field, fault.description) for fault in bad_request.field_violations
        )
    if code is grpc.StatusCode.RESOURCE_EXHAUSTED and "larger than max" in message:
        # gRPC itself turned the request away, before the server could read it.
        return InvalidInputError([Fault("request", f"is too large: {message}")])
    if code is grpc.StatusCode.UNAVAILABLE:
        message = f"{address}: {message}"
    hint_seconds = retry.retry_delay.ToNanoseconds() / 1e9 if retry.ByteSize() else None
    return ServiceError(code, message, hint_seconds)


def _status_of(error: grpc.RpcError) -> Any:
    """The server's own account of the failure, if it gave one."""
    try:
        return rpc_status.from_call(error)  # type: ignore[arg-type]  # A failed call is both.
    except ValueError:
        # A call that is cancelled here as the server ends it has a code that is not the server's.
        return None
