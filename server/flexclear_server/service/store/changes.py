"""An operator's withdrawals and reinstatements, each made once however often it is asked for."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import grpc
import sqlalchemy as sa
from sqlalchemy.exc import IntegrityError

from flexclear.faults import Fault, InvalidInputError
from flexclear.v1.operator_service_pb2 import Action, ReinstateClearingResponse
from flexclear.v1.request_pb2 import ClearRequest
from flexclear.v1.takeover_pb2 import Takeover
from flexclear_server.service.errors import CallError, not_found
from flexclear_server.service.policies import takeover
from flexclear_server.service.policies.in_force import Horizon, now_us
from flexclear_server.service.store.database import Database
from flexclear_server.service.store.errors import StoreError, request_id_taken
from flexclear_server.service.store.publications import STORED, Market, changing, read_policy
from flexclear_server.service.store.schema import changes, clearings, tickets, unindexed
from flexclear_server.service.store.tickets import next_sequence

#: The clearing as it stands, with warnings. A withdrawal has none.
Result = ReinstateClearingResponse


@dataclass(frozen=True)
class Change:
    """What an operator asks for."""

    market_id: str
    #: A clearing's id, or its beginning.
    prefix: str
    caller: str
    reason: str = ""
    request_id: str = ""


class Changes:
    """Each method returns its result, and whether this call made the change."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def withdraw(self, change: Change) -> tuple[Result, bool]:
        return self._once(Action.KIND_WITHDRAWN, change, _withdraw)

    def reinstate(self, change: Change) -> tuple[Result, bool]:
        return self._once(Action.KIND_REINSTATED, change, _reinstate)

    def _once(
        self, kind: int, change: Change, make: Callable[[sa.Connection, Horizon, Change], Result]
    ) -> tuple[Result, bool]:
        key = {"market_id": change.market_id, "request_id": change.request_id}
        # Of two servers with the same call, the key rolls back the later, which then looks again.
        for _ in range(2):
            with suppress(IntegrityError), self._database.writing() as connection:
                if earlier := connection.execute(changes.select().filter_by(**key)).first():
                    first = Result.FromString(earlier.result)
                    same = first.clearing.clearing_id.startswith(change.prefix.lower())
                    if earlier.kind != kind or not same:
                        raise request_id_taken(change.request_id)
                    return _brought_up_to_date(connection, kind, first), False
                result = make(connection, self._resolve(connection, change), change)
                if change.request_id:
                    row = {"kind": kind, "result": result.SerializeToString(), **key}
                    connection.execute(changes.insert(), row)
                return result, True
        raise StoreError("the store refused the change; repeat the call")

    def _resolve(self, connection: sa.Connection, change: Change) -> Horizon:
        market_id, prefix = change.market_id, change.prefix
        query = STORED.where(
            unindexed(tickets.c.market_id) == market_id, self._database.id_begins_with(prefix)
        )
        rows = connection.execute(query.limit(2)).all()
        if not rows:
            raise not_found(f"no clearing {prefix!r} is stored in market {market_id!r}")
        if len(rows) > 1:
            raise InvalidInputError([Fault("clearing_id", f"several ids begin with {prefix!r}")])
        return Horizon(*rows[0])


def _withdraw(connection: sa.Connection, horizon: Horizon, change: Change) -> Result:
    with changing(connection, change.market_id) as market:
        return Result(clearing=market.withdraw(horizon, change.caller, change.reason))


def _reinstate(connection: sa.Connection, horizon: Horizon, change: Change) -> Result:
    _check_usable(horizon)
    # Reading all of it now keeps a damaged clearing from replacing a sound one.
    for period in range(horizon.periods):
        read_policy(connection, horizon.clearing_id, period)
    stored = sa.select(clearings.c.request).filter_by(clearing_id=horizon.clearing_id)
    case = ClearRequest.FromString(connection.execute(stored).scalar_one()).case
    with changing(connection, change.market_id) as market:
        market.record(Action.KIND_REINSTATED, horizon, change.caller, change.reason)
        horizon = replace(horizon, sequence=next_sequence(connection))
        publication = market.publish(horizon, case, reinstated=True)
    return Result(clearing=publication.standing, warnings=publication.warnings)


def _brought_up_to_date(connection: sa.Connection, kind: int, result: Result) -> Result:
    """A first result for a repeat, which must not call a clearing in force that no longer is."""
    clearing = result.clearing
    cancelled_ids = list(clearing.takeover.cancelled_clearing_ids)
    horizons = Market(connection, clearing.market_id).horizons
    if now := takeover.find_standing(clearing.clearing_id, horizons, now_us()):
        clearing.CopyFrom(now)
        clearing.takeover.cancelled_clearing_ids.extend(cancelled_ids)
    else:
        clearing.period, clearing.takeover.state = 0, Takeover.STATE_NEVER
        clearing.takeover.ClearField("start_time")
    if kind == Action.KIND_REINSTATED and clearing.takeover.state not in takeover.TAKING_FORCE:
        result.warnings.append(
            "This reinstatement was made before, and the clearing has since ended or been replaced "
            "or withdrawn. Nothing was changed; to reinstate it again, use a new request id."
        )
    return result


def _check_usable(horizon: Horizon) -> None:
    at_us, end_us = now_us(), horizon.guarantee_end_us
    if not horizon.periods:
        problem = "has no policy; its status says why"
    elif end_us is not None and end_us <= at_us:
        problem = f"ended at {takeover.moment(end_us, at_us)}; clear the market again"
    else:
        return
    raise CallError(
        grpc.StatusCode.FAILED_PRECONDITION, f"clearing {horizon.clearing_id!r} {problem}"
    )
