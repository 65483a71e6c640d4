"""Writes a history directly, with no tracker."""

from datetime import datetime

import numpy as np

from positioning.core.arrays import objects
from positioning.core.positions import Positions
from positioning.store import positions


def write_history(database, time, device, x, y=0.0, floor=None, keep=True, cov=None):
    """`time` is in order. Each other column may be one value for all rows."""
    n = len(time)

    def column(values, dtype=object):
        return np.broadcast_to(np.asarray(values, dtype), n)

    tracked = Positions(
        time=column(time, float),
        device=column(device),
        xyz=np.column_stack([column(x, float), column(y, float), np.ones(n)]),
        cov=np.broadcast_to(np.eye(3) if cov is None else cov, (n, 3, 3)),
        velocity=np.full((n, 3), np.nan),
        anchors=objects([("a", "b", "c")] * n),
        floor=column(floor),
        zone=column(None),
        zone_probability=np.full(n, np.nan),
        keep=column(keep, bool),
    )
    with database.write() as connection:
        positions.write(connection, tracked, datetime.now().timestamp())
