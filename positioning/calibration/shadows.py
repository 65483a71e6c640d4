"""A Gaussian process over what the path-loss model leaves unexplained, made into a radio map.

For one anchor, the covariance between two places is

    offset² + place² exp(−apart / length) + bearing² exp(−|u − u′| / width)

where u is the direction from the anchor. The last term is for antennas, which are not round, and
for walls, which shade all that lies behind them. The terms are shared by all anchors and chosen by
marginal likelihood (Rasmussen and Williams, Gaussian Processes for Machine Learning, chapter 5).
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from positioning.core.arrays import Floats
from positioning.estimators.radio_map import Layer, RadioMap
from positioning.site.geometry import Geometry
from positioning.site.model import Site

# place dB, length m, bearing dB, width, and dB of what differs between neighbouring patches.
# A log-normal prior about these keeps a small survey from running to an extreme.
_USUAL = np.log([2.5, 4.0, 2.0, 0.6, 2.0])
_PRIOR_SD = 0.7
_OFFSET_DB = 3.0
_TUNING_FIELDS = 12
_TUNING_SPOTS = 120

_CELL_M = 0.25
_MARGIN_M = 10.0
# Cells grow until the map is within both of these.
_MOST_CELLS = 8e6
_MOST_KERNEL_VALUES = 1e8
_BLOCK_CELLS = 4096


@dataclass(frozen=True)
class Field:
    """One anchor's residuals on one floor."""

    anchor: int
    floor: int
    source: Floats  # (2,) the anchor's x and y
    xy: Floats  # (n, 2)
    residual_db: Floats
    noise_db2: Floats

    def separations(self, xy: Floats) -> tuple[Floats, Floats]:
        """Between each of `xy` and each spot: in metres, and in direction from the anchor."""
        return cdist(xy, self.xy), cdist(self._direction(xy), self._direction(self.xy))

    def _direction(self, xy: Floats) -> Floats:
        # Shortened within a metre of the anchor, where a bearing means little.
        away = xy - self.source
        return np.asarray(away / np.sqrt((away**2).sum(axis=1, keepdims=True) + 1))

    def nearest(self, count: int) -> "Field":
        rows = np.argsort(np.linalg.norm(self.xy - self.source, axis=1))[:count]
        values = (self.xy[rows], self.residual_db[rows], self.noise_db2[rows])
        return Field(self.anchor, self.floor, self.source, *values)


@dataclass(frozen=True)
class Kernel:
    place_db: float
    length_m: float
    bearing_db: float
    width: float
    patch_db: float

    @property
    def variance_db2(self) -> float:
        return self.place_db**2 + self.bearing_db**2

    def between(self, apart_m: Floats, turn: Floats) -> Floats:
        by_place = self.place_db**2 * np.exp(apart_m / -self.length_m)
        return np.asarray(by_place + self.bearing_db**2 * np.exp(turn / -self.width))

    def factor(self, field: Field, separations: tuple[Floats, Floats]) -> Floats:
        """The lower Cholesky factor of the covariance of the field's residuals."""
        noise = np.diag(field.noise_db2 + self.patch_db**2)
        return cho_factor(self.between(*separations) + _OFFSET_DB**2 + noise, lower=True)[0]


def fit_kernel(fields: list[Field]) -> Kernel:
    fullest = sorted(fields, key=lambda field: -len(field.xy))[:_TUNING_FIELDS]
    tuning = [field.nearest(_TUNING_SPOTS) for field in fullest]
    separations = [field.separations(field.xy) for field in tuning]

    def cost(logs: Floats) -> float:
        kernel, value = Kernel(*np.exp(logs)), ((logs - _USUAL) ** 2).sum() / (2 * _PRIOR_SD**2)
        for field, apart in zip(tuning, separations, strict=True):
            lower = kernel.factor(field, apart)
            white = solve_triangular(lower, field.residual_db, lower=True)
            value += white @ white / 2 + np.log(np.diag(lower)).sum()
        return float(value)

    # The bounds only keep the line search finite: the prior stops the optimum far short of them.
    bounds = [(usual - 5, usual + 5) for usual in _USUAL]
    best = minimize(cost, _USUAL, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-5})
    return Kernel(*np.exp(best.x).tolist())


def draw_map(site: Site, fields: list[Field], kernel: Kernel) -> RadioMap:
    geometry = Geometry.of(site)
    boxes = [_box(field, geometry) for field in fields]
    floors = {
        floor: np.array([box for f, box in zip(fields, boxes, strict=True) if f.floor == floor])
        for floor in sorted({field.floor for field in fields})
    }
    areas_m2 = np.array([np.prod(high - low) for low, high in boxes])
    whole_m2 = sum(np.prod(np.ptp(box.reshape(-1, 2), axis=0)) for box in floors.values())
    work_m2 = areas_m2 @ [len(field.xy) for field in fields]
    cell_m2 = max((areas_m2.sum() + whole_m2) / _MOST_CELLS, work_m2 / _MOST_KERNEL_VALUES)
    cell_m = _CELL_M * max(math.ceil(math.sqrt(cell_m2) / _CELL_M), 1)

    rasters = []
    for floor, on_floor in floors.items():
        rasters += _draw_floor(
            site, [f for f in fields if f.floor == floor], on_floor, kernel, cell_m
        )
    return RadioMap.of(cell_m, math.sqrt(kernel.variance_db2), rasters)


def _box(field: Field, geometry: Geometry) -> Floats:
    """(2, 2) the lowest and highest corner of the area for which a field is drawn."""
    low, high = field.xy.min(axis=0), field.xy.max(axis=0)
    box = np.array([low - _MARGIN_M, high + _MARGIN_M])
    area = np.minimum(geometry.area_low[:2], low), np.maximum(geometry.area_high[:2], high)
    return np.asarray(np.clip(box, *area))


def _draw_floor(
    site: Site, fields: list[Field], boxes: Floats, kernel: Kernel, cell_m: float
) -> list[tuple[Layer, Floats]]:
    floor_id = site.floors_upward[fields[0].floor].id if site.floors else None
    corner = boxes[:, 0].min(axis=0)
    spans = np.floor((boxes - corner) / cell_m).astype(int) + np.array([[0], [1]])
    variances, weights = np.zeros((2, *spans[:, 1].max(axis=0)))
    rasters = []
    for field, (start, stop) in zip(fields, spans, strict=True):
        shape = tuple((stop - start).tolist())
        xy = corner + (np.indices(shape).reshape(2, -1).T + start + 0.5) * cell_m
        mean_db, variance_db2 = _predict(field, kernel, xy)
        # The floor has one raster of errors, in which the nearest anchors count most.
        weight = 1 / (((xy - field.source) ** 2).sum(axis=1) + _MARGIN_M**2)
        cells = slice(start[0], stop[0]), slice(start[1], stop[1])
        variances[cells] += (weight * variance_db2).reshape(shape)
        weights[cells] += weight.reshape(shape)
        anchor = site.placed_anchors[field.anchor]
        at = tuple(corner + start * cell_m)
        layer = Layer(
            floor=floor_id, anchor=anchor.id, position=anchor.position, corner=at, shape=shape
        )
        rasters.append((layer, mean_db))
    # 0 stands for "not surveyed".
    error_db = np.maximum(np.sqrt(variances / np.maximum(weights, 1e-300)), 0.25) * (weights > 0)
    layer = Layer(
        floor=floor_id, anchor=None, position=None, corner=tuple(corner), shape=weights.shape
    )
    return [*rasters, (layer, error_db)]


def _predict(field: Field, kernel: Kernel, xy: Floats) -> Floats:
    """(2, n) the posterior mean and variance."""
    lower = kernel.factor(field, field.separations(field.xy))
    pull = cho_solve((lower, True), field.residual_db)
    whiten = solve_triangular(lower, np.eye(len(lower)), lower=True)
    parts = []
    for block in np.array_split(xy, len(xy) // _BLOCK_CELLS + 1):
        between = kernel.between(*field.separations(block)) + _OFFSET_DB**2
        explained = ((between @ whiten.T) ** 2).sum(axis=1)
        parts.append([between @ pull, kernel.variance_db2 + _OFFSET_DB**2 - explained])
    return np.concatenate(parts, axis=1)
