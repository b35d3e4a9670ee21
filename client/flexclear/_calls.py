"""What the blocking and the asyncio client share: messages to send, and results from responses."""

import uuid
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any

import grpc
import numpy as np
from grpc_health.v1.health_pb2 import HealthCheckRequest
from grpc_health.v1.health_pb2_grpc import HealthStub

from flexclear._connection import Attempt
from flexclear._errors import ServiceError
from flexclear._parts import Joiner
from flexclear._policy import Redispatch, Telemetry, read_telemetry
from flexclear.faults import Fault, InvalidInputError
from flexclear.v1.clearing_pb2 import Clearing, Progress, Status
from flexclear.v1.market_service_pb2 import ClearResponse, ListClearingsRequest
from flexclear.v1.redispatch_service_pb2 import RedispatchRequest, RedispatchResponse
from flexclear.v1.request_pb2 import ClearRequest

OnProgress = Callable[[Progress], object]


def repeatable(request: ClearRequest, servers: int) -> ClearRequest:
    """`request`, with an id if it may go to a second server, so that it is published only once."""
    if request.request_id or servers == 1:
        return request
    named = ClearRequest(request_id=str(uuid.uuid4()))
    named.MergeFrom(request)
    return named


class ClearingReader:
    """Builds a whole clearing from the responses of `Clear` or `GetClearing`."""

    def __init__(self, on_progress: OnProgress | None = None) -> None:
        self._on_progress = on_progress
        self._joiner = Joiner[ClearResponse]()
        self._clearing = Clearing()

    def add(self, part: ClearResponse) -> None:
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


def check_health(attempt: Attempt) -> Any:
    stub: Any = HealthStub(attempt.channel)
    return stub.Check(HealthCheckRequest(), **attempt.options)


def listing(
    market_id: str | None,
    request_id: str,
    statuses: Sequence[Status.ValueType],
    since: datetime | None,
    until: datetime | None,
) -> ListClearingsRequest:
    request = ListClearingsRequest(market_id=market_id, request_id=request_id, statuses=statuses)
    for field, moment in ((request.since, since), (request.until, until)):
        if moment:
            # A time without a zone is local, as everywhere in Python; protobuf would take UTC.
            field.FromDatetime(moment.astimezone())
    return request


class Dialogue:
    """One `Redispatch` stream's memory of the ids that are sent only when they change."""

    def __init__(
        self, market_id: str, clearing_id: str, period: int | None, ver_ids: Sequence[str]
    ) -> None:
        self._target = RedispatchRequest(
            market_id=market_id, clearing_id=clearing_id, period=period
        )
        self._given_ver_ids = tuple(ver_ids)
        self.restart()

    def restart(self) -> None:
        self._ver_ids: tuple[str, ...] = ()
        self._generator_ids: tuple[str, ...] = ()
        self._joiner = Joiner[RedispatchResponse]()

    def query(self, available_mw: Telemetry) -> RedispatchRequest:
        values, labels = read_telemetry(available_mw)
        # The wire cannot name no VER, so an empty mapping keeps the last names, all missing.
        ver_ids = self._given_ver_ids if labels is None else labels or self._ver_ids
        if values.ndim != 1 or (self._ver_ids and not ver_ids):
            problem = "must be a mapping by VER id, or one vector in the order of ver_ids"
            raise InvalidInputError([Fault("available_mw", problem)])
        self._target.sequence += 1
        query = RedispatchRequest(available_mw=values.tolist())
        query.MergeFrom(self._target)
        if ver_ids != self._ver_ids:
            if others := [ver for ver in ver_ids if not isinstance(ver, str)]:
                raise InvalidInputError([Fault("ver_ids", f"{others[0]!r} is not a string")])
            query.ver_ids.extend(ver_ids)
            self._ver_ids = ver_ids
        return query

    def answer(self, part: RedispatchResponse) -> Redispatch | None:
        """The answer, if `part` is its last."""
        if (response := self._joiner.add(part)) is None:
            return None
        if response.generator_ids or not response.generator_mw:
            self._generator_ids = tuple(response.generator_ids)
        return Redispatch(
            clearing_id=response.clearing_id,
            period=response.period,
            generator_ids=self._generator_ids,
            generator_mw=np.array(response.generator_mw, float),
            ver_ids=self._ver_ids,
            accepted_mw=np.array(response.accepted_mw, float),
            curtailed_mw=np.array(response.curtailed_mw, float),
            shortfall_mw=np.array(response.shortfall_mw, float),
            relaxed=response.relaxed,
            expired=response.expired,
            missing_ver_ids=tuple(response.missing_ver_ids),
            unknown_ver_ids=tuple(response.unknown_ver_ids),
            stale_seconds=response.stale_seconds,
        )
