"""What a device's links say about where it is: the measurement model of `ekf` and `grid`.

    level_k = power − slope_k · ln(distance_k) + shadowing_k + the error of the link's average

The power is the device's own, and unknown. Left free, it trades against distance and drives the
estimate into corners. So it has a prior: the running mean of the power that a device near its
strongest anchors would need. An offset common to all readings moves that mean by just as much, and
the position not at all. Link arrays are (K, D), and places are relative to `Space.origin`.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from positioning.core.arrays import Bools, Floats, Ints, Records
from positioning.estimators.averages import Averages, average, averages_dtype
from positioning.estimators.base import Epoch, link_slots
from positioning.estimators.columns import columns, dot, total
from positioning.estimators.space import Space
from positioning.site.model import Site
from positioning.site.tuning import LevelSettings

# The model means nothing nearer to an antenna than this, which is added to distances in quadrature.
NEAR_M = 0.3
# Successive averages share readings, so a filter forgets its past over this time.
_MEMORY_S = 1.5

# The power's prior. These were chosen on recordings; docs/accuracy.md says how.
_POWER_MEMORY_S = 60.0
# The device is taken to be this far from its strongest anchors.
_FROM_STRONGEST_M = 4.3
# Indoors, too high a power drives a position outward and too low a one does little harm, so the
# prior errs low. That stops paying where anchors are far apart: it fades out between these reaches.
_POWER_BIAS_DB = -3.7
_SPARSE_M = (8.0, 16.0)
# The prior is the surer the more links there are: this standard deviation falls as links^1.5.
_POWER_SD_DB = 30.0
# Three or four links need its help however good it is. One or two cannot show the power at all.
_FEW_LINKS_POWER_DB2 = 4.0
_ONE_LINK_POWER_DB2 = 100.0
# It is loosened for a still device, and for levels with less noise than this.
_STILL_POWER_DB2 = 2.0
_STEADY_DB2 = 12.0
# A change in the power of about this much is real, as when a tag goes into a pocket.
_POWER_CHANGE_DB = 3.0

# The exponent of the likelihood, for the position alone. With three links none is to spare.
_SHARPNESS = 1.6
_THREE_LINKS_SHARPNESS = 0.75
# Levels that are steadier and fit better than a typical building's are believed more.
_TYPICAL_NOISE_DB2 = 20.0
_MISFIT_MEMORY_S = 3.0

_OUTLIER_DEGREES = 10.0
_PER_SLAB_DB = 3.0  # the standard deviation of the loss in a floor
_LEARNT = ("power_db", "powers", "misfit_db2")


@dataclass(frozen=True)
class Evidence:
    """The last axis of every array is the device."""

    new: Bools  # it starts afresh
    dt_s: Floats
    moving: Floats  # a probability
    noise_db2: Floats  # how much its readings scatter, and how badly they have fitted of late
    kept: Floats  # the exponent of the past belief
    sharpness: Floats

    anchor: Ints
    anchor_x: Floats
    anchor_y: Floats
    anchor_z: Floats
    level_db: Floats
    half_width_db: Floats
    slope_db: Floats
    weight: Floats  # 1 / variance; 0 in an empty slot
    presence: Floats
    strong: Floats  # weights that single out the strongest anchors; they add up to 1
    links: Floats  # how many links of equal weight they are worth

    centroid: Floats  # (2, D) weighted by 1 / range²
    reach_m: Floats  # of the strongest anchors
    implied_power_db: Floats
    power_var: Floats  # of the prior

    def __getitem__(self, devices: Ints) -> Self:
        return type(self)(*(getattr(self, f.name).take(devices, axis=-1) for f in fields(self)))

    @property
    def anchors(self) -> tuple[Floats, Floats, Floats]:
        return self.anchor_x, self.anchor_y, self.anchor_z

    @property
    def lost(self) -> Bools:
        """Whether the last position is too old to start from."""
        return self.kept < 0.1

    @property
    def used(self) -> Bools:
        return self.presence.T > 0.5


class Links:
    def __init__(self, site: Site, space: Space, settings: LevelSettings) -> None:
        self._space = space
        self._settings = settings
        self._anchors = np.array([*(space.anchors - space.origin).T, space.reach_m], np.float32)
        averages = averages_dtype(link_slots(len(space.anchors)))
        self.dtype = np.dtype([("averages", averages), *((name, "<f4") for name in _LEARNT)])

    def step(self, state: Records, epoch: Epoch) -> Evidence:
        averages = average(state["averages"], epoch, self._settings.fading_db)
        level_db, moving = averages.level_db, averages.moving
        anchor = epoch.anchor.T.astype(np.intp, order="C")
        x, y, z, anchor_reach_m = (values.take(anchor) for values in self._anchors)
        slope_db = columns(epoch.exponent)
        slope_db *= 10 / math.log(10)
        weight = averages.presence / self._variance_db2(averages, anchor, epoch.floor)
        weights = total(weight)
        links = weights**2 / dot(weight, weight)

        pull, strong = _pulls(level_db, weight)
        strong /= total(strong)
        reach_m = dot(strong, anchor_reach_m)
        height = (epoch.height - self._space.origin[2]).astype(np.float32)
        square_m2 = np.full_like(x, _FROM_STRONGEST_M**2)
        for anchor_at, at in ((x, dot(strong, x)), (y, dot(strong, y)), (z, height)):
            along = anchor_at - at
            square_m2 += np.square(along, out=along)
        state["misfit_db2"][averages.new] = self._settings.shadowing_db**2
        noise_db2 = averages.jitter_db2 + state["misfit_db2"]
        half_width_db, telling = averages.half_width_db, weight
        if half_width_db.any():
            # Noise blurs an interval's ends, so its likelihood is flat only well within them.
            half_width_db = np.maximum(half_width_db - np.sqrt(noise_db2), 0)
            telling = weight / (1 + weight * half_width_db**2 / 3)
        implied_db = dot(telling, needed_power(level_db, slope_db, square_m2)) / total(telling)
        return Evidence(
            new=averages.new,
            dt_s=averages.dt_s,
            moving=moving,
            noise_db2=noise_db2,
            kept=np.exp(averages.dt_s / -_MEMORY_S) * (1 - averages.carried) * ~averages.new,
            sharpness=_sharpness(links, noise_db2),
            anchor=anchor,
            anchor_x=x,
            anchor_y=y,
            anchor_z=z,
            level_db=level_db,
            half_width_db=half_width_db,
            slope_db=slope_db,
            weight=weight,
            presence=averages.presence,
            strong=strong,
            links=links,
            centroid=np.array([dot(pull, x), dot(pull, y)]) / total(pull),
            reach_m=reach_m,
            implied_power_db=implied_db + _power_bias_db(reach_m),
            power_var=_power_var(moving, links, noise_db2),
        )

    def _variance_db2(self, averages: Averages, anchor: Ints, floor: Ints) -> Floats:
        variance_db2 = averages.variance_db2 + self._settings.shadowing_db**2
        if len(self._space.low) > 1:
            slabs = np.abs(self._space.geometry.anchor_floor.take(anchor) - floor)
            variance_db2 += slabs.astype(np.float32) * _PER_SLAB_DB**2
        return variance_db2


def _power_bias_db(reach_m: Floats) -> Floats:
    dense_m, sparse_m = _SPARSE_M
    share = np.minimum(np.maximum((sparse_m - reach_m) / (sparse_m - dense_m), 0), 1)
    return np.asarray(_POWER_BIAS_DB * share)


def _power_var(moving: Floats, links: Floats, noise_db2: Floats) -> Floats:
    square, cube = links**2, links * links**2
    few_db2 = _FEW_LINKS_POWER_DB2 + _ONE_LINK_POWER_DB2 / (square * cube)
    loosened_db2 = _STILL_POWER_DB2 * (1 - moving) ** 2 + (_STEADY_DB2 / noise_db2) ** 2
    return np.asarray(np.minimum(_POWER_SD_DB**2 / cube, few_db2) + loosened_db2)


def _sharpness(links: Floats, noise_db2: Floats) -> Floats:
    spare = np.minimum(np.maximum(links / 3 - 1, 0), 1)
    sharpness = _THREE_LINKS_SHARPNESS + spare * (_SHARPNESS - _THREE_LINKS_SHARPNESS)
    return np.asarray(sharpness * np.maximum(_TYPICAL_NOISE_DB2 / noise_db2, 1))


def _pulls(level_db: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Weights for a centroid by received power, and for one of the strongest anchors alone."""
    power = level_db.copy()
    power[weight == 0] = -np.inf
    power -= power.max(axis=0)
    np.maximum(power, -40, out=power)  # keeps its fifth power within float32
    power *= math.log(10) / 10
    pull = weight * np.exp(power, out=power)
    power *= power
    power *= power
    power *= pull
    return pull, power


def away(anchors: Iterable[Floats], place: Iterable[Floats]) -> tuple[list[Floats], Floats]:
    """From each device's place to its anchors: along each axis, and the distance squared."""
    x, y, z = (anchor - at for anchor, at in zip(anchors, place, strict=True))
    square_m2 = x * x
    square_m2 += y * y
    square_m2 += z * z
    return [x, y, z], square_m2


def needed_power(level_db: Floats, slope_db: Floats, square_m2: Floats) -> Floats:
    """The power that would give each level from the given distance."""
    power_db = np.log(square_m2)
    power_db *= slope_db
    power_db *= 0.5
    power_db += level_db
    return power_db


def learn_power(state: Records, evidence: Evidence, implied_db: Floats) -> Floats:
    """Takes a power into the running mean in `state`, and returns that."""
    power_db = state["power_db"] * ~evidence.new
    change_db = implied_db - power_db
    haste = 1 + np.square(np.square(change_db / _POWER_CHANGE_DB))
    kept = np.exp(np.maximum(haste * evidence.dt_s / -_POWER_MEMORY_S, -30)) * ~evidence.new
    state["powers"] = powers = kept * state["powers"] + evidence.links
    state["power_db"] = power_db = power_db + change_db * (evidence.links / powers)
    return np.asarray(power_db)


def learn_misfit(state: Records, evidence: Evidence, misfit_db2: Floats) -> None:
    """Takes the variance of the residuals, from one link to the next, into its running mean."""
    gain = (1 - np.exp(evidence.dt_s / -_MISFIT_MEMORY_S)) * ~evidence.new
    # A position and a power can be made to fit any three links.
    spare = np.maximum(evidence.links - 3, 1) / evidence.links
    state["misfit_db2"] += gain * (misfit_db2 / spare - state["misfit_db2"])


def outside(residual_db: Floats, half_width_db: Floats) -> Floats:
    """What is left of a residual where the level is only known to lie in an interval."""
    if not half_width_db.any():
        return residual_db
    return residual_db - np.minimum(np.maximum(residual_db, -half_width_db), half_width_db)


def trusted(weight: Floats, residual_db: Floats) -> Floats:
    """`weight` times Student's t factor for how far each link's residual is from the others'.

    It never reaches 0, and a wrong estimate offends all links alike, so nothing is locked out.
    """
    surprise = residual_db - dot(weight, residual_db) / total(weight)
    surprise *= surprise
    surprise *= weight
    surprise += _OUTLIER_DEGREES
    surprise *= 1 / (_OUTLIER_DEGREES + 1)
    return np.divide(weight, surprise, out=surprise)
