"""Which anchors are reporting, how fast, and what is wrong with them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from positioning.core.readings import Readings
from positioning.core.records import AnchorState, AnchorStatus, Point
from positioning.server.intake import Batch
from positioning.site.identity import Identities
from positioning.site.model import Site
from positioning.tracking.screening import printable_id

OFFLINE_AFTER_S = 15.0
# Longer than the period of the slowest tags, in case one of them is all there is to hear.
DEAF_AFTER_S = 45.0
_RATE_WINDOW_S = 5.0
_MOST_STRANGERS = 1_000
_STRANGER_MEMORY_S = 3_600.0


@dataclass
class Activity:
    contact_at: float = 0.0
    heard_at: float = 0.0
    recent: float = 0.0  # readings up to `heard_at`, weighted by exp(−age / window)
    connected: bool = False  # a broker vouches for it, so it needs no heartbeat
    fault: str = ""
    dropped_readings: int = 0
    impossible_readings: int = 0

    def rate(self, now: float) -> float:
        return (
            self.recent * math.exp(-max(now - self.heard_at, 0) / _RATE_WINDOW_S) / _RATE_WINDOW_S
        )

    def state(self, now: float) -> AnchorState:
        if not self.connected and now - self.contact_at > OFFLINE_AFTER_S:
            return "offline"
        return "deaf" if self.fault or now - self.heard_at > DEAF_AFTER_S else "online"


class AnchorHealth:
    """Kept in memory only. In a cluster, each gateway adds what the others tell it."""

    def __init__(self) -> None:
        self.activity: dict[str, Activity] = {}
        self.flags: Mapping[str, str] = {}  # from calibration: anchors that seem moved or faulty
        self._strangers: set[str] = set()

    def note(self, batch: Batch, admitted: Readings, identities: Identities, now: float) -> None:
        # A mobile's batch shows which of the site's beacons are alive.
        readings = admitted if batch.mobile else batch.readings
        anchors = len(readings.anchor_ids)
        counts = np.bincount(readings.anchor, minlength=anchors).tolist()
        impossible = np.bincount(readings.anchor[~readings.possible()], minlength=anchors).tolist()
        for observer, count, wrong in zip(readings.anchor_ids, counts, impossible, strict=True):
            if (activity := self._activity(observer, identities)) is None:
                continue
            activity.contact_at = now
            activity.impossible_readings += wrong
            if count:
                activity.recent = activity.rate(now) * _RATE_WINDOW_S + count
                activity.heard_at = now
            if batch.status and not batch.mobile:
                activity.fault = batch.status.fault
                activity.dropped_readings = batch.status.dropped_readings

    def set_connected(
        self, observer: str, connected: bool, identities: Identities, now: float
    ) -> None:
        if activity := self._activity(observer, identities):
            activity.connected = connected
            activity.contact_at = (
                now if connected else min(now - OFFLINE_AFTER_S, activity.contact_at)
            )

    def expire(self, now: float) -> None:
        for id_ in list(self._strangers):
            activity = self.activity[id_]
            if not activity.connected and now - activity.contact_at > _STRANGER_MEMORY_S:
                self._strangers.remove(id_)
                del self.activity[id_]

    def statuses(self, site: Site, identities: Identities, now: float) -> list[AnchorStatus]:
        listed = [self._status(a.id, a.position, True, now) for a in site.anchors]
        # An anchor that was removed is listed only for as long as it goes on reporting.
        strangers = (id_ for id_ in sorted(self._strangers) if not identities.anchor(id_))
        return listed + [self._status(id_, None, False, now) for id_ in strangers]

    def _activity(self, observer: str, identities: Identities) -> Activity | None:
        id_ = identities.anchor(observer)
        if id_ is not None:
            self._strangers.discard(id_)
        elif (id_ := printable_id(observer)) not in self._strangers:
            if len(self._strangers) >= _MOST_STRANGERS:
                return None
            self._strangers.add(id_)
        return self.activity.get(id_) or self.activity.setdefault(id_, Activity())

    def _status(self, id_: str, position: Point | None, in_site: bool, now: float) -> AnchorStatus:
        activity = self.activity.get(id_, Activity())
        state = activity.state(now)
        fault = activity.fault if state != "offline" else ""
        return AnchorStatus(
            id=id_,
            position=position,
            in_site=in_site,
            state=state,
            readings_per_s=0.0 if state == "offline" else round(activity.rate(now), 2),
            last_heard=activity.heard_at or None,
            dropped_readings=activity.dropped_readings,
            impossible_readings=activity.impossible_readings,
            problem=fault or self.flags.get(id_),
        )
