"""Where the anchors are, and where a device can be."""

import numpy as np

from positioning.core.arrays import Floats, Ints
from positioning.site.geometry import Geometry
from positioning.site.model import Site

# Keeps a position below the next floor's elevation, which counts as being on that floor.
_SLAB_M = 0.05


class Space:
    def __init__(self, site: Site) -> None:
        geometry = self.geometry = Geometry.of(site)
        self.anchors = geometry.anchors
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
        return np.clip(xyz, self.low[floor], self.high[floor])
