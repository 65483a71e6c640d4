"""Erases devices from every table."""

from collections.abc import Set

import sqlalchemy as sa

from positioning.store import positions, reading_log, tables
from positioning.store.database import Database

# Rewriting the file holds up acknowledgements for about a second per 100 MB.
_REWRITE_BYTES = 512 * 2**20
_IDS_AT_ONCE = 500
# A device with a history has a latest position too, which retention deletes last.
_BY_DEVICE = (tables.states, tables.events, tables.positions, tables.survey_parts, tables.alerts)


def stored_ids(database: Database) -> set[str]:
    """Every id under which anything is stored of a device."""
    ids = reading_log.device_ids(database)
    with database.read() as connection:
        for table in _BY_DEVICE:
            ids.update(filter(None, connection.scalars(sa.select(table.c.device).distinct())))
    return ids


def forget(database: Database, devices: Set[str]) -> None:
    """The trackers must have dropped them first."""
    positions.erase_history(database, devices)
    ids = sorted(devices)
    for table in _BY_DEVICE:
        for start in range(0, len(ids), _IDS_AT_ONCE):
            some = ids[start : start + _IDS_AT_ONCE]
            with database.write() as connection:
                connection.execute(table.delete().where(table.c.device.in_(some)))
    reading_log.erase(database, devices)


def remove_traces(database: Database) -> None:
    """SQLite zeroes deleted rows, but copies of them may lie in the unused parts of pages."""
    if database.path:
        if database.path.stat().st_size <= _REWRITE_BYTES:
            database.execute_alone("VACUUM")
        database.execute_alone("PRAGMA wal_checkpoint(TRUNCATE)")
