"""The usual ways to locate a device, for comparison. Our own code, not other projects' programs.

Each gives a fix in every epoch, from each link's mean strength over the last few seconds.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from positioning.core.arrays import Floats, Objects, objects
from positioning.core.positions import Positions
from positioning.core.readings import Readings
from positioning.recordings.evaluate import rows_by_device
from positioning.recordings.truth import Truth
from positioning.signal.propagation import DEFAULT_EXPONENT, Propagation, distance_m
from positioning.site.geometry import Geometry
from positioning.site.model import Site
from positioning.tracking.epochs import epoch_end

WINDOW_S = 5.0
_NEIGHBOURS = 5
_SURVEY_PATCH_M = 0.5


@dataclass(frozen=True)
class Windows:
    time: Floats
    device: Objects
    level_db: Floats  # (n, anchors); NaN where the anchor heard nothing

    @classmethod
    def of(cls, readings: Readings, site: Site) -> "Windows":
        index = {anchor.id: i for i, anchor in enumerate(site.placed_anchors)}
        anchor = np.array([index[id_] for id_ in readings.anchor_ids])[readings.anchor]
        level_db = Propagation(site).levels(readings, anchor).level_db
        times, devices, means = [], [], []
        for device, rows in rows_by_device(objects(readings.devices()), readings.time).items():
            end = np.unique(epoch_end(readings.time[rows], site.tracking.epoch_s))
            first, last = np.searchsorted(readings.time[rows], [end - WINDOW_S, end])
            running = np.zeros((2, len(rows) + 1, len(index)))
            running[:, np.arange(len(rows)) + 1, anchor[rows]] = level_db[rows], np.ones(len(rows))
            running = running.cumsum(axis=1)
            sums, counts = running[:, last] - running[:, first]
            times.append(end)
            devices += [device] * len(end)
            means.append(sums / np.where(counts > 0, counts, np.nan))
        return cls(np.concatenate(times), objects(devices), np.concatenate(means))

    @property
    def range_m(self) -> Floats:
        return distance_m(np.nan_to_num(self.level_db, nan=-np.inf), DEFAULT_EXPONENT)

    def positions(self, xy: Floats) -> Positions:
        """These methods give no covariance."""
        count = len(self.time)
        unset = {
            name: np.zeros((count, *v.shape[1:]), v.dtype)
            for name, v in vars(Positions.empty()).items()
        }
        xyz = np.column_stack([xy, np.zeros(count)])
        return replace(Positions(**unset), time=self.time, device=self.device, xyz=xyz)


def centroid(windows: Windows, site: Site) -> Floats:
    """The mean of the anchors' places, weighted by 1 / range²."""
    weight = windows.range_m**-2
    return weight @ Geometry.of(site).anchors[:, :2] / weight.sum(axis=1, keepdims=True)


def trilateration(windows: Windows, site: Site) -> Floats:
    """Least squares on the ranges, weighted by 1 / rank², by a search of the whole floor."""
    geometry = Geometry.of(site)
    x, y = np.meshgrid(
        *(np.arange(geometry.area_low[i], geometry.area_high[i], 0.25) for i in (0, 1))
    )
    cells = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, geometry.device_height)])
    apart_m = cdist(geometry.anchors, cells)
    heard = ~np.isnan(windows.level_db)
    weight = heard / (1.0 + windows.range_m.argsort(axis=1).argsort(axis=1)) ** 2
    range_m = np.where(heard, windows.range_m, 0)
    return cells[(weight @ apart_m**2 - 2 * (weight * range_m) @ apart_m).argmin(axis=1), :2]


def fingerprints(windows: Windows, survey: Windows, truth: Truth) -> Floats:
    """The mean place of the five surveyed patches whose mean levels are the nearest."""
    xy, tracks = np.empty((len(survey.time), 2)), rows_by_device(truth.device, truth.time)
    for device, rows in rows_by_device(survey.device, survey.time).items():
        track, middle = truth[tracks[device]], survey.time[rows] - WINDOW_S / 2
        xy[rows] = np.column_stack([np.interp(middle, track.time, a) for a in track.xyz.T[:2]])
    patch = np.unique(np.floor(xy / _SURVEY_PATCH_M), axis=0, return_inverse=True)[1].ravel()
    share = (patch == np.arange(patch.max() + 1)[:, None]) / np.bincount(patch)[:, None]
    silent_db = np.nanmin(survey.level_db)
    prints = share @ np.nan_to_num(survey.level_db, nan=silent_db)
    unlike = cdist(np.nan_to_num(windows.level_db, nan=silent_db), prints)
    return (share @ xy)[unlike.argsort(axis=1)[:, :_NEIGHBOURS]].mean(axis=1)
