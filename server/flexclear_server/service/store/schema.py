"""The tables as they are now. Every change here needs a file in `migrations/versions`."""

import zlib
from typing import Any, TypeVar

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    ColumnElement,
    Dialect,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    String,
    Table,
    TypeDecorator,
    UniqueConstraint,
    cast,
    literal_column,
)

#: The number of the latest migration.
FORMAT = 3

_Value = TypeVar("_Value")


class _Compressed(TypeDecorator[bytes]):
    """A serialized message. zlib's checksum also keeps a damaged policy from being used."""

    impl = LargeBinary
    cache_ok = True

    def process_bind_param(self, value: bytes | None, dialect: Dialect) -> bytes | None:
        return None if value is None else zlib.compress(value, 1)

    def column_expression(self, column: ColumnElement[bytes]) -> ColumnElement[bytes]:
        # SQLite lets any column hold text. Read as bytes, that too fails the checksum.
        return cast(column, self)

    def process_result_value(self, value: Any, dialect: Dialect) -> bytes | None:
        return None if value is None else zlib.decompress(value)


def unindexed(column: ColumnElement[_Value]) -> ColumnElement[_Value]:
    """The same values, in a form for which the planner cannot choose the column's index.

    A market's index looks selective to it, but leads through the market's whole history.
    """
    is_text = isinstance(column.type, String)
    return column.concat(literal_column("''")) if is_text else column + literal_column("0")


def _belongs_to(key: str) -> Column[str]:
    return Column("clearing_id", String, ForeignKey(key, ondelete="CASCADE"), primary_key=True)


metadata = MetaData()
_Counter = BigInteger().with_variant(Integer, "sqlite")

# A row from the moment a request is accepted. It fixes the request's place in the order.
tickets = Table(
    "tickets",
    metadata,
    Column("sequence", _Counter, primary_key=True),
    Column("clearing_id", String, nullable=False, unique=True),
    Column("request_id", String),
    Column("fingerprint", LargeBinary, nullable=False),
    Column("market_id", String, nullable=False),
    Column("received_us", BigInteger, nullable=False, index=True),
    Column("heartbeats", BigInteger),
    # True until its clearing is stored, so that an index finds the requests that were abandoned.
    Column("unfinished", Boolean),
    UniqueConstraint("request_id", "market_id", name="uq_tickets_request"),
    Index("ix_tickets_market", "market_id", "sequence"),
    Index("ix_tickets_unfinished", "unfinished", "received_us"),
    # In most of PostgreSQL's collations, an ordinary index cannot find the beginning of an id.
    Index(
        "ix_tickets_prefix",
        "clearing_id",
        "market_id",
        postgresql_ops={"clearing_id": "text_pattern_ops"},
    ),
    sqlite_autoincrement=True,
)

clearings = Table(
    "clearings",
    metadata,
    _belongs_to("tickets.clearing_id"),
    Column("status", Integer, nullable=False, index=True),
    Column("periods", Integer, nullable=False),
    Column("start_us", BigInteger),
    Column("end_us", BigInteger),
    Column("summary", _Compressed, nullable=False),
    Column("request", _Compressed, nullable=False),
    Column("expires_us", BigInteger),
)

periods = Table(
    "periods",
    metadata,
    _belongs_to("clearings.clearing_id"),
    Column("period", Integer, primary_key=True, autoincrement=False),
    Column("policy", _Compressed, nullable=False),
    Column("awards", _Compressed, nullable=False),
)

# The clearings that are, were or will be in force. The key keeps them from being deleted.
published = Table(
    "published",
    metadata,
    Column("clearing_id", String, ForeignKey("clearings.clearing_id"), primary_key=True),
    # The ticket's, until the clearing is reinstated.
    Column("sequence", BigInteger, nullable=False),
    Column("published_us", BigInteger, nullable=False),
    # From when a newer clearing replaces it, which may be in the future.
    Column("replaced_us", BigInteger, index=True),
    Column("withdrawn_us", BigInteger),
)

# One row. `number` grows with each change of `published`: servers poll it, and queue on its lock.
# `probes` counts the writes with which servers test their health.
revision = Table(
    "revision",
    metadata,
    Column("number", BigInteger, nullable=False),
    Column("probes", BigInteger, nullable=False, server_default="0"),
)

# Who changed `published`, and when. It has no key to the clearings, so that it can outlast them.
actions = Table(
    "actions",
    metadata,
    Column("number", _Counter, primary_key=True),
    Column("at_us", BigInteger, nullable=False),
    Column("kind", Integer, nullable=False),
    Column("caller", String, nullable=False),
    Column("market_id", String, nullable=False),
    Column("clearing_id", String, nullable=False, index=True),
    Column("reason", String, nullable=False),
    Index("ix_actions_market", "market_id", "number"),
    sqlite_autoincrement=True,
)

# The withdrawals and reinstatements that were made under a request id, each with its first result.
changes = Table(
    "changes",
    metadata,
    Column("market_id", String, primary_key=True),
    Column("request_id", String, primary_key=True),
    Column("kind", Integer, nullable=False),
    Column("result", _Compressed, nullable=False),
)

# Until when clearings that a market followed have been deleted. Without this, such a time could
# not be told from one in which the market had no clearing.
pruned = Table(
    "pruned",
    metadata,
    Column("market_id", String, primary_key=True),
    Column("until_us", BigInteger, nullable=False),
)
