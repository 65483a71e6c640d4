"""Deletes what has been stored for long enough, in transactions too short to hold up ingest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import sqlalchemy as sa

from positioning.store import tables
from positioning.store.database import Database
from positioning.store.positions import BUCKET_S

DAY_S = 86_400.0
# A sender may resend a batch for as long as it has been away, and must find its run remembered.
RUN_MEMORY_S = 90 * DAY_S
_ROWS = 5_000
_LOG_ENTRIES = 100
_BUCKETS = 200


@dataclass(frozen=True)
class Retention:
    readings_s: float = DAY_S
    positions_s: float = 30 * DAY_S  # events and alerts as well


def prune(database: Database, retention: Retention, now: float) -> Iterator[None]:
    """Yields after each transaction, so that the caller can let other writers in."""
    log, partitions = tables.reading_log, tables.partitions
    cursor = sa.select(partitions.c.cursor).where(partitions.c.partition == log.c.partition)
    tracked = log.c.id <= cursor.scalar_subquery()
    alerts = tables.alerts
    is_over = alerts.c.ended_at.is_not(None) & alerts.c.due_at.is_(None)
    readings_before, before = now - retention.readings_s, now - retention.positions_s
    runs_before = min(readings_before, now - RUN_MEMORY_S)

    def old(table: sa.Table, cutoff: float = before) -> sa.ColumnElement[bool]:
        return table.c.stored_at < cutoff

    steps: list[Callable[[sa.Connection], bool]] = [
        lambda c: _delete(c, log, old(log, readings_before) & tracked, _LOG_ENTRIES),
        lambda c: _prune_history(c, before),
        lambda c: _delete(c, tables.events, old(tables.events)),
        lambda c: _delete(c, alerts, old(alerts) & is_over),
        lambda c: _delete(c, tables.positions, old(tables.positions)),
        lambda c: _delete(c, tables.states, old(tables.states) & tables.states.c.away),
        lambda c: _delete(c, tables.runs, old(tables.runs, runs_before)),
        lambda c: _delete(c, tables.partition_runs, old(tables.partition_runs, runs_before)),
    ]
    for step in steps:
        more = True
        while more:
            with database.write() as connection:
                more = step(connection)
            yield


def _delete(
    connection: sa.Connection, table: sa.Table, old: sa.ColumnElement[bool], limit: int = _ROWS
) -> bool:
    """Deletes up to `limit` rows, and says whether there may be more."""
    key = list(table.primary_key)
    # A row that a tracker is writing is no longer old, and waiting for it could deadlock.
    some = sa.select(*key).where(old).limit(limit).correlate(None).with_for_update(skip_locked=True)
    return connection.execute(table.delete().where(sa.tuple_(*key).in_(some))).rowcount == limit


def _prune_history(connection: sa.Connection, before: float) -> bool:
    history, buckets = tables.history, tables.history_buckets
    due = sa.select(buckets.c.bucket).where(buckets.c.stored_at < before).limit(_BUCKETS)
    done: list[int] = []
    for bucket in (found := connection.scalars(due).all()):
        if _delete(connection, history, _inside(bucket) & (history.c.stored_at < before)):
            break
        done.append(bucket)
    if done:
        _settle_buckets(connection, done)
    return len(done) < len(found) or len(found) == _BUCKETS


def _settle_buckets(connection: sa.Connection, pruned: list[int]) -> None:
    history, buckets = tables.history, tables.history_buckets
    if connection.dialect.name != "sqlite":
        # Or a bucket could be dropped as empty while a checkpoint is adding rows to it.
        connection.exec_driver_sql("LOCK TABLE history_buckets IN SHARE ROW EXCLUSIVE MODE")
    for bucket in pruned:
        oldest = connection.scalar(
            sa.select(sa.func.min(history.c.stored_at)).where(_inside(bucket))
        )
        if oldest is None:
            connection.execute(buckets.delete().filter_by(bucket=bucket))
        else:
            connection.execute(buckets.update().filter_by(bucket=bucket).values(stored_at=oldest))


def _inside(bucket: int) -> sa.ColumnElement[bool]:
    time = tables.history.c.time
    return (time >= bucket * BUCKET_S) & (time < (bucket + 1) * BUCKET_S)
