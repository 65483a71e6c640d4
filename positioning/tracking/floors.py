"""The stage that decides which floor each device is on.

A floor is judged by how well the device's levels fit it, with the device's power left free:

    level_k = power − 10 n log10(d_k) − floor_loss · (slabs between the floor and anchor k)

Distances are taken from the signal-weighted centroid, not from the estimator's fix: a fix made
for the wrong floor would vouch for that floor. The log-likelihoods are averaged over a few
seconds, and another floor must lead the present one clearly to replace it.
"""

import math
from dataclasses import replace

import numpy as np

from positioning.core.arrays import Floats, Ints, Records
from positioning.estimators.base import Epoch
from positioning.estimators.columns import columns, total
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
_FIRST_PERIOD_S = 5.0
_BATCH = 1024  # keeps the work arrays in the processor's cache


class FloorFilter:
    def __init__(self, site: Site) -> None:
        self.dtype = np.dtype([])
        self.signature = ""
        geometry = Geometry.of(site)
        self._elevations, self._anchor_floor = geometry.elevations, geometry.anchor_floor
        # Measured from one of them, so that float32 will do in any frame.
        anchors = geometry.anchors - geometry.anchors[:1] * (1, 1, 0)
        self._anchors = columns(np.column_stack([anchors, geometry.anchor_floor]))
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
        batches = [slice(start, start + _BATCH) for start in range(0, len(state), _BATCH)]
        floor = np.concatenate([self._decide(state[rows], epoch[rows]) for rows in batches])
        loss_db = self._loss_db * np.abs(self._anchor_floor[epoch.anchor] - floor[:, None])
        if self._ranges_are_used:
            scale = 10 ** (-loss_db / (10 * epoch.exponent))
            epoch = replace(
                epoch, range_m=epoch.range_m * scale, range_var=epoch.range_var * scale**2
            )
        height = epoch.height + self._elevations[floor]
        return replace(epoch, floor=floor, height=height, level_db=epoch.level_db + loss_db)

    def _decide(self, state: Records, epoch: Epoch) -> Ints:
        current = state["floor"] - 1  # −1 until the device has one
        fresh = (current < 0) | np.isinf(epoch.dt_s)
        gain = np.minimum(-np.expm1(-epoch.dt_s / _SPAN_S), refreshed_share(epoch) / _SPAN_REPORTS)
        score = state["score"].T * ~fresh
        score += gain * (self._log_likelihood(epoch) - score)
        lead = score.max(axis=0) - score[current, np.arange(len(current))]
        floor: Ints = np.where(fresh | (lead > _LEAD), score.argmax(axis=0), current)
        state["score"], state["floor"] = score.T, floor + 1
        return floor

    def _log_likelihood(self, epoch: Epoch) -> Floats:
        """(floors, D), relative to the likeliest floor. Link arrays are (K, D); see `columns`."""
        anchor, level_db = np.ascontiguousarray(epoch.anchor.T), columns(epoch.level_db)
        x, y, z, anchor_floor = self._anchors.take(anchor, axis=1)
        weight = _freshness(epoch)
        pull = weight * np.exp(level_db * (math.log(10) / 10))
        devices = np.arange(anchor.shape[1])
        strongest = anchor_floor[pull.argmax(axis=0), devices].astype(np.intp)
        pull /= total(pull)
        # The square metre that is added allows for the centroid's error next to an anchor.
        across_m2 = (x - total(pull * x)) ** 2 + (y - total(pull * y)) ** 2 + 1
        slope_db = columns(epoch.exponent) * (5 / math.log(10))

        floors = len(self._elevations)
        count = min(_CANDIDATES, floors)
        tried = (strongest - 1).clip(0, floors - count) + np.arange(count)[:, None]
        height = (epoch.height + self._elevations[tried]).astype(np.float32)[:, None]
        power_db = level_db + slope_db * np.log(across_m2 + (z - height) ** 2)
        power_db += self._loss_db * np.abs(anchor_floor - tried.astype(np.float32)[:, None])
        power_db -= (total(weight * power_db) / total(weight))[:, None]
        fit = total(weight * power_db**2) / (-2 * _NOISE_DB**2)
        fit = fit + _PER_SLAB_TO_STRONGEST * np.abs(tried - strongest)
        likelihood = np.full((floors, len(devices)), _WORST)
        likelihood[tried, devices] = np.maximum(fit - fit.max(axis=0), _WORST)
        return likelihood


def refreshed_share(epoch: Epoch) -> Floats:
    """The share of each device's links that were heard in this epoch."""
    return total(columns(epoch.heard)) / total(columns(np.isfinite(epoch.age_s)))


def _freshness(epoch: Epoch) -> Floats:
    """Each link's weight. Anchors may report in turn, so age counts in periods between reports."""
    age_s = columns(epoch.age_s)
    period_s = np.where(age_s == 0, columns(epoch.gap_s), 1).max(axis=0, initial=1)
    period_s[np.isinf(period_s)] = _FIRST_PERIOD_S
    return np.asarray(np.exp(-age_s / period_s))
