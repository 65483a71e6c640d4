"""The tables. Times are Unix seconds; `stored_at` is what retention counts from.

A change here needs a migration in migrations/versions: a test compares the two.
"""

from typing import Any

import sqlalchemy as sa

metadata = sa.MetaData(naming_convention={"pk": "pk_%(table_name)s", "ix": "ix_%(column_0_label)s"})

# Ordered by code point on either database, so that pages follow one another alike.
Id = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
# In SQLite, only a key declared INTEGER is the table's own row id.
Serial = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def _required(name: str, type_: Any, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, type_, nullable=False, **options)


def _key(name: str, type_: Any) -> sa.Column[Any]:
    return sa.Column(name, type_, primary_key=True, autoincrement=False)


def _position() -> list[sa.Column[Any]]:
    """The columns of a position, after its time and device."""
    numbers = ("x", "y", "z", "var_x", "cov_xy", "var_y", "var_z", "cov_xz", "cov_yz")
    return [
        *(sa.Column(name, sa.Double) for name in (*numbers, "vx", "vy", "vz")),
        _required("anchors", sa.Text),  # a JSON list
        sa.Column("floor", sa.Text),
        sa.Column("zone", sa.Text),
        sa.Column("zone_probability", sa.Double),
    ]


site_revisions = sa.Table(
    "site_revisions",
    metadata,
    _key("revision", Serial),
    _required("stored_at", sa.Double),
    _required("yaml", sa.Text),
    _required("assets", sa.JSON),  # name → digest
)

assets = sa.Table("assets", metadata, _key("digest", Id), _required("content", sa.LargeBinary))

# Small named values, such as what is remembered of the site file last applied.
key_values = sa.Table("marks", metadata, _key("name", Id), _required("value", sa.Text))

counters = sa.Table("counters", metadata, _key("name", Id), _required("value", sa.BigInteger))

# The highest sequence number stored of each sender's run.
runs = sa.Table(
    "runs",
    metadata,
    _key("run_id", Id),
    _required("sequence", sa.BigInteger),
    _required("stored_at", sa.Double),
)

# A row holds the batches that arrived together; packing.py has the format of `readings`.
reading_log = sa.Table(
    "reading_log",
    metadata,
    _key("partition", sa.Integer),
    _key("id", sa.BigInteger),
    _required("stored_at", sa.Double, index=True),
    _required("first_time", sa.Double),
    _required("last_time", sa.Double),
    _required("readings", sa.LargeBinary),
    sa.Column("live", sa.Boolean),  # they were dated by the server, unlike a recording's
)

# Where each tracker stands. A single server has one partition, 0.
partitions = sa.Table(
    "partitions",
    metadata,
    _key("partition", sa.Integer),
    _required("owner", sa.Text),
    _required("generation", sa.BigInteger),  # counts checkpoints
    _required("cursor", sa.BigInteger),  # the last log entry that the tracker has taken
    _required("clock", sa.Double),
    _required("pending", sa.LargeBinary),  # the readings of unfinished epochs
    sa.Column("timeline", sa.Text),  # JSON, as server/pipeline/timeline.py saves it
)

# In a cluster: the last message of each partition's stream that its checkpoint covers.
stream_places = sa.Table(
    "stream_places",
    metadata,
    _key("partition", sa.Integer),
    _required("sequence", sa.BigInteger),
    _required("stamp_us", sa.BigInteger),  # when JetStream stored it
)

# In a cluster: how far each partition has taken each run. `runs` counts for every partition.
partition_runs = sa.Table(
    "partition_runs",
    metadata,
    _key("partition", sa.Integer),
    _key("run_id", Id),
    _required("sequence", sa.BigInteger),
    _required("taken", sa.Integer),  # rows of that batch, which may come in pieces
    _required("stored_at", sa.Double),
)

layouts = sa.Table("layouts", metadata, _key("layout", sa.BigInteger), _required("text", sa.Text))

states = sa.Table(
    "states",
    metadata,
    _key("device", Id),
    _required("hash", sa.BigInteger),  # modulo the number of partitions, this is the device's
    _required("away", sa.Boolean),
    _required("layout", sa.BigInteger),
    _required("state", sa.LargeBinary),
    _required("stored_at", sa.Double),
)

# Each device's latest position.
positions = sa.Table(
    "positions",
    metadata,
    _required("time", sa.Double),
    _key("device", Id),
    *_position(),
    _required("stored_at", sa.Double),
    sqlite_with_rowid=False,
)

# An index on (device, time) would have every device write to a page of its own at every commit.
# Leading with the bucket, a short span of time, keeps those writes close together.
history = sa.Table(
    "history",
    metadata,
    _key("time", sa.Double),
    _key("device", Id),
    *_position(),
    _required("bucket", sa.BigInteger),
    _required("stored_at", sa.Double),
    sa.Index("ix_history_device", "bucket", "device", "time"),
    sqlite_with_rowid=False,
)

# The buckets that hold any history, each with the time at which its oldest row was stored.
history_buckets = sa.Table(
    "history_buckets",
    metadata,
    _key("bucket", Serial),
    _required("stored_at", sa.Double, index=True),
)

events = sa.Table(
    "events",
    metadata,
    _key("id", Serial),
    _required("time", sa.Double),
    _required("device", Id),
    _required("kind", sa.Text),
    sa.Column("zone", sa.Text),
    _required("stored_at", sa.Double, index=True),
    sa.Index("ix_events_device", "device", "id"),
    sa.Index("ix_events_visits", "device", "zone", "kind", "time"),  # all that a report reads
)

alerts = sa.Table(
    "alerts",
    metadata,
    _key("id", Serial),
    _required("time", sa.Double),
    _required("rule", sa.Text),
    _required("kind", sa.Text),
    _required("text", sa.Text),
    sa.Column("device", Id),
    sa.Column("zone", sa.Text),
    sa.Column("anchor", sa.Text),
    sa.Column("ended_at", sa.Double, index=True),
    sa.Column("webhook", sa.Text),
    sa.Column("delivery", sa.Text),
    sa.Column("delivery_fault", sa.Text),
    _required("attempts", sa.Integer),
    sa.Column("due_at", sa.Double, index=True),  # of the next call; null if there will be none
    _required("stored_at", sa.Double, index=True),
)

webhooks = sa.Table(
    "webhooks", metadata, _key("name", Id), _required("url", sa.Text), _required("secret", sa.Text)
)

# A survey keeps its own copy of its readings, which outlasts the log's.
survey_parts = sa.Table(
    "survey_parts",
    metadata,
    _key("id", Id),
    _required("device", Id),
    _required("since", sa.Double),
    _required("seconds", sa.Double),
    sa.Column("zone", sa.Text),
    sa.Column("floor", sa.Text),
    _required("points", sa.JSON),  # each [x, y, z, time]
    sa.Column("plan", sa.JSON),  # the plan that they were read off, as the site then had it
    sa.Column("collect_at", sa.Double, index=True),  # when to copy them from the log again
    sa.Column("count", sa.Integer),
    sa.Column("readings", sa.LargeBinary),
)

# At most one row: the fit of the survey, until it is applied or discarded.
survey_calibrations = sa.Table(
    "survey_calibrations",
    metadata,
    _key("id", Id),
    _required("summary", sa.JSON),
    sa.Column("revision", sa.BigInteger),  # of the site that it began with
    sa.Column("yaml", sa.Text),
    sa.Column("radio_map", sa.LargeBinary),
)

tokens = sa.Table(
    "tokens",
    metadata,
    _key("name", Id),
    _required("digest", sa.Text),  # SHA-256 of the token, which itself is never stored
    _required("role", sa.Text),
    _required("observers", sa.JSON),  # the ids that an agent's token may report as
    _required("created_at", sa.Double),
    sa.Column("revoked_at", sa.Double),
    sa.Column("mobile", sa.JSON),  # those of `observers` that are devices; null if nobody said
)
