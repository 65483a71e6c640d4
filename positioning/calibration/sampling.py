"""A bounded, even sample of any number of readings."""

from collections.abc import Iterable

import numpy as np

from positioning.core.arrays import Bools, Floats
from positioning.core.ids import stable_hash
from positioning.core.readings import Readings
from positioning.site.model import Site

MAX_READINGS = 300_000
# A device's readings are kept or dropped in stretches of this length, so that what the anchors
# heard together stays together. Every length of snapshot divides it.
STRETCH_S = 24.0


def between_anchors(readings: Readings, site: Site) -> Bools:
    """Which of some screened readings are of one anchor by another."""
    is_anchor = np.array([id_ in site.anchors_by_id for id_ in readings.device_ids], bool)
    return is_anchor[readings.device]


def sample(chunks: Iterable[Readings], site: Site, limit: int = MAX_READINGS) -> Readings:
    """At most `limit` screened readings of devices, and as many between anchors.

    Every stretch draws a lot from its device and time, and the lowest lots stay. So the sample does
    not depend on the order of the readings, nor on how they were cut into chunks.
    """
    traffic, links = _Lowest(limit), _Lowest(limit)
    for chunk in chunks:
        between = between_anchors(chunk, site)
        traffic.add(chunk[~between])
        links.add(chunk[between])
    return Readings.concatenate([traffic.take(), links.take()])


class _Lowest:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._below = np.inf
        self._parts: list[Readings] = []
        self._held = 0

    def add(self, readings: Readings) -> None:
        if len(kept := readings[_lots(readings) < self._below].compact()):
            self._parts.append(kept)
            self._held += len(kept)
        if self._held > 2 * self._limit or len(self._parts) > 1_000:
            self.take()

    def take(self) -> Readings:
        readings = Readings.concatenate(self._parts)
        if len(readings) > self._limit:
            lots = _lots(readings)
            self._below = np.partition(lots, self._limit)[self._limit]
            readings = readings[lots < self._below].compact()
        self._parts, self._held = [readings], len(readings)
        return readings


def _lots(readings: Readings) -> Floats:
    """One multiply-and-shift round of SplitMix64, to scatter consecutive stretches."""
    device = np.array([stable_hash(id_) for id_ in readings.device_ids], np.uint64)
    stretch = (readings.time // STRETCH_S).astype(np.uint64)
    lot = device[readings.device] + stretch * np.uint64(0x9E3779B97F4A7C15)
    lot = (lot ^ (lot >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.asarray(lot >> np.uint64(11), float)
