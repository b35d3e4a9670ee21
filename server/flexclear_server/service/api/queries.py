"""Which policy a query means, and its answer."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import grpc

from flexclear import Redispatch
from flexclear.faults import Fault
from flexclear.v1.redispatch_service_pb2 import (
    GetPolicyRequest,
    RedispatchRequest,
    RedispatchResponse,
)
from flexclear_server.intake.limits import MAX_ITEMS
from flexclear_server.service.api.access import Rights, Role
from flexclear_server.service.errors import CallError, id_faults, not_found, refuse
from flexclear_server.service.policies.in_force import Horizon, Slot, now_us
from flexclear_server.service.policies.registry import LoadedPolicy, PolicyRegistry
from flexclear_server.service.store import DamagedError

# Room for an old fleet beside a new one.
_MAX_IDS = 2 * MAX_ITEMS["vers"]


class Chosen(NamedTuple):
    policy: LoadedPolicy
    in_force: bool
    #: The caller follows the market, whose clearing has been taken out of force.
    withdrawn: bool


class Target:
    """A market or a pinned clearing, which the caller has been found entitled to."""

    def __init__(self, registry: PolicyRegistry, market_id: str, pinned: Horizon | None) -> None:
        self._registry = registry
        self._market_id = market_id
        self.pinned = pinned
        self._last: tuple[Slot, LoadedPolicy] | None = None

    @classmethod
    async def of(
        cls, caller: Rights, asked: GetPolicyRequest | RedispatchRequest, registry: PolicyRegistry
    ) -> "Target":
        market_id, clearing_id = asked.market_id, asked.clearing_id
        if market_id or not clearing_id:
            caller.require(Role.CONTROL, market_id or None)
        refuse(id_faults(market_id=market_id, clearing_id=clearing_id))
        if not clearing_id:
            refuse([] if market_id else [Fault("market_id", "is required without a clearing_id")])
            return cls(registry, market_id, None)
        horizon = await registry.horizon(clearing_id)
        if horizon is None or market_id not in ("", horizon.market_id):
            where = f" in market {market_id!r}" if market_id else ""
            raise not_found(f"no clearing {clearing_id!r} is stored{where}")
        target = cls(registry, horizon.market_id, horizon)
        target.check_access(caller)
        if not horizon.periods:
            problem = f"clearing {clearing_id!r} has no policy; its status says why"
            raise CallError(grpc.StatusCode.FAILED_PRECONDITION, problem)
        return target

    def check_access(self, caller: Rights) -> None:
        caller.require(Role.CONTROL if self._market_id else Role.READ, self._market_id)

    async def policy(self, asked: GetPolicyRequest | RedispatchRequest) -> Chosen:
        self._registry.check_current()
        at_us = now_us()
        _, current, current_policy = self._registry.steps(self._market_id)[0]
        horizon, by_clock, withdrawn = self.pinned, not asked.HasField("period"), False
        if horizon is None:
            if current is None:
                raise not_found(f"market {self._market_id!r} has no policy in force")
            horizon, withdrawn = current.horizon, current.withdrawn
            if by_clock:
                if current_policy is None:
                    raise DamagedError.of_policy(*current.key)
                # Without its store, a server can run out of the periods that it holds.
                behind = horizon.period_at(at_us) > current.period
                return Chosen(current_policy, not (withdrawn or behind), withdrawn)
        slot = Slot(horizon, horizon.period_at(at_us) if by_clock else asked.period)
        if not 0 <= slot.period < horizon.periods:
            refuse([Fault("period", f"is {slot.period}, not 0 to {horizon.periods - 1}")])
        if self._last is None or self._last[0] != slot:
            self._last = slot, await self._registry.policy(slot)
        policy = self._last[1]
        followed = current is not None and current.key == slot.key and not current.withdrawn
        return Chosen(policy, followed and not policy.law.expired, withdrawn)


class QueryStream:
    """What one `Redispatch` call remembers from query to query."""

    def __init__(self, registry: PolicyRegistry) -> None:
        self._registry = registry
        self._names = ("", "")
        self._target: Target | None = None
        self._vers, self._zones = _Order("ver_ids"), _Order("zone_ids")
        self._announced: tuple[str, int] | None = None

    async def answer(self, query: RedispatchRequest, caller: Rights) -> RedispatchResponse:
        names = (query.market_id, query.clearing_id)
        if self._target is None or (names != self._names and any(names)):
            self._target = await Target.of(caller, query, self._registry)
            self._names = names
            caller.release()  # What the stream asked before no longer concerns it.
            self._target.check_access(caller)
        # The answer is made from this one policy, whatever is published meanwhile.
        policy, in_force, withdrawn = await self._target.policy(query)
        law, pinned = policy.law, self._target.pinned is not None
        output_mw, ver_ids = self._vers.read(query.available_mw, query.ver_ids, law.ver_ids, pinned)
        demand_mw, zone_ids = self._zones.read(
            query.zone_demand_mw, query.zone_ids, law.zone_ids, pinned
        )
        answer = law.redispatch(
            output_mw, ver_ids, zone_demand_mw=demand_mw or None, zone_ids=zone_ids
        )
        answer.in_force, answer.stale_seconds = in_force, self._registry.stale_seconds
        answer.expired |= withdrawn
        response = _response(answer, query.sequence)
        if not self._zones.ids:
            # A client from before load zones works out `secure` from the fields that it knows.
            response.missing_ver_ids.extend(answer.missing_zone_ids)
        if (key := (law.clearing_id, law.period)) != self._announced:
            self._announced = key
            response.generator_ids.extend(answer.generator_ids)
        return response


class _Order:
    """The ids that a stream last gave for one kind of measurement."""

    def __init__(self, field: str) -> None:
        self._field = field
        self.ids: tuple[str, ...] = ()

    def read(
        self, mw: Sequence[float], ids: Sequence[str], policy_ids: tuple[str, ...], pinned: bool
    ) -> tuple[Sequence[float], tuple[str, ...]]:
        """A query's measurements, and as many ids."""
        if ids:
            self._name(ids)
        order = self.ids or (policy_ids if pinned else ())
        # A query without any value has no order to name: all its measurements are missing.
        if mw and not order and policy_ids:
            refuse([Fault(self._field, "is required, since the next policy may have other ids")])
        return mw[:] if len(mw) == len(order) else [math.nan] * len(order), order

    def _name(self, ids: Sequence[str]) -> None:
        if len(ids) > _MAX_IDS:
            refuse([Fault(self._field, f"{len(ids):,} ids; the limit is {_MAX_IDS:,}")])
        if (named := tuple(ids)) != self.ids:
            refuse(id_faults(**{f"{self._field}[{at}]": name for at, name in enumerate(named)}))
            self.ids = named


def _response(answer: Redispatch, sequence: int) -> RedispatchResponse:
    return RedispatchResponse(
        clearing_id=answer.clearing_id,
        period=answer.period,
        sequence=sequence,
        generator_mw=answer.generator_mw.tolist(),
        accepted_mw=answer.accepted_mw.tolist(),
        curtailed_mw=answer.curtailed_mw.tolist(),
        shortfall_mw=answer.shortfall_mw.tolist(),
        beyond_band_mw=answer.beyond_band_mw.tolist(),
        unbalanced_mw=float(answer.unbalanced_mw),
        secure=answer.secure,
        in_force=answer.in_force,
        relaxed=answer.relaxed,
        expired=answer.expired,
        missing_ver_ids=answer.missing_ver_ids,
        unknown_ver_ids=answer.unknown_ver_ids,
        missing_zone_ids=answer.missing_zone_ids,
        unknown_zone_ids=answer.unknown_zone_ids,
        stale_seconds=answer.stale_seconds,
    )
