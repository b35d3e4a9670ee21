"""What the blocking and the asyncio client share: messages to send, and results from responses."""

import uuid
import warnings
from collections.abc import Callable, Sequence
from datetime import datetime
from os import PathLike
from typing import Any

import grpc
from grpc_health.v1.health_pb2_grpc import HealthStub

from flexclear._connection import Attempt
from flexclear._errors import ServiceError
from flexclear._shared.parts import Joiner
from flexclear._watchdog import SILENCE_SECONDS
from flexclear.v1.clearing_pb2 import Clearing, Progress, Status
from flexclear.v1.market_service_pb2 import ClearResponse, GetClearingRequest, ListClearingsRequest
from flexclear.v1.market_service_pb2_grpc import MarketServiceStub
from flexclear.v1.operator_service_pb2_grpc import OperatorServiceStub
from flexclear.v1.redispatch_service_pb2 import WatchPolicyRequest
from flexclear.v1.redispatch_service_pb2_grpc import RedispatchServiceStub
from flexclear.v1.request_pb2 import ClearRequest

OnProgress = Callable[[Progress], object]

_WATCH_HEARTBEAT_SECONDS = 2
# A larger request takes over a second at 256 kbit/s.
_SMALL_REQUEST_BYTES = 32 * 2**10
# An older server is silent until all of a request has arrived.
_UPLOAD_BYTES_PER_SECOND = 250e3
# gRPC's asyncio calls hear no heartbeat until then, so they must allow for the slowest link.
_ASYNC_UPLOAD_BYTES_PER_SECOND = 25e3


def market(attempt: Attempt) -> Any:
    return MarketServiceStub(attempt.channel)


def field(attempt: Attempt) -> Any:
    return RedispatchServiceStub(attempt.channel)


def operator(attempt: Attempt) -> Any:
    return OperatorServiceStub(attempt.channel)


def as_request(source: ClearRequest | str | PathLike[str]) -> ClearRequest:
    """A path is read as `flexclear clear` reads it, and each of its notes becomes a warning."""
    if not isinstance(source, str | PathLike):
        return source
    from flexclear.formats import read_request

    imported = read_request(source)
    for note in imported.notes:
        warnings.warn(note, stacklevel=3)
    return imported.request


def repeatable(request: ClearRequest, servers: int) -> ClearRequest:
    """`request`, with an id if it may go to a second server, so that it is published only once."""
    if request.request_id or servers == 1:
        return request
    named = ClearRequest(request_id=str(uuid.uuid4()))
    named.MergeFrom(request)
    return named


class ClearingReader:
    """Builds a whole clearing from the responses of `Clear` or `GetClearing`."""

    def __init__(
        self, request: ClearRequest | GetClearingRequest, on_progress: OnProgress | None = None
    ) -> None:
        self._request = request
        self._on_progress = on_progress
        self._has_heartbeats = False
        #: How long the server may take over its next response; None if it sends no heartbeats.
        self.silence_seconds: float | None = SILENCE_SECONDS
        self._joiner = Joiner[ClearResponse]()
        self._clearing = Clearing()

    def start(self, attempt: Attempt) -> Any:
        request = self._request
        if isinstance(request, GetClearingRequest):
            return market(attempt).GetClearing(request, **attempt.options)
        if request.market_id:
            remedy = (
                f"send the same request again under its request_id {request.request_id!r}"
                if request.request_id
                else "list the market's clearings"
            )
            attempt.doubt = f"it is unknown whether the clearing was stored; to settle it, {remedy}"
        size_bytes, lease = request.ByteSize(), attempt.lease
        channel = lease.channel if size_bytes <= _SMALL_REQUEST_BYTES else lease.upload_channel
        is_async = isinstance(channel, grpc.aio.Channel)
        speed = _ASYNC_UPLOAD_BYTES_PER_SECOND if is_async else _UPLOAD_BYTES_PER_SECOND
        self.silence_seconds = SILENCE_SECONDS + size_bytes / speed
        return MarketServiceStub(channel).Clear(request, **attempt.options)

    def add(self, part: ClearResponse) -> None:
        self._has_heartbeats |= part.WhichOneof("event") is None
        self.silence_seconds = SILENCE_SECONDS if self._has_heartbeats else None
        if (response := self._joiner.add(part)) is None:
            return
        if response.HasField("period"):
            self._clearing.periods.append(response.period)
        elif response.HasField("summary"):
            self._clearing.MergeFrom(response.summary)
        elif response.HasField("progress") and self._on_progress:
            self._on_progress(response.progress)

    def result(self) -> Clearing:
        if not self._clearing.id:
            raise cut_short()
        return self._clearing


def cut_short() -> ServiceError:
    return ServiceError(grpc.StatusCode.DATA_LOSS, "the server ended the call without an answer")


def health_check(attempt: Attempt) -> Any:
    stub: Any = HealthStub(attempt.channel)
    return stub.Check


def watching(market_id: str) -> WatchPolicyRequest:
    return WatchPolicyRequest(market_id=market_id, heartbeat_seconds=_WATCH_HEARTBEAT_SECONDS)


def listing(
    market_id: str | None,
    request_id: str,
    statuses: Sequence[Status.ValueType],
    since: datetime | None,
    until: datetime | None,
    clearing_id_prefix: str,
) -> ListClearingsRequest:
    request = ListClearingsRequest(
        market_id=market_id,
        request_id=request_id,
        statuses=statuses,
        clearing_id_prefix=clearing_id_prefix,
    )
    for timestamp, moment in ((request.since, since), (request.until, until)):
        if moment:
            # A time without a zone is local, as everywhere in Python; protobuf would take UTC.
            timestamp.FromDatetime(moment.astimezone())
    return request
