"""The one gate that readings pass before they are logged or tracked, offline and live alike."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from positioning.core.ids import canonical_id, id_fault
from positioning.core.readings import Readings
from positioning.site.identity import Identities

# The year 2255. Up to here a float64 resolves a microsecond.
LATEST_TIME = 9e9
_MOST_UNKNOWN_ANCHORS = 20

_REASONS = {
    "impossible_rssi": "with an impossible strength",
    "impossible_time": "with an impossible time",
    "unknown_anchor": "from anchors that are not in the site",
    "unlisted_device": "of devices that the site does not list",
    "bad_id": "with an empty, overlong or unprintable device id",
    "late": "that came after their device was tracked past them",
    "too_many_devices": "of devices beyond tracking.max_devices",
    "between_anchors": "of one anchor by another (these serve calibration only)",
}


@dataclass
class Skipped:
    """Counts of readings that were left out, by reason."""

    counts: Counter[str] = field(default_factory=Counter)
    unknown_anchors: list[str] = field(default_factory=list)

    def update(self, other: "Skipped") -> None:
        self.counts.update(other.counts)
        named = dict.fromkeys(self.unknown_anchors + other.unknown_anchors)
        self.unknown_anchors = list(named)[:_MOST_UNKNOWN_ANCHORS]

    def lines(self) -> list[str]:
        """One sentence per reason."""
        return [
            f"skipped {count:,} reading{'s' * (count != 1)} {_REASONS.get(reason, reason)}"
            + (f": {', '.join(self.unknown_anchors)}" if reason == "unknown_anchor" else "")
            for reason, count in self.counts.items()
        ]


def screen(
    readings: Readings,
    identities: Identities,
    addresses: Sequence[str] = (),
    latest: float = LATEST_TIME,
) -> tuple[Readings, Skipped]:
    """The usable readings under their site's ids, and what was skipped.

    `addresses` is empty or parallel to the device ids. In the result an id may be listed twice.
    """
    anchors = [identities.anchor(anchor) for anchor in readings.anchor_ids]
    heard = (readings.device_ids, addresses) if addresses else (readings.device_ids,)
    resolved = list(map(identities.resolve, *heard))
    kinds = [kind for kind, _ in resolved]

    faults = {"unknown_anchor": np.array([a is None for a in anchors], bool)[readings.anchor]}
    for reason, kind in (("bad_id", "invalid"), ("unlisted_device", "unlisted")):
        if kind in kinds:
            faults[reason] = np.array([k == kind for k in kinds])[readings.device]
    faults["impossible_rssi"] = ~readings.possible()
    faults["impossible_time"] = ~((readings.time >= 0) & (readings.time <= latest))

    skipped = Skipped()
    usable = np.ones(len(readings), bool)
    for reason, rows in faults.items():
        if count := int(np.count_nonzero(rows & usable)):
            skipped.counts[reason] = count
            usable &= ~rows
    if skipped.counts["unknown_anchor"]:
        unknown = np.unique(readings.anchor[faults["unknown_anchor"]])[:_MOST_UNKNOWN_ANCHORS]
        skipped.unknown_anchors = [printable_id(readings.anchor_ids[i]) for i in unknown]

    renamed = replace(
        readings, anchor_ids=[a or "" for a in anchors], device_ids=[id_ for _, id_ in resolved]
    )
    return (renamed[usable] if skipped.counts else renamed).compact(), skipped


def printable_id(text: str) -> str:
    """A sender's id in a form that is safe to show."""
    text = canonical_id(text)
    return ascii(text[:40]) if id_fault(text) else text
