"""The clearings that markets follow or will follow, and the record of who changed that.

No clock decides what is written here. A row says from when its clearing is replaced, and each
reader compares that with its own clock, so a server with a wrong clock misleads only itself.
"""

import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import grpc
import sqlalchemy as sa
from google.protobuf.message import DecodeError

from flexclear.v1.case_pb2 import Case
from flexclear.v1.operator_service_pb2 import Action, PublishedClearing
from flexclear.v1.policy_pb2 import Policy
from flexclear.v1.takeover_pb2 import Takeover
from flexclear_server.service.errors import CallError
from flexclear_server.service.policies import ramps, takeover
from flexclear_server.service.policies.in_force import Horizon, now_us, replacement_times
from flexclear_server.service.store.database import Database
from flexclear_server.service.store.errors import DamagedError
from flexclear_server.service.store.schema import (
    actions,
    clearings,
    periods,
    published,
    revision,
    tickets,
    unindexed,
)

_SPAN = (clearings.c.periods, clearings.c.start_us, clearings.c.end_us, clearings.c.expires_us)
#: Any stored clearing as a `Horizon`, as if it had been published when it was received.
STORED = sa.select(
    *(tickets.c.clearing_id, tickets.c.market_id, tickets.c.sequence, tickets.c.received_us),
    *(*_SPAN, tickets.c.received_us),
).select_from(tickets.join(clearings))
_PUBLISHED = sa.select(
    *(tickets.c.clearing_id, tickets.c.market_id, published.c.sequence, published.c.published_us),
    *(*_SPAN, tickets.c.received_us, published.c.withdrawn_us),
).select_from(tickets.join(clearings).join(published))
_REVISION = sa.select(revision.c.number)


class Publication(NamedTuple):
    standing: PublishedClearing
    #: Sentences for the summary's message. Empty if it is in force at once, without a warning.
    remark: str
    warnings: list[str]


class Publications:
    def __init__(self, database: Database) -> None:
        self._database = database

    def revision(self) -> int:
        with self._database.reading() as connection:
            return int(connection.execute(_REVISION).scalar_one())

    def read(self, at_us: int) -> tuple[int, dict[str, frozenset[Horizon]]]:
        """The revision, and by market the clearings that have not been replaced at `at_us`."""
        markets = defaultdict(list)
        query = _PUBLISHED.add_columns(_REVISION.scalar_subquery()).where(_not_replaced(at_us))
        with self._database.reading() as connection:
            number = connection.execute(_REVISION).scalar_one()
            # Each row brings the revision of its own moment, which may be later than the first.
            for *fields, number in connection.execute(query):  # noqa: B007
                horizon = Horizon(*fields)
                markets[horizon.market_id].append(horizon)
        return number, {market_id: frozenset(each) for market_id, each in markets.items()}

    def actions(
        self, markets: Collection[str] | None, before: int | None, most: int
    ) -> list[tuple[int, Action]]:
        """The latest actions, each after its number, which serves as a page token."""
        query = actions.select().order_by(actions.c.number.desc()).limit(most)
        if markets is not None:
            query = query.where(actions.c.market_id.in_(markets))
        if before is not None:
            query = query.where(actions.c.number < before)
        with self._database.reading() as connection:
            rows = [dict(row) for row in connection.execute(query).mappings()]
        found = []
        for row in rows:
            number, at_us = row.pop("number"), row.pop("at_us")
            found.append((number, Action(**row)))
            found[-1][1].time.FromMicroseconds(at_us)
        return found


class Market:
    """One market's published clearings. To change them, get it from `changing`."""

    def __init__(self, connection: sa.Connection, market_id: str) -> None:
        self._connection = connection
        self._at_us = now_us()
        query = _PUBLISHED.add_columns(published.c.replaced_us).where(
            unindexed(tickets.c.market_id) == market_id, _not_replaced(self._at_us)
        )
        rows = connection.execute(query).all()
        self._horizons = {row.clearing_id: Horizon(*row[:-1]) for row in rows}
        self._replaced_us = {row.clearing_id: row.replaced_us for row in rows}

    @property
    def horizons(self) -> Collection[Horizon]:
        return self._horizons.values()

    def publish(self, horizon: Horizon, case: Case, *, reinstated: bool = False) -> Publication:
        horizon, earlier = replace(horizon, published_us=self._at_us), list(self.horizons)
        self.remove(horizon)
        self._horizons[horizon.clearing_id] = horizon
        self._connection.execute(
            published.insert().values(
                clearing_id=horizon.clearing_id, sequence=horizon.sequence, published_us=self._at_us
            )
        )
        standing = self._standing(horizon)
        remarks, warnings = [takeover.in_words(standing.takeover, horizon)], []
        handover = ramps.handover(horizon, earlier, reinstated=reinstated)
        if handover and standing.takeover.state in takeover.TAKING_FORCE:
            with suppress(DamagedError):  # A new clearing is the remedy for a damaged one.
                old = read_policy(self._connection, *handover.before.key)
                new = read_policy(self._connection, horizon.clearing_id, standing.period)
                warnings = ramps.ramp_warnings(case, old, new, handover.initial_mw)
        if warnings:
            remarks.append("Units cannot ramp to it in time from the policy that it replaces.")
        if cancelled := takeover.cancelled_by(horizon, earlier, self.horizons):
            standing.takeover.cancelled_clearing_ids.extend(each.clearing_id for each in cancelled)
            remark, warning = takeover.cancellation_in_words(cancelled, self._at_us)
            remarks.append(remark)
            warnings.append(warning)
        return Publication(standing, " ".join(filter(None, remarks)), warnings)

    def withdraw(self, stored: Horizon, caller: str, reason: str) -> PublishedClearing:
        horizon = self._horizons.get(stored.clearing_id, stored)
        if self._last_action(horizon) == Action.KIND_WITHDRAWN:
            return self._standing(horizon)  # It is withdrawn already.
        state = self._standing(horizon).takeover.state
        if horizon.clearing_id not in self._horizons or (
            state == Takeover.STATE_NEVER and horizon.has_started(self._at_us)
        ):
            problem = f"clearing {horizon.clearing_id!r} is neither in force nor pending"
            raise CallError(grpc.StatusCode.FAILED_PRECONDITION, problem)
        if horizon.has_started(self._at_us):
            # The row stays, so that a controller that was away also learns of the withdrawal.
            horizon = replace(horizon, withdrawn_us=self._at_us)
            self._horizons[horizon.clearing_id] = horizon
            self._update(horizon, withdrawn_us=self._at_us)
        else:
            self.remove(horizon)
        self.record(Action.KIND_WITHDRAWN, horizon, caller, reason)
        return self._standing(horizon)

    def remove(self, horizon: Horizon) -> None:
        self._horizons.pop(horizon.clearing_id, None)
        self._replaced_us.pop(horizon.clearing_id, None)
        self._connection.execute(published.delete().filter_by(clearing_id=horizon.clearing_id))

    def record(
        self, kind: Action.Kind.ValueType, horizon: Horizon, caller: str, reason: str = ""
    ) -> None:
        ids = {"market_id": horizon.market_id, "clearing_id": horizon.clearing_id}
        self._connection.execute(
            actions.insert().values(
                at_us=self._at_us, kind=kind, caller=caller, reason=reason, **ids
            )
        )

    def write_replacement_times(self) -> None:
        for horizon, replaced_us in replacement_times(self.horizons).items():
            if replaced_us != self._replaced_us.get(horizon.clearing_id):
                self._update(horizon, replaced_us=replaced_us)

    def _standing(self, horizon: Horizon) -> PublishedClearing:
        return takeover.standing(horizon, self.horizons, self._at_us)

    def _last_action(self, horizon: Horizon) -> int | None:
        query = sa.select(actions.c.kind).filter_by(clearing_id=horizon.clearing_id)
        latest = query.order_by(unindexed(actions.c.number).desc()).limit(1)
        kind: int | None = self._connection.scalar(latest)
        return kind

    def _update(self, horizon: Horizon, **values: int | None) -> None:
        this = published.c.clearing_id == horizon.clearing_id
        self._connection.execute(published.update().where(this).values(**values))


@contextmanager
def changing(connection: sa.Connection, market_id: str) -> Iterator[Market]:
    # The revision is at least the time. After a failover has lost commits, new ones therefore
    # still get higher numbers than any that a replica or a controller has seen.
    number, at_us = revision.c.number, now_us()
    connection.execute(
        revision.update().values(number=sa.case((number < at_us, at_us), else_=number + 1))
    )
    market = Market(connection, market_id)
    yield market
    market.write_replacement_times()


def read_policy(connection: sa.Connection, clearing_id: str, period: int) -> Policy:
    query = sa.select(periods.c.policy).filter_by(clearing_id=clearing_id, period=period)
    with suppress(zlib.error, DecodeError):
        if (serialized := connection.scalar(query)) is not None:
            return Policy.FromString(serialized)
    raise DamagedError.of_policy(clearing_id, period)


def _not_replaced(at_us: int) -> sa.ColumnElement[bool]:
    return published.c.replaced_us.is_(None) | (published.c.replaced_us > at_us)
