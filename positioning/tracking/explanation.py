"""Reads from a device's saved state why the tracker has it where it is."""

from collections import defaultdict

import numpy as np

from positioning.core.arrays import Records
from positioning.core.records import Explanation, LikelyZone, Signal
from positioning.estimators.averages import level_and_gap
from positioning.tracking.saved import Layout, SavedStates

_LEAST_PROBABILITY = 0.005


def explain(saved: SavedStates, now: float) -> Explanation:
    """`saved` holds one device. State that an earlier release saved explains nothing."""
    layout = Layout.parse(saved.layout)
    if "count" not in (layout.dtype["links"].names or ()):
        return Explanation(saved.devices[0], (), ())
    state = np.frombuffer(saved.states[0], layout.dtype)
    return Explanation(saved.devices[0], _signals(state, layout, now), _zones(state, layout))


def _signals(state: Records, layout: Layout, now: float) -> tuple[Signal, ...]:
    links, (level_db, gap_s) = state["links"][0], level_and_gap(state["averages"])
    rssi_dbm = level_db[0] + links["rssi_dbm"] - links["level_db"]
    age_s = np.maximum(now - links["time"], 0)
    # A link that is overdue has slowed down. The last epochs may still be on their way.
    rate = np.divide(
        links["count"], np.maximum(gap_s[0], age_s / 3), np.zeros(len(age_s)), where=gap_s[0] > 0
    )
    columns = np.round([rssi_dbm, rate, age_s], 2).T.tolist()
    signals = [
        Signal(layout.anchors[anchor - 1], *values)
        for anchor, values in zip(links["anchor"].tolist(), columns, strict=True)
        if anchor
    ]
    return tuple(sorted(signals, key=lambda signal: -signal.rssi_dbm))


def _zones(state: Records, layout: Layout) -> tuple[LikelyZone, ...]:
    if state["life"]["away"][0] or not layout.zones:
        return ()
    room, ids = state["room"][0], [None, *layout.zones]
    shares: dict[str | None, float] = defaultdict(float)  # each floor has its own "outside"
    for zone, share in zip(room["likely_zone"], room["likely_probability"].tolist(), strict=True):
        shares[ids[zone]] += share
    likely = sorted(shares.items(), key=lambda item: -item[1])
    return tuple(
        LikelyZone(id_, round(min(p, 1), 4)) for id_, p in likely if p >= _LEAST_PROBABILITY
    )
