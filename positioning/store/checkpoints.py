"""Saves and restores a tracker.

A checkpoint holds filter state, positions, events and the tracker's place in the log, and is
written in one transaction. It is fenced: once another owner has claimed the partition, a former
owner's checkpoints fail.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

import sqlalchemy as sa

from positioning.core.errors import ConflictError
from positioning.core.ids import stable_hash
from positioning.core.positions import Positions
from positioning.core.readings import Readings
from positioning.core.records import Event
from positioning.store import bulk, events, packing, positions
from positioning.store.database import Database
from positioning.store.tables import layouts, partitions, states
from positioning.tracking.saved import SavedStates
from positioning.tracking.tracker import Changes

_ROWS_AT_ONCE = 900
device_hash = lru_cache(65_536)(stable_hash)


@dataclass(frozen=True)
class Place:
    """Where a partition's tracker stands."""

    partition: int
    owner: str
    generation: int
    cursor: int
    clock: float
    pending: Readings
    timeline: str | None


@dataclass(frozen=True)
class Checkpoint:
    place: Place
    changes: Changes
    positions: Positions
    events: Sequence[Event]
    time: float


def claim(connection: sa.Connection, partition: int, owner: str) -> Place:
    """Makes `owner`, which must be unique to this claim, the partition's only writer."""
    fresh = {"generation": 0, "cursor": 0, "clock": 0.0, "pending": packing.pack(Readings.empty())}
    bulk.put(connection, partitions, replace=False, partition=partition, owner=owner, **fresh)
    connection.execute(partitions.update().filter_by(partition=partition).values(owner=owner))
    row = connection.execute(partitions.select().filter_by(partition=partition)).one()._mapping
    pending = packing.unpack(row["pending"])
    counts = row["generation"], row["cursor"]
    return Place(partition, owner, *counts, row["clock"], pending, row["timeline"])


def has_any(database: Database) -> bool:
    """Whether a server has ever run on this store."""
    with database.read() as connection:
        return connection.scalar(sa.select(partitions.c.partition).limit(1)) is not None


def latest_clock(database: Database) -> float:
    """The furthest that any tracker has got."""
    with database.read() as connection:
        return float(connection.scalar(sa.select(sa.func.max(partitions.c.clock))) or 0.0)


def saved_states(database: Database, partition: int, of: int) -> Iterator[SavedStates]:
    """The devices of one of `of` partitions."""
    select = sa.select(states.c.layout, states.c.device, states.c.state)
    select = select.where(states.c.hash % of == partition).order_by(states.c.device)
    after = ""
    while True:
        with database.read() as connection:
            rows = connection.execute(select.where(states.c.device > after).limit(5_000)).all()
            used = layouts.select().where(layouts.c.layout.in_({row.layout for row in rows}))
            texts = {row.layout: row.text for row in connection.execute(used)}
        if not rows:
            return
        after = rows[-1].device
        for layout, group in groupby(sorted(rows, key=_layout), _layout):
            _, devices, saved = zip(*group, strict=True)
            yield SavedStates(texts[layout], devices, saved)


def state_of(database: Database, device: str) -> SavedStates | None:
    select = sa.select(layouts.c.text, states.c.state).where(states.c.device == device)
    with database.read() as connection:
        row = connection.execute(select.where(layouts.c.layout == states.c.layout)).first()
    return SavedStates(row.text, [device], [row.state]) if row else None


def write(connection: sa.Connection, checkpoint: Checkpoint) -> None:
    """Doing this twice is harmless, so a commit whose outcome is unknown can be repeated."""
    if _advance(connection, checkpoint.place):
        _write_states(connection, checkpoint.changes, checkpoint.time)
        positions.write(connection, checkpoint.positions, checkpoint.time)
        events.write(connection, checkpoint.events, checkpoint.time)


def _advance(connection: sa.Connection, place: Place) -> bool:
    ours = {"partition": place.partition, "owner": place.owner}
    update = partitions.update().filter_by(**ours, generation=place.generation - 1)
    update = update.values(
        generation=place.generation,
        cursor=place.cursor,
        clock=place.clock,
        pending=packing.pack(place.pending),
        timeline=place.timeline,
    )
    if connection.execute(update).rowcount:
        return True
    if connection.scalar(sa.select(partitions.c.generation).filter_by(**ours)) == place.generation:
        return False
    raise ConflictError(f"another server has taken over partition {place.partition}")


def _write_states(connection: sa.Connection, changes: Changes, now: float) -> None:
    for start in range(0, len(changes.evicted), _ROWS_AT_ONCE):
        evicted = changes.evicted[start : start + _ROWS_AT_ONCE]
        connection.execute(states.delete().where(states.c.device.in_(evicted)))
    saved = changes.saved
    if not saved.devices:
        return
    layout = stable_hash(saved.layout)
    bulk.put(connection, layouts, replace=False, layout=layout, text=saved.layout)
    columns: bulk.Columns = {
        "device": saved.devices,
        "hash": list(map(device_hash, saved.devices)),
        "away": changes.away,
        "layout": [layout] * len(saved.devices),
        "state": saved.states,
        "stored_at": [now] * len(saved.devices),
    }
    bulk.insert(connection, states, columns, replace=True)


def _layout(row: sa.Row[int, str, bytes]) -> int:
    return row[0]
