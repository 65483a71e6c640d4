"""Who was in which zone when, by the events.

A visit runs from an `enter` to the next `leave`. One that still goes on ends with the device's
latest position. One whose `enter` retention has deleted begins where the history does.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import sqlalchemy as sa

from positioning.core.arrays import Floats
from positioning.store.database import Database
from positioning.store.tables import events, history_buckets, positions, states

# One value with all the times of a device, zone and kind is read many times as fast as a row for
# each. SQLite gives milliseconds as text, and PostgreSQL the numbers' own bytes.
_TEXT = sa.func.group_concat(sa.cast(events.c.time * 1000 + 0.5, sa.BigInteger))
_BYTES = sa.func.string_agg(sa.func.float8send(events.c.time), sa.literal(b"", sa.LargeBinary))
_GROUP = (events.c.device, events.c.zone, events.c.kind)
_CROSSINGS = (
    sa.select(*_GROUP).where(events.c.zone.is_not(None)).group_by(*_GROUP).order_by(*_GROUP)
)
_INSIDE = (
    sa.select(positions.c.device, positions.c.zone, positions.c.time)
    .join(states, states.c.device == positions.c.device)
    .where(positions.c.zone.is_not(None), ~states.c.away)
)


@dataclass(frozen=True)
class ReportQuery:
    device: str | None = None
    zone: str | None = None
    since: float | None = None
    until: float | None = None


@dataclass(frozen=True)
class Visits:
    """Of one device to one zone, in order."""

    device: str
    zone: str
    start: Floats
    end: Floats


def read(database: Database, only_zone: str | None = None) -> Iterator[Visits]:
    with database.read() as connection:
        begins = history_begins(connection)
        inside = {(row.device, row.zone): row.time for row in connection.execute(_INSIDE)}
        select = _CROSSINGS.add_columns(_TEXT if database.path else _BYTES)
        select = select.where(events.c.zone == only_zone) if only_zone else select
        rows = connection.execute(select.execution_options(yield_per=100))
        for (device, zone), group in groupby(rows, _device_and_zone):
            times: dict[str, Floats] = defaultdict(lambda: np.empty(0))
            for *_, kind, packed in group:
                times[kind] = np.sort(_unpacked(packed))
            last_heard = inside.pop((device, zone), None)
            yield Visits(device, zone, *_paired(times["enter"], times["leave"], begins, last_heard))
    for (device, zone), last_heard in inside.items():
        if only_zone in (None, zone):
            yield Visits(device, zone, np.array([min(begins, last_heard)]), np.array([last_heard]))


def history_begins(connection: sa.Connection) -> float:
    """When the oldest position was stored that retention has left."""
    oldest = connection.scalar(sa.select(sa.func.min(history_buckets.c.stored_at)))
    return np.inf if oldest is None else float(oldest)


def _unpacked(packed: str | bytes) -> Floats:
    if isinstance(packed, str):
        return np.fromstring(packed, np.int64, sep=",") / 1000
    return np.frombuffer(packed, ">f8").astype(float)


def _device_and_zone(row: Any) -> tuple[str, str]:
    return row.device, row.zone


def _paired(
    enters: Floats, leaves: Floats, begins: float, last_heard: float | None
) -> tuple[Floats, Floats]:
    if len(leaves) and leaves[0] < enters.min(initial=np.inf):
        enters = np.append(min(begins, leaves[0] - 1e-3), enters)
    last = np.inf if last_heard is None else max(last_heard, enters[-1])
    ends = np.append(leaves, last)[np.searchsorted(leaves, enters, "right")]
    # A `leave` at the very time of its `enter` was passed over: that visit has no length.
    is_sound = np.isfinite(ends) & (ends <= np.append(enters[1:], np.inf))
    return enters, np.where(is_sound, ends, enters)
