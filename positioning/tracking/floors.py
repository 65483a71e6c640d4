"""The stage that decides which floor each device is on.

A floor is judged by how well the device's levels fit it, with the device's power left free:

    level_k = power − 10 n log10(d_k) − floor_loss · (slabs between the floor and anchor k)

Distances are taken from the signal-weighted centroid, not from the estimator's fix: a fix made
for the wrong floor would vouch for that floor. The log-likelihoods are averaged over a few
seconds, and another floor must lead the present one clearly to replace it.
"""

from dataclasses import replace

import numpy as np

from positioning.core.arrays import Floats, Ints, Records
from positioning.estimators.base import Epoch
from positioning.site.geometry import Geometry
from positioning.site.model import Site

_NOISE_DB = 6.0
_SPAN_S = 3.0
_SPAN_REPORTS = 1.5
# These three are log-likelihoods.
_LEAD = 1.0
_WORST = -8.0  # bounds what one epoch can do, and so how long a true change takes to show
_PER_SLAB_TO_STRONGEST = -1.0  # decides where levels cannot, as when one floor alone hears
# The strongest anchor is on the device's floor or next to it, so only three floors are tried.
_CANDIDATES = 3


class FloorFilter:
    def __init__(self, site: Site) -> None:
        self.dtype = np.dtype([])
        self.signature = ""
        self._geometry = Geometry.of(site)
        self._elevations = self._geometry.elevations
        self._loss_db = site.radio.floor_loss_db
        self._ranges_are_used = site.tracking.estimator == "stationary"
        if (count := len(self._elevations)) > 1:
            self.dtype = np.dtype([("score", "<f8", (count,)), ("floor", "<i4")], align=True)
            self.signature = " ".join(["floors 1", *(floor.id for floor in site.floors_upward)])

    def step(self, state: Records, epoch: Epoch) -> Epoch:
        """`epoch` with the floor set, the height raised onto it and the slabs' loss undone."""
        if len(self._elevations) == 1:
            ground = self._elevations[0]
            return replace(epoch, height=epoch.height + ground) if ground else epoch
        anchor_floor = self._geometry.anchor_floor[epoch.anchor]
        floor = self._decide(state, epoch, self._log_likelihood(epoch, anchor_floor))
        loss_db = self._loss_db * np.abs(anchor_floor - floor[:, None])
        if self._ranges_are_used:
            scale = 10 ** (-loss_db / (10 * epoch.exponent))
            epoch = replace(
                epoch, range_m=epoch.range_m * scale, range_var=epoch.range_var * scale**2
            )
        height = epoch.height + self._elevations[floor]
        return replace(epoch, floor=floor, height=height, level_db=epoch.level_db + loss_db)

    def _decide(self, state: Records, epoch: Epoch, likelihood: Floats) -> Ints:
        current = state["floor"] - 1  # −1 until the device has one
        fresh = (current < 0) | np.isinf(epoch.dt_s)
        refreshed = epoch.heard.sum(axis=1) / np.isfinite(epoch.age_s).sum(axis=1)
        gain = np.minimum(-np.expm1(-epoch.dt_s / _SPAN_S), refreshed / _SPAN_REPORTS)
        score = state["score"]
        score[fresh] = 0
        score += gain[:, None] * (likelihood - score)
        lead = score.max(axis=1) - score[np.arange(len(score)), current]
        floor: Ints = np.where(fresh | (lead > _LEAD), score.argmax(axis=1), current)
        state["floor"] = floor + 1
        return floor

    def _log_likelihood(self, epoch: Epoch, anchor_floor: Ints) -> Floats:
        """(D, floors), relative to the likeliest floor."""
        rows = np.arange(len(anchor_floor))
        weight = _freshness(epoch)
        pull = weight * np.exp(epoch.level_db * (np.log(10) / 10))
        strongest = anchor_floor[rows, pull.argmax(axis=1)]
        pull /= pull.sum(axis=1, keepdims=True)
        x, y, z = (axis[epoch.anchor] for axis in self._geometry.anchors.T)
        # The square metre that is added allows for the centroid's error next to an anchor.
        across_m2 = (x - _dot(pull, x)[:, None]) ** 2 + (y - _dot(pull, y)[:, None]) ** 2 + 1
        slope_db = epoch.exponent * (5 / np.log(10))
        total = weight.sum(axis=1)

        floors = len(self._elevations)
        tried = min(_CANDIDATES, floors)
        lowest = np.clip(strongest - 1, 0, floors - tried)
        likelihood = np.full((len(rows), floors), -np.inf)
        for floor in lowest + np.arange(tried)[:, None]:
            up_m = z - (epoch.height + self._elevations[floor])[:, None]
            power_db = epoch.level_db + slope_db * np.log(across_m2 + up_m**2)
            power_db += self._loss_db * np.abs(anchor_floor - floor[:, None])
            misfit = _dot(weight * power_db, power_db) - _dot(weight, power_db) ** 2 / total
            prior = _PER_SLAB_TO_STRONGEST * np.abs(floor - strongest)
            likelihood[rows, floor] = prior - misfit / (2 * _NOISE_DB**2)
        return np.asarray(np.maximum(likelihood - likelihood.max(axis=1, keepdims=True), _WORST))


def _freshness(epoch: Epoch) -> Floats:
    """Each link's weight. Anchors may report in turn, so age counts in periods between reports."""
    period_s = np.where(epoch.heard, epoch.gap_s, 0).max(axis=1, keepdims=True)
    period_s = np.where(np.isinf(period_s), 5.0, np.maximum(period_s, 1.0))
    return np.exp(-epoch.age_s / period_s)


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("dk,dk->d", a, b))
