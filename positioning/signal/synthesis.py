"""Power-law noise, made by passing white noise through H(z) = (1 − z⁻¹)^(α/2) (Luo, section V-A).

The moving-average form expands H(z); the autoregressive form expands 1 / H(z).
"""

import math
from typing import Literal

import numpy as np

from positioning.core.arrays import Floats
from positioning.core.errors import InputError
from positioning.signal.noise_model import ALPHAS, NoiseModel, driving_variances

Seed = int | np.random.Generator | None

# An autoregression of this order follows 1/f over about 1,000 samples, and is flat beyond.
DEFAULT_ORDER = 64


def binomial_series(power: float, terms: int) -> Floats:
    """The first coefficients of (1 − z⁻¹)^power, from 1 onward (equations 15 and 17)."""
    n = np.arange(1, terms)
    return np.cumprod(np.concatenate([[1.0], (n - 1 - power) / n]))


def synthesise_noise(
    model: NoiseModel,
    samples: int,
    *,
    form: Literal["ma", "ar"] = "ma",
    order: int = DEFAULT_ORDER,
    seed: Seed = None,
) -> Floats:
    """One series in dB. The `ma` form is exact; the `ar` form is a `NoiseSource` of `order`."""
    from scipy.signal import fftconvolve

    if form not in ("ma", "ar"):
        raise InputError(f"form is 'ma' or 'ar', not {form!r}")
    if samples < 0:
        raise InputError(f"samples cannot be {samples}")
    if form == "ar":
        return NoiseSource(model, order=order, seed=seed).draw(samples)[:, 0]
    noise = np.zeros(samples)
    for alpha, deviation, rng in _terms(model, seed):
        white = rng.normal(0, deviation, samples)
        noise += fftconvolve(white, binomial_series(alpha / 2, samples))[:samples]
    return noise


class NoiseSource:
    """Endless, independent noise for many links, in the autoregressive form.

    The random walk levels off over the model's `span_s`. Unchecked, a drift that was fitted to one
    minute would carry a simulated day's readings hundreds of dB away.
    """

    def __init__(
        self, model: NoiseModel, links: int = 1, *, order: int = DEFAULT_ORDER, seed: Seed = None
    ) -> None:
        if links < 0 or order < 1:
            raise InputError(f"links cannot be {links}" if links < 0 else "order must be 1 or more")
        self._links = links
        self._terms = _terms(model, seed)
        self._filters = {alpha: _recursion(alpha, order, model) for alpha, _, _ in self._terms}
        self._memory: dict[int, Floats] = {
            alpha: np.zeros((links, max(len(b), len(a)) - 1))
            for alpha, (b, a) in self._filters.items()
        }

    def draw(self, steps: int) -> Floats:
        """The next samples in dB, as (steps, links). They do not depend on how they are drawn."""
        from scipy.signal import lfilter

        noise = np.zeros((steps, self._links))
        for alpha, deviation, rng in self._terms if noise.size else ():
            term: Floats = rng.normal(0, deviation, noise.shape).T
            if alpha:
                b, a = self._filters[alpha]
                term, self._memory[alpha] = lfilter(b, a, term, zi=self._memory[alpha])
            noise += term.T
        return noise


def _terms(model: NoiseModel, seed: Seed) -> list[tuple[int, float, np.random.Generator]]:
    """For each term that is present: α, its driving noise's deviation, and its own generator."""
    generators = np.random.default_rng(seed).spawn(len(ALPHAS))
    terms = zip(ALPHAS, np.sqrt(driving_variances(model)).tolist(), generators, strict=True)
    return [(alpha, deviation, rng) for alpha, deviation, rng in terms if deviation > 0]


def _recursion(alpha: int, order: int, model: NoiseModel) -> tuple[Floats, Floats]:
    """The numerator and denominator of H(z). Blue and violet are differenced flicker and white."""
    numerator = np.array([1.0, -1.0] if alpha > 0 else [1.0])
    if alpha == -2:
        return numerator, np.array([1.0, -math.exp(-model.interval_s / model.span_s)])
    return numerator, binomial_series(0.5, order + 1 if alpha % 2 else 1)
