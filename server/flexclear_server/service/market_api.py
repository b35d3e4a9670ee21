"""The handlers of `MarketService`."""

import asyncio
from collections.abc import Iterator
from contextlib import aclosing

import grpc
import structlog

from flexclear._parts import PART_BYTES, split
from flexclear.faults import Fault
from flexclear.v1.clearing_pb2 import Clearing, Progress, Status
from flexclear.v1.market_service_pb2 import (
    ClearResponse,
    GetClearingRequest,
    GetRequestResponse,
    ListClearingsRequest,
    ListClearingsResponse,
)
from flexclear.v1.request_pb2 import ClearRequest
from flexclear_server.market.limits import size_faults
from flexclear_server.market.validation import request_faults
from flexclear_server.service.access import Access, Role
from flexclear_server.service.deadlines import Deadline
from flexclear_server.service.desk import Desk
from flexclear_server.service.errors import (
    CallError,
    Context,
    id_faults,
    not_found,
    refuse,
    reported,
)
from flexclear_server.service.jobs import Record
from flexclear_server.service.store import Store

_DEFAULT_PAGE_SIZE = 100
_MAX_PAGE_SIZE = 1_000
_QUICK_CHECK_BYTES = 256 * 2**10


class MarketApi:
    def __init__(
        self, access: Access, desk: Desk, store: Store, solve_limit_seconds: float
    ) -> None:
        self._access = access
        self._desk = desk
        self._store = store
        self._solve_limit_seconds = solve_limit_seconds
        self._clearing_calls = 0
        self.draining = False

    async def drain(self) -> None:
        """Refuses new clearings, and returns when the running ones have been answered."""
        self.draining = True
        while self._clearing_calls:
            await asyncio.sleep(0.05)

    async def Clear(self, request: ClearRequest, context: Context) -> None:
        deadline = Deadline.start(
            request.options.time_limit_seconds, context.time_remaining(), self._solve_limit_seconds
        )
        self._clearing_calls += 1
        try:
            async with reported(context, "Clear"):
                await self._accept(request, context)
                async with aclosing(self._desk.clear(request, deadline)) as events:
                    async for event in events:
                        for response in _responses(event):
                            await context.write(response)
        finally:
            self._clearing_calls -= 1

    async def GetClearing(self, request: GetClearingRequest, context: Context) -> None:
        async with reported(context, "GetClearing"):
            await self._check_reader(request.clearing_id, context)
            record = await asyncio.to_thread(self._store.record, request.clearing_id)
            if record is None:
                raise _no_clearing(request.clearing_id)
            for response in _responses(record):
                await context.write(response)

    async def GetRequest(self, request: GetClearingRequest, context: Context) -> None:
        async with reported(context, "GetRequest"):
            await self._check_reader(request.clearing_id, context)
            serialized = await asyncio.to_thread(self._store.request, request.clearing_id)
            if serialized is None:
                raise _no_clearing(request.clearing_id)
            response = GetRequestResponse()
            response.request.MergeFromString(serialized)
            for part in split(response):
                await context.write(part)

    async def ListClearings(
        self, request: ListClearingsRequest, context: Context
    ) -> ListClearingsResponse:
        async with reported(context, "ListClearings"):
            caller = self._access.caller(context)
            caller.require(Role.READ, request.market_id if request.HasField("market_id") else None)
            refuse(list(_listing_faults(request)))
            size = min(request.page_size or _DEFAULT_PAGE_SIZE, _MAX_PAGE_SIZE)
            rows = await asyncio.to_thread(self._store.summaries, request, caller.markets, size + 1)
            return _page(rows, size)

    async def _accept(self, request: ClearRequest, context: Context) -> None:
        structlog.contextvars.bind_contextvars(
            market_id=request.market_id[:256], request_id=request.request_id[:256]
        )
        self._access.caller(context).require(Role.CLEAR, request.market_id)
        if self.draining:
            raise CallError(
                grpc.StatusCode.UNAVAILABLE, "the server is stopping", retry_after_seconds=1
            )
        refuse(size_faults(request))
        faults = id_faults(market_id=request.market_id, request_id=request.request_id)
        # The worker checks the rest, where it cannot hold up re-dispatch. A request that would
        # have to queue for that is checked here, unless it is large.
        if faults or (self._desk.busy and request.ByteSize() <= _QUICK_CHECK_BYTES):
            fields = {fault.field for fault in faults}
            others = await asyncio.to_thread(request_faults, request)
            refuse(faults + [fault for fault in others if fault.field not in fields])

    async def _check_reader(self, clearing_id: str, context: Context) -> None:
        caller = self._access.caller(context)
        caller.require(Role.READ)
        refuse(id_faults(clearing_id=clearing_id))
        refuse([] if clearing_id else [Fault("clearing_id", "is required")])
        horizon = await asyncio.to_thread(self._store.horizon, clearing_id)
        if horizon is None:
            raise _no_clearing(clearing_id)
        caller.require(Role.READ, horizon.market_id)


def _no_clearing(clearing_id: str) -> CallError:
    return not_found(f"no clearing {clearing_id!r} is stored")


def _responses(event: Progress | Record) -> Iterator[ClearResponse]:
    if isinstance(event, Progress):
        yield ClearResponse(progress=event)
        return
    for period in event.periods:
        response = ClearResponse()
        response.period.MergeFromString(period.awards)
        response.period.policy.MergeFromString(period.policy)
        yield from split(response)
    yield from split(ClearResponse(summary=Clearing.FromString(event.summary)))


def _listing_faults(request: ListClearingsRequest) -> Iterator[Fault]:
    yield from id_faults(market_id=request.market_id, request_id=request.request_id)
    if request.page_size < 0:
        yield Fault("page_size", "must not be negative")
    token = request.page_token
    if token and not (token.isdecimal() and len(token) < 19):
        yield Fault("page_token", "is not the `next_page_token` of a page")
    if not set(request.statuses) <= set(Status.values()):
        yield Fault("statuses", "holds an unknown status")
    for field in ("since", "until"):
        try:
            getattr(request, field).ToDatetime()
        except (ValueError, OverflowError):
            yield Fault(field, "is not a time between the years 1 and 9999")


def _page(rows: list[tuple[int, bytes]], size: int) -> ListClearingsResponse:
    page, page_bytes = ListClearingsResponse(), 0
    for index, (_, serialized) in enumerate(rows):
        if index == size or page_bytes > PART_BYTES:
            page.next_page_token = str(rows[index - 1][0])
            break
        summary = Clearing.FromString(serialized)
        summary.ClearField("conflicts")
        summary.ClearField("skipped_outage_line_ids")
        page.clearings.append(summary)
        page_bytes += summary.ByteSize()
    return page
