"""How long devices spent where.

The history has many rows of a device that moves and few of one that rests, so a row counts for
the time until that device's next one.

A period with too many rows is sampled. It is cut into parts, each part is halved at random until
few rows are left, and those stand for all that was dropped. That is a Horvitz-Thompson estimate:
unbiased, at a cost that does not grow with the history.
"""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import sqlalchemy as sa

from positioning.core.arrays import Floats
from positioning.core.errors import InputError
from positioning.store.database import Database
from positioning.store.positions import BUCKET_S
from positioning.store.tables import history, history_buckets, positions

MOST_ROWS = 60_000
LONGEST_PERIOD_S = 31 * 86_400.0
_PARTS = 300
# An epoch's rows share one time, so halving cannot split them.
_SHORTEST_WINDOW_S = 0.5
# Looking for a device's next row takes a step for each bucket.
_LONGEST_GAP_S = 1_800.0

_INSIDE = (history.c.time >= sa.bindparam("start")) & (history.c.time < sa.bindparam("end"))
_SOME = sa.select(history.c.time).where(_INSIDE).order_by(history.c.time)
_COUNT = sa.select(sa.func.count()).select_from(_SOME.limit(sa.bindparam("most")).subquery())
_EVERY = 2**31 - 1


@dataclass(frozen=True)
class HeatQuery:
    since: float
    until: float
    interval_s: float  # the history keeps a row of a resting device this often
    away_after_s: float
    floor: str | None = None  # None for all floors

    @property
    def longest_gap_s(self) -> float:
        """A device with no row for longer than this was away."""
        return min(self.interval_s + self.away_after_s, _LONGEST_GAP_S)


@dataclass(frozen=True)
class Heat:
    xy: Floats  # (n, 2)
    seconds: Floats  # (n,) spent at each of those points, by all devices together
    sampled: bool

    def cells(self, size_m: float) -> tuple[Floats, Floats]:
        """The centres of the occupied squares of a grid, and the seconds spent in each."""
        corners, cell = np.unique(np.floor(self.xy / size_m) @ [1, 1j], return_inverse=True)
        centres = (np.column_stack([corners.real, corners.imag]) + 0.5) * size_m
        return centres, np.bincount(cell, self.seconds, len(centres)).astype(float)


@dataclass(frozen=True)
class _Window:
    start: float
    end: float
    rows: int
    skip: int = 0
    weight: float = 1.0


def measure(database: Database, query: HeatQuery) -> Heat:
    if not 0 <= query.until - query.since <= LONGEST_PERIOD_S:
        raise InputError("a heat map covers a period of at most 31 days")
    select, parts = _stays(query), [np.empty((0, 5))]
    with database.read() as connection:
        windows = list(_windows(connection, query.since - query.longest_gap_s, query.until))
        for window in windows:
            rows = connection.execute(select, vars(window))
            parts.append(np.array([(*row, window.weight) for row in rows], float).reshape(-1, 5))
    x, y, came, next_seen, weight = np.concatenate(parts).T
    # A device that vanished did so, on average, halfway to when its next row was due.
    stayed = next_seen - came <= query.longest_gap_s
    left = np.where(stayed, next_seen, came + min(query.interval_s, _LONGEST_GAP_S) / 2)
    seconds = weight * (np.minimum(left, query.until) - np.maximum(came, query.since))
    spent = seconds > 0
    sampled = any(window.weight > 1 for window in windows)
    return Heat(np.column_stack([x, y])[spent], seconds[spent], sampled)


def _stays(query: HeatQuery) -> sa.Select[Any]:
    """A window's rows, each with when its device was next seen, or else last seen."""
    row = (
        sa.select(*(history.c[name] for name in ("time", "device", "bucket", "x", "y", "floor")))
        .where(_INSIDE)
        .order_by(history.c.time, history.c.device)
        .limit(sa.bindparam("rows"))
        .offset(sa.bindparam("skip"))
        .subquery()
    )
    following = (
        sa.select(history.c.time)
        .where(history.c.bucket == row.c.bucket + step, history.c.device == row.c.device)
        .where(history.c.time > row.c.time if step == 0 else sa.true())
        .order_by(history.c.time)
        .limit(1)
        .scalar_subquery()
        for step in range(math.ceil(query.longest_gap_s / BUCKET_S) + 1)
    )
    latest = sa.select(positions.c.time).where(positions.c.device == row.c.device).scalar_subquery()
    select = sa.select(row.c.x, row.c.y, row.c.time, sa.func.coalesce(*following, latest))
    select = select.where(row.c.x.is_not(None))
    return select if query.floor is None else select.where(row.c.floor == query.floor)


def _windows(connection: sa.Connection, since: float, until: float) -> Iterator[_Window]:
    if _count(connection, since, until, MOST_ROWS + 1) <= MOST_ROWS:
        yield _Window(since, until, MOST_ROWS)
        return
    chance = random.Random(0)  # seeded, so that asking again gives the same picture
    for start, end in pairwise(_edges(connection, since, until)):
        yield _sample(connection, start, end, chance)


def _edges(connection: sa.Connection, since: float, until: float) -> list[float]:
    """Cuts the period into parts with equal shares of the time in which anything was stored."""
    bucket = history_buckets.c.bucket
    select = sa.select(bucket).where(bucket.between(since // BUCKET_S, until // BUCKET_S))
    buckets = np.array(connection.scalars(select.order_by(bucket)).all())
    if not len(buckets):  # retention took them a moment ago
        return []
    whole, part = np.divmod(np.arange(_PARTS) * len(buckets), _PARTS)
    edges = np.append(buckets[whole] + part / _PARTS, buckets[-1] + 1) * BUCKET_S
    return list(np.unique(np.clip(edges, since, until)).tolist())


def _sample(connection: sa.Connection, start: float, end: float, chance: random.Random) -> _Window:
    most, weight = max(MOST_ROWS // _PARTS, 1), 1
    while end - start > _SHORTEST_WINDOW_S and _count(connection, start, end, most + 1) > most:
        middle, weight = (start + end) / 2, weight * 2
        start, end = chance.choice([(start, middle), (middle, end)])
    blocks = max(math.ceil(_count(connection, start, end, _EVERY) / most), 1)
    return _Window(start, end, most, chance.randrange(blocks) * most, weight * blocks)


def _count(connection: sa.Connection, start: float, end: float, most: int) -> int:
    return int(connection.execute(_COUNT, {"start": start, "end": end, "most": most}).scalar_one())
