"""The first format."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "tickets",
        sa.Column("sequence", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("clearing_id", sa.String, nullable=False, unique=True),
        sa.Column("request_id", sa.String, unique=True),
        sa.Column("fingerprint", sa.LargeBinary, nullable=False),
        sa.Column("market_id", sa.String, nullable=False),
        sa.Column("received_us", sa.BigInteger, nullable=False, index=True),
        sa.Index("ix_tickets_market", "market_id", "sequence"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "clearings",
        _key("tickets", ondelete="CASCADE"),
        sa.Column("status", sa.Integer, nullable=False),
        sa.Column("periods", sa.Integer, nullable=False),
        sa.Column("start_us", sa.BigInteger),
        sa.Column("end_us", sa.BigInteger),
        sa.Column("summary", sa.LargeBinary, nullable=False),
        sa.Column("request", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "periods",
        _key("clearings", ondelete="CASCADE"),
        sa.Column("period", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("policy", sa.LargeBinary, nullable=False),
        sa.Column("awards", sa.LargeBinary, nullable=False),
    )
    op.create_table("published", _key("clearings"))
    counter = op.create_table("revision", sa.Column("number", sa.BigInteger, nullable=False))
    op.bulk_insert(counter, [{"number": 0}])


def _key(parent: str, ondelete: str | None = None) -> sa.Column[str]:
    foreign = sa.ForeignKey(f"{parent}.clearing_id", ondelete=ondelete)
    return sa.Column("clearing_id", sa.String, foreign, primary_key=True)
