"""Luo's three range EKFs (section V-B): the distance is a random walk, and the noise is modelled.

    level = −10 n log10(d) + flicker + walk + white

Blue and violet noise, which the text leaves out, count as white.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from positioning.core.arrays import Floats
from positioning.core.errors import InputError
from positioning.signal.noise import analyse_noise
from positioning.signal.noise_model import NoiseModel, driving_variances
from positioning.signal.ranging import (
    TEXT_INTERVAL_S,
    Estimate,
    RangeFilter,
    Reading,
    path_loss,
    update,
)
from positioning.signal.synthesis import binomial_series

# The variance of rounding to whole dB. A fit may find no white noise, but a reading is never exact.
LEAST_VARIANCE = 1 / 12
MAX_ORDER = 50
# After this many steps the autoregression has forgotten its past, so a longer gap costs no more.
MAX_STEPS = 50


@dataclass(frozen=True, kw_only=True)
class NoiseRangeFilter(RangeFilter):
    noise: NoiseModel | None = None  # by default, fitted to the series that is tracked
    sigma_d: float = 0.003  # metres per 0.1 s, which suits a tag that stands still

    def _prepared(self, time_s: Floats, rssi_dbm: Floats) -> RangeFilter:
        return self if self.noise else replace(self, noise=analyse_noise(time_s, rssi_dbm).model)


@dataclass(frozen=True, kw_only=True)
class WhiteNoiseRange(NoiseRangeFilter):
    """The state is the distance alone, and all of a reading's noise is taken to be white."""

    def _follow(
        self, start_m: float, exponent: float, readings: Iterable[Reading]
    ) -> Iterator[Estimate]:
        assert self.noise
        distance_m, p, r = start_m, self.p0, _reading_variance(self.noise)
        for gap_s, level_db in readings:
            p += self.sigma_d**2 * gap_s / TEXT_INTERVAL_S
            expected_db, h = path_loss(distance_m, exponent)
            s = h * p * h + r
            distance_m = self._clamped(distance_m + p * h / s * (level_db - expected_db))
            p *= r / s
            yield distance_m, p, math.nan, exponent


@dataclass(frozen=True, kw_only=True)
class ColouredNoiseRange(NoiseRangeFilter):
    """The state is the distance, the random walk, and the last `order` values of flicker noise.

    Flicker noise is an autoregression, which steps once per interval of the noise model.
    """

    order: int = 5  # the text names none

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.order <= MAX_ORDER:
            raise InputError(f"order must be from 1 to {MAX_ORDER}, not {self.order}")

    def _follow(
        self, start_m: float, exponent: float, readings: Iterable[Reading]
    ) -> Iterator[Estimate]:
        assert self.noise
        interval_s = self.noise.interval_s
        walk, flicker = driving_variances(self.noise)[:2].tolist()
        r = _reading_variance(replace(self.noise, h_minus2=0.0, h_minus1=0.0))
        x, p, q = self._initial(start_m, flicker)
        f = np.eye(len(x))
        f[2 : 2 + self.order, 2 : 2 + self.order] = np.eye(self.order, k=-1)
        f[2, 2 : 2 + self.order] = -binomial_series(0.5, self.order + 1)[1:]
        h = np.zeros(len(x))
        h[1:3] = 1
        due = 0.5  # intervals passed but not yet stepped; starting at a half rounds to the nearest
        for gap_s, level_db in readings:
            steps, due = divmod(due + gap_s / interval_s, 1)
            for _ in range(min(int(steps), MAX_STEPS)):
                x = self._advance(x, f)
                p = f.dot(p).dot(f.T) + q
            p[0, 0] += self.sigma_d**2 * gap_s / TEXT_INTERVAL_S
            p[1, 1] += walk * gap_s / interval_s
            expected_db, h[0] = path_loss(x[0], exponent)
            x, p = update(x, p, h, level_db - expected_db - x[1] - x[2], r)
            x[0] = self._clamped(x[0])
            yield x[0], p[0, 0], math.nan, exponent

    def _initial(self, start_m: float, flicker: float) -> tuple[Floats, Floats, Floats]:
        """x, P, and the Q of one step of the autoregression."""
        x, q = np.zeros((2, 2 + self.order))
        x[0], q[2] = start_m, flicker
        return x, np.diag([self.p0, 0.0, *[flicker] * self.order]), np.diag(q)

    def _advance(self, x: Floats, f: Floats) -> Floats:
        """The state one step on. Leaves that step's Jacobian in `f`."""
        return np.asarray(f.dot(x))


@dataclass(frozen=True, kw_only=True)
class VaryingNoiseRange(ColouredNoiseRange):
    """The autoregression's coefficients join the state, as random walks (equations 30 to 35)."""

    # The text gives no figures for these.
    p0_a: float = 0.01
    sigma_a: float = 0.001  # per step

    def _initial(self, start_m: float, flicker: float) -> tuple[Floats, Floats, Floats]:
        x, p, q = super()._initial(start_m, flicker)
        return (
            np.append(x, binomial_series(0.5, self.order + 1)[1:]),
            np.diag([*p.diagonal(), *[self.p0_a] * self.order]),
            np.diag([*q.diagonal(), *[self.sigma_a**2] * self.order]),
        )

    def _advance(self, x: Floats, f: Floats) -> Floats:
        past, a = slice(2, 2 + self.order), slice(2 + self.order, None)
        # Σ|a| ≤ 1 keeps the autoregression from growing without bound across a gap.
        x[a] /= max(1.0, np.abs(x[a]).sum())
        f[2, past], f[2, a] = -x[a], -x[past]
        advanced: Floats = f.dot(x)
        advanced[2] = -x[a].dot(x[past])
        return advanced


def _reading_variance(noise: NoiseModel) -> float:
    return max(float(noise.allan_variance(noise.interval_s)), LEAST_VARIANCE)
