"""The stage that decides which zone each device is in."""

import numpy as np

from positioning.core.arrays import Floats, Ints, Records
from positioning.estimators.base import Epoch, Fixes
from positioning.site.model import Site


class ZoneFilter:
    def __init__(self, site: Site) -> None:
        self.dtype = np.dtype([])
        self.signature = ""

    def step(
        self, state: Records, current: Ints, epoch: Epoch, fixes: Fixes
    ) -> tuple[Ints, Floats]:
        """Each device's zone and its probability. A zone is an index into the site's, or −1."""
        return current, np.full(len(current), np.nan)
