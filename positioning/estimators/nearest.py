"""Cell identity: a device is at its strongest anchor."""

import numpy as np

from positioning.core.arrays import Records
from positioning.estimators.base import Epoch, Fixes
from positioning.site.geometry import Geometry
from positioning.site.model import Site


class Nearest:
    signature = "nearest"
    dtype = np.dtype([])

    def __init__(self, site: Site) -> None:
        self._geometry = Geometry.of(site)

    def step(self, state: Records, epoch: Epoch) -> Fixes:
        best = np.where(epoch.age_s <= 6, epoch.level_db, -np.inf).argmax(axis=1)
        xyz = self._geometry.anchors[epoch.anchor[np.arange(len(best)), best]]
        used = np.arange(epoch.anchor.shape[1]) == best[:, None]
        return Fixes(xyz, np.tile(9.0 * np.eye(3), (len(best), 1, 1)), used)
