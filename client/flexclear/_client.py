"""The blocking client."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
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
from flexclear._errors import ServiceError
from flexclear._policy import Policy
from flexclear._request_ids import RequestIds, operator_change
from flexclear._shared.parts import Joiner, Response
from flexclear._streams import RedispatchStream
from flexclear._watchdog import SILENCE_SECONDS, within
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

__all__ = ["Client", "RedispatchStream"]


class Client:
    """A connection to a flexclear service, which threads may share.

    `server` is HOST:PORT, or several replicas as a list or with commas between; a call that finds
    one unavailable, or silent for 14 s, goes to the next.
    `server` and `credentials` default to the FLEXCLEAR_*
    variables. Calls raise `InvalidInputError` for bad input and `ServiceError` otherwise.
    """

    def __init__(
        self, server: str | Sequence[str] | None = None, credentials: Credentials | None = None
    ) -> None:
        self._connection = Connection(grpc, server, credentials)
        self._request_ids = RequestIds(len(self._connection.channels))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Ends the connection, and cancels the calls that are still running on it."""
        for channel in self._connection.channels.to_close():
            channel.close()

    def clear(
        self,
        request: ClearRequest | str | PathLike[str],
        *,
        on_progress: OnProgress | None = None,
        timeout_seconds: float | None = None,
    ) -> Clearing:
        """Clears a market. Look at the result's `status`: an infeasible market is not an error.

        `request` may be the path of any file that `flexclear clear` reads.
        Shortly before `timeout_seconds` the server returns the best secure clearing that it has.
        An exception in `on_progress`, or Ctrl-C, cancels the solve.
        """
        with self._request_ids.for_clearing(_calls.as_request(request)) as named:
            return self._read_clearing(named, on_progress, timeout_seconds)

    def get_clearing(self, clearing_id: str, *, timeout_seconds: float | None = None) -> Clearing:
        """A stored clearing, whole."""
        request = GetClearingRequest(clearing_id=clearing_id)
        return self._read_clearing(request, None, timeout_seconds)

    def get_request(
        self, clearing_id: str, *, timeout_seconds: float | None = None
    ) -> ClearRequest:
        """The request from which a stored clearing was made."""
        request = GetClearingRequest(clearing_id=clearing_id)

        def call(attempt: Attempt) -> ClearRequest:
            parts = _calls.market(attempt).GetRequest(request, **attempt.options)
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
        clearing_id_prefix: str = "",
        timeout_seconds: float | None = None,
    ) -> Iterator[Clearing]:
        """Summaries of stored clearings, the newest first. `market_id=""` lists only studies.

        Pages are fetched as they are needed, each within `timeout_seconds`.
        """
        request = _calls.listing(market_id, request_id, statuses, since, until, clearing_id_prefix)
        while True:
            page = self._unary(lambda at: _calls.market(at).ListClearings, request, timeout_seconds)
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
            parts = _calls.field(attempt).GetPolicy(request, **attempt.options)
            return Policy(_first(parts, Joiner[PolicyResponse]()).policy)

        return self._connection.call(call, timeout_seconds)

    def watch_policy(self, market_id: str) -> Iterator[Policy]:
        """The policy in force, then each change. To outlast outages, use a `Controller`."""
        request = _calls.watching(market_id)
        for attempt in self._connection.attempts(None):
            with attempt:
                call = _calls.field(attempt).WatchPolicy(request, **attempt.options)
                joiner = Joiner[PolicyResponse]()
                with closing(_parts(call)) as parts:
                    for part in parts:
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
    ) -> RedispatchStream:
        """A stream of queries that the server answers. The ids are the order of their vectors."""
        dialogue = Dialogue(market_id, clearing_id, period, ver_ids, zone_ids)
        return RedispatchStream(self._connection, dialogue)

    def list_in_force(
        self, market_id: str = "", *, timeout_seconds: float | None = None
    ) -> list[PublishedClearing]:
        """The clearing that a market follows, then the pending ones. By default of every market."""
        request = ListInForceRequest(market_id=market_id)
        response = self._unary(lambda at: _calls.operator(at).ListInForce, request, timeout_seconds)
        return list(response.clearings)

    def withdraw_clearing(
        self,
        market_id: str,
        clearing_id: str,
        *,
        reason: str = "",
        request_id: str = "",
        timeout_seconds: float | None = None,
    ) -> PublishedClearing:
        """Cancels a pending clearing, or takes the one in force out of force.

        No earlier clearing comes back by itself. The beginning of `clearing_id` is enough.
        A repeat under the same `request_id` changes nothing, and returns the clearing as it then
        stands. By default the client chooses the id, and keeps it for a retry after an error.
        """
        request = WithdrawClearingRequest(
            market_id=market_id, clearing_id=clearing_id, reason=reason, request_id=request_id
        )
        with self._request_ids.named(request) as named:
            clearing: PublishedClearing = self._unary(
                lambda at: operator_change(at, named.request_id).WithdrawClearing,
                named,
                timeout_seconds,
            ).clearing
        return clearing

    def reinstate_clearing(
        self,
        market_id: str,
        clearing_id: str,
        *,
        reason: str = "",
        request_id: str = "",
        timeout_seconds: float | None = None,
    ) -> ReinstateClearingResponse:
        """Publishes a stored clearing of the market again, unless its time is over.

        The result has the `clearing` as it now stands, and `warnings`. `request_id` is as in
        `withdraw_clearing`.
        """
        request = ReinstateClearingRequest(
            market_id=market_id, clearing_id=clearing_id, reason=reason, request_id=request_id
        )
        with self._request_ids.named(request) as named:
            response: ReinstateClearingResponse = self._unary(
                lambda at: operator_change(at, named.request_id).ReinstateClearing,
                named,
                timeout_seconds,
            )
        return response

    def list_actions(
        self, market_id: str = "", *, timeout_seconds: float | None = None
    ) -> Iterator[Action]:
        """Who published, withdrew or reinstated which clearing and when, the latest first."""
        request = ListActionsRequest(market_id=market_id)
        while True:
            page = self._unary(lambda at: _calls.operator(at).ListActions, request, timeout_seconds)
            yield from page.actions
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def is_healthy(self, *, timeout_seconds: float | None = 5) -> bool:
        """Whether the server that answers has a working store and workers."""
        response = self._unary(_calls.health_check, HealthCheckRequest(), timeout_seconds)
        return bool(response.status == HealthCheckResponse.SERVING)

    def _unary(
        self, method: Callable[[Attempt], Any], request: object, timeout_seconds: float | None
    ) -> Any:
        def call(attempt: Attempt) -> Any:
            future = method(attempt).future(request, **attempt.options)
            try:
                return within(SILENCE_SECONDS, future, future.result)
            except grpc.FutureCancelledError:
                raise ServiceError(grpc.StatusCode.CANCELLED, "the client was closed") from None
            finally:
                future.cancel()

        return self._connection.call(call, timeout_seconds)

    def _read_clearing(
        self,
        request: ClearRequest | GetClearingRequest,
        on_progress: OnProgress | None,
        timeout_seconds: float | None,
    ) -> Clearing:
        def call(attempt: Attempt) -> Clearing:
            reader = ClearingReader(request, on_progress)
            with closing(_parts(reader.start(attempt), lambda: reader.silence_seconds)) as parts:
                for part in parts:
                    reader.add(part)
            return reader.result()

        return self._connection.call(call, timeout_seconds)


def _parts(
    call: Any, silence_seconds: Callable[[], float | None] = lambda: SILENCE_SECONDS
) -> Generator[Any, None, None]:
    """A call's responses. Closing this cancels the call."""
    try:
        while (part := within(silence_seconds(), call, lambda: next(call, None))) is not None:
            yield part
    finally:
        call.cancel()


def _first(call: Any, joiner: Joiner[Response]) -> Response:
    wholes = [whole for part in _parts(call) if (whole := joiner.add(part))]
    if not wholes:
        raise _calls.cut_short()
    return wholes[0]
