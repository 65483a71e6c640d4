"""The stage that decides which zone each device is in.

Fixes wander by a metre or more while a device lies still, so no single fix decides. Each device
has three running means of its fixes, and changes zone when any of them is clear of the old zone:

- the quick mean by a little, if it is also far from the slow one: the device has walked in;
- the middle mean by half of the way to the new zone's middle;
- the slow mean by a small part of it: the device has settled just over the threshold.

A device that has changed zone without walking is probably on a border, so its margins are wider
until it next walks into one.

The zone's probability is the share of the fix's Gaussian that lies in it, within the bounds.
"""

import numpy as np

from positioning.core.arrays import Bools, Floats, Ints, Records
from positioning.estimators.base import Epoch, Fixes
from positioning.site.model import Site
from positioning.tracking.floors import refreshed_share
from positioning.tracking.links import LINK_MEMORY_S
from positioning.tracking.zone_map import NO_ZONE, OUT_OF_BOUNDS, ZoneMap, zone_map

# For each mean: the time that it spans, and the fewest reports of each link that it spans.
_SPAN_S = np.array([0.3, 1.5, 25.0])[:, None]
_SPAN_REPORTS = np.array([1.3, 4.0, 16.0])[:, None]
# A first fix is a poor one, so the slow mean starts with only this much of its memory.
_FIRST_WEIGHT = 0.2
# Lengths are in depths: the way from the new zone's edge to its middle, kept between two multiples
# of the fix's standard deviation so that neither a desk nor a hall sets an absurd one. They were
# chosen on simulated rooms of 3 to 8 m.
_MARGIN_DEPTHS = np.array([0.12, 0.48, 0.22])[:, None]
_DRIFTED_MARGIN_DEPTHS = np.array([0.12, 0.9, 0.45])[:, None]
_WALKED_DEPTHS = 0.95
_DEPTH_SIGMAS = (0.5, 1.3)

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
_WALL = _WALL_M * _ring(4)
_DISC = np.hstack([_ring(12), _ring(4) / 2])
_BATCH = 1024  # keeps the work arrays in the processor's cache


class ZoneFilter:
    def __init__(self, site: Site) -> None:
        self.dtype = np.dtype([])
        self.signature = ""
        self._map = None
        if site.zones:
            floors = tuple(floor.id for floor in site.floors_upward)
            self._map = zone_map(site.zones, floors, site.bounds)
            fields = [
                ("means", "<f8", (len(_SPAN_S), 2)),
                ("weight", "<f4"),
                ("outside", "?"),
                ("drifted", "?"),
            ]
            self.dtype = np.dtype(fields, align=True)
            self.signature = "zones 1"

    def step(
        self, state: Records, current: Ints, epoch: Epoch, fixes: Fixes
    ) -> tuple[Ints, Floats]:
        """Each device's zone and its probability. A zone is an index into the site's, or −1."""
        if (zones := self._map) is None:
            return current, np.full(len(current), np.nan)
        xy, cov, floor = np.ascontiguousarray(fixes.xyz.T[:2]), fixes.cov, epoch.floor
        # New, back from away, on another floor or in a zone that is gone: nothing holds it back.
        free = np.where(current < 0, ~state["outside"], zones.floor[current] != floor)
        free |= epoch.dt_s > LINK_MEMORY_S
        means = _average(state, epoch, xy, free)

        zone = _nearest(zones, floor, means[0])
        state["drifted"] &= ~free
        if len(rows := np.flatnonzero((zone != current) & ~free)):
            near, old, new = means[..., rows], current[rows], zone[rows]
            margin_m = _margins(zones.depth_m[new], cov[rows], near, state["drifted"][rows])
            left = _has_left(zones, floor[rows], near, margin_m, old, new)
            zone[rows] = np.where(left, new, old)
            moved = rows[left]
            state["drifted"][moved] = np.isinf(margin_m[0, left])
            # The longer means still lie in the old zone, and must not draw the device back.
            means[..., moved], state["weight"][moved] = means[:1, :, moved], _FIRST_WEIGHT
        state["means"], state["outside"] = means.transpose(2, 0, 1), zone < 0

        batches = [slice(start, start + _BATCH) for start in range(0, len(zone), _BATCH)]
        shares = [_probability(zones, floor[b], xy[:, b], cov[b], zone[b]) for b in batches]
        return zone.astype(np.intp), np.concatenate(shares)


def _average(state: Records, epoch: Epoch, xy: Floats, free: Bools) -> Floats:
    """The (means, 2, D) after this epoch."""
    gain = np.minimum(-np.expm1(-epoch.dt_s / _SPAN_S), refreshed_share(epoch) / _SPAN_REPORTS)
    weight = np.where(free, _FIRST_WEIGHT, state["weight"])
    state["weight"] = weight = weight + gain[-1] * (1 - weight)
    gain[-1] /= weight
    gain[:, free] = 1
    means = state["means"].transpose(1, 2, 0).copy()
    means += gain[:, None] * (xy - means)
    return np.asarray(means)


def _nearest(zones: ZoneMap, floor: Ints, xy: Floats) -> Ints:
    zone = zones.at(floor, xy)
    if len(rows := np.flatnonzero(zone < 0)):
        zone[rows] = zones.at(floor[rows], xy[:, rows], *_WALL).max(axis=0, initial=NO_ZONE)
    return zone


def _margins(depth_m: Floats, cov: Floats, means: Floats, drifted: Bools) -> Floats:
    """(means, D). The quick mean's is infinite unless the device has walked."""
    sigma_m = np.sqrt((cov[:, 0, 0] + cov[:, 1, 1]) / 2)
    depth_m = depth_m.clip(_DEPTH_SIGMAS[0] * sigma_m, _DEPTH_SIGMAS[1] * sigma_m)
    margin_m = np.where(drifted, _DRIFTED_MARGIN_DEPTHS, _MARGIN_DEPTHS) * depth_m
    margin_m[0, np.hypot(*(means[0] - means[-1])) < _WALKED_DEPTHS * depth_m] = np.inf
    return np.asarray(margin_m)


def _has_left(
    zones: ZoneMap, floor: Ints, means: Floats, margin_m: Floats, old: Ints, new: Ints
) -> Bools:
    """Whether any mean is clear of the old zone by its margin, of which there are (means, D)."""
    # A longer mean can lie in a third zone, or in none, while the device is in neither.
    agree = [_nearest(zones, floor, mean) == new for mean in means[1:]]
    mean, row = np.nonzero([np.isfinite(margin_m[0]), *agree])
    disc = _DISC * margin_m[mean, row].astype(np.float32)
    around = zones.at(floor[row], means[mean, :, row].T, *disc)
    moved = np.zeros(len(old), bool)
    moved[row[(around != old[row]).all(axis=0)]] = True
    return moved


def _probability(zones: ZoneMap, floor: Ints, xy: Floats, cov: Floats, zone: Ints) -> Floats:
    # The Cholesky factor [[a, 0], [b, c]] of the horizontal covariance.
    a = np.sqrt(np.maximum(cov[:, 0, 0], 1e-12))
    b = cov[:, 0, 1] / a
    c = np.sqrt(np.maximum(cov[:, 1, 1] - b * b, 0))
    a, b, c = np.array([a, b, c], np.float32)
    u, v = _NORMAL
    found = zones.at(floor, xy, a * u, b * u + c * v)
    inside = (found == zone).sum(axis=0, dtype=np.uint8)
    possible = (found != OUT_OF_BOUNDS).sum(axis=0, dtype=np.uint8)
    return np.asarray(inside / np.maximum(possible, 1))
