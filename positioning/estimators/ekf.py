"""Kotanen's iterated extended Kalman filter, made fit for real buildings.

It measures the logarithm of each range, that is the level in dB, whose noise is about the same at
any distance (see `evidence`). With residuals r, their gradients h, and weights w, the update is in
information form, and the device's power is integrated out of it:

    s = Σ w h      W = Σ w + 1 / var(power)
    Λ = Σ w h hᵀ − s sᵀ / W          η = Σ w h r − s (Σ w r) / W
    P = (P⁻⁻¹ + Λ)⁻¹                 x ← x + P η

The first update, and any after a long silence, is iterated by Gauss-Newton. P would be too small to
report, since shadowing does not average out; see `uncertainty`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from positioning.core.arrays import Floats, Ints, Records
from positioning.estimators.base import Epoch, Fixes, in_batches
from positioning.estimators.columns import dot, inverse, outer, times, total, unpack
from positioning.estimators.evidence import (
    NEAR_M,
    Evidence,
    Links,
    away,
    learn_misfit,
    learn_power,
    needed_power,
    outside,
    trusted,
)
from positioning.estimators.motion import ConstantVelocity, Motion, RandomWalk
from positioning.estimators.space import Space
from positioning.estimators.uncertainty import Caution
from positioning.site.model import Site

_BATCH = 5000
_PASSES = 6
_LONG_SILENCE_S = 3.0
# In units of the strongest anchors' reach: the prior about the centroid, for the position and for
# its covariance, and the longest step.
_PRIOR_REACHES = 0.45
_SPREAD_REACHES = 0.5
_STEP_REACHES = 0.5
# A filter that linearises about its own estimate can stay on the wrong side of an anchor. So it
# linearises part of the way toward the centroid, with gradients that are blunted near an anchor.
_TOWARD_CENTROID = 0.4
_SOFT_REACHES = 0.3
# The bounds also act as a prior: this share of the information of an even spread within them.
_BOUNDS_SHARE = 0.55
# With less noise than this, these three are eased off, so that exact levels give the exact place.
_ROUGH_DB2 = 12.0
_STATED_HEIGHT_SD_M = 0.4
_USUAL_CELL_M = 3.0
_CAUTION = Caution(moving=13.6, still=0.58, correlation=0.25, power_db2=1.0, rounding=0.37)


@dataclass(frozen=True)
class _Prior:
    """The prediction, and what is known anew in every epoch: height, centroid and bounds."""

    x: Floats  # (3, D)
    information: Floats  # (6, D)
    usual: Floats  # (3, D)
    usual_information: Floats  # (3, D)
    low: Floats  # (3, D)
    high: Floats
    power_db: Floats

    def __getitem__(self, devices: Ints) -> Self:
        return type(self)(*(values.take(devices, axis=-1) for values in vars(self).values()))


@dataclass(frozen=True)
class _Look:
    """The sums over the links, linearised about one point."""

    hh: Floats
    h: Floats
    hr: Floats
    r: Floats
    weight: Floats
    misfit_db2: Floats

    def information(self, power_var: Floats, scale: Floats) -> Floats:
        information = outer(self.h, self.h * (-1 / (self.weight + 1 / power_var)))
        information += self.hh
        information *= scale
        return information

    def gradient(self, power_var: Floats) -> Floats:
        return self.hr - self.h * (self.r / (self.weight + 1 / power_var))


class Ekf:
    def __init__(self, site: Site) -> None:
        settings = self._settings = site.tracking.ekf
        self._space = Space(site)
        self._links = Links(site, self._space, settings)
        self._motion: Motion = RandomWalk(settings.process_noise_m2_s)
        if settings.motion == "constant_velocity":
            self._motion = ConstantVelocity(settings.acceleration_noise_m2_s3)
        self._height_sd_m = settings.height_sd_m or _height_sd_m(site, self._space)
        geometry = self._space.geometry
        self._middle = (geometry.area_low + geometry.area_high)[:2, None] / 2
        self._bounds_information = (
            _BOUNDS_SHARE * 12 / (geometry.high - geometry.low)[:2, None] ** 2
        )
        self.signature = f"ekf 1 {settings.motion}"
        self.dtype = np.dtype([("motion", self._motion.dtype), ("links", self._links.dtype)], True)

    def step(self, state: Records, epoch: Epoch) -> Fixes:
        return in_batches(self._step, state, epoch, _BATCH)

    def _step(self, state: Records, epoch: Epoch) -> Fixes:
        evidence = self._links.step(state["links"], epoch)
        prior = self._prior(state, epoch, evidence)
        x = np.where(evidence.lost, prior.usual, prior.x)
        x[:2] += _TOWARD_CENTROID * _roughness(evidence) * (prior.usual[:2] - x[:2])
        if len(first := np.flatnonzero(evidence.new | (evidence.dt_s > _LONG_SILENCE_S))):
            x[:, first] = self._converge(prior[first], evidence[first])
        x, p, look = self._update(x, prior, evidence)
        learn_misfit(state["links"], evidence, look.misfit_db2)
        velocity = self._motion.correct(state["motion"], x, p)
        return Fixes(x.T, self._covariance(look, evidence), evidence.used, velocity)

    def _prior(self, state: Records, epoch: Epoch, evidence: Evidence) -> _Prior:
        space = self._space
        low, high = space.low.T.take(epoch.floor, 1), space.high.T.take(epoch.floor, 1)
        usual = np.array([*(evidence.centroid + space.origin[:2, None]), epoch.height])
        usual_information = self._usual_information(_PRIOR_REACHES, evidence)
        pull = self._bounds_information * _roughness(evidence)
        usual_information[:2] += pull
        usual[:2] += pull / usual_information[:2] * (self._middle - usual[:2])
        x, information = self._motion.predict(state["motion"], evidence)
        return _Prior(
            x=x,
            information=information,
            usual=_clip(usual, low, high),
            usual_information=usual_information,
            low=low,
            high=high,
            power_db=learn_power(state["links"], evidence, evidence.implied_power_db),
        )

    def _converge(self, prior: _Prior, evidence: Evidence) -> Floats:
        x = prior.usual
        for _ in range(_PASSES - 1):
            x, _, _ = self._update(x, prior, evidence)
        return x

    def _update(self, x: Floats, prior: _Prior, evidence: Evidence) -> tuple[Floats, Floats, _Look]:
        """One Gauss-Newton pass from `x`."""
        look = self._look(x, prior.power_db, evidence)
        share = 1 - evidence.kept
        sharpness = (share * evidence.sharpness).astype(np.float64)
        usual = share.astype(np.float64) * prior.usual_information
        information = look.information(evidence.power_var, sharpness)
        information += prior.information
        information[:3] += usual
        gradient = times(prior.information, prior.x - x)
        gradient += sharpness * look.gradient(evidence.power_var)
        usual *= prior.usual - x
        gradient += usual
        p = inverse(information)
        step = times(p, gradient)
        longest_m = _STEP_REACHES * evidence.reach_m
        step *= longest_m / np.maximum(np.sqrt(dot(step, step)), longest_m)
        return _clip(x + step, prior.low, prior.high), p, look

    def _look(self, x: Floats, power_db: Floats, evidence: Evidence) -> _Look:
        place = (x - self._space.origin[:, None]).astype(np.float32)
        h, square_m2 = away(evidence.anchors, place)
        square_m2 += NEAR_M**2
        residual_db = needed_power(evidence.level_db, evidence.slope_db, square_m2)
        residual_db -= power_db
        residual_db = outside(residual_db, evidence.half_width_db)
        weight = trusted(evidence.weight, residual_db)
        if evidence.half_width_db.any():
            # From within its interval, a link says no more than an even spread over it would.
            weight /= 1 + weight * evidence.half_width_db**2 / (3 + 3 * residual_db**2)

        square_m2 += _roughness(evidence) * (_SOFT_REACHES * evidence.reach_m) ** 2
        steepness = np.divide(evidence.slope_db, square_m2, out=square_m2)
        # var_min is in m², and the squared gradient turns it into dB².
        floor = steepness * evidence.slope_db
        floor *= self._settings.var_min
        floor *= weight
        floor += 1
        weight /= floor

        # With √w on both gradients and residuals, every sum is a plain product of two.
        weights, root = total(weight), np.sqrt(weight, out=weight)
        residual_db *= root
        steepness *= root
        for along in h:
            along *= steepness
        hx, hy, hz = h
        pairs = ((hx, hx), (hy, hy), (hz, hz), (hx, hy), (hx, hz), (hy, hz))
        r = dot(root, residual_db)
        return _Look(
            hh=np.array([dot(*pair) for pair in pairs], np.float64),
            h=np.array([dot(root, along) for along in h], np.float64),
            hr=np.array([dot(residual_db, along) for along in h], np.float64),
            r=r,
            weight=weights.astype(np.float64),
            misfit_db2=np.maximum(dot(residual_db, residual_db) - r * r / weights, 0) / weights,
        )

    def _covariance(self, look: _Look, evidence: Evidence) -> Floats:
        confidence = _CAUTION.confidence(evidence).astype(np.float64)
        information = look.information(_CAUTION.doubted(evidence.power_var), confidence)
        information[:3] += self._usual_information(_SPREAD_REACHES, evidence)
        # Linearising hides how far away a device can be where no anchor is near.
        cell_m = dot(evidence.strong, self._space.cell_m.take(evidence.anchor))
        return _CAUTION.widened(
            unpack(inverse(information)), np.maximum((cell_m / _USUAL_CELL_M) ** 2, 1)
        )

    def _usual_information(self, reaches: float, evidence: Evidence) -> Floats:
        information = np.full((3, len(evidence.reach_m)), self._height_sd_m**-2)
        information[:2] = 1 / (reaches * evidence.reach_m) ** 2
        return information


def _height_sd_m(site: Site, space: Space) -> float:
    """Without a stated height, a device may be anywhere between the floor and the anchors."""
    if site.tracking.device_height is not None:
        return _STATED_HEIGHT_SD_M
    geometry = space.geometry
    above_m = geometry.anchors[:, 2] - geometry.elevations[geometry.anchor_floor]
    return float(np.clip(np.abs(above_m).max(initial=0) / 3, _STATED_HEIGHT_SD_M, 10))


def _clip(x: Floats, low: Floats, high: Floats) -> Floats:
    """In place."""
    return np.asarray(np.minimum(np.maximum(x, low, out=x), high, out=x))


def _roughness(evidence: Evidence) -> Floats:
    """1 in a typical building, and near 0 where levels are clean."""
    return np.asarray(np.minimum(evidence.noise_db2 / _ROUGH_DB2, 1) ** 2)
