"""Request ids by market, withdrawals and reinstatements, and corrections to two guarantees."""

import zlib
from typing import Any, TypeVar

import sqlalchemy as sa
from alembic import op
from google.protobuf.message import DecodeError, Message

from flexclear.v1.case_pb2 import Case
from flexclear.v1.clearing_pb2 import Period
from flexclear.v1.policy_pb2 import Policy
from flexclear.v1.request_pb2 import ClearRequest

revision = "2"
down_revision = "1"

_TOLERANCE_MW = 5e-5

_Message = TypeVar("_Message", bound=Message)


def upgrade() -> None:
    # SQLite's constraint has no name, so it is given the one that PostgreSQL chose.
    with op.batch_alter_table(
        "tickets",
        naming_convention={"uq": "%(table_name)s_%(column_0_name)s_key"},
        table_kwargs={"sqlite_autoincrement": True},
    ) as tickets:
        tickets.drop_constraint("tickets_request_id_key", type_="unique")
        tickets.create_unique_constraint("uq_tickets_request", ["request_id", "market_id"])
        tickets.add_column(sa.Column("heartbeats", sa.BigInteger))

    for name in ("sequence", "published_us", "replaced_us", "withdrawn_us"):
        op.add_column("published", sa.Column(name, sa.BigInteger))
    ticket = "FROM tickets WHERE tickets.clearing_id = published.clearing_id"
    op.execute(
        f"UPDATE published SET sequence = (SELECT tickets.sequence {ticket}),"
        f" published_us = (SELECT received_us {ticket})"
    )
    with op.batch_alter_table("published") as published:
        published.alter_column("sequence", nullable=False)
        published.alter_column("published_us", nullable=False)
    op.create_index("ix_published_replaced_us", "published", ["replaced_us"])

    op.add_column(
        "revision", sa.Column("probes", sa.BigInteger, nullable=False, server_default="0")
    )
    op.create_table(
        "actions",
        sa.Column("number", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("at_us", sa.BigInteger, nullable=False),
        sa.Column("kind", sa.Integer, nullable=False),
        sa.Column("caller", sa.String, nullable=False),
        sa.Column("market_id", sa.String, nullable=False),
        sa.Column("clearing_id", sa.String, nullable=False, index=True),
        sa.Column("reason", sa.String, nullable=False),
        sa.Index("ix_actions_market", "market_id", "number"),
        sqlite_autoincrement=True,
    )
    op.add_column("clearings", sa.Column("expires_us", sa.BigInteger))
    _correct_guarantees(op.get_bind())


def _correct_guarantees(connection: sa.Connection) -> None:
    """Format 1 promised too much of two kinds of live policy, and either may still be in force."""
    live = sa.text(
        "SELECT clearing_id, received_us, start_us FROM tickets JOIN clearings USING (clearing_id)"
        " WHERE market_id <> '' AND periods > 0"
    )
    read = _select("clearings", _as_bytes("request"))
    expire = sa.text("UPDATE clearings SET expires_us = :at_us WHERE clearing_id = :id")
    for clearing_id, received_us, start_us in connection.execute(live).all():
        key = {"id": clearing_id}
        request = _parsed(ClearRequest, connection.execute(read, key).scalar_one())
        # A request that is damaged may have had storage, so nothing is promised for it.
        if start_us is None and (request is None or request.case.storage):
            minutes = 0 if request is None else request.case.interval_minutes or 60
            at_us = received_us + round(min(minutes, 1e9) * 60e6)
            connection.execute(expire, key | {"at_us": at_us})
        if request is not None and request.options.ignore_line_limits:
            _flag_if_overloaded(connection, clearing_id, request.case)


def _flag_if_overloaded(connection: sa.Connection, clearing_id: str, case: Case) -> None:
    """A clearing that ignored line limits is secure only if they hold in all its periods."""
    read = _select("periods", sa.column("period"), _as_bytes("awards"), _as_bytes("policy"))
    write = sa.text("UPDATE periods SET policy = :policy WHERE clearing_id = :id AND period = :t")
    rows = connection.execute(read, {"id": clearing_id}).all()
    if all(_lines_hold(case, _parsed(Period, row.awards)) for row in rows):
        return
    for row in rows:
        if (policy := _parsed(Policy, row.policy)) is not None:
            policy.secure = False
            stored = zlib.compress(policy.SerializeToString(), 1)
            connection.execute(write, {"id": clearing_id, "t": row.period, "policy": stored})


def _lines_hold(case: Case, period: Period | None) -> bool:
    limit_mw = {line.id: line.limit_mw for line in case.lines if line.HasField("limit_mw")}
    return period is not None and all(
        max(flow.highest_flow_mw, -flow.lowest_flow_mw) <= limit_mw[flow.id] + _TOLERANCE_MW
        for flow in period.lines
        if flow.id in limit_mw
    )


def _select(table: str, *columns: sa.ColumnElement[Any]) -> sa.Select[Any]:
    return sa.select(*columns).select_from(sa.table(table)).where(sa.text("clearing_id = :id"))


def _as_bytes(name: str) -> sa.Label[bytes]:
    """SQLite lets any column hold text, which its driver may be unable to decode."""
    return sa.cast(sa.column(name), sa.LargeBinary).label(name)


def _parsed(kind: type[_Message], stored: bytes) -> _Message | None:
    """None if it is damaged, which must not stop the migration."""
    try:
        return kind.FromString(zlib.decompress(stored))
    except (zlib.error, DecodeError):
        return None
