"""Alerts, how far the rules have read the events, and the calls that webhooks are owed."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, NamedTuple

import sqlalchemy as sa

from positioning.core.records import Alert, Delivery
from positioning.store import bulk, counters
from positioning.store.database import Database
from positioning.store.tables import alerts, key_values

NO_RULES = -1
_PROGRESS = "progress of the rules"
_COLUMNS = [alerts.c[field.name] for field in fields(Alert)]
_ALERTS = sa.select(*_COLUMNS)


@dataclass(frozen=True)
class AlertQuery:
    after_id: int = 0
    since: float | None = None
    until: float | None = None


class Progress(NamedTuple):
    generation: int  # counts the times that it was stored
    event_id: int  # the last that the rules have seen, or NO_RULES


class Call(NamedTuple):
    alert: Alert
    attempts: int  # with this one
    stored_at: float


def progress(database: Database) -> tuple[Progress, list[Alert]]:
    """With the alerts that still last."""
    with database.read() as connection:
        return _progress(connection), _read(connection, _ALERTS.where(alerts.c.ended_at.is_(None)))


def advance(
    database: Database,
    seen: Progress,
    event_id: int,
    raised: Sequence[Alert],
    ended: Mapping[int, float],
    now: float,
) -> bool:
    """Stores all of it; or nothing, if another node has got there since `seen` was read."""
    with database.write() as connection:
        counters.take(connection, alerts, 0)  # for its lock
        if _progress(connection) != seen:
            return False
        bulk.put(connection, key_values, name=_PROGRESS, value=f"{seen.generation + 1} {event_id}")
        for id_, time in ended.items():
            connection.execute(alerts.update().filter_by(id=id_).values(ended_at=time))
        for id_, alert in zip(counters.take(connection, alerts, len(raised)), raised, strict=True):
            row = asdict(replace(alert, id=id_))
            due_at = now if alert.webhook else None
            bulk.put(connection, alerts, **row, attempts=0, due_at=due_at, stored_at=now)
    return True


def last_id(database: Database) -> int:
    return counters.last(database, alerts)


def read(database: Database, query: AlertQuery, limit: int) -> list[Alert]:
    select = _ALERTS.where(alerts.c.id > query.after_id)
    if query.since is not None:
        select = select.where(alerts.c.time >= query.since)
    if query.until is not None:
        select = select.where(alerts.c.time < query.until)
    with database.read() as connection:
        return _read(connection, select.order_by(alerts.c.id).limit(limit))


def newest(database: Database, limit: int) -> list[Alert]:
    """So many of those that still last, and then as many of the others, each the newest first."""
    select, lasts = _ALERTS.order_by(alerts.c.id.desc()).limit(limit), alerts.c.ended_at.is_(None)
    with database.read() as connection:
        return _read(connection, select.where(lasts)) + _read(connection, select.where(~lasts))


def next_calls(database: Database) -> dict[str, float]:
    """When each webhook that is owed a call is due for it."""
    select = sa.select(alerts.c.webhook, sa.func.min(alerts.c.due_at)).where(alerts.c.due_at > 0)
    with database.read() as connection:
        return dict(connection.execute(select.group_by("webhook")).all())


def claim_call(database: Database, webhook: str, now: float, until: float) -> Call | None:
    """The next call that is due. Nobody else gets it before `until`. New alerts go first."""
    select = sa.select(alerts.c.id, alerts.c.attempts, alerts.c.stored_at)
    select = select.where(alerts.c.webhook == webhook, alerts.c.due_at <= now)
    select = select.order_by(alerts.c.attempts, alerts.c.id).limit(1)
    with database.write() as connection:
        if not (row := connection.execute(select.with_for_update(skip_locked=True)).first()):
            return None
        (alert,) = _read(connection, _ALERTS.where(alerts.c.id == row.id))
        call = Call(alert, row.attempts + 1, row.stored_at)
        update = alerts.update().filter_by(id=alert.id)
        connection.execute(update.values(attempts=call.attempts, due_at=until))
        return call


def note_call(
    database: Database, id_: int, delivery: Delivery, fault: str | None, due_at: float | None
) -> None:
    update = alerts.update().filter_by(id=id_, delivery="pending")
    with database.write() as connection:
        connection.execute(update.values(delivery=delivery, delivery_fault=fault, due_at=due_at))


def _progress(connection: sa.Connection) -> Progress:
    text = connection.scalar(sa.select(key_values.c.value).filter_by(name=_PROGRESS))
    return Progress(*map(int, text.split())) if text else Progress(0, NO_RULES)


def _read(connection: sa.Connection, select: sa.Select[Any]) -> list[Alert]:
    return [Alert(**row._asdict()) for row in connection.execute(select)]
