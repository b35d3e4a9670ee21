"""The handlers of `OperatorService`."""

import time
from collections.abc import Callable, Collection

import structlog

from flexclear.v1.operator_service_pb2 import (
    ListActionsRequest,
    ListActionsResponse,
    ListInForceRequest,
    ListInForceResponse,
    ReinstateClearingRequest,
    ReinstateClearingResponse,
    WithdrawClearingRequest,
    WithdrawClearingResponse,
)
from flexclear_server.service.api.access import Role
from flexclear_server.service.api.calls import Call
from flexclear_server.service.errors import id_faults, missing, page_faults, refuse, text_faults
from flexclear_server.service.jobs.deadlines import Deadline
from flexclear_server.service.policies.in_force import now_us
from flexclear_server.service.policies.registry import PolicyRegistry
from flexclear_server.service.policies.takeover import standings
from flexclear_server.service.store import Change, Store, StoreError, UnknownOutcomeError, ask_store
from flexclear_server.service.store.changes import Result
from flexclear_server.service.store.waiting import STORE_TIMEOUT_SECONDS

_DEFAULT_PAGE_SIZE = 100
_MAX_PAGE_SIZE = 500
_MAX_REASON_LENGTH = 1_000

_log = structlog.get_logger()


class OperatorApi:
    def __init__(self, store: Store, registry: PolicyRegistry) -> None:
        self._publications = store.publications
        self._changes = store.changes
        self._registry = registry

    async def ListInForce(self, request: ListInForceRequest, call: Call) -> ListInForceResponse:
        markets = _markets(request.market_id, call)
        return await ask_store(lambda: self._in_force(markets))

    async def WithdrawClearing(
        self, request: WithdrawClearingRequest, call: Call
    ) -> WithdrawClearingResponse:
        result = await self._change(self._changes.withdraw, "clearing withdrawn", request, call)
        return WithdrawClearingResponse(clearing=result.clearing)

    async def ReinstateClearing(
        self, request: ReinstateClearingRequest, call: Call
    ) -> ReinstateClearingResponse:
        return await self._change(self._changes.reinstate, "clearing reinstated", request, call)

    async def ListActions(self, request: ListActionsRequest, call: Call) -> ListActionsResponse:
        markets = _markets(request.market_id, call)
        refuse(page_faults(request.page_size, request.page_token))
        size = min(request.page_size or _DEFAULT_PAGE_SIZE, _MAX_PAGE_SIZE)
        before = int(request.page_token) if request.page_token else None
        rows = await ask_store(lambda: self._publications.actions(markets, before, size + 1))
        return ListActionsResponse(
            actions=[action for _, action in rows[:size]],
            next_page_token=str(rows[size - 1][0]) if len(rows) > size else "",
        )

    def _in_force(self, markets: Collection[str] | None) -> ListInForceResponse:
        """From the store, since an operator must not act on what a lagging server remembers."""
        at_us, response = now_us(), ListInForceResponse()
        for market_id, horizons in sorted(self._publications.read(at_us)[1].items()):
            if markets is None or market_id in markets:
                response.clearings.extend(standings(horizons, at_us))
        return response

    async def _change(
        self,
        make: Callable[[Change], tuple[Result, bool]],
        event: str,
        request: WithdrawClearingRequest | ReinstateClearingRequest,
        call: Call,
    ) -> Result:
        market_id, prefix, reason = request.market_id, request.clearing_id, request.reason
        call.caller.require(Role.CLEAR, market_id or None)
        ids = {"market_id": market_id, "clearing_id": prefix}
        faults = missing(**ids) + id_faults(**ids, request_id=request.request_id)
        refuse(faults + text_faults(_MAX_REASON_LENGTH, reason=reason))
        structlog.contextvars.bind_contextvars(market_id=market_id, request_id=request.request_id)
        call_seconds = call.context.time_remaining()
        answer_at = min(
            Deadline.start(0, call_seconds, 0).answer_at, time.monotonic() + STORE_TIMEOUT_SECONDS
        )
        change = Change(market_id, prefix, call.caller.name, reason, request.request_id)
        try:
            result, is_new = await ask_store(lambda: make(change), answer_at - time.monotonic())
        except UnknownOutcomeError as error:
            remedy = (
                f"repeat the call under its request_id {change.request_id!r}"
                if change.request_id
                else "list the market's actions"
            )
            raise StoreError(f"{error}; to settle it, {remedy}") from None
        _log.info(event if is_new else "request repeated", clearing_id=result.clearing.clearing_id)
        await self._registry.catch_up(answer_at - time.monotonic())
        return result


def _markets(market_id: str, call: Call) -> Collection[str] | None:
    """The markets that a listing covers; None for all."""
    call.caller.require(Role.CLEAR, market_id or None)
    refuse(id_faults(market_id=market_id))
    return [market_id] if market_id else call.caller.markets
