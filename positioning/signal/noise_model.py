"""Noise as a sum of five power laws (Luo et al., equations 7 and 8).

    S(f) = h₋₂ f⁻² + h₋₁ f⁻¹ + h₀ + h₁ f + h₂ f²        one-sided, in dB²/Hz

The sign of α is that of their section III throughout: −2 is a random walk.
"""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from positioning.core.arrays import Floats
from positioning.core.errors import InputError
from positioning.signal.series import LARGEST_PARAMETER, check_parameters

# Each of these is in the order of α.
ALPHAS = (-2, -1, 0, 1, 2)
COEFFICIENTS = ("h_minus2", "h_minus1", "h0", "h1", "h2")
NOISE_NAMES = ("random walk", "flicker", "white", "blue", "violet")

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class NoiseModel:
    """The noise of a link that is sampled every `interval_s`."""

    interval_s: float
    h_minus2: float = 0.0
    h_minus1: float = 0.0
    h0: float = 0.0
    h1: float = 0.0
    h2: float = 0.0
    # The length of the series that it was fitted to. It says nothing of slower changes.
    span_s: float = LARGEST_PARAMETER

    def __post_init__(self) -> None:
        # h₂ grows with the cube of the interval: readings an hour apart can give 10¹⁴.
        check_parameters(self, positive=("interval_s", "span_s"), largest=1e40)

    def allan_variance(self, tau_s: ArrayLike) -> Floats:
        """What the model gives, in dB², at these averaging times."""
        return np.asarray(allan_basis(tau_s, self.interval_s) @ coefficients(self))

    def at_interval(self, interval_s: float) -> Self:
        """The same link heard at another rate: each reading is as noisy, and it drifts as fast."""
        ratio = interval_s / self.interval_s
        return replace(
            self,
            interval_s=interval_s,
            h0=self.h0 * ratio,
            h1=self.h1 * ratio**2,
            h2=self.h2 * ratio**3,
        )

    def to_json(self) -> str:
        return json.dumps({"version": FORMAT_VERSION, "model": asdict(self)})

    @classmethod
    def from_json(cls, data: str | bytes) -> Self:
        """Reads what `to_json` gives or `positioning noise --json` prints."""
        try:
            given = json.loads(
                data.removeprefix("\ufeff") if isinstance(data, str) else data, parse_int=float
            )
        except (ValueError, RecursionError) as error:
            raise InputError(f"not JSON ({error}); use the output of `noise --json`") from None
        if not isinstance(given, dict) or not isinstance(model := given.get("model"), dict):
            raise InputError('it has no "model"; use the output of `noise --json`')
        if given.get("version", FORMAT_VERSION) != FORMAT_VERSION:
            raise InputError("it was written by a newer release; upgrade positioning")
        names = [field.name for field in fields(cls)]
        for name, value in model.items():
            if name not in names:
                raise InputError(f"the model has no {name[:40]!r}; there are {', '.join(names)}")
            if not isinstance(value, float):
                raise InputError(f"the model's {name} must be a number")
        if "interval_s" not in model:
            raise InputError("the model lacks interval_s, the time between two readings")
        return cls(**model)


def coefficients(model: NoiseModel) -> Floats:
    return np.array([getattr(model, name) for name in COEFFICIENTS])


def with_coefficients(h: Floats, interval_s: float, span_s: float) -> NoiseModel:
    named = dict(zip(COEFFICIENTS, h.tolist(), strict=True))
    return NoiseModel(interval_s=interval_s, span_s=span_s, **named)


def allan_basis(tau_s: ArrayLike, interval_s: float) -> Floats:
    """The Allan variance that each unit coefficient gives, along a new last axis (equation 8)."""
    tau = np.asarray(tau_s, dtype=np.float64)
    bandwidth_hz = 1 / (2 * interval_s)
    fast = (2 * math.pi * tau) ** -2
    terms = (
        2 * math.pi**2 / 3 * tau,
        np.full_like(tau, 2 * math.log(2)),
        1 / (2 * tau),
        (1.038 + 3 * np.log(2 * math.pi * bandwidth_hz * tau)) * fast,
        3 * bandwidth_hz * fast,
    )
    return np.stack(terms, axis=-1)


def driving_variances(model: NoiseModel) -> Floats:
    """Per term, the variance of the white noise that drives it (equation 13)."""
    step = model.interval_s
    return np.asarray(coefficients(model) / (2 * step) * (2 * math.pi * step) ** -np.array(ALPHAS))


def average(models: Sequence[NoiseModel], weights: ArrayLike) -> NoiseModel:
    """One model for several links, whose Allan variance is the mean of theirs."""
    interval_s = float(np.median([model.interval_s for model in models]))
    each = [coefficients(model.at_interval(interval_s)) for model in models]
    span_s = float(np.median([model.span_s for model in models]))
    h = np.average(each, axis=0, weights=np.asarray(weights, dtype=np.float64))
    return with_coefficients(h, interval_s, span_s)
