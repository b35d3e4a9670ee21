"""The handlers of `MarketService`."""

import asyncio
from collections.abc import Iterator
from contextlib import aclosing

import grpc
import structlog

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
from flexclear_server.intake.limits import size_faults
from flexclear_server.service.api.access import Role
from flexclear_server.service.api.calls import Call
from flexclear_server.service.api.parsing import QUICK_BYTES
from flexclear_server.service.api.parts import LARGEST_PART_BYTES, SMALLEST_PART_BYTES
from flexclear_server.service.errors import (
    CallError,
    id_faults,
    missing,
    not_found,
    page_faults,
    refuse,
)
from flexclear_server.service.jobs.coordinator import ClearingCoordinator
from flexclear_server.service.jobs.deadlines import Deadline
from flexclear_server.service.jobs.job import Record
from flexclear_server.service.policies.in_force import now_us
from flexclear_server.service.store import Store, Submission, ask_store
from flexclear_server.service.store.waiting import WHOLE_CLEARING_SECONDS

_DEFAULT_PAGE_SIZE = 100
_MAX_PAGE_SIZE = 1_000
# A page cannot come in parts, so one for a slow link ends early.
_SHORT_PAGE_BYTES = 2 * SMALLEST_PART_BYTES


class MarketApi:
    def __init__(
        self, coordinator: ClearingCoordinator, store: Store, solve_limit_seconds: float
    ) -> None:
        self._coordinator = coordinator
        self._store = store
        self._solve_limit_seconds = solve_limit_seconds
        self._clearing_calls = 0
        self.draining = False

    async def drain(self) -> None:
        """Refuses new clearings, and returns when the running ones have been answered."""
        self.draining = True
        while self._clearing_calls:
            await asyncio.sleep(0.05)

    async def Clear(self, request: ClearRequest, call: Call) -> None:
        deadline = Deadline.start(
            request.options.time_limit_seconds,
            call.context.time_remaining(),
            self._solve_limit_seconds,
        )
        self._clearing_calls += 1
        try:
            submission = await self._accept(request, call)
            events = self._coordinator.clear(submission, deadline)
            async with call.heartbeats(), aclosing(events):
                async for event in events:
                    for response in _responses(event):
                        await call.send(response)
        finally:
            self._clearing_calls -= 1

    async def GetClearing(self, request: GetClearingRequest, call: Call) -> None:
        clearing_id = request.clearing_id
        await self._check_reader(clearing_id, call)
        async with call.heartbeats():
            record = await ask_store(
                lambda: self._store.record(clearing_id), WHOLE_CLEARING_SECONDS
            )
        if record is None:
            raise _no_clearing(clearing_id)
        for response in _responses(record):
            await call.send(response)

    async def GetRequest(self, request: GetClearingRequest, call: Call) -> None:
        await self._check_reader(request.clearing_id, call)
        serialized = await ask_store(lambda: self._store.request(request.clearing_id))
        if serialized is None:
            raise _no_clearing(request.clearing_id)
        response = GetRequestResponse()
        response.request.MergeFromString(serialized)
        await call.send(response)

    async def ListClearings(
        self, request: ListClearingsRequest, call: Call
    ) -> ListClearingsResponse:
        caller = call.caller
        caller.require(Role.READ, request.market_id if request.HasField("market_id") else None)
        refuse(list(_listing_faults(request)))
        size = min(request.page_size or _DEFAULT_PAGE_SIZE, _MAX_PAGE_SIZE)
        markets = caller.markets
        rows = await ask_store(lambda: self._store.summaries(request, markets, size + 1))
        return _page(rows, size, _SHORT_PAGE_BYTES if call.parts.are_small else LARGEST_PART_BYTES)

    async def _accept(self, request: ClearRequest, call: Call) -> Submission:
        received_us = now_us()
        structlog.contextvars.bind_contextvars(
            market_id=request.market_id[:256], request_id=request.request_id[:256]
        )
        call.caller.require(Role.CLEAR, request.market_id)
        if self.draining:
            raise CallError(
                grpc.StatusCode.UNAVAILABLE, "the server is stopping", retry_after_seconds=1
            )
        refuse(size_faults(request))
        serialized = request.SerializeToString(deterministic=True)
        faults = id_faults(market_id=request.market_id, request_id=request.request_id)
        # The worker checks the rest, where it cannot hold up re-dispatch. A small request that
        # would have to queue for that is checked here.
        if len(serialized) <= QUICK_BYTES and (faults or self._coordinator.busy):
            fields = {fault.field for fault in faults}
            others = await asyncio.to_thread(_request_faults, request)
            faults += [fault for fault in others if fault.field not in fields]
        refuse(faults)
        return Submission(request, serialized, call.caller.name, received_us)

    async def _check_reader(self, clearing_id: str, call: Call) -> None:
        call.caller.require(Role.READ)
        refuse(id_faults(clearing_id=clearing_id) + missing(clearing_id=clearing_id))
        horizon = await ask_store(lambda: self._store.horizon(clearing_id))
        if horizon is None:
            raise _no_clearing(clearing_id)
        call.caller.require(Role.READ, horizon.market_id)


def _request_faults(request: ClearRequest) -> list[Fault]:
    # Imported on first use: it brings in SciPy, which a server with idle workers never needs.
    from flexclear_server.intake.validation import request_faults

    return request_faults(request)


def _no_clearing(clearing_id: str) -> CallError:
    return not_found(f"no clearing {clearing_id!r} is stored")


def _responses(event: Progress | Record) -> Iterator[ClearResponse]:
    if isinstance(event, Progress):
        yield ClearResponse(progress=event)
        return
    summary = Clearing.FromString(event.summary)
    for period in event.periods:
        response = ClearResponse()
        response.period.MergeFromString(period.awards)
        policy = response.period.policy
        policy.MergeFromString(period.policy)
        if summary.takeover.HasField("end_time") and not policy.HasField("end_time"):
            # With storage but no start time, the guarantee's end is known only once it is stored.
            policy.end_time.CopyFrom(summary.takeover.end_time)
        yield response
    yield ClearResponse(summary=summary)


def _listing_faults(request: ListClearingsRequest) -> Iterator[Fault]:
    yield from id_faults(
        market_id=request.market_id,
        request_id=request.request_id,
        clearing_id_prefix=request.clearing_id_prefix,
    )
    yield from page_faults(request.page_size, request.page_token)
    if not set(request.statuses) <= set(Status.values()):
        yield Fault("statuses", "holds an unknown status")
    for field in ("since", "until"):
        try:
            getattr(request, field).ToDatetime()
        except (ValueError, OverflowError):
            yield Fault(field, "is not a time between the years 1 and 9999")


def _page(rows: list[tuple[int, Clearing]], size: int, most_bytes: int) -> ListClearingsResponse:
    page, page_bytes = ListClearingsResponse(), 0
    for index, (_, summary) in enumerate(rows):
        if index == size or page_bytes > most_bytes:
            page.next_page_token = str(rows[index - 1][0])
            break
        page.clearings.append(summary)
        page_bytes += summary.ByteSize()
    return page
