"""Answers "where is it now?" for the devices that were heard since the last checkpoint."""

from collections import ChainMap
from collections.abc import Iterable, Iterator
from itertools import count, groupby, repeat

import numpy as np

from positioning.core.positions import Positions
from positioning.core.records import Position


class UnsavedPositions:
    """Rows stay in their columns until somebody asks."""

    def __init__(self) -> None:
        self._rows: ChainMap[str, tuple[Positions, int]] = ChainMap()  # a map for each checkpoint
        self.span: tuple[float, ...] = ()  # of the latest rows that the history will keep

    def add(self, positions: Positions) -> None:
        if len(kept := positions.time[positions.keep]):
            self.span = (float(kept.min()), float(kept.max()))
        rows = zip(repeat(positions), count())
        self._rows.maps[0].update(zip(positions.device.tolist(), rows, strict=False))

    def checkpoint_taken(self) -> None:
        self._rows.maps.insert(0, {})

    def checkpoint_stored(self) -> None:
        self._rows.maps.pop()
        self.span = self.span if self._rows else ()

    def get(self, devices: Iterable[str]) -> list[Position]:
        """Of those that are here, in no order."""
        rows = sorted(filter(None, map(self._rows.get, devices)), key=_part)
        groups = (list(group) for _, group in groupby(rows, _part))
        return [p for g in groups for p in g[0][0][np.array([row for _, row in g])].records()]

    def time_of(self, device: str) -> float | None:
        row = self._rows.get(device)
        return float(row[0].time[row[1]]) if row else None

    def __contains__(self, device: str) -> bool:
        return device in self._rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)


def _part(row: tuple[Positions, int]) -> int:
    return id(row[0])
