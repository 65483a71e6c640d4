"""Short stretches of the reading log, at a cost that does not grow with the log."""

from typing import Any

import numpy as np
import sqlalchemy as sa

from positioning.core.readings import Readings
from positioning.store import packing
from positioning.store.database import Database
from positioning.store.tables import reading_log

_MOST_ENTRIES = 2_000


def read_stretch(database: Database, since: float, until: float, most_bytes: int) -> Readings:
    """The first readings that were stored in a period: whole entries, and at least one."""
    log = reading_log.c

    def first(count: int, column: sa.ColumnElement[Any]) -> list[Any]:
        select = sa.select(column).where(log.stored_at >= since, log.stored_at < until)
        with database.read() as connection:
            return list(connection.scalars(select.order_by(log.stored_at).limit(count)))

    sizes = np.cumsum(np.array(first(_MOST_ENTRIES, sa.func.length(log.readings)), int))
    count = max(1, int(np.searchsorted(sizes, most_bytes)))
    return Readings.concatenate([packing.unpack(packed) for packed in first(count, log.readings)])
