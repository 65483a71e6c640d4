"""Keeps the ids of events and alerts rising when a store is put back to an earlier state.

Nothing in a backup tells how many events came after it. So a store that finds itself to be a copy
goes on from the time in microseconds, which no count of events can have reached, and which
JavaScript's numbers hold exactly until the year 2255.

A store is a copy if it names another home than it has. In PostgreSQL that is its table's oid. For
SQLite it is a random word in the lock file, which changes at each start and stop of the server.
"""

import secrets

import sqlalchemy as sa

from positioning.store import bulk, counters
from positioning.store.database import Database
from positioning.store.exclusive import lock_path
from positioning.store.tables import alerts, events, key_values, partitions

_HOME = "home of the store"


def flag_as_backup(database: Database) -> None:
    """Or it would pass for the store itself, if the server that it was taken from crashed."""
    with database.write() as connection:
        bulk.put(connection, key_values, name=_HOME, value="a backup")


def skip_event_ids_if_restored(database: Database, now: float) -> None:
    """Call it before anything is tracked. Call it afterwards too, to outdate copies made since."""
    lock = database.path and lock_path(database.path)
    with database.write() as connection:
        if lock:
            home, new_home = lock.read_text(errors="replace"), secrets.token_hex(8)
        else:
            oid = connection.exec_driver_sql("SELECT 'events'::regclass::oid").scalar()
            home = new_home = f"table {oid}"
        # One statement, since another node of a new cluster may be writing both just now.
        former, has_run = connection.execute(
            sa.select(
                sa.select(key_values.c.value).filter_by(name=_HOME).scalar_subquery(),
                sa.exists().select_from(partitions),
            )
        ).one()
        bulk.put(connection, key_values, name=_HOME, value=new_home)
        if has_run and former != home:
            for table in (events, alerts):
                counters.skip_to(connection, table, int(now * 1e6))
    if lock:
        lock.write_text(new_home)
