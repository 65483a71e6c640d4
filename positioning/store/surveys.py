"""The survey: its parts, each with its readings, and its fit."""

import math
import secrets
from dataclasses import asdict, astuple, dataclass
from typing import Any

import sqlalchemy as sa

from positioning.core.administration import SurveyCalibration, Waypoint
from positioning.core.errors import InputError
from positioning.core.readings import Readings
from positioning.site.layout import Plan
from positioning.store import packing
from positioning.store.database import Database
from positioning.store.tables import survey_calibrations as fits
from positioning.store.tables import survey_parts as parts

MAX_PARTS = 2_000
_PARTS = sa.select(*(column for column in parts.c if column.name not in ("collect_at", "readings")))


@dataclass(frozen=True)
class StoredPart:
    id: str
    device: str
    since: float
    seconds: float
    zone: str | None
    floor: str | None
    points: tuple[Waypoint, ...]
    plan: Plan | None
    count: int | None = None


@dataclass(frozen=True)
class Fit:
    id: str
    summary: SurveyCalibration
    revision: int | None = None
    yaml: str | None = None
    radio_map: bytes | None = None


def put_part(database: Database, part: StoredPart, collect_at: float) -> None:
    """One that has the id already is replaced, but for the readings that it has collected."""
    values = {name: getattr(part, name) for name in ("device", "since", "seconds", "zone", "floor")}
    values |= {
        "points": list(map(astuple, part.points)),
        "plan": part.plan and part.plan.model_dump(),
        "collect_at": collect_at,
    }
    with database.write(locking=parts) as connection:
        if connection.execute(parts.update().filter_by(id=part.id).values(values)).rowcount:
            return
        if connection.execute(sa.select(sa.func.count(parts.c.id))).scalar_one() >= MAX_PARTS:
            raise InputError(f"the survey has its limit of {MAX_PARTS:,} parts; remove some")
        connection.execute(parts.insert().values(id=part.id, **values))


def remove_parts(database: Database, id_: str | None) -> int:
    """That one, or all. Returns how many there were."""
    delete = parts.delete() if id_ is None else parts.delete().filter_by(id=id_)
    with database.write() as connection:
        return connection.execute(delete).rowcount


def read_parts(database: Database, due_by: float | None = None) -> list[StoredPart]:
    """The oldest first. With `due_by`, only those whose readings are to be collected by then."""
    select = _PARTS if due_by is None else _PARTS.where(parts.c.collect_at <= due_by)
    with database.read() as connection:
        return list(map(_part, connection.execute(select.order_by(parts.c.since, parts.c.id))))


def next_collection(database: Database) -> float:
    with database.read() as connection:
        return connection.scalar(sa.select(sa.func.min(parts.c.collect_at))) or math.inf


def keep_readings(
    database: Database, part: StoredPart, readings: Readings, collect_at: float | None
) -> None:
    """Unless the part has changed since it was read, or has more than the log has now."""
    update = parts.update().filter_by(id=part.id, since=part.since, seconds=part.seconds)
    more = update.where(sa.func.coalesce(parts.c["count"], -1) < len(readings))
    with database.write() as connection:
        connection.execute(more.values(count=len(readings), readings=packing.pack(readings)))
        connection.execute(update.values(collect_at=collect_at))


def readings_of(database: Database, id_: str) -> Readings:
    with database.read() as connection:
        packed = connection.scalar(sa.select(parts.c.readings).filter_by(id=id_))
    return packing.unpack(packed) if packed else Readings.empty()


def request_fit(database: Database) -> None:
    """In place of any other."""
    summary = asdict(SurveyCalibration("running"))
    with database.write(locking=fits) as connection:
        connection.execute(fits.delete())
        connection.execute(fits.insert().values(id=secrets.token_hex(8), summary=summary))


def read_fit(database: Database, whole: bool = False) -> Fit | None:
    """Unless it is `whole`, without the site that it has made."""
    with database.read() as connection:
        row = connection.execute(
            fits.select() if whole else sa.select(fits.c.id, fits.c.summary)
        ).first()
    if row is None:
        return None
    summary = row.summary | {"warnings": tuple(row.summary["warnings"])}
    return Fit(row.id, SurveyCalibration(**summary), *row[2:])


def update_fit(database: Database, fit: Fit) -> bool:
    """False if it has been discarded."""
    with database.write() as connection:
        return bool(
            connection.execute(fits.update().filter_by(id=fit.id).values(asdict(fit))).rowcount
        )


def discard_fit(database: Database) -> None:
    with database.write() as connection:
        connection.execute(fits.delete())


def _part(row: Any) -> StoredPart:
    points = tuple(Waypoint(*point) for point in row.points)
    return StoredPart(**row._asdict() | {"points": points, "plan": row.plan and Plan(**row.plan)})
