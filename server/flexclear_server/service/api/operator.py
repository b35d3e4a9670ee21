"""The handlers of `OperatorService`."""

import time
from collections.abc import Callable, Collection
from typing import TypeVar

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
from flexclear_server.service.store import Store, ask_store
from flexclear_server.service.store.waiting import STORE_TIMEOUT_SECONDS

_DEFAULT_PAGE_SIZE = 100
_MAX_PAGE_SIZE = 500
_MAX_REASON_LENGTH = 1_000

_Result = TypeVar("_Result")
_log = structlog.get_logger()


class OperatorApi:
    def __init__(self, store: Store, registry: PolicyRegistry) -> None:
        self._publications = store.publications
        self._registry = registry

    async def ListInForce(self, request: ListInForceRequest, call: Call) -> ListInForceResponse:
        markets = _markets(request.market_id, call)
        return await ask_store(lambda: self._in_force(markets))

    async def WithdrawClearing(
        self, request: WithdrawClearingRequest, call: Call
    ) -> WithdrawClearingResponse:
        clearing = await self._change(self._publications.withdraw, request, call)
        _log.info("clearing withdrawn", clearing_id=clearing.clearing_id)
        return WithdrawClearingResponse(clearing=clearing)

    async def ReinstateClearing(
        self, request: ReinstateClearingRequest, call: Call
    ) -> ReinstateClearingResponse:
        clearing, _, warnings = await self._change(self._publications.reinstate, request, call)
        _log.info("clearing reinstated", clearing_id=clearing.clearing_id)
        return ReinstateClearingResponse(clearing=clearing, warnings=warnings)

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
        change: Callable[[str, str, str, str], _Result],
        request: WithdrawClearingRequest | ReinstateClearingRequest,
        call: Call,
    ) -> _Result:
        market_id, prefix, reason = request.market_id, request.clearing_id, request.reason
        call.caller.require(Role.CLEAR, market_id or None)
        ids = {"market_id": market_id, "clearing_id": prefix}
        refuse(missing(**ids) + id_faults(**ids) + text_faults(_MAX_REASON_LENGTH, reason=reason))
        structlog.contextvars.bind_contextvars(market_id=market_id)
        call_seconds = call.context.time_remaining()
        answer_at = min(
            Deadline.start(0, call_seconds, 0).answer_at, time.monotonic() + STORE_TIMEOUT_SECONDS
        )
        caller = call.caller.name
        result = await ask_store(
            lambda: change(market_id, prefix, caller, reason), answer_at - time.monotonic()
        )
        await self._registry.catch_up(answer_at - time.monotonic())
        return result


def _markets(market_id: str, call: Call) -> Collection[str] | None:
    """The markets that a listing covers; None for all."""
    call.caller.require(Role.CLEAR, market_id or None)
    refuse(id_faults(market_id=market_id))
    return [market_id] if market_id else call.caller.markets
