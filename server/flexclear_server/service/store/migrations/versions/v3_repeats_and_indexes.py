"""Request ids for operators' changes, a mark of what was pruned, and indexes for long histories.

It only adds, because a server of format 2 does not notice an upgrade, and goes on writing.
"""

import sqlalchemy as sa
from alembic import op

revision = "3"
down_revision = "2"


def upgrade() -> None:
    op.add_column("tickets", sa.Column("unfinished", sa.Boolean))
    op.execute(
        "UPDATE tickets SET unfinished = TRUE WHERE NOT EXISTS"
        " (SELECT 1 FROM clearings WHERE clearings.clearing_id = tickets.clearing_id)"
    )
    op.create_index("ix_tickets_unfinished", "tickets", ["unfinished", "received_us"])
    op.create_index(
        "ix_tickets_prefix",
        "tickets",
        ["clearing_id", "market_id"],
        postgresql_ops={"clearing_id": "text_pattern_ops"},
    )
    op.create_index("ix_clearings_status", "clearings", ["status"])
    op.create_table(
        "changes",
        sa.Column("market_id", sa.String, primary_key=True),
        sa.Column("request_id", sa.String, primary_key=True),
        sa.Column("kind", sa.Integer, nullable=False),
        sa.Column("result", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "pruned",
        sa.Column("market_id", sa.String, primary_key=True),
        sa.Column("until_us", sa.BigInteger, nullable=False),
    )
