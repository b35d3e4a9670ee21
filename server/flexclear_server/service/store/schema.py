"""The tables as they are now. Every change here needs a file in `migrations/versions`."""

import zlib
from typing import Any

from sqlalchemy import (
    BigInteger,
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
)

#: The number of the latest migration.
FORMAT = 2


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
    UniqueConstraint("request_id", "market_id", name="uq_tickets_request"),
    Index("ix_tickets_market", "market_id", "sequence"),
    sqlite_autoincrement=True,
)

clearings = Table(
    "clearings",
    metadata,
    _belongs_to("tickets.clearing_id"),
    Column("status", Integer, nullable=False),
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
