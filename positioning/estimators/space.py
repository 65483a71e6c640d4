"""Where the anchors are, and where a device can be."""

from functools import cached_property

import numpy as np

from positioning.core.arrays import Floats, Ints
from positioning.site.geometry import Geometry
from positioning.site.model import Site

# Keeps a position below the next floor's elevation, which counts as being on that floor.
_SLAB_M = 0.05
_NEIGHBOURS = 3
_REACH_RANGE_M = (2.0, 100.0)
# About how far an anchor hears indoors.
_LONE_REACH_M = 15.0
_PROBES = 32


class Space:
    """Estimators compute about `origin`, so that a site in map coordinates loses no precision."""

    def __init__(self, site: Site) -> None:
        geometry = self.geometry = Geometry.of(site)
        self.anchors = geometry.anchors
        self.origin = np.median(self.anchors, axis=0) if len(self.anchors) else np.zeros(3)
        floors = len(geometry.elevations)
        # (F, 3) each floor's box; infinite where the site sets no limit
        self.low = np.tile(geometry.low, (floors, 1))
        self.high = np.tile(geometry.high, (floors, 1))
        self.low[1:, 2] = geometry.elevations[1:]
        self.high[:-1, 2] = geometry.elevations[1:] - _SLAB_M
        self.low = np.clip(self.low, geometry.low, geometry.high)
        self.high = np.clip(self.high, self.low, geometry.high)

    def clip(self, xyz: Floats, floor: Ints) -> Floats:
        """The nearest points within the bounds and on the given floors."""
        return np.minimum(np.maximum(xyz, self.low.take(floor, 0)), self.high.take(floor, 0))

    @cached_property
    def reach_m(self) -> Floats:
        """(A,) how far from each anchor a device may be while that anchor hears it best.

        It is the distance to the third nearest anchor on the floor. Where there are fewer, it is
        the range of the radio, unless the bounds come first.
        """
        xy, floor = self.anchors[:, :2], self.geometry.anchor_floor
        low, high = self.geometry.low[:2], self.geometry.high[:2]
        reach_m = np.minimum(np.hypot(*np.maximum(xy - low, high - xy).T), _LONE_REACH_M)
        for rows in (np.flatnonzero(floor == number) for number in np.unique(floor)):
            rank = min(_NEIGHBOURS, len(rows) - 1)
            for some in np.array_split(rows, len(rows) // 256 + 1):
                square_m2 = sum((axis[some, None] - axis[rows]) ** 2 for axis in xy.T)
                apart_m = np.sqrt(np.partition(square_m2, rank, axis=1)[:, rank])
                reach_m[some] = np.maximum(apart_m, reach_m[some] * (rank < _NEIGHBOURS))
        return np.asarray(np.clip(reach_m, *_REACH_RANGE_M), np.float32)

    @cached_property
    def cell_m(self) -> Floats:
        """(A,) the RMS distance of the places that are nearer to each anchor than to any other."""
        low, high = self.geometry.area_low[:2], self.geometry.area_high[:2]
        places = low + (np.indices((_PROBES, _PROBES)).reshape(2, -1).T + 0.5) / _PROBES * (
            high - low
        )
        cell_m, floor = np.zeros(len(self.anchors), np.float32), self.geometry.anchor_floor
        for rows in (np.flatnonzero(floor == number) for number in np.unique(floor)):
            square_m2 = sum((places[:, i, None] - self.anchors[rows, i]) ** 2 for i in range(2))
            nearest = np.argmin(square_m2, axis=1)
            within_m2 = np.minimum(np.min(square_m2, axis=1), _LONE_REACH_M**2)
            count = np.maximum(np.bincount(nearest, minlength=len(rows)), 1)
            cell_m[rows] = np.sqrt(np.bincount(nearest, within_m2, len(rows)) / count)
        return cell_m
