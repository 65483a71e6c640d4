"""The stage that decides which floor each device is on."""

from dataclasses import replace

import numpy as np

from positioning.core.arrays import Records
from positioning.estimators.base import Epoch
from positioning.site.geometry import Geometry
from positioning.site.model import Site


class FloorFilter:
    def __init__(self, site: Site) -> None:
        self.dtype = np.dtype([])
        self.signature = ""
        self._geometry = Geometry.of(site)
        self._loss_db = site.radio.floor_loss_db

    def step(self, state: Records, epoch: Epoch) -> Epoch:
        """`epoch` with the floor set, the height raised onto it and the slabs' loss undone."""
        best = np.where(epoch.heard, epoch.level_db, -np.inf).argmax(axis=1)
        anchor_floor = self._geometry.anchor_floor[epoch.anchor]
        floor = anchor_floor[np.arange(len(best)), best]
        return replace(
            epoch,
            floor=floor,
            height=epoch.height + self._geometry.elevations[floor],
            level_db=epoch.level_db + self._loss_db * np.abs(anchor_floor - floor[:, None]),
        )
