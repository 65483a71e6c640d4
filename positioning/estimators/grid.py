"""A Bayes filter over the floor area.

    belief ← (belief ∗ random walk)^λ · (likelihood · walkable)^(1 − λ)

The likelihood is that of the links' running averages (see `evidence` and `likelihood`). They share
readings from one epoch to the next, so past and present are pooled with exponents that add up to
one, which is right whatever they have in common. The random walk stops while the device is still.

The position is the belief's spatial median, which has the least mean error. Its covariance is the
spread of one look at the links about that point, widened as `uncertainty` says.
"""

import numpy as np

from positioning.core.arrays import Floats, Records
from positioning.estimators.base import Epoch, Fixes, in_batches
from positioning.estimators.evidence import Evidence, Links
from positioning.estimators.likelihood import Cells, Likelihood
from positioning.estimators.radio_map import SiteMap
from positioning.estimators.space import Space
from positioning.estimators.uncertainty import Caution
from positioning.estimators.walkable import Walkable
from positioning.estimators.window import Windows, outer_sum
from positioning.site.model import Site

_BATCH = 384
# A belief is kept as one byte a cell: its logarithm below the peak, in these steps.
_LOG_STEP = 0.1
_MEDIAN_PASSES = 2
# A sharper belief would lie in a single cell, and so lose what it knows between cells.
_MOST_SHARPNESS = 8.0
_HEIGHT_SD_M = 0.4
# Without bounds, fewer anchors than this do not outline the site.
_OUTLINING_ANCHORS = 3
_OPEN_MARGIN_M = 12.0
# Where a radio map stands in for the model; see `uncertainty`.
_MAPPED_CONFIDENCE = 2.8
_MAPPED_LEAST_SHARE = 0.68
_CAUTION = Caution(moving=4.1, still=0.62, correlation=0.03, power_db2=0.5, rounding=0.17)


class Grid:
    def __init__(self, site: Site, site_map: SiteMap | None) -> None:
        self._settings = site.tracking.grid
        self._space = Space(site)
        self._links = Links(site, self._space, self._settings)
        self._cells = Cells(site, self._space, site_map)
        self._walkable = Walkable(site)
        geometry, floors = self._space.geometry, len(self._space.low)
        is_open = site.bounds is None and len(geometry.anchors) < _OUTLINING_ANCHORS
        self._low = np.tile(geometry.area_low[:2] - is_open * _OPEN_MARGIN_M, (floors, 1))
        self._high = np.tile(geometry.area_high[:2] + is_open * _OPEN_MARGIN_M, (floors, 1))
        self._walkable.limit(self._low, self._high)

        cells = self._settings.cells
        index = np.indices((cells, cells)).reshape(2, -1) - (cells - 1) / 2
        i, j = index
        self._powers = np.array([i * 0 + 1, i, j, i * i, i * j, j * j], np.float32)
        self.signature = f"grid 1 {cells}"
        places = [(name, "<f8", (2,)) for name in ("xy", "corner", "cell_m")]
        self.dtype = np.dtype(
            [*places, ("links", self._links.dtype), ("belief", "u1", (cells**2,))], align=True
        )

    def step(self, state: Records, epoch: Epoch) -> Fixes:
        return in_batches(self._step, state, epoch, _BATCH)

    def _step(self, state: Records, epoch: Epoch) -> Fixes:
        evidence = self._links.step(state["links"], epoch)
        centroid = evidence.centroid.T + self._space.origin[:2]
        last = np.where(evidence.lost[:, None], centroid, state["xy"])
        low, high = self._low[epoch.floor], self._high[epoch.floor]
        windows = Windows.around(centroid, evidence.reach_m, low, high, self._settings.cells)
        likelihood = self._cells.likelihood(state["links"], epoch, evidence, windows, last)
        allowed = self._walkable.log_share(windows, epoch.floor) if self._walkable else None

        sharpness = np.minimum(evidence.sharpness, _MOST_SHARPNESS)
        log_belief = likelihood.log(likelihood.power_var, sharpness)
        if allowed is not None:
            log_belief += allowed
        log_belief *= 1 - evidence.kept[:, None]
        log_belief += evidence.kept[:, None] * np.log(self._predict(state, evidence, windows))
        belief = _peaked(log_belief)
        xy = self._median(belief, windows)
        if self._walkable:
            xy = self._walkable.nearest(xy, epoch.floor)

        state["belief"] = log_belief * (-1 / _LOG_STEP) + 0.5
        state["xy"], state["corner"], state["cell_m"] = xy, windows.corner, windows.cell_m
        xyz = self._space.clip(np.column_stack([xy, epoch.height]), epoch.floor)
        cov = self._covariance(xy, likelihood, evidence, windows, allowed)
        return Fixes(xyz, cov, evidence.used)

    def _predict(self, state: Records, evidence: Evidence, windows: Windows) -> Floats:
        cell_m = np.where(evidence.new[:, None], 1.0, state["cell_m"])
        old = Windows(windows.cells, state["corner"], cell_m)
        belief = np.exp(np.multiply(state["belief"], -_LOG_STEP, dtype=np.float32))
        spread_m2 = self._settings.process_noise_m2_s * evidence.moving * evidence.dt_s
        return windows.carry(belief, old, spread_m2)

    def _moments(self, belief: Floats, count: int) -> Floats:
        """(D, count − 1) the means of i, j, i², i j and j², in cells from the window's middle."""
        # One product for each device: a single one for all would round by the size of the batch.
        sums = (self._powers[:count] @ belief[..., None])[..., 0].astype(np.float64)
        return np.asarray(sums[:, 1:] / sums[:, :1])

    def _mean(self, belief: Floats, windows: Windows) -> Floats:
        return windows.corner + (self._moments(belief, 3) + windows.cells / 2) * windows.cell_m

    def _median(self, belief: Floats, windows: Windows) -> Floats:
        """Weiszfeld's iteration, softened so that it does not stick to the centre of a cell."""
        xy = self._mean(belief, windows)
        for _ in range(_MEDIAN_PASSES):
            distance = np.sqrt(_square_distance(windows, xy, windows.cell_m.max(axis=1)) + 0.5)
            xy = self._mean(belief / distance, windows)
        return xy

    def _covariance(
        self,
        xy: Floats,
        likelihood: Likelihood,
        evidence: Evidence,
        windows: Windows,
        allowed: Floats | None,
    ) -> Floats:
        weight = _CAUTION.confidence(evidence) * (
            1 + likelihood.surveyed * (_MAPPED_CONFIDENCE - 1)
        )
        look = likelihood.log(_CAUTION.doubted(likelihood.power_var), weight)
        if allowed is not None:
            look += allowed
        i, j, ii, ij, jj = self._moments(_peaked(look), 6).T
        (u, v), (dx, dy) = (
            ((xy - windows.corner) / windows.cell_m - windows.cells / 2).T,
            windows.cell_m.T,
        )
        cov = np.zeros((len(xy), 3, 3))
        cov[:, 0, 0] = (ii - 2 * i * u + u * u + 1 / 12) * dx * dx
        cov[:, 1, 1] = (jj - 2 * j * v + v * v + 1 / 12) * dy * dy
        cov[:, 0, 1] = cov[:, 1, 0] = (ij - i * v - j * u + u * v) * dx * dy
        cov[:, 2, 2] = _HEIGHT_SD_M**2
        return _CAUTION.widened(cov, 1 + likelihood.surveyed * (_MAPPED_LEAST_SHARE - 1))


def _square_distance(windows: Windows, xy: Floats, unit_m: Floats) -> Floats:
    """(D, N²) of each cell from `xy`, in the given units."""
    along = np.square(((windows.axes - xy[..., None]) / unit_m[:, None, None]).astype(np.float32))
    return outer_sum(along[:, 0], along[:, 1])


def _peaked(log_belief: Floats) -> Floats:
    """Shifts `log_belief`, in place, to a peak of 0 and a byte's range. Returns the belief."""
    log_belief -= log_belief.max(axis=1, keepdims=True)
    np.maximum(log_belief, -255 * _LOG_STEP, out=log_belief)
    return np.exp(log_belief)
