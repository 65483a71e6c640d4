"""Filters that smooth one link's strength.

- Each is a Kalman filter whose first state is the strength itself, and differs from the others only
  in how the state moves between readings.
- The first reading sets the state. So does one that comes more than `reset_s` after the last.
- Names and defaults are those of the source texts: variances in dB², `beta` in 1/s.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from positioning.core.arrays import Floats
from positioning.signal.kalman import Motion, State, correct, predict
from positioning.signal.series import (
    Progress,
    check_parameters,
    checked_series,
    gaps_s,
    no_progress,
)

# Readings turned into Python floats at a time, which bounds the memory that they take.
_BLOCK = 16_384


@dataclass(frozen=True, eq=False)
class Smoothed:
    """A filter's estimate after each reading."""

    time_s: Floats
    state: Floats  # (N, 2) the strength, and the filter's second state
    covariance: Floats  # (N, 2, 2)
    _filter: "RssiFilter" = field(repr=False)

    @property
    def rssi_dbm(self) -> Floats:
        return self.state[:, 0]

    def at(self, time_s: ArrayLike) -> Floats:
        """The estimate at any times, from earlier readings only. NaN where the filter is off."""
        time = np.asarray(time_s, dtype=np.float64)
        if not len(self.time_s):
            return np.full(time.shape, np.nan)
        last = np.maximum(np.searchsorted(self.time_s, time, side="right") - 1, 0)
        age_s = time - self.time_s[last]
        estimate = self._filter._coast(self.state[last, 0], self.state[last, 1], age_s)
        return np.where((age_s >= 0) & (age_s <= self._filter.reset_s), estimate, np.nan)


@dataclass(frozen=True, kw_only=True)
class RssiFilter(ABC):
    """The type of the four filters. They hold parameters only, so one can serve many links."""

    p0: float = 5.0
    r: float = 25.0
    reset_s: float = 10.0

    def __post_init__(self) -> None:
        check_parameters(self, positive=("r",))

    def smooth(self, time_s: ArrayLike, rssi_dbm: ArrayLike) -> Smoothed:
        """Filters one link's readings, which are in order of time."""
        time, rssi = checked_series(time_s, rssi_dbm)
        states = run(self, gaps_s(time), rssi)
        return Smoothed(time, states[:, :2], states[:, [2, 3, 3, 4]].reshape(-1, 2, 2), self)

    @abstractmethod
    def _motion(self, gap_s: Floats) -> Motion[Floats]: ...

    def _start(self) -> tuple[float, float, float, float]:
        """The state after the first reading, but for the strength."""
        return 0.0, self.p0, 0.0, self.p0

    def _coast(self, strength: Floats, second: Floats, age_s: Floats) -> Floats:
        """The estimate `age_s` after a reading."""
        return strength


@dataclass(frozen=True, kw_only=True)
class GaussMarkov(RssiFilter):
    """ẋ = −β x + √(2σ²β) w  (Huston, section 3). There is no second state.

    The model decays toward 0 dBm, so it reads high on a link that is seldom heard.
    """

    p0: float = 5.0
    sigma: float = 10.0
    beta: float = 0.01
    r: float = 25.0
    reset_s: float = 10.0

    def _motion(self, gap_s: Floats) -> Motion[Floats]:
        decay, variance = _gauss_markov(self.sigma, self.beta, gap_s)
        zero = np.zeros_like(gap_s)
        return decay, zero, zero, variance, zero, zero

    def _start(self) -> tuple[float, float, float, float]:
        return 0.0, self.p0, 0.0, 0.0


@dataclass(frozen=True, kw_only=True)
class GaussMarkovBias(RssiFilter):
    """A bias b that moves by `sigma_b` per reading, plus a Gauss-Markov g (Huston, section 6).

    The state is (b + g, g): the text's (b, g) in the basis where the first state is measured.
    """

    p0: float = 5.0
    sigma_b: float = 0.5
    sigma: float = 1.0
    beta: float = 0.1
    r: float = 25.0
    reset_s: float = 30.0

    def _motion(self, gap_s: Floats) -> Motion[Floats]:
        decay, variance = _gauss_markov(self.sigma, self.beta, gap_s)
        return np.ones_like(gap_s), decay - 1, decay, self.sigma_b**2 + variance, variance, variance

    def _start(self) -> tuple[float, float, float, float]:
        return 0.0, 2 * self.p0, self.p0, self.p0


@dataclass(frozen=True, kw_only=True)
class IntegratedGaussMarkov(RssiFilter):
    """The second state is the rate in dB/s, and is Gauss-Markov (Huston, section 9).

    With u = βτ and m = (1 − e⁻ᵘ) / u, equations 39 to 41 become

        F₀₁ = τ m,   Q₀₁ = σ² τ u m²,   Q₀₀ = 2σ² τ² (u − u m − u² m² / 2) / u²
    """

    p0: float = 1.0
    sigma: float = 0.2
    beta: float = 0.1
    r: float = 25.0
    reset_s: float = 60.0

    def _motion(self, gap_s: Floats) -> Motion[Floats]:
        decay, variance = _gauss_markov(self.sigma, self.beta, gap_s)
        u = self.beta * gap_s
        m = np.divide(-np.expm1(-u), u, out=np.ones_like(u), where=u > 0)
        # The terms of Q₀₀ cancel up to u³, which leaves no digit at u = 10⁻⁸. Its series does not.
        series = np.polyval(_Q00_SERIES, np.minimum(u, _SERIES_BELOW))
        closed = (1 - m) / np.maximum(u, _SERIES_BELOW) - m * m / 2
        q00 = 2 * (self.sigma * gap_s) ** 2 * np.where(u < _SERIES_BELOW, series, closed)
        q01 = self.sigma**2 * gap_s * u * m * m
        return np.ones_like(gap_s), gap_s * m, decay, q00, q01, variance


# u/3 − u²/4 + 7u³/60 − …, highest power first. Both forms are good to 10⁻¹² where they meet.
_Q00_SERIES = [(-1) ** k * (2 - 2 ** (k - 1)) / math.factorial(k) for k in range(10, 1, -1)]
_SERIES_BELOW = 0.05


@dataclass(frozen=True, kw_only=True)
class RssiRate(RssiFilter):
    """The second state is a constant rate in dB/s; both gain the variance `q` per reading.

    When packets are lost the strength follows its rate for `predict_s`, and is then held until
    `reset_s`.
    """

    p0: float = 100.0
    q: float = 0.001
    r: float = 0.1
    predict_s: float = 1.5
    reset_s: float = 5.0

    def _motion(self, gap_s: Floats) -> Motion[Floats]:
        one = np.ones_like(gap_s)
        return one, np.minimum(gap_s, self.predict_s), one, self.q * one, 0 * one, self.q * one

    def _coast(self, strength: Floats, second: Floats, age_s: Floats) -> Floats:
        return strength + second * np.minimum(age_s, self.predict_s)


RSSI_FILTERS: Mapping[str, type[RssiFilter]] = {
    "gm": GaussMarkov,
    "gmrb": GaussMarkovBias,
    "igm": IntegratedGaussMarkov,
    "rate": RssiRate,
}


def _gauss_markov(sigma: float, beta: float, gap_s: Floats) -> tuple[Floats, Floats]:
    """φ = e^(−βτ) and Q = σ² (1 − e^(−2βτ))"""
    return np.exp(-beta * gap_s), -(sigma**2) * np.expm1(-2 * beta * gap_s)


def run(model: RssiFilter, gap_s: Floats, rssi: Floats, progress: Progress = no_progress) -> Floats:
    """The `State` after each reading, as rows. An infinite gap begins another link."""
    states = np.empty((len(rssi), 5))
    start, r = model._start(), model.r
    state: State[float] = (0.0, *start)
    for first in range(0, len(rssi), _BLOCK):
        block = slice(first, first + _BLOCK)
        restarts = gap_s[block] > model.reset_s
        columns = model._motion(np.where(restarts, 0.0, gap_s[block]))
        motions = zip(*(column.tolist() for column in columns), strict=True)
        after: list[float] = []
        for z, restart, motion in zip(
            rssi[block].tolist(), restarts.tolist(), motions, strict=True
        ):
            state = (z, *start) if restart else correct(predict(state, motion), z, r)
            after += state
        states[block] = np.reshape(after, (-1, 5))
        progress(first / len(rssi))
    return states


def step_links(
    model: RssiFilter, states: Floats, gap_s: Floats, mean: Floats, count: Floats
) -> Floats:
    """Many links' `State` rows, after each has had `count` readings of this mean at one time."""
    restarts = gap_s > model.reset_s
    x0, x1, p00, p01, p11 = states.T
    predicted = predict((x0, x1, p00, p01, p11), model._motion(np.where(restarts, 0.0, gap_s)))
    after = np.stack(correct(predicted, mean, model.r / count), axis=1)
    after[restarts, 0] = mean[restarts]
    after[restarts, 1:] = model._start()
    return after


def coast(model: RssiFilter, states: Floats, age_s: Floats) -> Floats:
    """Many links' estimates, `age_s` after the last reading of each."""
    return model._coast(states[..., 0], states[..., 1], age_s)
