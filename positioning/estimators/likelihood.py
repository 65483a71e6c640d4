"""How well a device's links fit each cell of its window, for `grid`.

With r the residuals of the levels at a cell, w their weights and p the prior mean of the power,

    −2 log likelihood = Σ w (r − p)² − (Σ w (r − p))² / (Σ w + 1 / var(power))

in which the power has been integrated out. A radio map adds to the expected levels. Where it is
less sure of itself the weights shrink, and the Gaussian's normaliser accounts for that.
"""

from dataclasses import dataclass

import numpy as np

from positioning.core.arrays import Floats, Ints, Records
from positioning.estimators.base import Epoch
from positioning.estimators.columns import dot, total
from positioning.estimators.evidence import (
    NEAR_M,
    Evidence,
    away,
    learn_misfit,
    learn_power,
    needed_power,
    outside,
    trusted,
)
from positioning.estimators.radio_map import SiteMap
from positioning.estimators.space import Space
from positioning.estimators.window import Windows, outer_sum
from positioning.site.model import Site

# What a survey cannot know: another tag, another height, furniture that has since been moved.
_MAPPED_SHADOWING_DB = 2.5
_MAPPED_POWER_SD_DB = 2.0
_WORK_VALUES = 150_000
# A place counts as surveyed once the map explains this share of the shadowing there.
_SURVEYED_SHARE = 1 / 3


@dataclass(frozen=True)
class Likelihood:
    cost: Floats  # (D, C) Σ w (r − p)², and any normaliser
    excess: Floats  # (D, C) (Σ w (r − p))²
    weight: Floats  # (D,) Σ w
    power_var: Floats  # (D,)
    surveyed: Floats  # (D,) from 0 to 1: how far a map stands in for the model

    def log(self, power_var: Floats, scale: Floats) -> Floats:
        """(D, C) the log-likelihood, times `scale`."""
        log = self.excess * (1 / (self.weight + 1 / power_var))[:, None]
        log -= self.cost
        log *= 0.5 * scale[:, None]
        return log


@dataclass(frozen=True)
class _Survey:
    """What the map holds for a batch of devices."""

    rasters: Floats  # (n, C) for each different window and layer
    raster: Ints  # (K, D) each link's
    mapped: Floats  # (K, D) 1 or 0
    variance_db2: Floats  # (D, C)


class Cells:
    def __init__(self, site: Site, space: Space, site_map: SiteMap | None) -> None:
        self._space = space
        self._map = site_map
        self._explained_db2 = max(site.tracking.grid.shadowing_db**2 - _MAPPED_SHADOWING_DB**2, 0)

    def likelihood(
        self, state: Records, epoch: Epoch, evidence: Evidence, windows: Windows, last: Floats
    ) -> Likelihood:
        """`last` is (D, 2) where the devices were. The power in `state` is learnt on the way."""
        axes = (windows.axes - self._space.origin[:2, None]).astype(np.float32)
        place = (np.column_stack([last, epoch.height]) - self._space.origin).T.astype(np.float32)
        (_, _, up_m), square_m2 = away(evidence.anchors, place)
        level_m2 = up_m**2 + NEAR_M**2
        square_m2 += NEAR_M**2
        needed_db = needed_power(evidence.level_db, evidence.slope_db, square_m2)

        weight, implied_db, power_var = (
            evidence.weight,
            evidence.implied_power_db,
            evidence.power_var,
        )
        survey, doubt, surveyed = None, None, np.zeros_like(power_var)
        if self._map:
            survey = self._survey(self._map, epoch.floor, evidence, windows)
            cell = windows.cell_at(last)
            needed_db -= survey.rasters[survey.raster, cell]
            left = survey.variance_db2[np.arange(len(cell)), cell] / self._map.unsurveyed_db**2
            mapped = total(weight * survey.mapped) / total(weight)
            surveyed = mapped * np.clip((1 - left) / _SURVEYED_SHARE, 0, 1)
            weight = weight / (1 - weight * survey.mapped * self._explained_db2)
            # With a map, the device's own position is a safe place to judge its power from.
            at_last_db = total(weight * needed_db) / total(weight)
            implied_db = implied_db + surveyed * (at_last_db - implied_db)
            power_var = power_var + surveyed * _MAPPED_POWER_SD_DB**2
            typical = total(weight * weight * survey.mapped) / total(weight)
            doubt = 1 + typical[:, None] * survey.variance_db2

        power_db = learn_power(state, evidence, implied_db)
        residual_db = outside(needed_db - power_db, evidence.half_width_db)
        weight = np.where(evidence.lost, weight, trusted(weight, residual_db))
        apart_db = residual_db - dot(weight, residual_db) / total(weight)
        learn_misfit(state, evidence, dot(weight, apart_db**2) / total(weight))
        cost, excess = _sums(axes, level_m2, evidence, power_db, weight, survey)
        excess *= excess
        if doubt is not None:
            excess /= doubt
            cost /= doubt
            cost += evidence.links[:, None] * np.log(doubt)
        return Likelihood(cost, excess, total(weight), power_var, surveyed)

    @staticmethod
    def _survey(site_map: SiteMap, floor: Ints, evidence: Evidence, windows: Windows) -> _Survey:
        first, window = windows.distinct(floor)
        layer = np.where(evidence.weight > 0, site_map.layer[floor, evidence.anchor], -1)
        pairs, raster = np.unique((layer + 1) * len(first) + window, return_inverse=True)
        rasters = site_map.sample(pairs // len(first) - 1, windows.axes[first[pairs % len(first)]])
        error_db = site_map.sample(site_map.error_layer[floor[first]], windows.axes[first])
        error_db[error_db <= 0] = site_map.unsurveyed_db
        return _Survey(rasters, raster, (layer >= 0).astype(np.float32), (error_db**2)[window])


def _sums(
    axes: Floats,
    level_m2: Floats,
    evidence: Evidence,
    power_db: Floats,
    weight: Floats,
    survey: _Survey | None,
) -> tuple[Floats, Floats]:
    """Σ w r² and Σ w r at every cell. This is where `grid` spends its time."""
    (slots, devices), cells = weight.shape, axes.shape[2] ** 2
    squares, sums = np.empty((2, devices, cells), np.float32)
    # level + ½ slope ln(d²) is ½ slope ln(d² / range²), which saves a pass over the cells.
    half_slope_db = 0.5 * evidence.slope_db
    per_m2 = np.exp(np.clip((evidence.level_db - power_db) / half_slope_db, -40, 40))[..., None]
    x, y = (np.square(axes[:, i] - evidence.anchors[i][..., None]) for i in range(2))
    x += level_m2[..., None]
    x *= per_m2
    y *= per_m2
    size = max(_WORK_VALUES // (slots * cells), 1)
    for rows in (slice(start, start + size) for start in range(0, devices, size)):
        residual_db = outer_sum(x[:, rows], y[:, rows])
        np.log(residual_db, out=residual_db)
        residual_db *= half_slope_db[:, rows, None]
        if survey:
            residual_db -= survey.rasters[survey.raster[:, rows]]
        residual_db = outside(residual_db, evidence.half_width_db[:, rows, None])
        # Unlike BLAS, einsum adds the links in order, so empty slots change no bit.
        np.einsum("kd,kdc->dc", weight[:, rows], residual_db, out=sums[rows])
        residual_db *= residual_db
        np.einsum("kd,kdc->dc", weight[:, rows], residual_db, out=squares[rows])
    return squares, sums
