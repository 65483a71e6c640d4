"""Zone and presence events."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from positioning.core.records import Event
from positioning.store import bulk, counters
from positioning.store.database import Database
from positioning.store.tables import events


@dataclass(frozen=True)
class EventQuery:
    device: str | None = None
    after_id: int = 0
    since: float | None = None
    until: float | None = None
    zone: str | None = None
    former_ids: Sequence[str] = ()  # under which the device was stored as well


def write(connection: sa.Connection, happened: Sequence[Event], now: float) -> None:
    """Call this last in a transaction, since it holds up every other that has events."""
    if not happened:
        return
    columns = {
        name: [getattr(event, name) for event in happened]
        for name in ("time", "device", "kind", "zone")
    }
    ids = counters.take(connection, events, len(happened))
    bulk.insert(connection, events, columns | {"id": ids, "stored_at": [now] * len(ids)})


def last_id(database: Database) -> int:
    return counters.last(database, events)


def last_id_before(database: Database, stored_at: float) -> int:
    """The id after which come the events that were stored from that time on."""
    last = last_id(database)
    # Adding 0 keeps the planner from walking the primary key.
    select = sa.select(sa.func.min(events.c.id + 0)).where(events.c.stored_at >= stored_at)
    with database.read() as connection:
        first: int | None = connection.scalar(select)
    return last if first is None else first - 1


def read(database: Database, query: EventQuery, limit: int) -> list[Event]:
    return _read(database, query, limit, events.c.id.asc())


def newest(database: Database, query: EventQuery, limit: int) -> list[Event]:
    return _read(database, query, limit, events.c.id.desc())


def _read(
    database: Database, query: EventQuery, limit: int, order: sa.UnaryExpression[Any]
) -> list[Event]:
    select = sa.select(events.c.time, events.c.device, events.c.kind, events.c.zone, events.c.id)
    select = select.where(events.c.id > query.after_id).order_by(order).limit(limit)
    if query.device:
        select = select.where(events.c.device.in_([query.device, *query.former_ids]))
    if query.zone:
        select = select.where(events.c.zone == query.zone)
    if query.since is not None:
        select = select.where(events.c.time >= query.since)
    if query.until is not None:
        select = select.where(events.c.time < query.until)
    with database.read() as connection:
        return [Event(*row) for row in connection.execute(select)]
