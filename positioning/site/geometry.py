"""A site's geometry as arrays."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from positioning.core.arrays import Floats, Ints
from positioning.site.devices import Device
from positioning.site.model import Site

# Without bounds, the area of interest reaches this far beyond the outermost anchors.
MARGIN_M = 3.0
DEFAULT_DEVICE_HEIGHT_M = 1.0


@dataclass(frozen=True)
class Geometry:
    anchors: Floats  # (A, 3), in the order of `Site.placed_anchors`
    anchor_floor: Ints  # (A,)
    elevations: Floats  # (F,) upward; a site with no floors has one, at 0
    low: Floats  # (3,) estimates stay within low and high, which are infinite without bounds
    high: Floats
    area_low: Floats  # (3,) the bounds, or else a box around the anchors
    area_high: Floats
    device_height: float  # above the floor

    @classmethod
    def of(cls, site: Site) -> Self:
        anchors = np.array([a.position for a in site.placed_anchors], dtype=float).reshape(-1, 3)
        elevations = np.array([floor.elevation for floor in site.floors_upward] or [0.0])
        if site.bounds:
            low, high = np.array(site.bounds.min), np.array(site.bounds.max)
            area_low, area_high = low.copy(), high
        else:
            low, high = np.full(3, -np.inf), np.full(3, np.inf)
            points = anchors if len(anchors) else np.zeros((1, 3))
            area_low, area_high = points.min(axis=0) - MARGIN_M, points.max(axis=0) + MARGIN_M
        if site.floors:
            low[2] = min(max(low[2], elevations[0]), high[2])
        height = site.tracking.device_height
        return cls(
            anchors,
            floor_at(elevations, anchors[:, 2]),
            elevations,
            low,
            high,
            area_low,
            area_high,
            DEFAULT_DEVICE_HEIGHT_M if height is None else height,
        )

    def height_of(self, device: Device | None) -> float:
        """How far above the floor it is carried. None stands for one that is not listed."""
        return self.device_height if device is None or device.height is None else device.height


def floor_at(elevations: Floats, z: Floats) -> Ints:
    """The floor that each height is on. What lies below the lowest floor counts as on it."""
    return np.maximum(np.searchsorted(elevations, z, side="right") - 1, 0)
