"""Sorts more rows than fit in memory: sorted runs go to a temporary file, and are merged."""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from positioning.core.arrays import Floats, Records

RUN_ROWS = 2**18
CHUNK_ROWS = 2**17
# Each run is indexed by the time of one row in this many.
_STRIDE = 256
_IN_MEMORY_BYTES = 2**24


@dataclass
class _Run:
    offset: int  # in the file, in rows
    length: int
    marks: Floats
    taken: int = 0

    def take_until(self, time: float, file: IO[bytes], dtype: np.dtype[np.void]) -> Records:
        """The rows not yet taken, up to and including `time`."""
        stop = min(self.length, int(np.searchsorted(self.marks, time, "right")) * _STRIDE)
        file.seek((self.offset + self.taken) * dtype.itemsize)
        rows = np.frombuffer(file.read(max(0, stop - self.taken) * dtype.itemsize), dtype)
        rows = rows[: np.searchsorted(rows["time"], time, "right")]
        self.taken += len(rows)
        return rows


def by_time(parts: list[Records]) -> Records:
    """One array. Rows of equal time keep their order."""
    rows = np.concatenate(parts)
    return rows.take(np.argsort(rows["time"], kind="stable"))


def sorted_chunks(parts: Iterable[Records]) -> Iterator[tuple[Records, float]]:
    """Chunks in order of their `time` field, each with the share of all rows given so far."""
    with tempfile.SpooledTemporaryFile(max_size=_IN_MEMORY_BYTES) as file:
        runs, total = [], 0
        for rows in _runs(parts):
            file.write(rows.tobytes())
            runs.append(_Run(total, len(rows), rows["time"][::_STRIDE].copy()))
            total, dtype = total + len(rows), rows.dtype
        if not runs:
            return
        marks = np.sort(np.concatenate([run.marks for run in runs]))
        step = max(1, CHUNK_ROWS // _STRIDE)
        for until in [*np.unique(marks[step::step]).tolist(), np.inf]:
            if len(rows := by_time([run.take_until(until, file, dtype) for run in runs])):
                yield rows, sum(run.taken for run in runs) / total


def _runs(parts: Iterable[Records]) -> Iterator[Records]:
    held: list[Records] = []
    for part in parts:
        held.append(part)
        if sum(map(len, held)) >= RUN_ROWS:
            yield by_time(held)
            held = []
    if held:
        yield by_time(held)
