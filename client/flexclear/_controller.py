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
from flexclear._errors import ServiceError, translate
from flexclear._policy import Policy
from flexclear._redispatch import Redispatch
from flexclear._shared.parts import Joiner
from flexclear._shared.settings import bad_setting
from flexclear._telemetry import VER_OUTPUT, ZONE_DEMAND, Quantity, Telemetry
from flexclear._timetable import Key, Received, ServerClock, Step, step_at, steps_of
from flexclear._watchdog import SILENCE_SECONDS, NoAnswerError, within
from flexclear.faults import InvalidInputError
from flexclear.v1.redispatch_service_pb2 import PolicyResponse, Timetable, WatchPolicyRequest
from flexclear.v1.redispatch_service_pb2_grpc import RedispatchServiceStub

_HEARTBEAT_SECONDS = 0.5
_RETRY_SECONDS = 0.25
# How long a replica may be silent, or without its store, before the next one is tried.
_PATIENCE_SECONDS = 3.0
_REFUSALS = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)


class _Watch:
    """What one call to one server has brought so far."""

    def __init__(self) -> None:
        self.opened_at = time.monotonic()
        self.timetable = Timetable()
        self.policies: dict[Key, Received] = {}
        #: Whether this server's news is at least as late as the controller's.
        self.trusted = False
        #: Whether the controller follows this timetable, which it cannot before its first policy.
        self.followed = False
        #: When part of a policy last arrived. What comes just after it has waited behind it.
        self.loaded_at = -math.inf
        self._has_timetables = False

    def add(self, response: PolicyResponse) -> bool:
        """Returns whether `response` was more than a heartbeat."""
        if response.HasField("timetable"):
            self.timetable, self._has_timetables = response.timetable, True
        elif response.HasField("policy"):
            message = response.policy
            self.policies[message.clearing_id, message.period] = Received(message, Policy(message))
            if not self._has_timetables:  # An older server sends only the policy in force.
                self.timetable = Timetable()
                self.timetable.entries.add(clearing_id=message.clearing_id, period=message.period)
        else:
            return False
        self.policies = {key: self.policies[key] for key in self._keys() & self.policies.keys()}
        return True

    @property
    def complete(self) -> bool:
        return self._keys() <= self.policies.keys()

    def _keys(self) -> set[Key]:
        entries = self.timetable.entries
        return {(entry.clearing_id, entry.period) for entry in entries if entry.clearing_id}


class Controller:
    """Watches a market in the background, and re-dispatches locally from the policy in force.

    It never waits for the network to answer a query. It holds the next 12 policies in advance and
    changes to each on time, also while no server can be reached; `stale_seconds` says for how long
    that has been so. Use it in a `with` block.
    """

    def __init__(self, client: Client, market_id: str) -> None:
        self._connection = client._connection
        self._request = WatchPolicyRequest(
            market_id=market_id,
            heartbeat_seconds=_HEARTBEAT_SECONDS,
            in_advance=True,
            timetables_between_parts=True,
        )
        # One tuple, so that a reader never pairs one timetable with the time of another.
        self._latest: tuple[tuple[Step, ...], float] = ((Step(-math.inf, None),), -math.inf)
        self._revision, self._revision_seen_at = 0, -math.inf
        self._clock = ServerClock()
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
        """Stops watching. The policies that are held still answer queries."""
        with self._changed:
            self._closed.set()
            if self._call is not None:
                self._call.cancel()
        self._thread.join()

    @property
    def policy(self) -> Policy | None:
        """The policy that answers now, or None before the first. A withdrawn one is `expired`."""
        received = self._step_in_use().received
        return received.policy if received else None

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
        self,
        available_mw: Telemetry,
        ver_ids: Sequence[str] | None = None,
        *,
        zone_demand_mw: Telemetry | None = None,
        zone_ids: Sequence[str] | None = None,
    ) -> Redispatch:
        """As `Policy.redispatch`, but by id only, since the next policy may have another fleet.

        An answer is secure only within its period, by this machine's clock and, to within a
        second, by the server's.
        """
        (steps, confirmed_at), now_seconds = self._latest, time.time()
        agreed_seconds = self._clock.agreed(now_seconds)
        step = step_at(steps, agreed_seconds)
        if step.received is None:
            raise ServiceError(grpc.StatusCode.FAILED_PRECONDITION, self._why_no_policy())
        _check_named(available_mw, ver_ids, VER_OUTPUT)
        if zone_demand_mw is not None:
            _check_named(zone_demand_mw, zone_ids, ZONE_DEMAND)
        policy = step.received.policy
        answer = policy.redispatch(
            available_mw, ver_ids, zone_demand_mw=zone_demand_mw, zone_ids=zone_ids
        )
        # By the one reading of the clock that chose the step, as a boundary may have come since.
        ended = max(now_seconds, agreed_seconds) >= step.end_seconds
        answer.expired = ended or step.received.message.expired
        answer.early = now_seconds < step.start_seconds
        # While its server is away, a controller can run out of the periods that it holds.
        behind = ended and policy.start_time is not None and policy.period < policy.periods - 1
        answer.in_force = step.in_force and not (answer.early or behind)
        answer.stale_seconds = time.monotonic() - confirmed_at
        return answer

    def _step_in_use(self) -> Step:
        return step_at(self._latest[0], self._clock.agreed(time.time()))

    def _why_no_policy(self) -> str:
        cause = f" ({self._error})" if self._error else ""
        return f"no policy of market {self._request.market_id!r} has arrived{cause}"

    def _refusal(self) -> Exception | None:
        passing = isinstance(self._error, ServiceError) and self._error.code not in _REFUSALS
        return None if passing else self._error

    def _run(self) -> None:
        for turn in itertools.count(self._connection.preferred):
            server = turn % len(self._connection.channels)
            address = str(self._connection.addresses[server])
            try:
                self._follow(server)
            except grpc.RpcError as error:
                self._note(translate(error, address))
            except NoAnswerError as error:
                self._note(ServiceError(grpc.StatusCode.UNAVAILABLE, f"{address}: {error}"))
            except ValueError as error:  # gRPC's way of saying that the client was closed.
                self._note(ServiceError(grpc.StatusCode.CANCELLED, str(error)))
            finally:
                if self._call is not None:
                    self._call.cancel()
            # Jitter keeps a fleet of controllers from coming back all at once.
            if self._closed.wait(_RETRY_SECONDS * random.uniform(0.5, 1.5)):
                return

    def _follow(self, server: int) -> None:
        """Takes one server's news, until another may have better."""
        watch, joiner = _Watch(), Joiner[PolicyResponse]()
        lease = self._connection.channels.lease(server)
        with self._changed:
            if self._closed.is_set():
                return
            stub = RedispatchServiceStub(lease.channel)
            call = stub.WatchPolicy(self._request, metadata=self._connection.metadata())
            self._call = call
        # A large policy on a slow link takes longer than a heartbeat, and so may connecting.
        seconds = SILENCE_SECONDS if len(self._connection.channels) == 1 else 2 * _PATIENCE_SECONDS
        while (part := within(seconds, call, lambda: next(call, None))) is not None:
            response = part if part.HasField("timetable") else joiner.add(part)
            if response is None:
                if part.HasField("server_time"):  # An older server stamps only the last part.
                    self._confirm(part, watch)
                seconds = SILENCE_SECONDS
                continue
            is_news = self._take(response, watch)
            self._note(None)
            if not is_news and self._should_leave(response, watch):
                return
            timetables = response.HasField("server_time")
            seconds = _PATIENCE_SECONDS if watch.complete and timetables else SILENCE_SECONDS

    def _take(self, response: PolicyResponse, watch: _Watch) -> bool:
        is_news, now = watch.add(response), time.monotonic()
        # A lower revision is as a rule the older news of a replica that lags. But if that replica
        # read it after the higher one was seen here, the store itself has gone back, as when its
        # failover loses a commit.
        read_after = watch.opened_at - response.stale_seconds
        if not watch.trusted:
            if watch.timetable.revision < self._revision and read_after <= self._revision_seen_at:
                return is_news
            watch.trusted = is_news = True
        fresh = None
        if is_news:
            # Policies that are held need not arrive again before a new timetable can use them.
            steps = self._latest[0]
            held = {s.received.key: s.received for s in steps if s.received and s.in_force}
            fresh = steps_of(watch.timetable, held | watch.policies, self._step_in_use())
            watch.followed = fresh is not None
            if fresh is not None and watch.timetable.revision != self._revision:
                self._revision, self._revision_seen_at = watch.timetable.revision, now
        self._confirm(response, watch, fresh)
        return is_news

    def _confirm(
        self, part: PolicyResponse, watch: _Watch, fresh: tuple[Step, ...] | None = None
    ) -> None:
        """Any part of a response says how recent the news is, so a long transfer is no silence."""
        sent_at = time.monotonic()
        if watch.trusted and part.HasField("server_time"):
            server_seconds = part.server_time.ToMicroseconds() / 1e6
            if part.HasField("policy"):
                watch.loaded_at = sent_at
            queued = sent_at - watch.loaded_at < _HEARTBEAT_SECONDS
            sent_at -= self._clock.observe(server_seconds, queued)
        steps, confirmed_at = self._latest
        steps = fresh or steps
        if watch.followed and steps[-1].received and watch.timetable.entries:
            confirmed_at = max(confirmed_at, sent_at - part.stale_seconds)
        self._latest = (steps, confirmed_at)

    def _should_leave(self, heartbeat: PolicyResponse, watch: _Watch) -> bool:
        if not watch.trusted:
            return True
        now_seconds = time.time()
        doubtful = (
            heartbeat.stale_seconds > _PATIENCE_SECONDS
            or self._clock.agreed(now_seconds) != now_seconds
        )
        tried = time.monotonic() - watch.opened_at > _PATIENCE_SECONDS
        return doubtful and tried and len(self._connection.channels) > 1

    def _note(self, error: ServiceError | InvalidInputError | None) -> None:
        with self._changed:
            self._error = error
            self._changed.notify_all()


def _check_named(measured: Telemetry, ids: Sequence[str] | None, quantity: Quantity) -> None:
    if ids is None and not hasattr(measured, "keys"):
        problem = f"name the order of {quantity.values_field}, or give a mapping by id"
        raise bad_setting(quantity.ids_field, problem)
