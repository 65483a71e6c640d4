"""Each device's memory of its links, in a fixed number of slots.

Slots keep the cost of a device independent of how many anchors the site has. A link does not age
while its anchor is out of contact.
"""

from collections.abc import Callable

import numpy as np

from positioning.core.arrays import Bools, Floats, Ints, Records, run_index, run_starts
from positioning.estimators.base import LINK_MEMORY_S, Epoch
from positioning.tracking.epochs import Samples

# Whether each of (D, K) anchors could have reported in the epochs that end at (D,) times.
InContact = Callable[[Ints, Floats], Bools]
_REMEMBERED = ("rssi_dbm", "level_db", "half_width_db", "exponent")
_COUNTS_AVERAGED = 8


def links_dtype(slots: int) -> np.dtype[np.void]:
    return np.dtype(
        [
            ("time", "<f8", (slots,)),  # the end of the last epoch in which the link was heard
            ("level_db", "<f8", (slots,)),
            ("anchor", "<i4", (slots,)),  # index + 1; 0 in an empty slot
            *(
                (name, "<f4", (slots,))
                for name in ("age_s", "rssi_dbm", "half_width_db", "exponent")
            ),
            ("count", "<f4", (slots,)),  # a running mean of its readings in such an epoch
        ],
        align=True,
    )


def update_links(
    links: Records,
    row: Ints,
    samples: Samples,
    end: Floats,
    dt_s: Floats,
    strength: Floats,
    in_contact: InContact | None,
) -> Epoch:
    """Puts one epoch's samples into their slots. `row` is each sample's row of `links`, sorted.

    Where the slots are full, a new link takes that of the one with the least `strength`.
    """
    anchor, age_s = links["anchor"], links["age_s"]
    held = np.zeros(anchor.shape, bool)
    if in_contact:
        held = ~in_contact(np.maximum(anchor - 1, 0), end) & np.isfinite(dt_s)[:, None]
    age_s += np.where(held, 0, dt_s[:, None])
    anchor[age_s > LINK_MEMORY_S] = 0
    if np.bincount(row).max() > anchor.shape[1]:
        strongest = np.lexsort((-samples.level_db, row))[_rank(row) < anchor.shape[1]]
        row, samples = row[strongest], samples[strongest]

    matches = anchor[row] == samples.anchor[:, None] + 1
    slot = matches.argmax(axis=1)
    known = matches[np.arange(len(row)), slot]
    gap_s = np.where(known, age_s[row, slot], np.inf)
    if not known.all():
        worth = np.where(anchor > 0, strength, -np.inf)
        worth[row[known], slot[known]] = np.inf
        needy, among_needy = np.unique(row[~known], return_inverse=True)
        free = np.argsort(worth[needy], axis=1, kind="stable")
        slot[~known] = free[among_needy, _rank(among_needy)]

    anchor[row, slot] = samples.anchor + 1
    age_s[row, slot], held[row, slot] = 0, False
    links["time"][row, slot] = samples.end
    count = np.where(known, links["count"][row, slot], samples.count)
    links["count"][row, slot] = count + (samples.count - count) / _COUNTS_AVERAGED
    for name in _REMEMBERED:
        links[name][row, slot] = getattr(samples, name)

    width = int(np.flatnonzero(anchor.any(axis=0))[-1]) + 1
    filled = anchor[:, :width] > 0
    cell = row * width + slot

    def spread(values: np.ndarray, elsewhere: float = 0) -> np.ndarray:
        dense = np.full(filled.size, elsewhere, values.dtype)
        dense[cell] = values
        return dense.reshape(filled.shape)

    def remembered(name: str, elsewhere: float) -> Floats:
        return np.where(filled, links[name][:, :width], elsewhere)

    age_s = remembered("age_s", np.inf).astype(np.float64)
    return Epoch(
        dt_s=dt_s,
        floor=np.zeros(len(end), np.intp),
        height=np.zeros(len(end)),
        anchor=np.maximum(anchor[:, :width] - 1, 0),
        count=spread(samples.count),
        held=held[:, :width],
        age_s=age_s,
        gap_s=np.maximum(age_s, spread(gap_s)),
        rssi_dbm=remembered("rssi_dbm", 0),
        level_db=remembered("level_db", 0),
        peak_db=spread(samples.peak_db),
        half_width_db=remembered("half_width_db", 0),
        exponent=remembered("exponent", 2).astype(np.float64),
        range_m=spread(samples.range_m, 1),
        range_var=spread(samples.range_var),
    )


def _rank(sorted_keys: Ints) -> Ints:
    """0, 1, 2 … within each run of equal keys."""
    starts = run_starts(sorted_keys)
    return np.arange(len(sorted_keys)) - starts[run_index(starts, len(sorted_keys))]
