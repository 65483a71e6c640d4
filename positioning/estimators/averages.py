"""Averages each link over time, and counts its lost packets against it.

- Readings are averaged as amplitudes, in which the deep nulls of fading count for little. For rooms
  they are also averaged as energies, which go by the best of the three channels.
- A lost packet brings no energy. If a share s of a link's packets arrives, beside the device's best
  link, its level is 10 log10(s) lower. So a link that falls silent fades away.
- Some anchors just report less often. A link's usual gap is held against it only as far as the
  link is weak enough to be losing packets, and no link fades before its next report is due.
- There is a quick and a slow average. If they differ by more than fading explains, the device is
  moving, and the quick one counts. Both last longer where reports are few.

Link arrays are (K, D), and the two averages (2, K, D); see `columns`.
"""

import numpy as np

from positioning.core.arrays import Floats, Records
from positioning.estimators import model
from positioning.estimators.base import LINK_MEMORY_S, Averages, Epoch
from positioning.estimators.columns import columns, dot, total

# Until a link has been heard twice, it may be one of ESPresense's, which report this seldom.
_FIRST_GAP_S = 5.0
_GAPS_AVERAGED = 8
# An anchor that is out of contact for good must not hold a resting device for ever.
_HELD_S = 600.0
# A link that has missed this many reports in a row is as likely gone as not.
_MISSED = 5.0
# A change this large empties the averages, which would take long to forget a far louder past.
_CARRIED_OFF = 10.0
_LEAST_COUNTED = 0.01  # share of packets
_TINY = np.float32(1e-30)


def averages_dtype(slots: int) -> np.dtype[np.void]:
    return np.dtype(
        [
            ("change", "<f4"),  # see `_change`
            ("round_s", "<f4"),
            ("fading", "<f4", (2,)),  # a sum of squares in dB², and how many they are
            ("energy", "<f4", (slots,)),
            # Quick and slow: the mean amplitude, and the count. Then the quick mean energy, the
            # usual gap and its count, and the half width.
            ("links", "<f4", (8, slots)),
        ]
    )


def average(state: Records, epoch: Epoch, fading_db: float) -> Averages:
    """Takes an epoch into `state`, in place. `fading_db` is what to expect of a new device."""
    width = epoch.anchor.shape[1]
    heard, gap_s, level_db = columns(epoch.heard), columns(epoch.gap_s), columns(epoch.level_db)
    links = columns(state["links"][..., :width])
    links *= np.isfinite(gap_s)
    mean, readings, (recent, usual_gap_s, gaps, half_width_db) = links[:2], links[2:4], links[4:]
    known = readings[1] > 0
    new, again = ~known.any(axis=0), known * heard

    dt_s = np.minimum(epoch.dt_s, LINK_MEMORY_S).astype(np.float32)
    round_s = np.where(new, _FIRST_GAP_S, state["round_s"])
    memory_s = np.array(
        [model.QUICK_S + round_s / 2, model.STILL_FACTOR * (model.QUICK_S + round_s)]
    )
    readings *= _decay(dt_s, memory_s, state["change"], epoch)

    # Four standard deviations above its link's average, a reading is a glitch or soon repeated.
    last_db = np.where(known, _decibels(mean[0]), level_db)
    surprise_db = np.minimum(level_db - last_db, 4 * fading_db) * again
    amplitude = np.exp((last_db + surprise_db) / (2 * model.DB_PER_LOG))
    most = np.where(known, recent * 10 ** (fading_db / 2), np.inf)
    energy = np.minimum(np.exp((level_db + columns(epoch.peak_db)) / model.DB_PER_LOG), most)
    state["fading"][new] = 3 * fading_db**2, 3
    fading_db2 = _learn_fading(state, surprise_db, readings[0], again, dt_s)

    # The readings of one epoch fade together, and count as one.
    readings += heard
    gain = heard / (readings + _TINY)
    mean += gain * (amplitude - mean)
    recent += gain[0] * (energy - recent)
    if half_width_db.any() or epoch.half_width_db.any():
        half_width_db += gain[0] * (columns(epoch.half_width_db) - half_width_db)
    np.minimum(gaps + again, _GAPS_AVERAGED, out=gaps)
    usual_gap_s += again * (np.minimum(gap_s, LINK_MEMORY_S) - usual_gap_s) / np.maximum(gaps, 1)

    mean_db = _decibels(mean)
    rssi_dbm = mean_db[0] + columns(epoch.rssi_dbm) - level_db
    round_s, due_s = _gaps_due(usual_gap_s, gaps, rssi_dbm)
    # As they stood when each link was last heard, until its next report is due.
    age_s = np.minimum(columns(epoch.age_s), LINK_MEMORY_S)
    counted = readings * np.exp(np.minimum(age_s, due_s) / memory_s[:, None])
    shares = counted * -np.expm1(due_s / -memory_s[:, None])
    missed = age_s / (usual_gap_s + np.float32(_FIRST_GAP_S) * (gaps < 3))
    shares /= 1 + np.square(np.square(np.square(missed / _MISSED)))
    shares /= shares.max(axis=1, keepdims=True)
    shares *= shares > _LEAST_COUNTED
    change = _change(mean_db, counted, shares, fading_db2)
    moving = 1 - 1 / (1 + change**6)

    share = shares[1] + moving * (shares[0] - shares[1])
    energy = (mean[1] + moving * (mean[0] - mean[1])) ** 2 * share
    state["links"][..., :width], state["energy"][:, :width] = links.transpose(2, 0, 1), energy.T
    state["change"], state["round_s"] = change, round_s
    return Averages(
        kept=np.exp(-2 * dt_s / model.QUICK_S) / (1 + (change / _CARRIED_OFF) ** 2) * ~new,
        renewed=-np.expm1(-dt_s / (model.QUICK_S + round_s)),
        round_s=round_s,
        moving=moving,
        fading_db2=fading_db2,
        anchor=np.ascontiguousarray(epoch.anchor.T, np.intp),
        share=share,
        energy=energy,
        recent_energy=recent * shares[0],
        readings=counted[1],
        rssi_dbm=rssi_dbm,
        half_width_db=half_width_db,
    )


def level_and_gap(state: Records) -> tuple[Floats, Floats]:
    """Each link's quick average in dB, and the seconds between its reports, or 0 if unknown."""
    return _decibels(state["links"][..., 0, :]), state["links"][..., 5, :]


def _decibels(amplitude: Floats) -> Floats:
    return np.asarray(2 * model.DB_PER_LOG * np.log(amplitude + _TINY))


def _decay(dt_s: Floats, memory_s: Floats, change: Floats, epoch: Epoch) -> Floats:
    """A link that is held stays as it is, unless the others leave no doubt of a move."""
    decay = np.exp(-dt_s / memory_s * (1 + (change / _CARRIED_OFF) ** 2))[:, None]
    if not epoch.held.any():
        return np.asarray(decay)
    kept = np.exp(-np.minimum(dt_s, memory_s[0]) / _HELD_S)
    return np.asarray(np.where(epoch.held.T & (change < 2), kept, decay))


def _learn_fading(
    state: Records, surprise_db: Floats, readings: Floats, again: Floats, dt_s: Floats
) -> Floats:
    """The variance of a reading. That of its surprise also holds the error of the average."""
    # A move must not pass for fading, so no surprise counts as more than three standard deviations.
    most_db2 = 9 * state["fading"][:, 0] / state["fading"][:, 1] + 1
    squares_db2 = dot((1 + readings) / (2 + readings), np.minimum(surprise_db**2, most_db2))
    sums = state["fading"].T * np.exp(-dt_s / LINK_MEMORY_S) + [squares_db2, total(again)]
    state["fading"] = sums.T
    return np.asarray(sums[0] / sums[1], np.float32)


def _gaps_due(usual_gap_s: Floats, gaps: Floats, rssi_dbm: Floats) -> tuple[Floats, Floats]:
    """(D,) the least of the links' gaps, and what each would be if no packet were too weak."""
    round_s = np.where(usual_gap_s > 0, usual_gap_s, np.inf).min(axis=0)
    round_s[np.isinf(round_s)] = _FIRST_GAP_S
    by_habit = model.STRAY_LOSS / (model.STRAY_LOSS + model.too_weak_share(rssi_dbm))
    longer = np.log(np.maximum(usual_gap_s / round_s, 1))
    return round_s, round_s * np.exp(longer * by_habit * gaps / _GAPS_AVERAGED)


def _change(mean_db: Floats, readings: Floats, shares: Floats, fading_db2: Floats) -> Floats:
    """The χ² of the quick averages about the slow ones, in level and share, over its limit."""
    # An average that decays to a count of n has the variance of 2 n readings' mean.
    weight = 2 * readings[0] * np.maximum(1 - readings[0] / (readings[1] + _TINY), 0)
    apart_db = mean_db[0] - mean_db[1]
    # What all links have in common is a change of power, as when a tag goes into a pocket.
    apart_db -= dot(weight, apart_db) / (total(weight) + _TINY)
    # Shares that are evenly spread would differ with a variance of 1/6.
    chi2 = dot(weight, apart_db**2) / (fading_db2 + 1e-6) + 6 * total((shares[0] - shares[1]) ** 2)
    degrees = np.maximum(total(shares[0]) - 1, 1)
    limit = degrees + model.MOTION_THRESHOLD * np.sqrt(2 * degrees)
    return np.asarray(np.minimum(chi2 / limit, 1e3))
