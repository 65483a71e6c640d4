"""From one link's readings to a noise model and a verdict.

Radios do not sample evenly, and interpolating would invent correlation. So each burst of readings
becomes one sample, the series is cut at long gaps, and samples count as one mean interval apart.
Evenly spaced readings pass unchanged.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from positioning.core.arrays import Bools, Floats, Ints
from positioning.core.errors import InputError
from positioning.signal.allan import (
    AllanVariance,
    LjungBox,
    allan_of_stretches,
    ljung_box_of_stretches,
)
from positioning.signal.noise_model import (
    ALPHAS,
    NOISE_NAMES,
    NoiseModel,
    allan_basis,
    with_coefficients,
)
from positioning.signal.series import checked_series, gaps_s

# A long gap exceeds both this time, and this multiple of the gap that nine in ten stay within.
LONG_GAP_S = 5.0
LONG_GAP_FACTOR = 10.0
# Readings closer than this share of the mean interval are one burst.
BURST_SHARE = 0.1
# How much a term must lower the fit's χ² for the verdict to believe in it.
SIGNIFICANT_CHI2 = 6.0
# Averaging gains nothing once the deviation is within this factor of the least that it reaches.
NO_GAIN_FACTOR = 1.1


@dataclass(frozen=True, eq=False)
class NoiseReport:
    samples: int  # after bursts are merged
    ljung_box: LjungBox
    allan: AllanVariance
    model: NoiseModel
    dominant: str  # at most averaging times: white, flicker, random walk, blue or violet
    averaging_limit_s: float | None  # None if averaging still gains at the longest time measured
    verdict: str


def analyse_noise(
    time_s: ArrayLike, rssi_dbm: ArrayLike, *, overlapping: bool = True, confidence: float = 0.95
) -> NoiseReport:
    """Analyses one link's readings, in order of time. Neither end of the link should move.

    Raises `InputError` for a series that is too short or constant.
    """
    values, lengths, interval_s = _even_samples(*checked_series(time_s, rssi_dbm))
    allan = allan_of_stretches(values, lengths, interval_s, overlapping, confidence)
    basis = allan_basis(allan.tau_s, interval_s)
    freedom = _allowing_for_misfit(basis, allan)
    h = fit_power_laws(basis, allan.variance, freedom)
    return NoiseReport(
        len(values),
        ljung_box_of_stretches(values, lengths),
        allan,
        with_coefficients(h, interval_s, float(lengths.max() * interval_s)),
        *_verdict(allan, _significant(basis, allan.variance, freedom, h)),
    )


def _even_samples(time: Floats, rssi: Floats) -> tuple[Floats, Ints, float]:
    """The samples, the length of each unbroken stretch of them, and their mean interval."""
    gap = gaps_s(time)
    if not len(moving := gap[1:][gap[1:] > 0]):
        raise InputError("the series is too short: it has no two readings at different times")
    usual_s = np.sort(moving)[int(0.9 * (len(moving) - 1))]
    breaks = gap > max(LONG_GAP_S, LONG_GAP_FACTOR * usual_s)
    starts = np.flatnonzero(gap > BURST_SHARE * gap[~breaks & (gap > 0)].mean())
    values = np.add.reduceat(rssi, starts) / np.diff(starts, append=len(rssi))
    lengths = np.diff(np.flatnonzero(breaks[starts]), append=len(starts))
    return values, lengths, float(gaps_s(time[starts])[~breaks[starts]].mean())


def fit_power_laws(basis: Floats, measured: Floats, freedom: Floats) -> Floats:
    """The non-negative h that makes `basis @ h` likeliest, for χ²-distributed measurements.

    Each residual is weighted by its expected size. That is taken from the previous pass's fit: from
    the measurement itself, it would favour those that came out low.
    """
    from scipy.optimize import nnls

    scale = basis.max(axis=0)
    expected = np.maximum(measured, 1e-6 * measured.max())
    for _ in range(4):
        weight = np.sqrt(freedom) / expected
        h = nnls(basis / scale * weight[:, None], measured * weight, maxiter=100)[0] / scale
        expected = basis @ h
    return np.asarray(h)


def _allowing_for_misfit(basis: Floats, allan: AllanVariance) -> Floats:
    """Degrees of freedom, lowered by as much as the curve strays from any sum of power laws.

    A scanner that cycles through its channels puts a bump in the curve. The short averaging times,
    which are known so much better, would otherwise decide the fit alone.
    """
    freedom = allan.degrees_of_freedom
    ratio = allan.variance / (basis @ fit_power_laws(basis, allan.variance, freedom))
    excess = max(0.0, freedom @ (ratio - 1) ** 2 - 2 * len(freedom)) / freedom.sum()
    return np.asarray(2 / (2 / freedom + excess))


def _significant(basis: Floats, measured: Floats, freedom: Floats, h: Floats) -> Floats:
    """The fit without the terms that chance could explain. White noise is given up last."""

    def misfit(h: Floats) -> float:
        ratio = np.maximum(measured / (basis @ h), 1e-12)
        return float(freedom @ (ratio - 1 - np.log(ratio)))

    allowed = misfit(h) + SIGNIFICANT_CHI2
    kept: Bools = (h > 0) | (np.array(ALPHAS) == 0)
    for term in map(ALPHAS.index, (1, 2, -2, -1)):
        kept[term] = False
        if h[term] > 0:
            simpler = np.zeros(len(h))
            simpler[kept] = fit_power_laws(basis[:, kept], measured, freedom)
            if misfit(simpler) <= allowed:
                h = simpler
            else:
                kept[term] = True
    return h


def _verdict(allan: AllanVariance, h: Floats) -> tuple[str, float | None, str]:
    """The dominant noise, the averaging limit, and both in words."""
    tau_s = allan.tau_s[0] * 2 ** np.arange(0, len(allan.tau_s) - 0.9, 0.125)
    terms = allan_basis(tau_s, float(tau_s[0])) * h
    leader = terms.argmax(axis=1)
    dominant = NOISE_NAMES[np.bincount(leader).argmax()]
    which = f"{NOISE_NAMES[leader[0]].capitalize()} noise dominates"
    if len(changes := np.flatnonzero(np.diff(leader)) + 1):
        later = (f"{NOISE_NAMES[leader[i]]} noise from {seconds(tau_s[i])}" for i in changes)
        which += " at first, then " + ", then ".join(later)

    deviation = np.sqrt(terms.sum(axis=1))
    still_gains = ALPHAS[leader[-1]] >= 0 and deviation.argmin() == len(tau_s) - 1
    enough = -1 if still_gains else int(np.argmax(deviation <= NO_GAIN_FACTOR * deviation.min()))
    gain = (
        f"Averaging for {seconds(tau_s[enough])} takes {math.sqrt(allan.variance[0]):.2g} dB "
        f"down to {deviation[enough]:.2g} dB"
    )
    if still_gains:
        return (
            dominant,
            None,
            f"{which}. {gain}, and still gains; a longer series may find a limit.",
        )
    if enough == 0 or deviation[enough] ** 2 >= allan.variance[0]:
        return dominant, float(tau_s[0]), f"{which}. Averaging gains nothing."
    return dominant, float(tau_s[enough]), f"{which}. {gain}; beyond that nothing is gained."


def seconds(time_s: float) -> str:
    """To two digits, with no exponent."""
    return f"{round(time_s, 1 - math.floor(math.log10(time_s))):,.10g} s"
