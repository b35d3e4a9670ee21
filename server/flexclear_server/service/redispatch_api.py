"""The handlers of `RedispatchService`."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

import grpc

from flexclear._parts import split
from flexclear.faults import Fault
from flexclear.v1.redispatch_service_pb2 import (
    GetPolicyRequest,
    PolicyResponse,
    RedispatchRequest,
    RedispatchResponse,
    WatchPolicyRequest,
)
from flexclear_server.market.limits import MAX_ITEMS
from flexclear_server.service.access import Access, Caller, Role
from flexclear_server.service.board import Board, Posted
from flexclear_server.service.errors import (
    CallError,
    Context,
    id_faults,
    not_found,
    refuse,
    reported,
)
from flexclear_server.service.metrics import Metrics
from flexclear_server.service.succession import Horizon, Slot, now_us

# Timers run on the monotonic clock, so a step of the wall clock shows only on waking.
_LONGEST_SLEEP_SECONDS = 5


class RedispatchApi:
    def __init__(self, access: Access, board: Board, metrics: Metrics, max_streams: int) -> None:
        self._access = access
        self._board = board
        self._metrics = metrics
        self._max_streams = max_streams
        self.open_streams = 0

    async def GetPolicy(self, request: GetPolicyRequest, context: Context) -> None:
        async with reported(context, "GetPolicy"):
            target = await _Target.of(self._caller(context), request, self._board)
            posted = await target.policy(request)
            await self._send(posted, posted.law.expired, context)

    async def WatchPolicy(self, request: WatchPolicyRequest, context: Context) -> None:
        async with reported(context, "WatchPolicy"):
            self._access.caller(context).require(Role.CONTROL, request.market_id or None)
            refuse(list(_watch_faults(request)))
            with self._counted():
                await context.send_initial_metadata(())
                await self._watch(request.market_id, request.heartbeat_seconds or math.inf, context)

    async def Redispatch(self, _: object, context: Context) -> None:
        async with reported(context, "Redispatch"):
            stream = _Stream(self._caller(context), self._board)
            with self._counted():
                while (query := await context.read()) is not grpc.aio.EOF:
                    started = time.perf_counter()
                    parts = split(await stream.answer(query))
                    seconds = time.perf_counter() - started
                    for part in parts:
                        await context.write(part)
                    self._metrics.query_seconds.observe(seconds)

    def _caller(self, context: Context) -> Caller:
        caller = self._access.caller(context)
        if Role.READ not in caller.roles:  # A reader may yet ask for a study's policy.
            caller.require(Role.CONTROL)
        return caller

    @contextmanager
    def _counted(self) -> Iterator[None]:
        if self.open_streams >= self._max_streams:
            raise CallError(
                grpc.StatusCode.RESOURCE_EXHAUSTED,
                f"all {self._max_streams} streams that this server allows are open",
                retry_after_seconds=5,
            )
        self.open_streams += 1
        try:
            yield
        finally:
            self.open_streams -= 1

    async def _watch(self, market_id: str, heartbeat_seconds: float, context: Context) -> None:
        # Nothing is queued for a watcher: when it can take more, it gets what is in force then.
        sent: tuple[Slot, bool] | None = None
        heartbeat_at = time.monotonic() + heartbeat_seconds
        while True:
            posted = self._board.current(market_id)
            if posted and (state := (posted.slot, posted.law.expired)) != sent:
                sent = state
                await self._send(posted, state[1], context)
            elif (left_seconds := heartbeat_at - time.monotonic()) > 0:
                await self._board.wait_for_change(
                    market_id, min(left_seconds, _LONGEST_SLEEP_SECONDS)
                )
                continue
            else:
                await context.write(PolicyResponse(stale_seconds=self._board.stale_seconds))
            heartbeat_at = time.monotonic() + heartbeat_seconds

    async def _send(self, posted: Posted, expired: bool, context: Context) -> None:
        response = PolicyResponse(policy=posted.message, stale_seconds=self._board.stale_seconds)
        response.policy.expired = expired
        for part in split(response):
            await context.write(part)


class _Target:
    """A market or a pinned clearing, which the caller has been found entitled to."""

    def __init__(self, board: Board, market_id: str, pinned: Horizon | None) -> None:
        self._board = board
        self._market_id = market_id
        self.pinned = pinned
        self._last: Posted | None = None

    @classmethod
    async def of(
        cls, caller: Caller, asked: GetPolicyRequest | RedispatchRequest, board: Board
    ) -> "_Target":
        market_id, clearing_id = asked.market_id, asked.clearing_id
        if market_id or not clearing_id:
            caller.require(Role.CONTROL, market_id or None)
        refuse(id_faults(market_id=market_id, clearing_id=clearing_id))
        if not clearing_id:
            refuse([] if market_id else [Fault("market_id", "is required without a clearing_id")])
            return cls(board, market_id, None)
        horizon = await board.horizon(clearing_id)
        if horizon is None or market_id not in ("", horizon.market_id):
            where = f" in market {market_id!r}" if market_id else ""
            raise not_found(f"no clearing {clearing_id!r} is stored{where}")
        caller.require(Role.CONTROL if horizon.market_id else Role.READ, horizon.market_id)
        if not horizon.periods:
            problem = f"clearing {clearing_id!r} has no policy; its status says why"
            raise CallError(grpc.StatusCode.FAILED_PRECONDITION, problem)
        return cls(board, horizon.market_id, horizon)

    async def policy(self, asked: GetPolicyRequest | RedispatchRequest) -> Posted:
        horizon, by_clock = self.pinned, not asked.HasField("period")
        if horizon is None:
            current = self._board.current(self._market_id)
            if current is None:
                raise not_found(f"market {self._market_id!r} has no policy in force")
            if by_clock:
                return current
            horizon = current.slot.horizon
        slot = Slot(horizon, horizon.period_at(now_us()) if by_clock else asked.period)
        if not 0 <= slot.period < horizon.periods:
            refuse([Fault("period", f"is {slot.period}, not 0 to {horizon.periods - 1}")])
        if self._last is None or self._last.slot != slot:
            self._last = await self._board.policy(slot)
        return self._last


class _Stream:
    """What one `Redispatch` call remembers from query to query."""

    def __init__(self, caller: Caller, board: Board) -> None:
        self._caller = caller
        self._board = board
        self._names = ("", "")
        self._target: _Target | None = None
        self._ver_ids: tuple[str, ...] = ()
        self._announced: Slot | None = None

    async def answer(self, query: RedispatchRequest) -> RedispatchResponse:
        names = (query.market_id, query.clearing_id)
        if self._target is None or (names != self._names and any(names)):
            self._target = await _Target.of(self._caller, query, self._board)
            self._names = names
        # The answer is made from this one object, whatever is published meanwhile.
        posted = await self._target.policy(query)
        if query.ver_ids:
            self._name_vers(query)
        ver_ids = self._ver_ids or (posted.law.ver_ids if self._target.pinned else ())
        # A query without any value has no order to name: all its VERs are missing.
        if query.available_mw and not ver_ids and posted.law.ver_ids:
            refuse([Fault("ver_ids", "is required, since the next policy may have another fleet")])
        matched = len(query.available_mw) == len(ver_ids)
        available_mw = query.available_mw[:] if matched else [math.nan] * len(ver_ids)
        answer = posted.law.redispatch(available_mw, ver_ids)
        response = RedispatchResponse(
            clearing_id=answer.clearing_id,
            period=answer.period,
            sequence=query.sequence,
            generator_mw=answer.generator_mw.tolist(),
            accepted_mw=answer.accepted_mw.tolist(),
            curtailed_mw=answer.curtailed_mw.tolist(),
            shortfall_mw=answer.shortfall_mw.tolist(),
            secure=answer.secure,
            relaxed=answer.relaxed,
            expired=answer.expired,
            missing_ver_ids=answer.missing_ver_ids,
            unknown_ver_ids=answer.unknown_ver_ids,
            stale_seconds=self._board.stale_seconds,
        )
        if posted.slot != self._announced:
            self._announced = posted.slot
            response.generator_ids.extend(answer.generator_ids)
        return response

    def _name_vers(self, query: RedispatchRequest) -> None:
        most = 2 * MAX_ITEMS["vers"]  # Room for an old fleet beside a new one.
        if len(query.ver_ids) > most:
            refuse([Fault("ver_ids", f"{len(query.ver_ids):,} ids; the limit is {most:,}")])
        if (ver_ids := tuple(query.ver_ids)) != self._ver_ids:
            refuse(id_faults(**{f"ver_ids[{place}]": ver for place, ver in enumerate(ver_ids)}))
            self._ver_ids = ver_ids


def _watch_faults(request: WatchPolicyRequest) -> Iterator[Fault]:
    yield from id_faults(market_id=request.market_id)
    if not request.market_id:
        yield Fault("market_id", "is required")
    if request.heartbeat_seconds and not 0.1 <= request.heartbeat_seconds <= 3600:
        yield Fault("heartbeat_seconds", "must be 0, or 0.1 to 3,600")
