"""Averages each link's level, for as long as the device has been still.

Every link has two scalar Kalman filters: a quick one for a device that moves, and a slow one for a
device that does not. They form an interacting pair whose mode is shared by the device's links: the
filter that predicts the readings better makes its mode likelier, and the result is their blend.
Where neither predicts them, the device has been carried off, and both forget what they knew.

Fading has deep nulls and low peaks, so levels are averaged as powers rather than in decibels.
Link arrays are (K, D); see `columns`.
"""

from dataclasses import dataclass

import numpy as np

from positioning.core.arrays import Bools, Floats, Records
from positioning.estimators.base import Epoch
from positioning.estimators.columns import columns, dot, total

# How fast the level of a moving device drifts, in dB²/s.
_DRIFT = 8.0
# A level z is averaged as exp(skew · z): between amplitudes, at 0.115, and milliwatts, at 0.23.
_SKEW = 0.15
# No reading counts as more than this far above its link's average.
_SPIKE_DB = 15.0
_MODE_LASTS_S = 120.0
_SUREST = 0.9999
# The quick average is noisy, so the best prediction for a moving device lies only part way to it.
_TREND_SHARE = 0.5
# How often a device turns up somewhere else, and by how much that changes its levels.
_CARRIED_EVERY_S = 120.0
_CARRIED_DB2 = 64.0
# Readings scatter about a prediction as Student's t, with a scale learnt from this many.
_DEGREES = 5.0
_JITTER_READINGS = 60.0
_LEAST_JITTER_DB2 = 0.25
# A link fades out once it has been silent for this many of its usual gaps.
_SILENT_GAPS = 4.0
_FIRST_GAP_S = 5.0
_GAP_GAIN = 0.3
_LONGEST_S = 1000.0


@dataclass(frozen=True)
class Averages:
    new: Bools  # (D,) the device starts afresh
    dt_s: Floats  # (D,) finite
    moving: Floats  # (D,) a probability
    carried: Floats  # (D,) the probability that it has turned up somewhere else
    jitter_db2: Floats  # (D,) the variance of its readings about their averages
    level_db: Floats
    variance_db2: Floats  # of the average
    half_width_db: Floats  # (1, D) zeros where no device has an interval
    presence: Floats  # 1 for a link that is being heard, falling to 0 as it stays silent


def averages_dtype(slots: int) -> np.dtype[np.void]:
    return np.dtype(
        [
            ("floor", "<i2"),  # index + 1, so that a state of zeros is on no floor
            ("has_intervals", "<i2"),
            ("moving", "<f4"),
            ("jitter_db2", "<f4"),
            # The quick filter's mean and variance, the slow one's, and the link's usual gap.
            ("filters", "<f4", (5, slots)),
            ("half_width_db", "<f4", (slots,)),
        ]
    )


def average(state: Records, epoch: Epoch, fading_db: float) -> Averages:
    """Takes an epoch into `state`, in place."""
    width = epoch.anchor.shape[1]
    new = (state["floor"] != epoch.floor + 1) | np.isinf(epoch.dt_s)
    dt_s = np.minimum(epoch.dt_s, _LONGEST_S).astype(np.float32)
    level_db, age_s, gap_s = columns(epoch.level_db), columns(epoch.age_s), columns(epoch.gap_s)
    fresh = np.isinf(gap_s) | new
    heard = ((age_s == 0) & ~fresh).astype(np.float32)
    # The readings of one epoch fade together, so a burst counts as one.
    precision = heard / fading_db**2

    filters = columns(state["filters"][..., :width])
    quick_db, quick_var, slow_db, slow_var, usual_gap_s = filters
    # A device that is still now may have stopped only just: the slow filter takes after the quick.
    moving = np.where(new, 0.5, state["moving"])
    switch = 0.5 - 0.5 * np.exp(dt_s * (-2 / _MODE_LASTS_S))
    stopped, stayed = moving * switch, (1 - moving) * (1 - switch)
    just_stopped = stopped / (stopped + stayed)
    _approach(slow_db, quick_db, just_stopped)
    _approach(slow_var, quick_var, just_stopped)
    quick_var += _DRIFT * dt_s

    jitter_db2 = np.where(new, fading_db**2, state["jitter_db2"])
    scale = heard / jitter_db2
    # What all links have in common is not motion, but a change of power.
    trend_db, known = quick_db - slow_db, (~fresh).astype(np.float32)
    trend_db -= dot(known, trend_db) / np.maximum(total(known), 1)
    # An RSSI filter hides how much the readings scatter.
    raw_db = level_db if (away := epoch.smoothed_away_db) is None else level_db + columns(away)
    moving, misfit = _weigh_modes(1 - stopped - stayed, raw_db - slow_db, trend_db, scale)
    readings = total(heard)
    np.minimum(gap_s, _LONGEST_S, out=gap_s)
    silence_s = dot(heard, gap_s) / np.maximum(readings, 1)
    carried = _carried(misfit, readings, silence_s, jitter_db2)
    moving += carried * (_SUREST - moving)
    for var in (quick_var, slow_var):
        var += carried * carried * _CARRIED_DB2
    jitter_db2 *= (_JITTER_READINGS + misfit) / (_JITTER_READINGS + readings)
    jitter_db2 = np.maximum(jitter_db2, _LEAST_JITTER_DB2)

    _update(quick_db, quick_var, level_db, precision)
    _update(slow_db, slow_var, level_db, precision)
    heard *= _GAP_GAIN
    _approach(usual_gap_s, gap_s, heard)
    if fresh.any():
        first_var = fading_db**2 + _DRIFT * np.minimum(age_s, _LONGEST_S)
        first: tuple[Floats | float, ...] = (level_db, first_var, level_db, first_var, _FIRST_GAP_S)
        for values, value in zip(filters, first, strict=True):
            np.copyto(values, value, where=fresh)

    state["filters"][..., :width] = filters.transpose(2, 0, 1)
    state["floor"], state["moving"], state["jitter_db2"] = epoch.floor + 1, moving, jitter_db2
    variance_db2 = _blend(slow_var, quick_var, moving)
    return Averages(
        new=new,
        dt_s=dt_s,
        moving=moving,
        carried=carried,
        jitter_db2=jitter_db2,
        level_db=_blend(slow_db, quick_db, moving),
        variance_db2=variance_db2,
        half_width_db=_half_widths(state, epoch, fresh, variance_db2, precision),
        presence=_presence(age_s, np.maximum(usual_gap_s, dt_s, out=usual_gap_s)),
    )


# These work in place where they can, which halves their time.


def _blend(start: Floats, end: Floats, share: Floats) -> Floats:
    blend = end - start
    blend *= share
    blend += start
    return blend


def _approach(values: Floats, goal: Floats, share: Floats) -> None:
    step = goal - values
    step *= share
    values += step


def _weigh_modes(
    prior: Floats, error_db: Floats, trend_db: Floats, scale: Floats
) -> tuple[Floats, Floats]:
    """The probability of moving, by Bayes' rule, and the sum of the scaled squared errors."""
    if_still, if_moving = error_db, trend_db
    if_moving *= -_TREND_SHARE
    if_moving += if_still
    for error in (if_still, if_moving):
        error *= error
        error *= scale
    ratio = if_still + _DEGREES
    ratio /= if_moving + _DEGREES
    log_ratio = (_DEGREES + 1) / 2 * total(np.log(ratio, out=ratio))
    odds = prior / (1 - prior) * np.exp(np.minimum(np.maximum(log_ratio, -20), 20))
    moving = np.minimum(odds / (1 + odds), _SUREST)
    misfit = _blend(if_still, if_moving, moving)
    return moving, total(np.minimum(misfit, 9, out=misfit))


def _carried(misfit: Floats, readings: Floats, silence_s: Floats, jitter_db2: Floats) -> Floats:
    """Bayes' rule between errors of the usual size and those of a device in another place."""
    wider = 1 + _CARRIED_DB2 / jitter_db2
    log_ratio = 0.5 * (misfit * (1 - 1 / wider) - readings * np.log(wider))
    odds = silence_s / _CARRIED_EVERY_S * np.exp(np.minimum(np.maximum(log_ratio, -20), 20))
    return np.asarray(odds / (1 + odds))


def _update(mean_db: Floats, var: Floats, level_db: Floats, precision: Floats) -> None:
    """One Kalman update, of which the gain applies to exp(skew · level)."""
    odds = var * precision
    step = level_db - mean_db
    np.minimum(step, _SPIKE_DB, out=step)
    step *= _SKEW
    np.exp(step, out=step)
    step *= odds
    step += 1
    odds += 1
    step /= odds
    np.log(step, out=step)
    step *= 1 / _SKEW
    mean_db += step
    var /= odds


def _presence(age_s: Floats, usual_gap_s: Floats) -> Floats:
    """1 / (1 + (age / the silence that is too long)⁴), in the place of `age_s`."""
    age_s /= usual_gap_s
    age_s *= age_s
    age_s *= age_s
    age_s += _SILENT_GAPS**4
    return np.divide(_SILENT_GAPS**4, age_s, out=age_s)


def _half_widths(
    state: Records, epoch: Epoch, fresh: Bools, variance_db2: Floats, precision: Floats
) -> Floats:
    """The mean of some intervals lies in an interval of their mean width."""
    if not (state["has_intervals"].any() or epoch.half_width_db.max() > 0):
        return np.zeros((1, len(state)), np.float32)
    stored, latest_db = state["half_width_db"][:, : len(fresh)], columns(epoch.half_width_db)
    gain = np.minimum(variance_db2 * precision, 1)
    mean_db = np.where(fresh, latest_db, _blend(columns(stored), latest_db, gain))
    stored[:] = mean_db.T
    state["has_intervals"] = state["half_width_db"].any(axis=1)
    return mean_db
