"""Statistics of evenly spaced samples: Allan variance and the Ljung-Box test (Luo, section III).

A series may be made of several stretches. No statistic compares samples of different stretches.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from positioning.core.arrays import Floats, Ints
from positioning.core.errors import InputError
from positioning.signal.series import checked_values

# Four averaging times, an octave apart, that each fit four times into the series.
MIN_SAMPLES = 32
MAX_LAGS = 100


@dataclass(frozen=True, eq=False)
class AllanVariance:
    """Half the mean squared difference between successive averages over `tau_s`, in dB²."""

    tau_s: Floats
    variance: Floats
    low: Floats  # the χ² confidence interval
    high: Floats
    degrees_of_freedom: Floats


@dataclass(frozen=True)
class LjungBox:
    """Q = N (N + 2) Σ ρ²(k) / (N − k) over `lags`. A small `p_value` means: not white."""

    statistic: float
    lags: int
    p_value: float


def allan_variance(
    samples: ArrayLike, interval_s: float, *, overlapping: bool = True, confidence: float = 0.95
) -> AllanVariance:
    """At 1, 2, 4 … samples, up to a quarter of the series.

    `overlapping=False` gives Luo's equation 6, which estimates the same thing from fewer pairs.
    """
    values = checked_values(samples, "samples")
    if not 0 < interval_s < np.inf:
        raise InputError(f"interval_s must be above 0, not {interval_s:g}")
    return allan_of_stretches(values, np.array([len(values)]), interval_s, overlapping, confidence)


def ljung_box(samples: ArrayLike, lags: int | None = None) -> LjungBox:
    """By default over 100 lags, or a fifth of a series shorter than 500."""
    values = checked_values(samples, "samples")
    if lags is not None and not 1 <= lags < len(values):
        raise InputError(f"lags must be from 1 to one less than the {len(values):,} samples")
    return ljung_box_of_stretches(values, np.array([len(values)]), lags)


def allan_of_stretches(
    values: Floats, lengths: Ints, interval_s: float, overlapping: bool, confidence: float
) -> AllanVariance:
    from scipy.special import chdtri

    if not 0 < confidence < 1:
        raise InputError(f"confidence must be between 0 and 1, not {confidence:g}")
    total = np.concatenate([[0.0], np.cumsum(_centred(values, lengths))])
    to_end = np.repeat(np.cumsum(lengths), lengths) - np.arange(len(values))
    from_start = np.repeat(lengths, lengths) - to_end
    sizes = 2 ** np.arange(int(lengths.max() // 4).bit_length())
    variance, pairs = np.empty(len(sizes)), np.empty(len(sizes))
    for i, m in enumerate(sizes.tolist()):
        differences = total[2 * m :] - 2 * total[m:-m] + total[: -2 * m]
        used = to_end[: len(differences)] >= 2 * m
        if not overlapping:
            used &= from_start[: len(differences)] % m == 0
        differences = differences[used]
        pairs[i] = len(differences)
        variance[i] = differences @ differences / (2 * m * m * pairs[i])
    freedom = _overlapping_freedom(pairs, sizes) if overlapping else 2 * pairs**2 / (3 * pairs - 1)
    tail = (1 - confidence) / 2
    low, high = (freedom * variance / chdtri(freedom, p) for p in (tail, 1 - tail))
    return AllanVariance(sizes * interval_s, variance, low, high, freedom)


def ljung_box_of_stretches(values: Floats, lengths: Ints, lags: int | None = None) -> LjungBox:
    from scipy.special import chdtrc

    centred = _centred(values, lengths)
    lags = lags or min(MAX_LAGS, int(lengths.max()) // 5)
    # Zeros between the stretches keep every product within one of them.
    spaced = np.zeros(len(values) + lags * len(lengths))
    spaced[np.arange(len(values)) + lags * np.repeat(np.arange(len(lengths)), lengths)] = centred
    products = np.correlate(spaced, spaced[:-lags], mode="valid")
    pairs = np.maximum(lengths - np.arange(1, lags + 1)[:, None], 0).sum(axis=1)
    n = len(values)
    statistic = float(n * (n + 2) * np.sum((products[1:] / products[0]) ** 2 / pairs))
    return LjungBox(statistic, lags, float(chdtrc(lags, statistic)))


def check_length(samples: int) -> None:
    if samples < MIN_SAMPLES:
        raise InputError(
            f"the series is too short: {samples} sample{'s' * (samples != 1)} in a row, "
            f"where {MIN_SAMPLES} are needed"
        )


def _centred(values: Floats, lengths: Ints) -> Floats:
    """The samples less the mean of their stretch, if there is anything in them to analyse."""
    check_length(int(lengths.max()))
    starts = np.cumsum(lengths) - lengths
    centred = values - np.repeat(np.add.reduceat(values, starts) / lengths, lengths)
    if np.abs(centred).max() <= 1e-12 * np.abs(values).max():
        raise InputError("the series is constant, so it has no noise to analyse")
    return np.asarray(centred)


def _overlapping_freedom(pairs: Floats, sizes: Ints) -> Floats:
    """The lesser of the figures for white noise and a random walk (Howe, Allan and Barnes).

    Flicker noise lies between them, so the interval holds for any mixture of the three.
    """
    m = sizes.astype(np.float64)
    n = pairs + 2 * m
    white = (3 * (n - 1) / (2 * m) - 2 * (n - 2) / n) * 4 * m**2 / (4 * m**2 + 5)
    walk = (n - 2) / m * ((n - 1) ** 2 - 3 * m * (n - 1) + 4 * m**2) / (n - 3) ** 2
    return np.asarray(np.minimum(white, walk))
