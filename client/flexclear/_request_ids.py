"""Request ids for the calls that change what is in force, so that each takes effect only once."""

import hashlib
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

from flexclear import _calls
from flexclear._connection import Attempt
from flexclear.v1.operator_service_pb2 import ReinstateClearingRequest, WithdrawClearingRequest
from flexclear.v1.request_pb2 import ClearRequest

# The same call after this long is a new decision, and no longer a retry.
_RETRY_SECONDS = 900

_Change = WithdrawClearingRequest | ReinstateClearingRequest
_Request = TypeVar("_Request", ClearRequest, WithdrawClearingRequest, ReinstateClearingRequest)


class _Failure(NamedTuple):
    request_id: str
    at_seconds: float
    #: The withdrawal or reinstatement; None for a clearing.
    change: _Change | None


class RequestIds:
    """A call that failed may have taken effect, so the same call again gets the same id."""

    def __init__(self, servers: int) -> None:
        self._servers = servers
        self._lock = threading.Lock()
        self._failures: dict[bytes, _Failure] = {}

    def for_clearing(self, request: ClearRequest) -> AbstractContextManager[ClearRequest]:
        """The id is stored with the request, so it is added only where a replica may get it too."""
        if request.market_id and self._servers > 1:
            return self.named(request)
        return nullcontext(_calls.repeatable(request, self._servers))

    @contextmanager
    def named(self, request: _Request) -> Iterator[_Request]:
        """`request` with an id, for the block that sends it."""
        change = None if isinstance(request, ClearRequest) else request
        self._forget_undone(change)
        if request.request_id:
            yield request
            return
        serialized = request.SerializeToString(deterministic=True)
        key = hashlib.sha256(request.DESCRIPTOR.name.encode() + serialized).digest()
        named = type(request).FromString(serialized)
        named.request_id = self._retried_id(key) or str(uuid.uuid4())
        try:
            yield named
        except BaseException:
            with self._lock:
                self._failures[key] = _Failure(named.request_id, time.monotonic(), change)
            raise

    def _forget_undone(self, change: _Change | None) -> None:
        """Once a change has been undone, to ask for it again is a new decision."""
        with self._lock:
            self._failures = {
                key: failure
                for key, failure in self._failures.items()
                if not (change and failure.change and _undoes(change, failure.change))
            }

    def _retried_id(self, key: bytes) -> str | None:
        with self._lock:
            oldest_seconds = time.monotonic() - _RETRY_SECONDS
            self._failures = {
                each: failure
                for each, failure in self._failures.items()
                if failure.at_seconds > oldest_seconds
            }
            failure = self._failures.pop(key, None)
        return failure.request_id if failure else None


def _undoes(change: _Change, earlier: _Change) -> bool:
    """Either may name its clearing by the beginning of the id."""
    shorter, longer = sorted((each.clearing_id.lower() for each in (change, earlier)), key=len)
    is_opposite = type(change) is not type(earlier) and change.market_id == earlier.market_id
    return is_opposite and longer.startswith(shorter)


def operator_change(attempt: Attempt, request_id: str) -> Any:
    attempt.doubt = (
        "it is unknown whether the change was made; to settle it, repeat the call under its "
        f"request_id {request_id!r}"
    )
    return _calls.operator(attempt)
