"""What rules look at: how long devices have been in their zone, or away."""

from collections.abc import Collection
from typing import NamedTuple

import sqlalchemy as sa

from positioning.core.records import EventKind
from positioning.store.database import Database
from positioning.store.tables import events, positions, states
from positioning.store.visits import history_begins

_IDS_AT_ONCE = 900
_other = events.alias("other")
_of_device = _other.c.device == events.c.device


class Change(NamedTuple):
    """An event, and what it ends."""

    id: int
    time: float
    device: str
    kind: EventKind
    zone: str | None
    since: float | None  # the time of the device's event before it
    is_silence: bool | None  # the device went away at the same moment


class Spell(NamedTuple):
    """What a device is doing now. One that is neither in a zone nor away has neither."""

    device: str
    zone: str | None
    away: bool
    since: float
    heard_at: float
    event_id: int  # that began it; 0 if retention has deleted it


def changes(database: Database, after_id: int, limit: int) -> list[Change]:
    before = sa.select(_other.c.time).where(_of_device, _other.c.id < events.c.id)
    after = sa.select((_other.c.kind == "away") & (_other.c.time == events.c.time))
    after = after.where(_of_device, _other.c.id > events.c.id)
    select = sa.select(
        *(events.c[name] for name in Change._fields[:5]),
        before.order_by(_other.c.id.desc()).limit(1).scalar_subquery(),
        after.order_by(_other.c.id).limit(1).scalar_subquery(),
    )
    select = select.where(events.c.id > after_id).order_by(events.c.id).limit(limit)
    with database.read() as connection:
        return list(map(Change._make, connection.execute(select)))


def present(database: Database, devices: Collection[str] | None) -> list[Spell]:
    """Of these devices, or of all, as far as they have been heard."""
    last = sa.select(sa.func.max(_other.c.id)).where(_other.c.device == positions.c.device)
    select = (
        sa.select(positions.c.device, positions.c.zone, positions.c.time, states.c.away)
        .add_columns(events.c.time, events.c.id)
        .outerjoin(states, states.c.device == positions.c.device)
        .outerjoin(events, events.c.id == last.correlate(positions).scalar_subquery())
    )
    ids = list(devices or ())
    pages = (ids[i : i + _IDS_AT_ONCE] for i in range(0, len(ids), _IDS_AT_ONCE))
    selects = [select.where(positions.c.device.in_(page)) for page in pages]
    with database.read() as connection:
        begins = history_begins(connection)
        rows = [
            r for s in ([select] if devices is None else selects) for r in connection.execute(s)
        ]
    found = []
    for device, zone, heard_at, away, since, id_ in rows:
        away = away is not False  # only a device that is away loses its state
        found.append(
            Spell(device, None if away else zone, away, since or begins, heard_at, id_ or 0)
        )
    return found
