"""Each device's memory of its links, in a fixed number of slots.

Slots keep the cost of a device independent of how many anchors the site has.
"""

import numpy as np

from positioning.core.arrays import Floats, Ints, Records, run_index, run_starts
from positioning.estimators.base import Epoch
from positioning.tracking.epochs import Samples

# Two periods of the slowest tags, which advertise every 30 s.
LINK_MEMORY_S = 65.0


def links_dtype(slots: int) -> np.dtype[np.void]:
    return np.dtype(
        [
            ("time", "<f8", (slots,)),  # the end of the last epoch in which the link was heard
            ("level_db", "<f8", (slots,)),
            ("anchor", "<i4", (slots,)),  # index + 1; 0 in an empty slot
            ("half_width_db", "<f4", (slots,)),
            ("exponent", "<f4", (slots,)),
        ],
        align=True,
    )


def update_links(
    links: Records, row: Ints, samples: Samples, end: Floats, dt_s: Floats, height: Floats
) -> Epoch:
    """Puts one epoch's samples into their slots. `row` is each sample's row of `links`, sorted."""
    anchor, time = links["anchor"], links["time"]
    anchor[np.abs(end[:, None] - time) > LINK_MEMORY_S] = 0
    if np.bincount(row).max() > anchor.shape[1]:
        strongest = np.lexsort((-samples.level_db, row))[_rank(row) < anchor.shape[1]]
        row, samples = row[strongest], samples[strongest]

    matches = anchor[row] == samples.anchor[:, None] + 1
    slot = matches.argmax(axis=1)
    known = matches[np.arange(len(row)), slot]
    gap_s = np.where(known, samples.end - time[row, slot], np.inf)
    if not known.all():
        # New links take the first empty slots, and then those of the links longest unheard.
        last_heard = np.where(anchor > 0, time, -np.inf)
        last_heard[row[known], slot[known]] = np.inf
        needy, among_needy = np.unique(row[~known], return_inverse=True)
        free = np.argsort(last_heard[needy], axis=1, kind="stable")
        slot[~known] = free[among_needy, _rank(among_needy)]

    anchor[row, slot] = samples.anchor + 1
    time[row, slot] = samples.end
    for name in ("level_db", "half_width_db", "exponent"):
        links[name][row, slot] = getattr(samples, name)

    width = int(np.flatnonzero(anchor.any(axis=0))[-1]) + 1
    filled = anchor[:, :width] > 0
    cell = row * width + slot

    def spread(values: np.ndarray, elsewhere: float = 0) -> np.ndarray:
        dense = np.full(filled.size, elsewhere, values.dtype)
        dense[cell] = values
        return dense.reshape(filled.shape)

    def remembered(name: str, elsewhere: float) -> Floats:
        return np.where(filled, links[name][:, :width], np.float64(elsewhere))

    age_s = end[:, None] - remembered("time", -np.inf)
    return Epoch(
        dt_s=dt_s,
        floor=np.zeros(len(end), np.intp),
        height=height,
        anchor=np.maximum(anchor[:, :width] - 1, 0),
        count=spread(samples.count),
        age_s=age_s,
        gap_s=np.maximum(age_s, spread(gap_s)),
        level_db=remembered("level_db", 0),
        half_width_db=remembered("half_width_db", 0),
        exponent=remembered("exponent", 2),
        range_m=spread(samples.range_m, 1),
        range_var=spread(samples.range_var),
    )


def _rank(sorted_keys: Ints) -> Ints:
    """0, 1, 2 … within each run of equal keys."""
    starts = run_starts(sorted_keys)
    return np.arange(len(sorted_keys)) - starts[run_index(starts, len(sorted_keys))]
