"""How likely some snapshots are, wherever their devices were.

    level = power + offset(anchor) − 10 n log10(distance) + noise

The device's position is summed out over a grid around the anchors that heard it, and its power in
closed form. Fitting a position to each snapshot instead would let the positions soak up the very
offsets that are sought. A few snapshots may come from outside the site and fit no position.
"""

from dataclasses import dataclass

import numpy as np

from positioning.calibration.snapshots import Snapshots
from positioning.core.arrays import Floats
from positioning.site.geometry import MARGIN_M, Geometry

_CELLS = 256
_STRAY_SHARE = 0.02
_STRAY_NOISE_DB = 8.0
_STRAY_POWER_DB = 30.0
# Nearer than this, a cell stands for too wide a range of levels.
_NEAR_M = 0.7


@dataclass(frozen=True)
class Terms:
    """The model's parameters, or a gradient with respect to them."""

    offsets_db: Floats
    exponent: float  # multiplies the exponents of the snapshots
    power_db: float  # of the average device
    log_noise: float  # the logarithm of a link's standard deviation in dB
    log_spread: float  # and that of the power, from snapshot to snapshot


@dataclass(frozen=True)
class Witnesses:
    """For each link, what the snapshot's other links say. Arrays are (S, K)."""

    xy: Floats  # (S, K, 2) the device's position
    variance_m2: Floats  # of that position, in both axes together
    power_db: Floats
    predicted_db: Floats  # the link's own level


def log_distance(squared_m2: Floats) -> Floats:
    """−10 log10(d): a level, for an exponent of 1."""
    return np.asarray(-5 * np.log10(squared_m2 + _NEAR_M**2))


def even_points(count: int) -> Floats:
    """A golden-ratio lattice on the unit square. Unlike a grid, it stays even when stretched."""
    index = np.arange(count) + 0.5
    return np.column_stack([index / count, index * (5**0.5 - 1) / 2 % 1])


class Traffic:
    def __init__(self, snapshots: Snapshots, geometry: Geometry) -> None:
        self.snapshots = snapshots
        self._anchors = len(geometry.anchors)
        self._links = snapshots.heard.sum(axis=1)[:, None]
        where = geometry.anchors[snapshots.anchor]
        self._cells = _cells(where[..., :2], snapshots, geometry)
        z = geometry.elevations[snapshots.floor] + geometry.device_height
        self._loss = np.empty((len(snapshots), _CELLS, where.shape[1]), np.float32)
        for k, (x_m, y_m, z_m) in enumerate(where.transpose(1, 2, 0)[..., None]):
            across = (self._cells[..., 0] - x_m) ** 2 + (self._cells[..., 1] - y_m) ** 2
            loss = log_distance(across + (z[:, None] - z_m) ** 2)
            self._loss[..., k] = loss * snapshots.exponent[:, k, None]
        self._loss_sum = self._loss.sum(axis=2, dtype=float)
        self._loss_squares = np.einsum("sck,sck->sc", self._loss, self._loss, dtype=float)

    def log_likelihood(self, terms: Terms) -> tuple[Floats, Floats, Floats]:
        """Per snapshot: its value, and its gradient by each slot's offset and by the rest."""
        n, links = terms.exponent, self._links
        noise, spread = np.exp(2 * terms.log_noise), np.exp(2 * terms.log_spread)
        level = self._level_db(terms)
        total, squares, cross = self._residuals(level, n)
        whole = noise + links * spread
        density = _log_density(total, squares, links, noise, spread)
        level_total = level.sum(axis=1, keepdims=True)
        stray_terms = links, _STRAY_NOISE_DB**2, _STRAY_POWER_DB**2
        stray = _log_density(level_total, (level**2).sum(axis=1, keepdims=True), *stray_terms)
        joint = np.hstack(
            [density + np.log((1 - _STRAY_SHARE) / _CELLS), stray + np.log(_STRAY_SHARE)]
        )
        peak = joint.max(axis=1, keepdims=True)
        posterior = np.exp((joint - peak).clip(-60))  # denormal numbers are slow
        mass = posterior.sum(axis=1, keepdims=True)
        likelihood = (peak + np.log(mass))[:, 0]
        posterior /= mass
        cell, strays = posterior[:, :-1], posterior[:, -1:]

        def mean(values: Floats) -> Floats:
            return np.asarray(np.einsum("sc,sc->s", cell, values)[:, None])

        # Fisher's identity: the gradient is the posterior mean of the gradient at each cell.
        inside, shrink = 1 - strays, spread / whole
        loss = (cell.astype(np.float32)[:, None] @ self._loss)[:, 0]
        by_offset = (inside * level - n * loss - shrink * mean(total)) / noise
        by_offset += strays * (level - _shrink(*stray_terms) * level_total) / _STRAY_NOISE_DB**2
        by_offset *= self.snapshots.heard
        by_exponent = mean(cross - n * self._loss_squares) - shrink * mean(total * self._loss_sum)
        common = mean(total**2) / links
        excess = common / whole - inside
        by_noise = (mean(squares) - common) / noise - inside * (links - 1) + excess * noise / whole
        by_rest = (
            by_exponent / noise,
            by_offset.sum(axis=1)[:, None],
            by_noise,
            excess * links * shrink,
        )
        return likelihood, by_offset, np.hstack(by_rest)

    def witnesses(self, terms: Terms) -> Witnesses:
        n, others = terms.exponent, self._links - 1
        noise, spread = np.exp(2 * terms.log_noise), np.exp(2 * terms.log_spread)
        level = self._level_db(terms)
        total, squares, _ = self._residuals(level, n)
        xy, (variance, power, loss) = np.empty((*level.shape, 2)), np.empty((3, *level.shape))
        for k in range(level.shape[1]):
            own = level[:, k, None] - n * self._loss[..., k]
            density = _log_density(total - own, squares - own**2, others, noise, spread)
            cell = np.exp(density - density.max(axis=1, keepdims=True))
            cell /= cell.sum(axis=1, keepdims=True)
            xy[:, k] = (cell[:, None] @ self._cells)[:, 0]
            variance[:, k] = np.einsum("sc,scd->s", cell, (self._cells - xy[:, k, None]) ** 2)
            power[:, k] = (cell * (total - own) * _shrink(others, noise, spread)).sum(axis=1)
            loss[:, k] = (cell * self._loss[..., k]).sum(axis=1)
        power += terms.power_db
        predicted = power + n * loss + terms.offsets_db[self.snapshots.anchor]
        return Witnesses(xy, variance, power, predicted)

    def _level_db(self, terms: Terms) -> Floats:
        own_db = terms.power_db + terms.offsets_db[self.snapshots.anchor]
        return (self.snapshots.level_db - own_db) * self.snapshots.heard

    def _residuals(self, level: Floats, n: float) -> tuple[Floats, Floats, Floats]:
        """Summed over links, (S, C): the residuals, their squares, and level times loss."""
        cross = (self._loss @ level.astype(np.float32)[..., None])[..., 0].astype(float)
        total = level.sum(axis=1, keepdims=True) - n * self._loss_sum
        squares = (level**2).sum(axis=1, keepdims=True) - 2 * n * cross + n**2 * self._loss_squares
        return total, squares, cross


def _shrink(links: np.ndarray, noise: float, spread: float) -> Floats:
    return np.asarray(spread / (noise + links * spread))


def _log_density(
    total: Floats, squares: Floats, links: np.ndarray, noise: float, spread: float
) -> Floats:
    """Of Gaussian residuals with covariance noise·I + spread·11ᵀ, up to a constant."""
    log_determinant = (links - 1) * np.log(noise) + np.log(noise + links * spread)
    form = (squares - _shrink(links, noise, spread) * total**2) / noise
    return np.asarray(-0.5 * (form + log_determinant))


def _cells(where: Floats, snapshots: Snapshots, geometry: Geometry) -> Floats:
    """(S, C, 2) points spread evenly over the part of the site where each snapshot may be."""
    heard = snapshots.heard[..., None]
    low = where.min(axis=1, where=heard, initial=np.inf)
    high = where.max(axis=1, where=heard, initial=-np.inf)
    margin = np.maximum((high - low).max(axis=1, keepdims=True) / 2, MARGIN_M)
    area = geometry.area_low[:2], geometry.area_high[:2]
    low, high = np.clip(low - margin, *area), np.clip(high + margin, *area)
    return np.asarray(low[:, None] + even_points(_CELLS) * (high - low)[:, None])
