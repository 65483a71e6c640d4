"""What an estimator is.

An estimator holds no device state. It describes one device's state as a NumPy record, and steps
many such records at once; the tracker keeps, saves and restores them. A device's result must not
depend on which other devices are stepped beside it, nor on empty link slots.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from positioning.core.arrays import Bools, Floats, Ints, Records, Selection

# The most links remembered per device. A link keeps its slot for as long as it is heard.
MAX_LINKS = 24


def link_slots(anchors: int) -> int:
    """How many link slots a device has, on a site with this many anchors."""
    return max(1, min(anchors, MAX_LINKS))


@dataclass(frozen=True)
class Epoch:
    """One epoch of each of D devices, each of which was heard in it.

    Link arrays are (D, K), where K is at most `link_slots`: unused trailing slots are left off.
    Values in an empty slot are finite and meaningless.
    """

    dt_s: Floats  # (D,) since the device's previous epoch; infinite on its first
    floor: Ints  # (D,)
    height: Floats  # (D,) the z at which the device is usually carried on that floor

    anchor: Ints  # index into the site's placed anchors; 0 in an empty slot
    count: Ints  # readings in this epoch; 0 for a link that is only remembered
    age_s: Floats  # since the link was last heard: 0 if in this epoch, infinite in an empty slot
    gap_s: Floats  # from the link's previous epoch to this one; infinite if it is new to its slot
    level_db: Floats  # its latest mean level, −10 n log10(d), after RSSI filter and floor loss
    half_width_db: Floats  # above 0 where the level is only known to lie in an interval
    exponent: Floats  # n
    range_m: Floats  # the sample mean of this epoch's ranges; with an RSSI filter, level_db's
    range_var: Floats  # the sample variance of the unfiltered ranges; 0 for a single reading
    smoothed_away_db: Floats | None = None  # what an RSSI filter took off level_db, if there is one

    @property
    def heard(self) -> Bools:
        return self.count > 0

    def __getitem__(self, devices: Selection) -> Self:
        return replace(self, **{k: v[devices] for k, v in vars(self).items() if v is not None})


@dataclass(frozen=True)
class Fixes:
    xyz: Floats  # (D, 3)
    cov: Floats  # (D, 3, 3)
    used: Bools  # (D, K) the links that the fix rests on
    velocity: Floats | None = None  # (D, 3)


class Estimator(Protocol):
    # One device's state, with no Python objects in it. All zeros means "not started".
    dtype: np.dtype[np.void]
    # Saved state is reused only by an estimator with the same signature and dtype.
    signature: str

    def step(self, state: Records, epoch: Epoch) -> Fixes:
        """Update `state`, of shape (D,), in place."""
        ...


def in_batches(
    step: Callable[[Records, Epoch], Fixes], state: Records, epoch: Epoch, size: int
) -> Fixes:
    """Steps `size` devices at a time, so that the work arrays stay in the processor's cache."""
    if len(state) <= size:
        return step(state, epoch)
    batches = [slice(start, start + size) for start in range(0, len(state), size)]
    parts = [step(state[rows], epoch[rows]) for rows in batches]
    velocities = [part.velocity for part in parts if part.velocity is not None]
    return Fixes(
        np.concatenate([part.xyz for part in parts]),
        np.concatenate([part.cov for part in parts]),
        np.concatenate([part.used for part in parts]),
        np.concatenate(velocities) if velocities else None,
    )
