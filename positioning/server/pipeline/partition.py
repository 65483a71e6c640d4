"""The tracker of some devices, behind its timeline, with all that its checkpoint holds.

The single server has one partition, and a cluster's worker some. What it makes of an arrival
depends on the arrival's own time, not on when it is processed, so the log can be read again after
a crash. All that goes in and out is data, so `offload` can move it to another process.
"""

import logging
import math
import secrets
from collections import Counter, deque
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from positioning.core.positions import Positions
from positioning.core.records import Event
from positioning.server.pipeline.timeline import GRACE_S, Arrival, Report, Timeline
from positioning.site.model import Site
from positioning.store import checkpoints, reading_log
from positioning.store.checkpoints import Checkpoint, Place
from positioning.store.database import Database
from positioning.store.reading_log import Entry
from positioning.tracking.saved import SavedStates
from positioning.tracking.tracker import Tracker

log = logging.getLogger(__name__)


class Barrier(NamedTuple):
    """Passes once all that arrived before it is stored."""

    token: str
    tracked_until: float = 0.0  # it also waits for the positions of all readings up to this time
    forget: Sequence[str] = ()  # devices to drop first


@dataclass(frozen=True)
class Status:
    cursor: int
    horizon: float
    devices: int
    untracked: Counter[str]
    unsaved_positions: int
    has_changes: bool
    has_news: bool  # that should not wait for the next routine checkpoint, events above all
    is_awaited: bool  # by a barrier
    is_self_contained: bool  # no barrier waits and no reading is held, which checkpoints leave out


class Stored(NamedTuple):
    has_events: bool
    barriers: list[str]


class Partition:
    """One thread may call `store` while another calls the rest."""

    def __init__(
        self, database: Database, site: Site, number: int, of: int = 1, place: Place | None = None
    ) -> None:
        """Takes over one of `of` partitions: from here on, a former owner cannot write.

        A caller that has claimed it already gives the `place`.
        """
        if place is None:
            with database.write() as connection:
                place = checkpoints.claim(connection, number, secrets.token_hex(8))
        self.place = place  # as of the last checkpoint that was prepared
        self.cursor = place.cursor
        self._database = database
        self._timeline = Timeline(site, place.clock, place.timeline)
        self._tracker = Tracker(site)
        for saved in checkpoints.saved_states(database, place.partition, of):
            self._tracker.restore(saved)
        self._tracker.add(place.pending)
        self._tracker.clock = place.clock
        self._unsaved = _Unsaved()
        self._barriers: list[Barrier] = []
        self._prepared: deque[tuple[Checkpoint, list[str]]] = deque()

    @property
    def now(self) -> float:
        return self._timeline.now

    def catch_up(self) -> None:
        """Tracks what a single server logged after its last checkpoint."""
        for entry in reading_log.entries_after(self._database, self.place.partition, self.cursor):
            self.step([_arrival(entry)], entry.id)

    def resume(self, now: float) -> None:
        self._timeline.resume(now)

    def use_site(self, site: Site) -> None:
        if site is not self._tracker.site:
            self._tracker = self._tracker.on_site(site)
            self._timeline.use_site(site)

    def step(
        self,
        arrivals: Sequence[Arrival],
        cursor: int,
        barriers: Sequence[Barrier] = (),
        coarse: bool = False,
    ) -> tuple[Positions, Status]:
        """Takes arrivals, which the log has up to its entry `cursor`.

        With `coarse`, each device gets one position for all of them, which catches up.
        """
        tracked: list[Positions] = []
        for arrival in arrivals:
            if not coarse and (len(arrival.live) or len(arrival.recorded) or arrival.reports):
                tracked += self._advance(arrival.time)
            self._timeline.add(arrival)
        if arrivals:
            fold_after = arrivals[0].time - 2 * GRACE_S if coarse else math.inf
            tracked += self._advance(arrivals[-1].time, fold_after)
        self.cursor = cursor
        positions = Positions.concatenate(tracked)
        self._unsaved.add(positions)
        if forgotten := {device for barrier in barriers for device in barrier.forget}:
            self._timeline.forget(forgotten)
            self._unsaved.forget(forgotten)
            for device in forgotten:
                self._tracker.forget(device)
            positions = _without(positions, forgotten)
        self._barriers += barriers
        return positions, self.status()

    def status(self) -> Status:
        tracker, timeline, unsaved = self._tracker, self._timeline, self._unsaved
        return Status(
            cursor=self.cursor,
            horizon=timeline.horizon,
            devices=len(tracker),
            untracked=tracker.untracked + Counter(backlog=timeline.backlog_readings),
            unsaved_positions=unsaved.count,
            has_changes=self.cursor != self.place.cursor or tracker.has_changes,
            has_news=bool(unsaved.events) or timeline.has_news,
            is_awaited=any(map(self._has_passed, self._barriers)),
            is_self_contained=not (self._barriers or timeline.is_holding),
        )

    def state_of(self, device: str) -> SavedStates | None:
        return self._tracker.state_of(device)

    def prepare(self) -> None:
        """Takes a checkpoint of all that has happened since the last. Each must be stored."""
        self.place = replace(
            self.place,
            generation=self.place.generation + 1,
            cursor=self.cursor,
            clock=self._tracker.clock,
            pending=self._tracker.pending(),
            timeline=self._timeline.save(),
        )
        unsaved, self._unsaved = self._unsaved, _Unsaved()
        changes = self._tracker.take_changes()
        checkpoint = Checkpoint(self.place, changes, unsaved.positions(), unsaved.events, self.now)
        passed = [barrier.token for barrier in self._barriers if self._has_passed(barrier)]
        self._barriers = [barrier for barrier in self._barriers if barrier.token not in passed]
        self._prepared.append((checkpoint, passed))

    def store(self, first: Callable[[sa.Connection], None] = lambda _: None) -> Stored:
        """Writes the oldest checkpoint that is not yet written, in one transaction with `first`."""
        with self._database.write() as connection:
            first(connection)
            self.write(connection)
        checkpoint, passed = self._prepared.popleft()
        return Stored(bool(checkpoint.events), passed)

    def write(self, connection: sa.Connection) -> None:
        """As `store`, in the caller's transaction. It leaves the checkpoint to be written again."""
        checkpoints.write(connection, self._prepared[0][0])

    def _has_passed(self, barrier: Barrier) -> bool:
        return not barrier.tracked_until or not (
            self._timeline.is_holding or self._tracker.has_pending(barrier.tracked_until)
        )

    def _advance(self, now: float, fold_after: float = math.inf) -> list[Positions]:
        ready, stretches = self._timeline.advance(now)
        for readings in ready:
            self._tracker.add(readings)
        tracked = []
        for until, lost_at in stretches:
            try:
                output = self._tracker.advance(until, lost_at, fold_after)
            except Exception:
                # The log would bring the same readings back at every restart, so skip them.
                log.exception("the tracker failed on readings, which stay in the log untracked")
                continue
            tracked += [output.positions] if len(output.positions) else []
            self._unsaved.events += output.events
        return tracked


class _Unsaved:
    """Of the positions, the store needs only those that the history keeps, and the latest."""

    def __init__(self) -> None:
        self.count = 0
        self.events: list[Event] = []
        self._kept: list[Positions] = []
        self._latest = Positions.empty()

    def add(self, positions: Positions) -> None:
        if len(positions):
            self.count += len(positions)
            self._kept.append(positions[positions.keep])
            self._latest = Positions.concatenate([self._latest, positions]).newest()

    def forget(self, devices: Set[str]) -> None:
        self._latest, *self._kept = (_without(p, devices) for p in (self._latest, *self._kept))
        self.events = [event for event in self.events if event.device not in devices]

    def positions(self) -> Positions:
        return Positions.concatenate([*self._kept, self._latest[~self._latest.keep]])


def _without(positions: Positions, devices: Set[str]) -> Positions:
    return positions[np.array([id_ not in devices for id_ in positions.device.tolist()], bool)]


def _arrival(entry: Entry) -> Arrival:
    """The log keeps no heartbeats, so its readings are the only signs of life."""
    readings = entry.readings
    if not entry.live:
        return Arrival(entry.received_at, recorded=readings)
    seconds, reports = np.floor(readings.time), []
    for anchor, second in sorted(set(zip(readings.anchors(), seconds.tolist(), strict=True))):
        newest = min(second + 1, entry.received_at)
        reports.append(Report("readings", [anchor], newest - GRACE_S, newest))
    return Arrival(entry.received_at, live=readings, reports=reports)
