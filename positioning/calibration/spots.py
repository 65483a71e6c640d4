"""A survey, reduced to what each anchor read at each small patch of floor."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from positioning.core.arrays import Floats, Ints, Selection, run_starts
from positioning.core.errors import InputError
from positioning.core.readings import Readings
from positioning.recordings.evaluate import rows_by_device
from positioning.recordings.truth import Truth
from positioning.signal.propagation import Propagation
from positioning.site.geometry import Geometry, floor_at
from positioning.site.model import Site
from positioning.tracking.epochs import epoch_end, summarise

# Fading changes within a wavelength and shadowing over metres; a patch lies between the two.
_PATCH_M = 0.7
# A Gaussian process costs the cube of this.
_MOST_PATCHES_PER_ANCHOR = 400
_SAME_SPOT_M = 0.05
_SHORT_GAP_S = 5.0
_LONGEST_LEG_S = 60.0
_EDGE_S = 1.0
_SPIKE_DB = 15.0
# A tag that differs from the others by more than this has another power, not just another place.
_OTHER_POWER_DB = 5.0


@dataclass(frozen=True)
class Spots:
    """One row for each anchor and patch."""

    anchor: Ints
    floor: Ints
    xyz: Floats
    samples: Ints  # epochs in which the anchor heard the device there
    mean_db: Floats  # the level, after the site's present terms and the slabs' loss
    power_mean_db: Floats  # the same, averaged in milliwatts as the estimators do
    squares_db2: Floats  # the sum of the samples' squared deviations from the mean
    exponent: Floats  # the site's present one for this link

    def __len__(self) -> int:
        return len(self.anchor)

    def __getitem__(self, rows: Selection) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


def located(readings: Readings, truth: Truth, site: Site) -> tuple[Readings, Ints, Floats]:
    """The readings by placed anchors of devices at known places, those anchors, and the places."""
    index = {anchor.id: i for i, anchor in enumerate(site.placed_anchors)}
    anchor = np.array([index.get(id_, -1) for id_ in readings.anchor_ids], int)[readings.anchor]
    xyz = np.full((len(readings), 3), np.nan)
    tracks = rows_by_device(truth.device, truth.time)
    order = np.argsort(readings.device, kind="stable")
    for rows in np.split(order, run_starts(readings.device[order])[1:]) if len(order) else ():
        if (track := tracks.get(readings.device_ids[readings.device[rows[0]]])) is not None:
            xyz[rows] = _along(truth[track], readings.time[rows])
    # A golden-range 0 is an interval of 20 dB, and says next to nothing about a level.
    usable = (anchor >= 0) & ~np.isnan(xyz[:, 0]) & ~(readings.golden & (readings.rssi == 0))
    if not usable.any():
        raise InputError(
            "no reading falls within the truth's devices and times; check that the two files "
            "use the same device ids and the same clock"
        )
    return readings[usable], anchor[usable], xyz[usable]


def _along(track: Truth, time: Floats) -> Floats:
    """Where one device was, or NaN. Its way from one still spot to the next is not known."""
    xyz = np.column_stack([np.interp(time, track.time, axis) for axis in track.xyz.T])
    still = np.linalg.norm(np.diff(track.xyz, axis=0), axis=1) <= _SAME_SPOT_M
    beside_still = np.append(still, False)[1:] | np.append(False, still)[:-1]
    gap_s = np.diff(track.time)
    known = still | (gap_s <= np.where(beside_still, _SHORT_GAP_S, _LONGEST_LEG_S))
    leg = np.searchsorted(track.time, time)
    before, after = np.maximum(leg - 1, 0), np.minimum(leg, len(track) - 1)
    nearest = np.where(time - track.time[before] < track.time[after] - time, before, after)
    unknown = ~np.concatenate([[False], known, [False]])[leg]
    xyz[unknown] = track.xyz[nearest[unknown]]
    xyz[unknown & (np.abs(time - track.time[nearest]) > _EDGE_S)] = np.nan
    return xyz


def spots_of(readings: Readings, anchor: Ints, xyz: Floats, site: Site) -> Spots:
    """From what `located` returns."""
    geometry = Geometry.of(site)
    end = epoch_end(readings.time, site.tracking.epoch_s)
    samples = summarise(readings.device, end, anchor, Propagation(site).levels(readings, anchor))
    order = np.lexsort((anchor, end, readings.device))
    place = xyz[order[run_starts(readings.device[order], end[order], anchor[order])]]
    floor = floor_at(geometry.elevations, place[:, 2])
    slabs = np.abs(geometry.anchor_floor[samples.anchor] - floor)
    level_db = samples.level_db + site.radio.floor_loss_db * slabs

    distance_m = np.linalg.norm(place - geometry.anchors[samples.anchor], axis=1)
    power_db = level_db + 10 * samples.exponent * np.log10(np.maximum(distance_m, 1))
    device = np.unique(samples.device, return_inverse=True)[1]
    apart_db = _medians(power_db, device) - np.median(power_db)
    level_db -= np.where(np.abs(apart_db) > _OTHER_POWER_DB, apart_db, 0)[device]

    first, spot = _patches(samples.anchor, floor, place)
    middle_db = _medians(level_db, spot)
    above_db = np.clip(level_db - middle_db[spot], -2 * _SPIKE_DB, _SPIKE_DB)
    count = np.bincount(spot)

    def mean(values: Floats) -> Floats:
        return np.bincount(spot, values) / count

    return Spots(
        anchor=samples.anchor[first],
        floor=floor[first],
        xyz=np.column_stack([mean(axis) for axis in place.T]),
        samples=count,
        mean_db=middle_db + mean(above_db),
        power_mean_db=middle_db + 10 * np.log10(mean(10 ** (above_db / 10))),
        squares_db2=count * mean((above_db - mean(above_db)[spot]) ** 2),
        exponent=mean(samples.exponent),
    )


def _patches(anchor: Ints, floor: Ints, xyz: Floats) -> tuple[Ints, Ints]:
    """The first sample of each anchor and patch, and each sample's number among those."""
    patch_m = _PATCH_M
    while True:
        keys = (anchor, floor, *np.floor(xyz[:, :2] / patch_m).T)
        order = np.lexsort(keys[::-1])
        starts = run_starts(*(key[order] for key in keys))
        first = order[starts]
        most = np.bincount(anchor[first] * (floor.max() + 1) + floor[first]).max()
        if most <= _MOST_PATCHES_PER_ANCHOR:
            spot = np.empty(len(order), np.intp)
            spot[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
            return first, spot
        patch_m *= max(1.1, np.sqrt(most / _MOST_PATCHES_PER_ANCHOR))


def _medians(values: Floats, group: Ints) -> Floats:
    """Of groups numbered from 0, none of which is empty."""
    count = np.bincount(group)
    return values[np.lexsort((values, group))][np.cumsum(count) - count // 2 - 1]
