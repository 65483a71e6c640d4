"""Range filters that take the distance to change at a constant speed."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from positioning.core.arrays import Floats
from positioning.core.errors import InputError
from positioning.signal.kalman import State, correct, predict
from positioning.signal.ranging import (
    TEXT_INTERVAL_S,
    Estimate,
    RangeFilter,
    Reading,
    path_loss,
    update,
)

# So many readings in a row outside the gate show that it is the filter that is wrong.
REJECTIONS_TO_RESTART = 5
MAX_WINDOW = 1_000


@dataclass(frozen=True, kw_only=True)
class RangeAndSpeed(RangeFilter):
    """An EKF on RSSI, whose state is the distance, the speed and the path-loss exponent.

    A reading more than `gate` deviations from the prediction is ignored. Each other one adapts the
    measurement noise: R = α R + (1 − α) y², which α = 1 turns off. The exponent stays fixed unless
    `learn_exponent` is set. One link can hardly tell it from the distance, and left free it carries
    a still tag hundreds of metres off, so it may change by `exponent_span` of itself at most.
    """

    p0_speed: float = 10.0
    q: float = 0.1
    q_speed: float = 0.01
    r: float = 25.0
    gate: float = 3.0
    # The text gives no figures for the rest.
    alpha: float = 0.95
    r_min: float = 1.0  # strengths come in whole dB
    learn_exponent: bool = False
    exponent_span: float = 0.2
    p0_exponent: float = 0.04
    q_exponent: float = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha > 1:
            raise InputError(f"alpha must be from 0 to 1, not {self.alpha:g}")
        if self.exponent_span > 0.9:
            raise InputError(f"exponent_span must be from 0 to 0.9, not {self.exponent_span:g}")

    def _follow(
        self, start_m: float, exponent: float, readings: Iterable[Reading]
    ) -> Iterator[Estimate]:
        p0 = np.diag([self.p0, self.p0_speed, self.p0_exponent * self.learn_exponent])
        q = np.diag([self.q, self.q_speed, self.q_exponent * self.learn_exponent]) / TEXT_INTERVAL_S
        f = np.eye(3)
        x: Floats = np.array([start_m, 0.0, exponent])
        p: Floats = p0
        r, rejections = self.r, 0
        for gap_s, level_db in readings:
            f[0, 1] = gap_s
            x, p = self._confined(f.dot(x), exponent), f.dot(p).dot(f.T) + q * gap_s
            innovation, h = _innovation(x, level_db)
            is_outlier = innovation**2 > self.gate**2 * (h.dot(p).dot(h) + r)
            rejections = rejections + 1 if is_outlier else 0
            if rejections == REJECTIONS_TO_RESTART:
                x, p = np.array([self._distance_m(level_db, exponent), 0.0, exponent]), p0
                r, rejections = self.r, 0
                innovation, h = _innovation(x, level_db)
            if not rejections:
                x, p = update(x, p, h, innovation, r)
                x = self._confined(x, exponent)
                r = max(self.alpha * r + (1 - self.alpha) * innovation**2, min(self.r_min, self.r))
            yield x[0], p[0, 0], x[1], x[2]

    def _confined(self, x: Floats, given_exponent: float) -> Floats:
        """Holds the state within its limits. Against one of them, the distance has no speed."""
        distance_m, _, exponent = x.tolist()
        if (clamped := self._clamped(distance_m)) != distance_m:
            x[:2] = clamped, 0.0
        span = self.exponent_span * given_exponent
        x[2] = min(max(exponent, given_exponent - span), given_exponent + span)
        return x


def _innovation(x: Floats, level_db: float) -> tuple[float, Floats]:
    """The reading less the prediction, and the prediction's Jacobian."""
    distance_m, _, exponent = x.tolist()
    expected_db, slope = path_loss(distance_m, exponent)
    return level_db - expected_db, np.array([slope, 0.0, expected_db / exponent])


@dataclass(frozen=True, kw_only=True)
class AdaptiveRange(RangeFilter):
    """A linear filter on each reading's distance, which adapts both of its noises.

    R = max(r_min, mean(y²) − P₀₀)                 over the last `window` innovations y
    Q = diag(α s² + β, α s + β)                    where s is the distance moved in 0.1 s
    """

    p0_speed: float = 100.0
    r_min: float = 0.1
    alpha: float = 0.1
    beta: float = 0.001
    window: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.window <= MAX_WINDOW:
            raise InputError(f"window must be from 1 to {MAX_WINDOW:,}, not {self.window}")

    def _follow(
        self, start_m: float, exponent: float, readings: Iterable[Reading]
    ) -> Iterator[Estimate]:
        state: State[float] = (start_m, 0.0, self.p0, 0.0, self.p0_speed)
        squares: deque[float] = deque(maxlen=self.window)
        q_distance = q_speed = self.beta
        for gap_s, level_db in readings:
            steps = gap_s / TEXT_INTERVAL_S
            state = predict(state, (1.0, gap_s, 1.0, q_distance * steps, 0.0, q_speed * steps))
            distance_m, speed, variance, _, _ = state
            measured_m = self._distance_m(level_db, exponent)
            squares.append((measured_m - distance_m) ** 2)
            moved_m = abs(speed) * TEXT_INTERVAL_S
            q_distance = self.alpha * moved_m**2 + self.beta
            q_speed = self.alpha * moved_m + self.beta
            r = max(self.r_min, sum(squares) / len(squares) - variance)
            state = correct(state, measured_m, r)
            if (clamped := self._clamped(state[0])) != state[0]:
                state = (clamped, 0.0, *state[2:])
            yield state[0], state[2], state[1], exponent
