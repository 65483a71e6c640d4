"""The stage that filters each link's level before the estimator sees it."""

import numpy as np

from positioning.core.arrays import Records
from positioning.estimators.base import Epoch
from positioning.site.model import Site


class LinkFilter:
    def __init__(self, site: Site) -> None:
        self.dtype = np.dtype([])
        self.signature = ""

    def step(self, state: Records, epoch: Epoch) -> Epoch:
        return epoch
