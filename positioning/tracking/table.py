"""The state of every tracked device, one record per row."""

from collections.abc import Iterable, Sequence

import numpy as np

from positioning.core.arrays import Bools, Ints, Objects, Records, objects


class DeviceTable:
    def __init__(self, dtype: np.dtype[np.void]) -> None:
        self.records: Records = np.zeros(0, dtype)
        self.ids: Objects = objects(())  # None in a free row
        self.in_use: Bools = np.zeros(0, bool)
        self.changed: Bools = np.zeros(0, bool)
        self._rows: dict[str, int] = {}
        self._free: list[int] = []

    def __len__(self) -> int:
        return len(self._rows)

    def find(self, ids: Iterable[str]) -> Ints:
        """Each id's row, or −1."""
        return np.array([self._rows.get(id_, -1) for id_ in ids], dtype=np.intp)

    def insert(self, ids: Sequence[str]) -> Ints:
        """Rows of zeros for ids that have none."""
        if (missing := len(ids) - len(self._free)) > 0:
            self._grow(max(missing, len(self.ids) // 4))
        rows = np.array([self._free.pop() for _ in ids], dtype=np.intp)
        self._rows.update(zip(ids, rows.tolist(), strict=True))
        self.ids[rows] = objects(ids)
        self.in_use[rows] = True
        return rows

    def remove(self, rows: Ints) -> None:
        for id_ in self.ids[rows].tolist():
            del self._rows[id_]
        self._bytes(self.records)[rows] = 0
        self.ids[rows] = None
        self.in_use[rows] = self.changed[rows] = False
        self._free.extend(rows.tolist())

    # Copying records as plain bytes is several times as fast as NumPy's field-by-field copy.

    def take(self, rows: Ints) -> Records:
        return self._bytes(self.records)[rows].view(self.records.dtype)[:, 0]

    def put(self, rows: Ints, records: Records) -> None:
        self._bytes(self.records)[rows] = self._bytes(records)
        self.changed[rows] = True

    @staticmethod
    def _bytes(records: Records) -> np.ndarray:
        return records.view(np.uint8).reshape(len(records), records.dtype.itemsize)

    def _grow(self, more: int) -> None:
        size = len(self.ids)
        records = np.zeros(size + more, self.records.dtype)
        self._bytes(records)[:size] = self._bytes(self.records)
        self.records = records
        self.ids = np.append(self.ids, np.full(more, None))
        self.in_use = np.append(self.in_use, np.zeros(more, bool))
        self.changed = np.append(self.changed, np.zeros(more, bool))
        self._free[:0] = range(size + more - 1, size - 1, -1)
