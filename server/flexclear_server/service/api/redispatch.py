"""The handlers of `RedispatchService`."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import aclosing, contextmanager

import grpc

from flexclear.faults import Fault
from flexclear.v1.redispatch_service_pb2 import (
    GetPolicyRequest,
    PolicyResponse,
    RedispatchRequest,
    WatchPolicyRequest,
)
from flexclear_server.service.api.access import Access, Role
from flexclear_server.service.api.calls import Call
from flexclear_server.service.api.queries import QueryStream, Target
from flexclear_server.service.api.watchers import AdvanceWatcher, Watcher
from flexclear_server.service.errors import CallError, id_faults, missing, not_found, refuse
from flexclear_server.service.metrics import Metrics
from flexclear_server.service.policies.registry import PolicyRegistry

# Among several callers, each must leave one stream free for every four that it holds.
_HELD_PER_FREE_STREAM = 4


class RedispatchApi:
    def __init__(
        self, access: Access, registry: PolicyRegistry, metrics: Metrics, max_streams: int
    ) -> None:
        self._access = access
        self._registry = registry
        self._metrics = metrics
        self._max_streams = max_streams
        self._streams = Counter[str]()
        self._watchers_turn = asyncio.Lock()

    @property
    def open_streams(self) -> int:
        return sum(list(self._streams.values()))  # A copy, as metrics are read by another thread.

    async def GetPolicy(self, request: GetPolicyRequest, call: Call) -> None:
        _check_role(call)
        target = await Target.of(call.caller, request, self._registry)
        chosen = await target.policy(request)
        if chosen.withdrawn:
            problem = f"clearing {chosen.policy.law.clearing_id!r} has been withdrawn"
            raise not_found(f"market {request.market_id!r} has no policy in force: {problem}")
        stale_seconds = self._registry.stale_seconds
        for part, continued in call.parts.of_policy(chosen.policy, chosen.policy.law.expired):
            await call.write(part, PolicyResponse(continued=continued, stale_seconds=stale_seconds))

    async def WatchPolicy(self, request: WatchPolicyRequest, call: Call) -> None:
        call.caller.require(Role.CONTROL, request.market_id or None)
        refuse(list(_watch_faults(request)))
        with self._counted(call):
            await call.context.send_initial_metadata(())
            kind = AdvanceWatcher if request.in_advance else Watcher
            await kind(self._registry, request, call, self._watchers_turn).serve()

    async def Redispatch(self, call: Call) -> None:
        _check_role(call)
        stream = QueryStream(self._registry)
        with self._counted(call):
            async with aclosing(call.requests(RedispatchRequest)) as queries:
                async for query in queries:
                    started = time.perf_counter()
                    response = await stream.answer(query, call.caller)
                    seconds = time.perf_counter() - started
                    await call.send(response)
                    self._metrics.query_seconds.observe(seconds)

    @contextmanager
    def _counted(self, call: Call) -> Iterator[None]:
        name = call.caller.name
        held, free = self._streams[name], self._max_streams - self.open_streams
        if free <= 0:
            raise _no_stream(f"all {self._max_streams} streams that this server allows are open")
        if self._access.streams_are_shared and (free - 1) * _HELD_PER_FREE_STREAM < held:
            raise _no_stream(f"caller {name!r} has {held} streams; the rest are kept for others")
        self._streams[name] += 1
        try:
            yield
        finally:
            self._streams[name] -= 1
            if not self._streams[name]:
                del self._streams[name]


def _no_stream(problem: str) -> CallError:
    return CallError(grpc.StatusCode.RESOURCE_EXHAUSTED, problem, retry_after_seconds=5)


def _check_role(call: Call) -> None:
    # A reader may yet ask for a study's policy.
    only_reads = Role.READ in call.caller.roles and Role.CONTROL not in call.caller.roles
    call.caller.require(Role.READ if only_reads else Role.CONTROL)


def _watch_faults(request: WatchPolicyRequest) -> Iterator[Fault]:
    yield from id_faults(market_id=request.market_id) + missing(market_id=request.market_id)
    if request.heartbeat_seconds and not 0.1 <= request.heartbeat_seconds <= 3600:
        yield Fault("heartbeat_seconds", "must be 0, or 0.1 to 3,600")
