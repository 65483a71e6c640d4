"""Ordinary traffic as snapshots: what the anchors heard of one device within a few seconds.

Most of a link's error is fixed by where the device is, so an hour of a tag on a desk is worth one
snapshot, not a thousand. Snapshots that look alike share one unit of weight, and the sum of the
weights counts the distinct places that the traffic shows.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from positioning.calibration.sampling import between_anchors
from positioning.core.arrays import Bools, Floats, Ints, Selection, run_index, run_starts
from positioning.core.readings import Readings
from positioning.signal.propagation import Levels, Propagation
from positioning.site.geometry import Geometry
from positioning.site.model import Site

MIN_LINKS = 3
MAX_LINKS = 24
# A snapshot lasts the shortest of these in which a link is usually heard.
_LENGTHS_S = (3.0, 6.0, 12.0)
_SNAPSHOTS_PER_ANCHOR = 40
_SNAPSHOT_LIMITS = (600, 2_000)
# Snapshots that differ by less than this per link, noise apart, are taken to be of one place.
_ALIKE_DB = 1.5
_JITTER_READINGS = 50


@dataclass(frozen=True)
class Snapshots:
    """Link arrays are (S, K). An empty slot holds zeros."""

    floor: Ints  # (S,)
    weight: Floats  # (S,)
    place: Ints  # (S,) the same number for snapshots that look alike
    anchor: Ints  # index into the site's placed anchors
    heard: Bools
    level_db: Floats  # with the site's offsets left in
    exponent: Floats

    def __len__(self) -> int:
        return len(self.floor)

    def __getitem__(self, rows: Selection) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def places(self) -> float:
        return float(self.weight.sum())

    def per_anchor(self, values: Floats, anchors: int) -> Floats:
        """The weighted sum of a link array over each anchor's links."""
        weighted = values * self.heard * self.weight[:, None]
        return np.bincount(self.anchor.ravel(), weighted.ravel(), anchors).astype(float)

    def without(self, anchor: int) -> Self:
        heard = self.heard & (self.anchor != anchor)
        kept = {name: getattr(self, name) * heard for name in ("anchor", "level_db", "exponent")}
        rest = replace(self, heard=heard, **kept)
        return rest[heard.sum(axis=1) >= MIN_LINKS]


def current_offsets_db(site: Site) -> Floats:
    return np.array([anchor.radio.offset_db for anchor in site.placed_anchors])


def placed_levels(readings: Readings, site: Site) -> tuple[Readings, Ints, Levels]:
    """The readings that say how strong a device was at a placed anchor, that anchor, and levels."""
    index = {anchor.id: i for i, anchor in enumerate(site.placed_anchors)}
    anchor = np.array([index.get(id_, -1) for id_ in readings.anchor_ids], int)[readings.anchor]
    vague = readings.golden & (readings.rssi == 0)
    usable = (anchor >= 0) & ~vague & ~between_anchors(readings, site)
    readings, anchor = readings[usable], anchor[usable]
    return readings, anchor, Propagation(site).levels(readings, anchor)


def take_snapshots(readings: Readings, site: Site) -> Snapshots:
    """A bounded number of snapshots of some screened readings."""
    readings, anchor, levels = placed_levels(readings, site)
    geometry = Geometry.of(site)
    level_db = levels.level_db + current_offsets_db(site)[anchor]
    device = np.unique(np.array(readings.device_ids, str), return_inverse=True)[1][readings.device]
    level_db -= _unstated_db(device, levels.stated_db)
    window = (readings.time // _length_s(device, anchor, readings.time)).astype(np.int64)

    order = np.lexsort((anchor, window, device))
    starts = run_starts(device[order], window[order], anchor[order])
    link = run_index(starts, len(order))
    count = np.bincount(link)
    mean_db = np.bincount(link, level_db[order]) / count
    fast_db2 = _fast_noise_db2(level_db[order] - mean_db[link], count)
    first = order[starts]
    device, window, anchor = device[first], window[first], anchor[first]
    exponent = levels.exponent[first]

    edges = np.append(run_starts(device, window), len(device))
    full = np.flatnonzero(np.diff(edges) >= MIN_LINKS)
    most = int(np.clip(_SNAPSHOTS_PER_ANCHOR * len(geometry.anchors), *_SNAPSHOT_LIMITS))
    chosen = np.sort(np.random.default_rng(0).permutation(full)[:most])
    rows = np.full((len(chosen), MAX_LINKS), -1)
    for row, snapshot in zip(rows, chosen.tolist(), strict=True):
        links = np.arange(edges[snapshot], edges[snapshot + 1])
        links = links[_nearby(geometry, anchor[links], mean_db[links])]
        row[: len(links)] = links
    rows = rows[(rows >= 0).sum(axis=1) >= MIN_LINKS]
    rows = rows[:, : max(MIN_LINKS, int((rows >= 0).any(axis=0).sum()))]

    heard, first = rows >= 0, rows[:, 0]
    slots = (anchor[rows] * heard, heard, mean_db[rows] * heard)
    alike = _likeness(device[first], *slots, fast_db2)
    floor = geometry.anchor_floor[anchor[first]]
    return Snapshots(
        floor, 1 / alike.sum(axis=1, dtype=float), _places(alike), *slots, exponent[rows] * heard
    )


def _unstated_db(device: Ints, stated_db: Floats) -> Floats:
    """As in the tracker, a frame that states no power has that of its device's other frames."""
    states = ~np.isnan(stated_db)
    mean_db = np.bincount(device, np.nan_to_num(stated_db)) / np.bincount(device, states).clip(1)
    return np.where(states, 0.0, mean_db[device])


def _length_s(device: Ints, anchor: Ints, time: Floats) -> float:
    order = np.lexsort((time, anchor, device))
    same_link = (np.diff(device[order]) == 0) & (np.diff(anchor[order]) == 0)
    gaps_s = np.diff(time[order])[same_link]
    usual_s = np.median(gaps_s) if len(gaps_s) else 0.0
    return next((length for length in _LENGTHS_S if usual_s <= length), _LENGTHS_S[-1])


def _nearby(geometry: Geometry, anchor: Ints, level_db: Floats) -> Ints:
    """Which links to keep: those on the device's floor, and of those the nearest.

    Three links decide, since one may be faulty. Keeping the strongest would keep lucky noise.
    """
    links = np.argsort(-level_db, kind="stable")
    floors = geometry.anchor_floor[anchor[links]]
    if floors.min() < floors.max():
        floor = max(np.unique(floors), key=lambda f: np.median(level_db[links[floors == f][:3]]))
        links = links[floors == floor]
    if len(links) > MAX_LINKS:
        where = geometry.anchors[anchor[links]]
        distance_m = np.linalg.norm(where - np.median(where[:3], axis=0), axis=1)
        links = links[np.argsort(distance_m, kind="stable")[:MAX_LINKS]]
    return links


def _fast_noise_db2(deviation_db: Floats, count: Ints) -> float:
    """The variance of a link's mean in a snapshot; infinite if too few links are heard twice."""
    if (spare := len(deviation_db) - len(count)) <= len(count) / 2:
        return np.inf
    return float(deviation_db @ deviation_db / spare * np.mean(1 / count))


def _likeness(
    device: Ints, anchor: Ints, heard: Bools, level_db: Floats, fast_db2: float
) -> Floats:
    """(S, S) from 0 to 1. No anchor's offset and no device's power changes it."""
    if not len(device):
        return np.empty((0, 0))
    mask, level = np.zeros((2, len(device), anchor.max() + 1), np.float32)
    cell = np.nonzero(heard)[0], anchor[heard]
    mask[cell], level[cell] = 1, level_db[heard] - level_db[heard].mean()

    # The variance, over the anchors that two snapshots share, of the difference in level.
    shared, sums, squares = mask @ mask.T, level @ mask.T, level**2 @ mask.T
    spread = squares + squares.T - 2 * level @ level.T - (sums - sums.T) ** 2 / shared.clip(1)
    spread /= (shared - 1).clip(1)
    counts = heard.sum(axis=1)
    comparable = (shared >= 2) & (2 * shared >= np.maximum.outer(counts, counts))

    # A still device's successive snapshots show how much of that is noise; a walking one's more.
    successive = (np.diff(device) == 0) & np.diagonal(comparable, 1)
    noise = np.median(np.diagonal(spread, 1)[successive]) if successive.any() else 0.0
    noise = min(float(noise), 3 * fast_db2)  # two snapshots' worth, and some slow drift
    return np.asarray(np.exp(-(spread - noise).clip(0) / (2 * _ALIKE_DB**2)) * comparable)


def _places(alike: Floats) -> Ints:
    """Groups snapshots around those that have the most like them."""
    place, count = np.full(len(alike), -1), 0
    for row in np.argsort(-alike.sum(axis=1), kind="stable").tolist():
        if place[row] < 0:
            place[(place < 0) & (alike[row] > 0.2)] = count
            count += 1
    return place


def jitter_db(readings: Readings, site: Site) -> Floats:
    """Each anchor's standard deviation from one reading of a link to the next; 0 if unknown."""
    readings, anchor, levels = placed_levels(readings, site)
    order = np.lexsort((readings.time, anchor, readings.device))
    successive = (np.diff(readings.device[order]) == 0) & (np.diff(anchor[order]) == 0)
    successive &= np.diff(readings.time[order]) <= _LENGTHS_S[0]
    anchor, anchors = anchor[order][1:][successive], len(site.placed_anchors)
    squares = np.bincount(anchor, np.diff(levels.level_db[order])[successive] ** 2, anchors)
    count = np.bincount(anchor, minlength=anchors)
    return np.where(count >= _JITTER_READINGS, np.sqrt(squares / 2 / count.clip(1)), 0.0)
