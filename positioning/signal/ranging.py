"""What the range filters share.

- Each follows the distance of one link, under the log-distance model.
- The first reading sets the distance. So does one that comes more than `reset_s` after the last.
- The texts sample ten times a second and give process noise per sample. Here it grows with the time
  that has passed, and equals theirs at `TEXT_INTERVAL_S`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from positioning.core.arrays import Floats
from positioning.core.errors import InputError
from positioning.signal.propagation import DEFAULT_EXPONENT, DEFAULT_POWER_1M_DBM
from positioning.signal.series import (
    Progress,
    check_parameters,
    checked_series,
    gaps_s,
    no_progress,
)

TEXT_INTERVAL_S = 0.1
EXPONENT_RANGE = (0.5, 8.0)
# Beyond any Bluetooth link. It keeps a wild reading under a low exponent from overflowing.
FARTHEST_M = 10_000.0

Reading = tuple[float, float]  # the time since the last one, and the level: −10 n log10(d) + noise
Estimate = tuple[float, float, float, float]  # the columns of `Ranges` after the first


@dataclass(frozen=True, eq=False)
class Ranges:
    """A filter's estimate after each reading."""

    time_s: Floats
    distance_m: Floats
    variance_m2: Floats  # from noise alone: walls and a wrong power or exponent are not in it
    speed_m_s: Floats  # away from the anchor; NaN from a filter that has no speed
    exponent: Floats


@dataclass(frozen=True, kw_only=True)
class RangeFilter(ABC):
    """Holds parameters only, so one can serve many links."""

    p0: float = 100.0  # the distance's variance before the first reading, m²
    nearest_m: float = 0.3  # the model's slope grows without bound toward 0 m
    reset_s: float = 10.0

    def __post_init__(self) -> None:
        check_parameters(self, positive=("p0", "nearest_m", "r", "r_min", "gate"))

    def track(
        self,
        time_s: ArrayLike,
        rssi_dbm: ArrayLike,
        *,
        power_1m_dbm: float = DEFAULT_POWER_1M_DBM,
        exponent: float = DEFAULT_EXPONENT,
        on_progress: Progress = no_progress,
    ) -> Ranges:
        """Follows one link's readings, which are in order of time."""
        time, rssi = checked_series(time_s, rssi_dbm)
        if not EXPONENT_RANGE[0] <= exponent <= EXPONENT_RANGE[1]:
            raise InputError("exponent must be from {:g} to {:g}".format(*EXPONENT_RANGE))
        if not math.isfinite(power_1m_dbm):
            raise InputError(f"power_1m_dbm cannot be {power_1m_dbm}")
        gap = gaps_s(time)
        level = np.minimum(rssi - power_1m_dbm, path_loss(self.nearest_m, exponent)[0])
        starts = np.flatnonzero(gap > self.reset_s).tolist()
        gap[starts] = 0
        rows = np.empty((len(time), 4))
        prepared = self._prepared(time, rssi)
        for start, stop in pairwise([*starts, len(time)]):
            readings = zip(map(float, gap[start:stop]), map(float, level[start:stop]), strict=True)
            estimates = prepared._follow(
                self._distance_m(level[start], exponent), exponent, readings
            )
            for row, estimate in enumerate(estimates, start):
                rows[row] = estimate
                if row % 4096 == 0:
                    on_progress(row / len(time))
        return Ranges(time, *rows.T)

    def _prepared(self, time_s: Floats, rssi_dbm: Floats) -> "RangeFilter":
        """This filter, with whatever it takes from the whole series."""
        return self

    @abstractmethod
    def _follow(
        self, start_m: float, exponent: float, readings: Iterable[Reading]
    ) -> Iterator[Estimate]:
        """One estimate per reading of an unbroken stretch."""

    def _distance_m(self, level_db: float, exponent: float) -> float:
        return self._clamped(10 ** min(-level_db / (10 * exponent), math.log10(FARTHEST_M)))

    def _clamped(self, distance_m: float) -> float:
        return min(max(distance_m, self.nearest_m), FARTHEST_M)


def path_loss(distance_m: float, exponent: float) -> tuple[float, float]:
    """The level expected at a distance, and its slope in dB/m."""
    return -10 * exponent * math.log10(distance_m), -10 * exponent / (distance_m * math.log(10))


def update(x: Floats, p: Floats, h: Floats, innovation: float, r: float) -> tuple[Floats, Floats]:
    """The Kalman update for one measurement with the Jacobian `h`, in Joseph form."""
    ph = p.dot(h)
    gain = (ph / (h.dot(ph) + r))[:, None]
    shrunk = p - gain * ph  # (I − K H) P
    p = shrunk - (shrunk.dot(h)[:, None] - r * gain) * gain.T  # … (I − K H)ᵀ + K R Kᵀ
    return x + gain[:, 0] * innovation, (p + p.T) / 2
