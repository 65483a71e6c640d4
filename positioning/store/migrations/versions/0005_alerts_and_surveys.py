"""Alerts with their webhooks, the stored survey with its fit, and an index for reports."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

Id = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
Serial = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_index("ix_events_visits", "events", ["device", "zone", "kind", "time"])
    op.create_table(
        "alerts",
        sa.Column("id", Serial, primary_key=True, autoincrement=False),
        sa.Column("time", sa.Double, nullable=False),
        *(sa.Column(name, sa.Text, nullable=False) for name in ("rule", "kind", "text")),
        sa.Column("device", Id),
        sa.Column("zone", sa.Text),
        sa.Column("anchor", sa.Text),
        sa.Column("ended_at", sa.Double, index=True),
        *(sa.Column(name, sa.Text) for name in ("webhook", "delivery", "delivery_fault")),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("due_at", sa.Double, index=True),
        sa.Column("stored_at", sa.Double, nullable=False, index=True),
    )
    op.create_table(
        "webhooks",
        sa.Column("name", Id, primary_key=True),
        sa.Column("url", sa.Text, nullable=False),
        sa.Column("secret", sa.Text, nullable=False),
    )
    op.create_table(
        "survey_parts",
        sa.Column("id", Id, primary_key=True),
        sa.Column("device", Id, nullable=False),
        sa.Column("since", sa.Double, nullable=False),
        sa.Column("seconds", sa.Double, nullable=False),
        sa.Column("zone", sa.Text),
        sa.Column("floor", sa.Text),
        sa.Column("points", sa.JSON, nullable=False),
        sa.Column("plan", sa.JSON),
        sa.Column("collect_at", sa.Double, index=True),
        sa.Column("count", sa.Integer),
        sa.Column("readings", sa.LargeBinary),
    )
    op.create_table(
        "survey_calibrations",
        sa.Column("id", Id, primary_key=True),
        sa.Column("summary", sa.JSON, nullable=False),
        sa.Column("revision", sa.BigInteger),
        sa.Column("yaml", sa.Text),
        sa.Column("radio_map", sa.LargeBinary),
    )
