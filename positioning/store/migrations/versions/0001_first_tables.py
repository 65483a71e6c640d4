"""The first tables."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_TYPES: dict[str, Any] = {
    "id": sa.Text().with_variant(sa.Text(collation="C"), "postgresql"),
    "serial": sa.BigInteger().with_variant(sa.Integer(), "sqlite"),
    "int": sa.Integer,
    "long": sa.BigInteger,
    "real": sa.Double,
    "bool": sa.Boolean,
    "text": sa.Text,
    "json": sa.JSON,
    "blob": sa.LargeBinary,
}
_POSITION = (
    "time:real device:id x:real y:real z:real var_x:real cov_xy:real var_y:real var_z:real"
    " cov_xz:real cov_yz:real vx:real? vy:real? vz:real? anchors:text floor:text? zone:text?"
    " zone_probability:real?"
)


def _table(name: str, key: str, columns: str, **options: Any) -> None:
    """`columns` is "name:type …", with ? after a type that may be null."""
    described = (column.split(":") for column in columns.split())
    op.create_table(
        name,
        *(
            sa.Column(column, _TYPES[kind.rstrip("?")], nullable="?" in kind, autoincrement=False)
            for column, kind in described
        ),
        sa.PrimaryKeyConstraint(*key.split(), name=f"pk_{name}"),
        **options,
    )


def upgrade() -> None:
    _table("site_revisions", "revision", "revision:serial stored_at:real yaml:text assets:json")
    _table("assets", "digest", "digest:id content:blob")
    _table("marks", "name", "name:id value:text")
    _table("counters", "name", "name:id value:long")
    _table("runs", "run_id", "run_id:id sequence:long stored_at:real")
    _table(
        "reading_log",
        "partition id",
        "partition:int id:long stored_at:real first_time:real last_time:real readings:blob",
    )
    _table(
        "partitions",
        "partition",
        "partition:int owner:text generation:long cursor:long clock:real pending:blob",
    )
    _table("stream_places", "partition", "partition:int sequence:long stamp_us:long")
    _table(
        "partition_runs",
        "partition run_id",
        "partition:int run_id:id sequence:long taken:int stored_at:real",
    )
    _table("layouts", "layout", "layout:long text:text")
    _table(
        "states", "device", "device:id hash:long away:bool layout:long state:blob stored_at:real"
    )
    _table("positions", "device", f"{_POSITION} stored_at:real", sqlite_with_rowid=False)
    _table(
        "history", "time device", f"{_POSITION} bucket:long stored_at:real", sqlite_with_rowid=False
    )
    _table("history_buckets", "bucket", "bucket:serial stored_at:real")
    _table("events", "id", "id:serial time:real device:id kind:text zone:text? stored_at:real")
    _table(
        "tokens",
        "name",
        "name:id digest:text role:text observers:json created_at:real revoked_at:real?",
    )
    op.create_index("ix_history_device", "history", ["bucket", "device", "time"])
    op.create_index("ix_events_device", "events", ["device", "id"])
    for table in ("reading_log", "history_buckets", "events"):
        op.create_index(f"ix_{table}_stored_at", table, ["stored_at"])
