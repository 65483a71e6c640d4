"""Averages each link's level, for as long as the device has been still.

Every link has two scalar Kalman filters: a quick one for a device that moves, and a slow one for a
device that does not. They form an interacting pair whose mode is shared by the device's links: the
filter that predicts the readings better makes its mode likelier, and the result is their blend.

Fading has deep nulls and low peaks, so levels are averaged as powers rather than in decibels.
Link arrays are (K, D); see `columns`.
"""

from dataclasses import dataclass

import numpy as np

from positioning.core.arrays import Bools, Floats, Records
from positioning.estimators.base import Epoch
from positioning.estimators.columns import columns, total

# How fast a level drifts, in dB²/s.
_MOVING_DRIFT = 8.0
_STILL_DRIFT = 0.02
# A level z is averaged as exp(skew · z); 0.23 would be milliwatts.
_MOVING_SKEW = 0.09
_STILL_SKEW = 0.2
# No reading counts as more than this far above its link's average.
_SPIKE_DB = 15.0
# The share of the fading variance that the readings of one epoch have in common.
_COMMON_FADING = 0.5
_MODE_LASTS_S = 120.0
# Readings scatter about a prediction as Student's t, with a scale learnt from this many.
_DEGREES = 5.0
_JITTER_READINGS = 60.0
_LEAST_JITTER_DB2 = 0.25
# A link fades out once it has been silent for this many of its usual gaps.
_SILENT_GAPS = 4.0
_FIRST_GAP_S = 5.0
_LONGEST_S = 1000.0

_LINK_FIELDS = ("quick_db", "quick_var", "slow_db", "slow_var", "half_width_db", "gap_s")


@dataclass(frozen=True)
class Averages:
    new: Bools  # (D,) the device starts afresh
    dt_s: Floats  # (D,) finite
    moving: Floats  # (D,) a probability
    jitter_db2: Floats  # (D,) the variance of its readings about their averages
    level_db: Floats
    variance_db2: Floats  # of the average
    half_width_db: Floats
    presence: Floats  # 1 for a link that is being heard, falling to 0 as it stays silent


def averages_dtype(slots: int) -> np.dtype[np.void]:
    links = [(name, "<f4", (slots,)) for name in _LINK_FIELDS]
    # `floor` is the index + 1, so that a state of zeros is on no floor.
    return np.dtype([("floor", "<i4"), ("moving", "<f4"), ("jitter_db2", "<f4"), *links])


def average(state: Records, epoch: Epoch, fading_db: float) -> Averages:
    """Takes an epoch into `state`, in place."""
    width = epoch.anchor.shape[1]
    new = (state["floor"] != epoch.floor + 1) | np.isinf(epoch.dt_s)
    dt_s = np.minimum(epoch.dt_s, _LONGEST_S).astype(np.float32)
    level_db, count, gap_s = columns(epoch.level_db), columns(epoch.count), columns(epoch.gap_s)
    age_s = np.minimum(columns(epoch.age_s), _LONGEST_S)
    noise_db2 = fading_db**2 * (_COMMON_FADING + (1 - _COMMON_FADING) / np.maximum(count, 1))
    half_width_db = columns(epoch.half_width_db)

    links = [columns(state[name][:, :width]) for name in _LINK_FIELDS]
    quick_db, quick_var, slow_db, slow_var, mean_half_width_db, usual_gap_s = links
    moving = np.where(new, 0.5, state["moving"])
    jitter_db2 = np.where(new, fading_db**2, state["jitter_db2"])
    fresh = np.isinf(gap_s) | new
    heard = ((count > 0) & ~fresh).astype(np.float32)

    # A device that is still now may have stopped only just: the slow filter takes after the quick.
    switch = 0.5 - 0.5 * np.exp(dt_s * (-2 / _MODE_LASTS_S))
    stopped, stayed = moving * switch, (1 - moving) * (1 - switch)
    just_stopped = stopped / (stopped + stayed)
    slow_db += just_stopped * (quick_db - slow_db)
    slow_var += just_stopped * (quick_var - slow_var) + _STILL_DRIFT * dt_s
    quick_var += _MOVING_DRIFT * dt_s

    scale = heard * fading_db**2 / (noise_db2 * jitter_db2)
    # The quick average is noisy, so the best prediction for a moving device lies half-way to it.
    if_moving = scale * (level_db - 0.5 * (quick_db + slow_db)) ** 2
    if_still = scale * (level_db - slow_db) ** 2
    moving = _moving(1 - stopped - stayed, if_moving, if_still)
    misfit = np.minimum(if_still + moving * (if_moving - if_still), 9)
    readings = total(heard)
    jitter_db2 *= (_JITTER_READINGS + total(misfit)) / (_JITTER_READINGS + readings)
    jitter_db2 = np.maximum(jitter_db2, _LEAST_JITTER_DB2)

    quick_gain = _update(quick_db, quick_var, level_db, noise_db2, heard, _MOVING_SKEW)
    slow_gain = _update(slow_db, slow_var, level_db, noise_db2, heard, _STILL_SKEW)
    if half_width_db.any() or mean_half_width_db.any():
        gain = slow_gain + moving * (quick_gain - slow_gain)
        mean_half_width_db += gain * (half_width_db - mean_half_width_db)
    usual_gap_s += 0.3 * heard * (np.minimum(gap_s, _LONGEST_S) - usual_gap_s)
    if fresh.any():
        first_var = noise_db2 + _MOVING_DRIFT * age_s
        first = (level_db, first_var, level_db, first_var, half_width_db, _FIRST_GAP_S)
        for values, value in zip(links, first, strict=True):
            np.copyto(values, value, where=fresh)

    for name, values in zip(_LINK_FIELDS, links, strict=True):
        state[name][:, :width] = values.T
    state["floor"], state["moving"], state["jitter_db2"] = epoch.floor + 1, moving, jitter_db2
    overdue = np.square(age_s / (_SILENT_GAPS * np.maximum(usual_gap_s, dt_s)))
    return Averages(
        new=new,
        dt_s=dt_s,
        moving=moving,
        jitter_db2=jitter_db2,
        level_db=slow_db + moving * (quick_db - slow_db),
        variance_db2=slow_var + moving * (quick_var - slow_var),
        half_width_db=mean_half_width_db,
        presence=(age_s < _LONGEST_S) / (1 + overdue * overdue),
    )


def _moving(prior: Floats, if_moving: Floats, if_still: Floats) -> Floats:
    """Bayes' rule, from each link's squared and scaled error under either mode."""
    log_ratio = (_DEGREES + 1) / 2 * total(np.log((_DEGREES + if_still) / (_DEGREES + if_moving)))
    odds = prior / (1 - prior) * np.exp(np.minimum(np.maximum(log_ratio, -20), 20))
    return np.asarray(np.minimum(odds / (1 + odds), 0.9999))


def _update(
    mean_db: Floats, var: Floats, level_db: Floats, noise_db2: Floats, heard: Floats, skew: float
) -> Floats:
    """One Kalman update of `mean_db` and `var`, in place. Returns the gain."""
    gain = heard * var / (var + noise_db2)
    ratio = np.exp(skew * np.minimum(level_db - mean_db, _SPIKE_DB))
    kept = 1 - gain
    mean_db += np.log(kept + gain * ratio) * (1 / skew)
    var *= kept
    return gain
