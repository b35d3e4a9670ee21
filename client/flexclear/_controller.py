"""A field controller that keeps answering while its server is away."""

import itertools
import math
import random
import threading
import time
from collections.abc import Sequence
from typing import Any, Self

import grpc

from flexclear._client import Client
from flexclear._credentials import bad_setting
from flexclear._errors import ServiceError, translate
from flexclear._parts import Joiner
from flexclear._policy import Policy, Redispatch, Telemetry
from flexclear.faults import InvalidInputError
from flexclear.v1.redispatch_service_pb2 import PolicyResponse, WatchPolicyRequest
from flexclear.v1.redispatch_service_pb2_grpc import RedispatchServiceStub

_HEARTBEAT_SECONDS = 0.5
_RETRY_SECONDS = 0.25
# A replica that has not reached its store for this long may be missing a policy.
_PATIENCE_SECONDS = 3.0
_REFUSALS = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)


class Controller:
    """Watches a market in the background, and re-dispatches locally from its latest policy.

    It never waits for the network to answer a query. While no server can be reached it keeps its
    last policy and tries again; `stale_seconds` says for how long. Use it in a `with` block.
    """

    def __init__(self, client: Client, market_id: str) -> None:
        self._connection = client._connection
        self._request = WatchPolicyRequest(
            market_id=market_id, heartbeat_seconds=_HEARTBEAT_SECONDS
        )
        # One tuple, so that a reader never pairs one policy with another's time.
        self._latest: tuple[Policy | None, float] = (None, -math.inf)
        self._error: ServiceError | InvalidInputError | None = None
        self._changed = threading.Condition()
        self._closed = threading.Event()
        self._call: Any = None
        self._thread = threading.Thread(target=self._run, name="flexclear-controller", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._changed:
            self._closed.set()
            if self._call is not None:
                self._call.cancel()
        self._thread.join()

    @property
    def policy(self) -> Policy | None:
        """The latest policy, or None before the first."""
        return self._latest[0]

    @property
    def stale_seconds(self) -> float:
        """How long ago `policy` was last known to be the latest. Under 1 while connected."""
        return time.monotonic() - self._latest[1]

    @property
    def error(self) -> ServiceError | InvalidInputError | None:
        """Why the market is not being watched just now, or None."""
        return self._error

    def wait_for_policy(self, timeout_seconds: float | None = None) -> Policy:
        """Waits for the first policy. Raises `TimeoutError`, or at once the server's refusal."""
        with self._changed:
            self._changed.wait_for(lambda: self.policy or self._refusal(), timeout_seconds)
            if policy := self.policy:
                return policy
            raise self._refusal() or TimeoutError(self._why_no_policy())

    def redispatch(
        self, available_mw: Telemetry, ver_ids: Sequence[str] | None = None
    ) -> Redispatch:
        """As `Policy.redispatch`, but by VER id only: the next policy may have another fleet."""
        policy, confirmed_at = self._latest
        if policy is None:
            raise ServiceError(grpc.StatusCode.FAILED_PRECONDITION, self._why_no_policy())
        if ver_ids is None and not hasattr(available_mw, "keys"):
            raise bad_setting("ver_ids", "name the order of available_mw, or give a mapping by id")
        answer = policy.redispatch(available_mw, ver_ids)
        answer.stale_seconds = time.monotonic() - confirmed_at
        return answer

    def _why_no_policy(self) -> str:
        cause = f" ({self._error})" if self._error else ""
        return f"no policy of market {self._request.market_id!r} has arrived{cause}"

    def _refusal(self) -> Exception | None:
        passing = isinstance(self._error, ServiceError) and self._error.code not in _REFUSALS
        return None if passing else self._error

    def _run(self) -> None:
        for turn in itertools.count(self._connection.preferred):
            server = turn % len(self._connection.channels)
            try:
                self._watch(server)
            except grpc.RpcError as error:
                self._note(translate(error, str(self._connection.addresses[server])))
            except ValueError as error:  # gRPC's way of saying that the client was closed.
                self._note(ServiceError(grpc.StatusCode.CANCELLED, str(error)))
            # Jitter keeps a fleet of controllers from coming back all at once.
            if self._closed.wait(_RETRY_SECONDS * random.uniform(0.5, 1.5)):
                return

    def _watch(self, server: int) -> None:
        with self._changed:
            if self._closed.is_set():
                return
            stub = RedispatchServiceStub(self._connection.channels[server])
            self._call = stub.WatchPolicy(self._request, metadata=self._connection.metadata)
        joiner, offered = Joiner[PolicyResponse](), None
        in_step = False
        for part in self._call:
            if (response := joiner.add(part)) is None:
                continue
            if response.HasField("policy"):
                offered = Policy(response.policy)
            confirmed_at = time.monotonic() - response.stale_seconds
            # Never go back to the older news of a replica that lags behind the last one.
            in_step = in_step or confirmed_at >= self._latest[1]
            if in_step and offered:
                self._latest = (offered, confirmed_at)
            self._note(None)
            if response.stale_seconds > _PATIENCE_SECONDS and len(self._connection.channels) > 1:
                self._call.cancel()
                return

    def _note(self, error: ServiceError | InvalidInputError | None) -> None:
        with self._changed:
            self._error = error
            self._changed.notify_all()
