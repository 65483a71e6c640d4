"""Ids for events and alerts.

They come from a row that stays locked until the commit, not from a sequence. So they become
visible in order, and a client that resumes after an id cannot miss a lower one.
"""

import sqlalchemy as sa

from positioning.store import bulk
from positioning.store.database import Database
from positioning.store.tables import counters


def take(connection: sa.Connection, table: sa.Table, count: int) -> list[int]:
    ours = _row(connection, table)
    connection.execute(counters.update().where(ours).values(value=counters.c.value + count))
    last = connection.execute(sa.select(counters.c.value).where(ours)).scalar_one()
    return list(range(last - count + 1, last + 1))


def skip_to(connection: sa.Connection, table: sa.Table, id_: int) -> None:
    """Later rows get greater ids than this."""
    ours = _row(connection, table)
    connection.execute(counters.update().where(ours, counters.c.value < id_).values(value=id_))


def last(database: Database, table: sa.Table) -> int:
    with database.read() as connection:
        return connection.scalar(sa.select(counters.c.value).filter_by(name=table.name)) or 0


def _row(connection: sa.Connection, table: sa.Table) -> sa.ColumnElement[bool]:
    bulk.put(connection, counters, replace=False, name=table.name, value=0)
    return counters.c.name == table.name
