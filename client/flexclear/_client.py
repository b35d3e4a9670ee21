"""The blocking client."""

import queue
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from datetime import datetime
from typing import Any, Self

import grpc
from grpc_health.v1.health_pb2 import HealthCheckResponse

from flexclear._calls import (
    ClearingReader,
    Dialogue,
    OnProgress,
    check_health,
    cut_short,
    listing,
    repeatable,
)
from flexclear._connection import Attempt, Connection
from flexclear._credentials import Credentials
from flexclear._parts import Joiner, Response
from flexclear._policy import Policy, Redispatch, Telemetry
from flexclear.v1.clearing_pb2 import Clearing, Status
from flexclear.v1.market_service_pb2 import GetClearingRequest, GetRequestResponse
from flexclear.v1.market_service_pb2_grpc import MarketServiceStub
from flexclear.v1.redispatch_service_pb2 import (
    GetPolicyRequest,
    PolicyResponse,
    RedispatchRequest,
    WatchPolicyRequest,
)
from flexclear.v1.redispatch_service_pb2_grpc import RedispatchServiceStub
from flexclear.v1.request_pb2 import ClearRequest


class Client:
    """A connection to a flexclear service, which threads may share.

    `server` is HOST:PORT, or several replicas as a list or with commas between; a call that finds
    one unavailable goes to the next. `server` and `credentials` default to the FLEXCLEAR_*
    variables. Calls raise `InvalidInputError` for bad input and `ServiceError` otherwise.
    """

    def __init__(
        self, server: str | Sequence[str] | None = None, credentials: Credentials | None = None
    ) -> None:
        self._connection = Connection(grpc, server, credentials)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends the connection, and cancels the calls that are still running on it."""
        for channel in self._connection.channels:
            channel.close()

    def clear(
        self,
        request: ClearRequest,
        *,
        on_progress: OnProgress | None = None,
        timeout_seconds: float | None = None,
    ) -> Clearing:
        """Clears a market. Look at the result's `status`: an infeasible market is not an error.

        Shortly before `timeout_seconds` the server returns the best secure clearing that it has.
        An exception in `on_progress`, or Ctrl-C, cancels the solve.
        """
        request = repeatable(request, len(self._connection.channels))
        return self._read_clearing("Clear", request, on_progress, timeout_seconds)

    def get_clearing(self, clearing_id: str, *, timeout_seconds: float | None = None) -> Clearing:
        """A stored clearing, whole."""
        request = GetClearingRequest(clearing_id=clearing_id)
        return self._read_clearing("GetClearing", request, None, timeout_seconds)

    def get_request(
        self, clearing_id: str, *, timeout_seconds: float | None = None
    ) -> ClearRequest:
        """The request from which a stored clearing was made."""
        request = GetClearingRequest(clearing_id=clearing_id)

        def call(attempt: Attempt) -> ClearRequest:
            parts = MarketServiceStub(attempt.channel).GetRequest(request, **attempt.options)
            return _first(parts, Joiner[GetRequestResponse]()).request

        return self._connection.call(call, timeout_seconds)

    def list_clearings(
        self,
        *,
        market_id: str | None = None,
        request_id: str = "",
        statuses: Sequence[Status.ValueType] = (),
        since: datetime | None = None,
        until: datetime | None = None,
        timeout_seconds: float | None = None,
    ) -> Iterator[Clearing]:
        """Summaries of stored clearings, the newest first. `market_id=""` lists only studies.

        Pages are fetched as they are needed, each within `timeout_seconds`.
        """
        request = listing(market_id, request_id, statuses, since, until)
        while True:
            page = self._connection.call(
                lambda at: MarketServiceStub(at.channel).ListClearings(request, **at.options),
                timeout_seconds,
            )
            yield from page.clearings
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def get_policy(
        self,
        market_id: str = "",
        *,
        clearing_id: str = "",
        period: int | None = None,
        timeout_seconds: float | None = None,
    ) -> Policy:
        """The policy in force in a market, or that of a given clearing or period."""
        request = GetPolicyRequest(market_id=market_id, clearing_id=clearing_id, period=period)

        def call(attempt: Attempt) -> Policy:
            parts = RedispatchServiceStub(attempt.channel).GetPolicy(request, **attempt.options)
            return Policy(_first(parts, Joiner[PolicyResponse]()).policy)

        return self._connection.call(call, timeout_seconds)

    def watch_policy(self, market_id: str) -> Iterator[Policy]:
        """The policy in force, then each change. To outlast outages, use a `Controller`."""
        request = WatchPolicyRequest(market_id=market_id)
        for attempt in self._connection.attempts(None):
            with attempt:
                stub, joiner = RedispatchServiceStub(attempt.channel), Joiner[PolicyResponse]()
                with closing(_parts(stub.WatchPolicy(request, **attempt.options))) as parts:
                    for part in parts:
                        attempt.succeeded()
                        if response := joiner.add(part):
                            yield Policy(response.policy)
                raise cut_short()

    def redispatch_stream(
        self,
        market_id: str = "",
        *,
        clearing_id: str = "",
        period: int | None = None,
        ver_ids: Sequence[str] = (),
    ) -> "RedispatchStream":
        """A stream of queries that the server answers. `ver_ids` is the order of their vectors."""
        return RedispatchStream(self._connection, Dialogue(market_id, clearing_id, period, ver_ids))

    def is_healthy(self, *, timeout_seconds: float | None = 5) -> bool:
        """Whether the server that answers has a working store and workers."""
        response = self._connection.call(check_health, timeout_seconds)
        return bool(response.status == HealthCheckResponse.SERVING)

    def _read_clearing(
        self,
        method: str,
        request: ClearRequest | GetClearingRequest,
        on_progress: OnProgress | None,
        timeout_seconds: float | None,
    ) -> Clearing:
        def call(attempt: Attempt) -> Clearing:
            reader = ClearingReader(on_progress)
            start: Callable[..., Any] = getattr(MarketServiceStub(attempt.channel), method)
            with closing(_parts(start(request, **attempt.options))) as parts:
                for part in parts:
                    reader.add(part)
            return reader.result()

        return self._connection.call(call, timeout_seconds)


class RedispatchStream:
    """Queries over one open call, from `Client.redispatch_stream`. Use it in a `with` block.

    A broken call is opened again, on the next replica if need be, and the query is repeated.
    """

    def __init__(self, connection: Connection, dialogue: Dialogue) -> None:
        self._connection = connection
        self._dialogue = dialogue
        self._lock = threading.Lock()
        self._call: Any = None
        self._queries: queue.SimpleQueue[RedispatchRequest | None] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        call, self._call = self._call, None
        if call is not None:
            self._queries.put(None)
            call.cancel()

    def query(self, available_mw: Telemetry) -> Redispatch:
        """The set points for a mapping by VER id, or for a vector in the order of `ver_ids`."""
        with self._lock:
            if self._call is not None:
                try:
                    return self._exchange(available_mw)
                except grpc.RpcError:
                    pass  # A query changes nothing, so it is safe to ask again.
            return self._connection.call(lambda at: self._open(at, available_mw), None)

    def _open(self, attempt: Attempt, available_mw: Telemetry) -> Redispatch:
        self._dialogue.restart()
        self._queries = queue.SimpleQueue()
        stub = RedispatchServiceStub(attempt.channel)
        self._call = stub.Redispatch(iter(self._queries.get, None), **attempt.options)
        return self._exchange(available_mw)

    def _exchange(self, available_mw: Telemetry) -> Redispatch:
        try:
            self._queries.put(self._dialogue.query(available_mw))
            for part in self._call:
                if answer := self._dialogue.answer(part):
                    return answer
            raise cut_short()
        except BaseException:
            # An answer still on its way must never be taken for that of the next query.
            self.close()
            raise


def _parts(call: Any) -> Generator[Any, None, None]:
    """A call's responses. Closing this cancels the call."""
    try:
        yield from call
    finally:
        call.cancel()


def _first(parts: Iterator[Response], joiner: Joiner[Response]) -> Response:
    wholes = [whole for part in parts if (whole := joiner.add(part))]
    if not wholes:
        raise cut_short()
    return wholes[0]
