"""The tables as they are now. Every change here needs a file in `migrations/versions`."""

import zlib
from typing import Any

from sqlalchemy import (
    BigInteger,
    Column,
    Dialect,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    String,
    Table,
    TypeDecorator,
)


class _Compressed(TypeDecorator[bytes]):
    """A serialized message. zlib's checksum also keeps a damaged policy from being used."""

    impl = LargeBinary
    cache_ok = True

    def process_bind_param(self, value: bytes | None, dialect: Dialect) -> bytes | None:
        return None if value is None else zlib.compress(value, 1)

    def process_result_value(self, value: Any, dialect: Dialect) -> bytes | None:
        return None if value is None else zlib.decompress(value)


def _belongs_to(key: str) -> Column[str]:
    return Column("clearing_id", String, ForeignKey(key, ondelete="CASCADE"), primary_key=True)


metadata = MetaData()

# A row from the moment a request is accepted. It fixes the request's place in the order.
tickets = Table(
    "tickets",
    metadata,
    Column("sequence", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("clearing_id", String, nullable=False, unique=True),
    Column("request_id", String, unique=True),
    Column("fingerprint", LargeBinary, nullable=False),
    Column("market_id", String, nullable=False),
    Column("received_us", BigInteger, nullable=False, index=True),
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
)

periods = Table(
    "periods",
    metadata,
    _belongs_to("clearings.clearing_id"),
    Column("period", Integer, primary_key=True, autoincrement=False),
    Column("policy", _Compressed, nullable=False),
    Column("awards", _Compressed, nullable=False),
)

# The clearings that are in force or may yet be. The key keeps them from being deleted.
published = Table(
    "published",
    metadata,
    Column("clearing_id", String, ForeignKey("clearings.clearing_id"), primary_key=True),
)

# One row, counted up with each change of `published`. Servers poll it, and queue on its lock.
revision = Table("revision", metadata, Column("number", BigInteger, nullable=False))
