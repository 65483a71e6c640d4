"""What anchors hear of one another."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from positioning.calibration.sampling import between_anchors
from positioning.calibration.traffic import log_distance
from positioning.core.arrays import Floats, Ints, Selection
from positioning.core.readings import Readings
from positioning.signal.propagation import Propagation
from positioning.site.geometry import Geometry
from positioning.site.model import Site

# Fewer readings than this are the lucky peaks of a link that is out of range.
_MIN_READINGS = 3
SHADOW_DB = 4.5  # how far walls usually put a link's level off
_SHADOW_LOG_SD = 0.6


def shadowing_db(squares_db2: float, spare: float) -> float:
    """The likeliest shadowing, from residuals with `spare` degrees of freedom; usual with none."""
    if spare <= 0:
        return SHADOW_DB
    db = np.geomspace(0.5, 20, 100)
    prior = (np.log(db / SHADOW_DB) / _SHADOW_LOG_SD) ** 2
    return float(db[np.argmin(2 * spare * np.log(db) + squares_db2 / db**2 + prior)])


@dataclass(frozen=True)
class AnchorLinks:
    """One row for each direction of each pair. Anchors are indices into `Site.placed_anchors`."""

    receiver: Ints
    sender: Ints
    level_db: Floats  # the mean; with the site's offsets left in, and its floor loss taken out
    exponent: Floats

    @classmethod
    def of(cls, readings: Readings, site: Site) -> Self:
        index = {anchor.id: i for i, anchor in enumerate(site.placed_anchors)}
        receiver = np.array([index.get(id_, -1) for id_ in readings.anchor_ids], int)
        sender = np.array([index.get(id_, -1) for id_ in readings.device_ids], int)
        receiver, sender = receiver[readings.anchor], sender[readings.device]
        usable = between_anchors(readings, site) & ~(readings.golden & (readings.rssi == 0))
        usable &= (receiver >= 0) & (sender >= 0) & (receiver != sender)

        propagation = Propagation(site)
        level_db = propagation.levels(readings[usable], receiver[usable]).level_db
        key = receiver[usable] * len(index) + sender[usable]
        keys, link, count = np.unique(key, return_inverse=True, return_counts=True)
        receiver, sender = np.divmod(keys, max(len(index), 1))
        floor = Geometry.of(site).anchor_floor
        mean_db = np.bincount(link, level_db) / count
        mean_db += np.array([a.radio.offset_db for a in site.placed_anchors])[receiver]
        mean_db += site.radio.floor_loss_db * np.abs(floor[receiver] - floor[sender])
        links = cls(receiver, sender, mean_db, propagation.anchor_exponent[receiver])
        return links[count >= _MIN_READINGS]

    def __len__(self) -> int:
        return len(self.receiver)

    def __getitem__(self, rows: Selection) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def pair(self) -> Ints:
        """A number that both directions of a pair share. They cross the same walls."""
        low, high = np.sort([self.receiver, self.sender], axis=0)
        return np.unique(low * (high.max(initial=0) + 1) + high, return_inverse=True)[1]

    def without(self, anchor: int) -> Self:
        return self[(self.receiver != anchor) & (self.sender != anchor)]

    def asymmetry_db(self, anchors: int) -> Floats:
        """How much better each anchor hears others than they hear it; 0 from under two pairs.

        Distance and walls are the same both ways, so this takes no positions.
        """
        both = np.bincount(self.pair)[self.pair] == 2
        difference_db = 2 * self.level_db - np.bincount(self.pair, self.level_db)[self.pair]
        each = (difference_db[both & (self.receiver == anchor)] for anchor in range(anchors))
        # The smaller middle value, so that one odd partner out of two does not count.
        middles = (np.sort(db)[[(len(db) - 1) // 2, len(db) // 2]] for db in each if len(db) > 1)
        result = np.zeros(anchors)
        judged = np.bincount(self.receiver[both], minlength=anchors) > 1
        result[judged] = [min(middle, key=abs) for middle in middles]
        return result

    def loss_db(self, anchors: Floats) -> Floats:
        """The levels that the model expects of anchors at these positions."""
        squared_m2 = ((anchors[self.receiver] - anchors[self.sender]) ** 2).sum(axis=1)
        return self.exponent * log_distance(squared_m2)
