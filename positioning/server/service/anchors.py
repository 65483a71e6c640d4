"""Which anchors are reporting, how fast, and what is wrong with them."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from positioning.core.readings import Readings
from positioning.core.records import AnchorState, AnchorStatus
from positioning.server.pipeline.contact import Lateness
from positioning.server.pipeline.intake import Batch
from positioning.server.pipeline.timeline import Report
from positioning.server.service.sites import SiteInEffect
from positioning.site.identity import Identities
from positioning.site.model import Anchor
from positioning.tracking.screening import Skipped, printable_id

OFFLINE_AFTER_S = 15.0
# Longer than the period of the slowest tags, in case one of them is all there is to hear.
DEAF_AFTER_S = 45.0
_RATE_WINDOW_S = 5.0
_MOST_STRANGERS = 1_000
_STRANGER_MEMORY_S = 3_600.0


@dataclass
class Activity:
    lateness: Lateness = field(default_factory=Lateness)
    contact_at: float = 0.0
    heard_at: float = 0.0
    recent: float = 0.0  # readings up to `heard_at`, weighted by exp(−age / window)
    connected: bool = False  # a broker vouches for it, so it needs no heartbeat
    fault: str = ""
    dropped_readings: int = 0
    impossible_readings: int = 0
    is_stranger: bool = False  # the site did not list it when it last reported
    reports_itself: bool = False  # unlike a beacon, of which only mobile devices tell

    def rate(self, now: float) -> float:
        return (
            self.recent * math.exp(-max(now - self.heard_at, 0) / _RATE_WINDOW_S) / _RATE_WINDOW_S
        )

    def joined(self, other: "Activity") -> "Activity":
        """With what another gateway has seen of the same anchor."""
        if self.reports_itself != other.reports_itself:
            return self if self.reports_itself else other
        heard_at = max(self.heard_at, other.heard_at)
        return replace(
            self if self.contact_at >= other.contact_at else other,
            heard_at=heard_at,
            recent=(self.rate(heard_at) + other.rate(heard_at)) * _RATE_WINDOW_S,
            connected=self.connected or other.connected,
            impossible_readings=self.impossible_readings + other.impossible_readings,
        )

    def state(self, now: float, deaf_after_s: float) -> AnchorState:
        if not self.connected and now - self.contact_at > OFFLINE_AFTER_S:
            return "offline"
        return "deaf" if self.fault or now - self.heard_at > deaf_after_s else "online"


class AnchorHealth:
    """Kept in memory only. In a cluster, each gateway adds what the others tell it."""

    def __init__(self) -> None:
        self.activity: dict[str, Activity] = {}
        self.flags: Mapping[str, str] = {}  # from calibration: anchors that seem moved or faulty
        self.elsewhere: Callable[[], Iterable[Mapping[str, Activity]]] = tuple
        self._strangers: set[str] = set()

    def note(
        self,
        batch: Batch,
        admitted: Readings,
        report: Report | None,
        skipped: Skipped,
        identities: Identities,
        now: float,
    ) -> None:
        # A mobile's batch shows which of the site's beacons are alive.
        readings = admitted if batch.mobile else batch.readings
        anchors = len(readings.anchor_ids)
        counts, impossible = np.bincount(readings.anchor, minlength=anchors).tolist(), [0] * anchors
        if skipped.counts.keys() - {"thinned"}:
            wrong_at = readings.anchor[~readings.possible()]
            impossible = np.bincount(wrong_at, minlength=anchors).tolist()
        for observer, count, wrong in zip(readings.anchor_ids, counts, impossible, strict=True):
            if (activity := self._activity(observer, identities)) is None:
                continue
            if batch.mobile and activity.reports_itself:
                continue
            activity.reports_itself = not batch.mobile
            activity.contact_at = now
            activity.impossible_readings += wrong
            if count:
                activity.recent = activity.rate(now) * _RATE_WINDOW_S + count
                activity.heard_at = now
                activity.lateness.note(now - report.oldest if report else 0.0, now)
            if batch.status and not batch.mobile:
                activity.fault = batch.status.fault
                activity.dropped_readings = batch.status.dropped_readings

    def set_connected(
        self, observer: str, connected: bool, identities: Identities, now: float
    ) -> None:
        if activity := self._activity(observer, identities):
            activity.connected, activity.reports_itself = connected, True
            activity.contact_at = (
                now if connected else min(now - OFFLINE_AFTER_S, activity.contact_at)
            )

    def expire(self, now: float) -> None:
        for id_ in list(self._strangers):
            activity = self.activity[id_]
            if not activity.connected and now - activity.contact_at > _STRANGER_MEMORY_S:
                self._strangers.remove(id_)
                del self.activity[id_]

    def statuses(self, site: SiteInEffect, now: float) -> list[AnchorStatus]:
        seen, identities = dict(self.activity), site.identities
        for told in self.elsewhere():
            seen |= {id_: seen[id_].joined(a) if id_ in seen else a for id_, a in told.items()}
        listed = [self._status(a.id, a, seen, site, now) for a in site.file.site.anchors]
        # An anchor that was removed is listed only if it goes on reporting.
        strangers = sorted(i for i, a in seen.items() if a.is_stranger and not identities.anchor(i))
        return listed + [self._status(id_, None, seen, site, now) for id_ in strangers]

    def _activity(self, observer: str, identities: Identities) -> Activity | None:
        id_ = identities.anchor(observer)
        if id_ is not None:
            self._strangers.discard(id_)
        elif (id_ := printable_id(observer)) not in self._strangers:
            if len(self._strangers) >= _MOST_STRANGERS:
                return None
            self._strangers.add(id_)
        activity = self.activity.get(id_) or self.activity.setdefault(id_, Activity())
        activity.is_stranger = id_ in self._strangers
        return activity

    def _status(
        self,
        id_: str,
        listed: Anchor | None,
        seen: Mapping[str, Activity],
        site: SiteInEffect,
        now: float,
    ) -> AnchorStatus:
        activity = seen.get(id_, Activity())
        # Some gateways rest between scans, and their sites allow for that in `stale_after_s`.
        state = activity.state(now, max(DEAF_AFTER_S, site.file.site.tracking.stale_after_s))
        fault = activity.fault if state != "offline" else ""
        return AnchorStatus(
            id=id_,
            position=listed.position if listed else None,
            zone=listed.zone if listed else None,
            in_site=listed is not None,
            state=state,
            readings_per_s=0.0 if state == "offline" else round(activity.rate(now), 2),
            last_heard=activity.heard_at or None,
            dropped_readings=activity.dropped_readings,
            impossible_readings=activity.impossible_readings,
            lateness_s=round(activity.lateness.recent_s(now), 2),
            problem=fault or self.flags.get(id_),
            offset_db=listed.radio.offset_db if listed else 0.0,
            surveyed=id_ in site.surveyed_anchors,
        )
