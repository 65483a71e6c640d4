"""The tracker. Readings and "time is now t" go in; positions and events come out.

- It does no I/O and has no clock, so `locate`, the server and cluster workers all get the same
  positions from the same readings.
- An epoch is tracked once its end has passed. `advance(a)` and then `advance(b)` gives what
  `advance(b)` alone would.
- A reading is late only if its own device is already tracked past it.
- Silence counts only while most of the anchors that last heard a device are in contact.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from positioning.core.arrays import Bools, Floats, Ints, Records, run_index, run_starts
from positioning.core.limits import MAX_FUTURE_S
from positioning.core.positions import Positions
from positioning.core.readings import Readings
from positioning.core.records import Event
from positioning.signal.propagation import Propagation
from positioning.site.geometry import Geometry
from positioning.site.model import Site
from positioning.tracking.epochs import Samples, epoch_end, rounds, summarise
from positioning.tracking.lifetime import Lifetimes
from positioning.tracking.listeners import Listeners
from positioning.tracking.saved import Layout, SavedStates
from positioning.tracking.stages import Observer, Stages
from positioning.tracking.table import DeviceTable

# When time goes back this far, devices start over. Or else all their readings would be late until
# the clock had caught up.
CLOCK_SET_BACK_S = 30.0
# So many devices' state fits in a processor's cache, where the stages run much faster.
_BLOCK_DEVICES = 1_000


@dataclass(frozen=True)
class Output:
    positions: Positions  # ordered by time, then by device
    events: list[Event]  # in order for each device


@dataclass(frozen=True)
class Changes:
    """What must be written for the saved state to match the tracker's."""

    saved: SavedStates
    away: list[bool]  # parallel to the saved devices
    evicted: list[str]


class Tracker:
    def __init__(self, site: Site, observer: Observer | None = None) -> None:
        self.site = site
        self.clock = 0.0
        # Readings given but not tracked: `late`, `too_many_devices` and `between_anchors`.
        self.untracked: Counter[str] = Counter()
        self._events: list[Event] = []
        self._evicted: list[str] = []
        self._pending: list[tuple[float, Readings]] = []  # each with its earliest epoch's end
        self._propagation = Propagation(site)
        self._height = Geometry.of(site).device_height
        self._anchor_index = {anchor.id: i for i, anchor in enumerate(site.tracked_anchors)}
        self._lifetimes = Lifetimes(site, self._events.append)
        self._stages = Stages(site, self._lifetimes, observer)
        self._table = DeviceTable(self._stages.layout.dtype)
        self.estimator = self._stages.estimator

    def __len__(self) -> int:
        """How many devices have state."""
        return len(self._table)

    def add(self, readings: Readings) -> None:
        """Takes readings that have passed `screen`, in any order."""
        if len(readings):
            earliest = epoch_end(readings.time.min(keepdims=True), self.site.tracking.epoch_s)
            self._pending.append((float(earliest[0]), readings))

    def advance(
        self, now: float, lost_at: Mapping[str, float] | None = None, fold_after: float = math.inf
    ) -> Output:
        """Tracks every epoch that ends at or before `now`.

        `lost_at` has the anchors that were out of contact since the last call, and since when.
        A device's epochs that end after `fold_after` are tracked as one, which costs less.
        """
        table = self._table
        if now < self.clock - CLOCK_SET_BACK_S:
            self._start_over(now)
        listeners = Listeners(self._anchor_index, lost_at, self.clock) if lost_at else None
        if listeners and now > self.clock:
            life = table.records["life"]
            unheard = table.in_use & ~life["away"] & ~self._could_be_heard(listeners)
            self._lifetimes.pause_silence(life, unheard, self.clock, now)
            table.changed |= unheard
        positions = self._track(self._take_finished(now), listeners, fold_after)
        self.clock = now
        listened_to = table.in_use & self._could_be_heard(listeners) if listeners else table.in_use
        table.changed |= self._lifetimes.expire(table.records["life"], table.ids, listened_to, now)
        events = sorted(self._events, key=lambda event: event.device)
        self._events.clear()
        return Output(positions, _by_time(events))

    def forget(self, device: str) -> None:
        rows = self._table.find([device])
        self._table.remove(rows[rows >= 0])
        self._evicted.append(device)
        pending, self._pending = self.pending(), []
        self.add(pending[~pending.of_device(device)].compact())

    def has_pending(self, until: float) -> bool:
        """Whether a reading up to that time still waits for its epoch's end."""
        return any(readings.time.min() <= until for _, readings in self._pending)

    def pending(self) -> Readings:
        """The readings of unfinished epochs. To restore them, `add` them."""
        return Readings.concatenate([readings for _, readings in self._pending])

    @property
    def has_changes(self) -> bool:
        return bool(self._evicted or self._table.changed.any())

    def take_changes(self) -> Changes:
        """The state that has changed since the last call."""
        rows = np.flatnonzero(self._table.changed)
        self._table.changed[rows] = False
        evicted, self._evicted = self._evicted, []
        return Changes(
            self._save(rows), self._table.records["life"]["away"][rows].tolist(), evicted
        )

    def state_of(self, device: str) -> SavedStates | None:
        rows = self._table.find([device])
        return self._save(rows) if rows[0] >= 0 else None

    def restore(self, saved: SavedStates) -> None:
        """Takes in devices that another tracker saved, on this site or an earlier revision."""
        old, layout = Layout.parse(saved.layout), self._stages.layout
        records = np.frombuffer(b"".join(saved.states), old.dtype)
        adopted = layout.adopt(records, old)
        self._apply_site(adopted["life"], saved.devices)
        rows = self._table.insert(saved.devices)
        self._table.put(rows, adopted)
        self._table.changed[rows] = False
        zone = records["life"]["zone"]
        for i in np.flatnonzero((zone > 0) & (adopted["life"]["zone"] == 0)).tolist():
            time = float(adopted["life"]["time"][i])
            self._events.append(Event(time, saved.devices[i], "leave", old.zones[zone[i] - 1]))
            self._table.changed[rows[i]] = True

    def on_site(self, site: Site) -> "Tracker":
        """A tracker that carries on from this one on an edited site. Use this one no more."""
        tracker = Tracker(site)
        rows = np.flatnonzero(self._table.in_use)
        tracker._events.extend(self._events)
        tracker.restore(self._save(rows))
        tracker._table.changed[tracker._table.find(self._table.ids[self._table.changed])] = True
        tracker.add(self.pending())
        tracker.clock, tracker.untracked = self.clock, self.untracked
        tracker._evicted = self._evicted
        return tracker

    def _save(self, rows: Ints) -> SavedStates:
        records = self._table.take(rows)
        states = records.view(f"V{records.dtype.itemsize}").tolist()
        return SavedStates(self._stages.layout.text, self._table.ids[rows].tolist(), states)

    def _start_over(self, now: float) -> None:
        self._table.changed |= self._lifetimes.start_over(self._table.records["life"], now)
        self._pending = [part for part in self._pending if part[0] <= now + MAX_FUTURE_S]
        self.clock = now

    def _could_be_heard(self, listeners: Listeners) -> Bools:
        return listeners.could_hear(self._table.records["links"]["anchor"])

    def _take_finished(self, now: float) -> Readings:
        due = [readings for earliest, readings in self._pending if earliest <= now]
        self._pending = [part for part in self._pending if part[0] > now]
        readings = Readings.concatenate(due)
        finished = epoch_end(readings.time, self.site.tracking.epoch_s) <= now
        if finished.all():
            return readings
        self.add(readings[~finished].compact())
        return readings[finished]

    def _track(
        self, readings: Readings, listeners: Listeners | None, fold_after: float
    ) -> Positions:
        if not len(readings):
            return Positions.empty()
        anchor_index = np.array([self._anchor_index.get(a, -1) for a in readings.anchor_ids])
        readings = readings[anchor_index[readings.anchor] >= 0]
        is_anchor = np.array([d in self.site.anchors_by_id for d in readings.device_ids])
        readings = self._without(readings, is_anchor[readings.device], "between_anchors").compact()
        device_row = self._rows(readings.device_ids)
        readings = self._without(readings, device_row[readings.device] < 0, "too_many_devices")

        tracked_until = self._lifetimes.settled_until(self._table.records["life"])
        end = epoch_end(readings.time, self.site.tracking.epoch_s)
        late = end <= tracked_until[device_row[readings.device]]
        readings, end = self._without(readings, late, "late"), end[~late]
        if not len(readings):
            return Positions.empty()

        anchor = np.array([self._anchor_index[a] for a in readings.anchor_ids])[readings.anchor]
        levels = self._propagation.levels(readings, anchor)
        if fold_after < math.inf:
            end = _folded(end, readings.device, fold_after)
        samples = summarise(device_row[readings.device], end, anchor, levels)
        blocks = (block for round_ in rounds(samples) for block in _blocks(round_))
        positions = Positions.concatenate([self._step(block, listeners) for block in blocks])
        by_device = np.argsort(positions.device, kind="stable")
        return positions[by_device[np.argsort(positions.time[by_device], kind="stable")]]

    def _step(self, samples: Samples, listeners: Listeners | None) -> Positions:
        starts = run_starts(samples.device)
        rows = samples.device[starts]
        state = self._table.take(rows)
        row = run_index(starts, len(samples))
        in_contact = listeners.in_contact if listeners else None
        positions = self._stages.step(
            state, self._table.ids[rows], samples.end[starts], row, samples, self.clock, in_contact
        )
        self._table.put(rows, state)
        return positions

    def _without(self, readings: Readings, rows: np.ndarray, reason: str) -> Readings:
        if not (count := int(np.count_nonzero(rows))):
            return readings
        self.untracked[reason] += count
        return readings[~rows]

    def _rows(self, devices: Sequence[str]) -> Ints:
        """Each device's row, or −1 where there is no room. Listed devices always get one."""
        rows = self._table.find(devices)
        if (rows >= 0).all():
            return rows
        new = dict.fromkeys(devices[i] for i in np.flatnonzero(rows < 0).tolist())
        listed = [device for device in new if device in self.site.devices_by_id]
        others = [device for device in new if device not in self.site.devices_by_id]
        limit = self.site.tracking.max_devices
        self._evict(len(self._table) + len(new) - limit, spare=rows[rows >= 0])
        admitted = listed + others[: max(0, limit - len(self._table) - len(listed))]
        fresh = np.zeros(len(admitted), self._table.records.dtype)
        self._apply_site(fresh["life"], admitted)
        self._table.put(self._table.insert(admitted), fresh)
        return self._table.find(devices)

    def _evict(self, count: int, spare: Ints) -> None:
        """Drops the state of up to `count` unlisted devices, those longest away first."""
        if count <= 0:
            return
        life = self._table.records["life"]
        evictable = life["away"].copy()
        listed = self._table.find(self.site.devices_by_id)
        evictable[spare] = evictable[listed[listed >= 0]] = False
        rows = np.flatnonzero(evictable)
        rows = rows[np.argsort(life["heard_at"][rows], kind="stable")[:count]]
        self._evicted.extend(self._table.ids[rows].tolist())
        self._table.remove(rows)

    def _apply_site(self, life: Records, devices: Iterable[str]) -> None:
        life["height"] = self._height
        life["away_after_s"] = self.site.tracking.away_after_s
        life["min_rssi_dbm"] = self.site.tracking.min_rssi_dbm or -np.inf
        life["power_is_configured"] = self.site.radio.states_power
        for row, id_ in enumerate(devices):
            if device := self.site.devices_by_id.get(id_):
                life["height"][row] = self._height if device.height is None else device.height
                life["away_after_s"][row] = device.away_after_s or self.site.tracking.away_after_s
                life["min_rssi_dbm"][row] = device.min_rssi_dbm or life["min_rssi_dbm"][row]
                life["power_is_configured"][row] |= device.radio.states_power
        life["stated_db"][life["power_is_configured"]] = 0


def _folded(end: Floats, device: Ints, after: float) -> Floats:
    """Moves the readings of the epochs after that time into their device's last."""
    last = np.zeros(int(device.max()) + 1)
    np.maximum.at(last, device, end)
    return np.where(end > after, last[device], end)


def _blocks(round_: Samples) -> Iterator[Samples]:
    cuts = run_starts(round_.device)[::_BLOCK_DEVICES].tolist()
    for start, stop in pairwise([*cuts, len(round_)]):
        yield round_[start:stop]


def _by_time(events: list[Event]) -> list[Event]:
    """Orders events, given device by device, by time, without reordering any one device's."""
    latest: dict[str, float] = {}

    def time(event: Event) -> float:
        latest[event.device] = max(event.time, latest.get(event.device, event.time))
        return latest[event.device]

    return sorted(events, key=time)
