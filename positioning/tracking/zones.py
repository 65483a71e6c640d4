"""The stage that decides which zone each device is in.

Fixes wander by a metre or more while a device lies still, so no single fix decides. Each device
has three running means of its fixes: over seconds, over a quarter of a minute, and over a minute.
It changes zone once one of them lies in the new zone and clear of the old one by a margin. The
longer the mean, the smaller its margin: a walk into the next room shows at once, a step over the
threshold shows in the end, and lying on the threshold changes nothing.

The zone's probability is the share of the fix's Gaussian that lies in it, within the bounds.
"""

import numpy as np

from positioning.core.arrays import Bools, Floats, Ints, Records
from positioning.estimators.base import Epoch, Fixes
from positioning.site.model import Site
from positioning.tracking.links import LINK_MEMORY_S
from positioning.tracking.zone_map import NO_ZONE, OUT_OF_BOUNDS, zone_map

# For each mean: the time that it spans, and the fewest reports of each link that it spans.
_SPAN_S = np.array([1.5, 12.0, 60.0])
_SPAN_REPORTS = np.array([1.0, 5.0, 20.0])
# Its margin is a share of the way to the new zone's middle, kept between two multiples of the
# fix's standard deviation.
_MARGIN_DEPTHS = np.array([0.5, 0.35, 0.2])
_LEAST_MARGIN_SIGMAS = np.array([0.5, 0.35, 0.2])
_MOST_MARGIN_SIGMAS = np.array([1.0, 0.6, 0.3])

# A point this near to a zone counts as in it. Rooms are often drawn a wall's thickness apart.
_WALL_M = 0.25


def _spiral(count: int) -> Floats:
    """(2, count, 1) points of equal weight that stand for a standard normal distribution."""
    turn = np.arange(count)
    radius = np.sqrt(-2 * np.log(1 - (turn + 0.5) / count))
    angle = turn * np.pi * (3 - np.sqrt(5))
    points = radius * np.array([np.cos(angle), np.sin(angle)])
    return np.asarray(points - points.mean(axis=1, keepdims=True), np.float32)[..., None]


def _ring(count: int) -> Floats:
    angle = np.arange(count) * 2 * np.pi / count
    return np.array([np.cos(angle), np.sin(angle)], np.float32)[..., None]


_NORMAL = _spiral(32)
_CENTRE = np.zeros((2, 1, 1), np.float32)
_WALL = np.hstack([_CENTRE, _WALL_M * _ring(4)])
_DISC = np.hstack([_CENTRE, _ring(12), _ring(4) / 2])


class ZoneFilter:
    def __init__(self, site: Site) -> None:
        self.dtype = np.dtype([])
        self.signature = ""
        self._map = None
        if site.zones:
            floors = tuple(floor.id for floor in site.floors_upward)
            self._map = zone_map(site.zones, floors, site.bounds)
            self.dtype = np.dtype([("means", "<f8", (len(_SPAN_S), 2)), ("outside", "?")], True)
            self.signature = "zones 1"

    def step(
        self, state: Records, current: Ints, epoch: Epoch, fixes: Fixes
    ) -> tuple[Ints, Floats]:
        """Each device's zone and its probability. A zone is an index into the site's, or −1."""
        if self._map is None:
            return current, np.full(len(current), np.nan)
        xy, cov, floor = fixes.xyz[:, :2], fixes.cov, epoch.floor
        # New, back from away, on another floor or in a zone that is gone: nothing holds it back.
        free = np.where(current < 0, ~state["outside"], self._map.floor[current] != floor)
        free |= epoch.dt_s > LINK_MEMORY_S

        refreshed = epoch.heard.sum(axis=1) / np.isfinite(epoch.age_s).sum(axis=1)
        gain = np.minimum(
            -np.expm1(-epoch.dt_s[:, None] / _SPAN_S),
            refreshed[:, None] / _SPAN_REPORTS,
        )
        gain[free] = 1
        means = state["means"]
        means += gain[..., None] * (xy[:, None] - means)

        near = self._map.at(floor, means[:, 0], *_WALL)
        zone = np.where(near[0] >= 0, near[0], np.maximum(near.max(axis=0), NO_ZONE))
        if len(rows := np.flatnonzero((zone != current) & ~free)):
            clear = self._clear(floor[rows], means[rows], cov[rows], current[rows], zone[rows])
            moved = clear.any(axis=1)
            zone[rows[~moved]] = current[rows[~moved]]
            # The longer means still lie in the old zone, and must not draw the device back.
            means[rows[moved]] = means[rows[moved], :1]
        state["outside"] = zone < 0
        return zone.astype(np.intp), self._probability(floor, xy, cov, zone)

    def _clear(self, floor: Ints, means: Floats, cov: Floats, old: Ints, new: Ints) -> Bools:
        """(D, means) whether each mean has left the old zone by its margin."""
        assert self._map
        sigma_m = np.sqrt((cov[:, 0, 0] + cov[:, 1, 1]) / 2)[:, None]
        margin_m = np.clip(
            self._map.depth_m[new, None] * _MARGIN_DEPTHS,
            sigma_m * _LEAST_MARGIN_SIGMAS,
            sigma_m * _MOST_MARGIN_SIGMAS,
        )
        offsets = _DISC * margin_m.astype(np.float32).ravel()
        around = self._map.at(floor.repeat(len(_SPAN_S)), means.reshape(-1, 2), *offsets)
        around = around.reshape(-1, *margin_m.shape)
        agrees = np.maximum(around[0], NO_ZONE) == new[:, None]
        return np.asarray(agrees & (around != old[:, None]).all(axis=0))

    def _probability(self, floor: Ints, xy: Floats, cov: Floats, zone: Ints) -> Floats:
        assert self._map
        # The Cholesky factor [[a, 0], [b, c]] of the horizontal covariance.
        a = np.sqrt(np.maximum(cov[:, 0, 0], 1e-12))
        b = cov[:, 0, 1] / a
        c = np.sqrt(np.maximum(cov[:, 1, 1] - b * b, 0))
        a, b, c = np.array([a, b, c], np.float32)
        u, v = _NORMAL
        found = self._map.at(floor, xy, a * u, b * u + c * v)
        inside = (found == zone).sum(axis=0, dtype=np.uint8)
        possible = (found != OUT_OF_BOUNDS).sum(axis=0, dtype=np.uint8)
        return np.asarray(inside / np.maximum(possible, 1))
