"""The single server's pipeline.

At each step, the batches that have come since the last become one log entry. The entry goes to the
writer and to the tracker at once, so a slow disk delays acknowledgements but not watchers. The
writer keeps order, so a checkpoint is never stored before the entries that it covers.
"""

import asyncio
import secrets
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

from positioning.core.readings import Readings
from positioning.server.engine import GRACE_S, Engine
from positioning.server.feeds import Feeds
from positioning.server.pacing import CheckpointPace, next_step
from positioning.server.pipeline import Backlog
from positioning.server.sites import SiteKeeper
from positioning.server.writer import Writer
from positioning.store import checkpoints, reading_log
from positioning.store.database import Database
from positioning.store.reading_log import Entry

T = TypeVar("T")
PARTITION = 0
BACKLOG_READINGS = 500_000


@dataclass
class _Group:
    """The batches of one log entry."""

    received_at: float
    durable: asyncio.Future[None]
    batches: list[Readings] = field(default_factory=list)
    runs: dict[str, int] = field(default_factory=dict)


class LocalPipeline:
    def __init__(self, database: Database, sites: SiteKeeper, feeds: Feeds) -> None:
        """Takes over the store's tracker, and tracks what was logged after its last checkpoint."""
        self._sites = sites
        self._feeds = feeds
        self._writer = Writer(database)
        self._backlog = Backlog(BACKLOG_READINGS)
        self._thread = ThreadPoolExecutor(1, "tracker")
        self._stepping = asyncio.Lock()
        self._pace = CheckpointPace()
        self._open: _Group | None = None
        self._newest: asyncio.Future[None] | None = None  # the `durable` of the latest group
        self._checkpoint: asyncio.Future[None] | None = None

        with database.write() as connection:
            place = checkpoints.claim(connection, PARTITION, secrets.token_hex(8))
        self._sequences = reading_log.last_sequences(database)
        self._engine = Engine(database, sites.file.site, place)
        for entry in reading_log.entries_after(database, PARTITION, place.cursor):
            self._engine.step(sites.file.site, [entry], None)
        self._engine.resume(time.time())

    @property
    def fault(self) -> str | None:
        return self._writer.fault

    def submit(self, run_id: str, sequence: int, readings: Readings) -> asyncio.Future[None]:
        if run_id and sequence <= self._sequences.get(run_id, 0):
            # The first copy may still be on its way to the disk.
            return self._newest or self._writer.put(lambda _: None)
        if self._open is None:
            self._newest = asyncio.get_running_loop().create_future()
            self._open = _Group(time.time(), self._newest)
        self._open.batches.append(readings)
        if run_id:
            self._open.runs[run_id] = self._sequences[run_id] = sequence
        self._backlog.add(len(readings))
        return self._open.durable

    async def room(self) -> None:
        await self._backlog.room()

    async def tracked(self) -> None:
        await asyncio.sleep(GRACE_S)
        await self.flush()

    async def forget(self, device: str) -> None:
        await self.flush(lambda: self._engine.forget(device))

    async def flush(self, change: Callable[[], None] = lambda: None) -> None:
        """Tracks and stores all that has been submitted."""

        async def step() -> asyncio.Future[None]:
            async with self._stepping:
                await self._step()
                await self._in_thread(change)
                return await self._save()

        # A caller that gives up must not leave a step half done.
        await asyncio.shield(await asyncio.shield(step()))

    def gauges(self) -> Mapping[str, float]:
        tracker = self._engine.tracker
        return {
            "backlog_readings": self._backlog.count,
            "tracked_devices": len(tracker),
            "tracker_lag_seconds": max(0.0, time.time() - GRACE_S - tracker.clock),
            "late_readings_total": tracker.untracked["late"],
            "readings_beyond_max_devices_total": tracker.untracked["too_many_devices"],
        }

    async def run(self) -> None:
        with self._thread:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._writer.run())
                began = None
                while True:
                    await next_step(began)
                    began = time.time()
                    async with self._stepping:
                        await self._step()
                        idle = self._checkpoint is None or self._checkpoint.done()
                        if idle and self._pace.is_due(self._engine):
                            await self._save()

    async def _step(self) -> None:
        group, self._open, now = self._open, None, time.time()
        entries = [await self._log(group)] if group else []
        site = self._sites.file.site
        self._feeds.publish(await self._in_thread(lambda: self._engine.step(site, entries, now)))

    async def _log(self, group: _Group) -> Entry:
        readings = await self._in_thread(lambda: Readings.concatenate(group.batches))
        entry = Entry(self._engine.cursor + 1, group.received_at, readings, group.runs)

        def acknowledge(_: object) -> None:
            self._backlog.remove(len(readings))
            group.durable.set_result(None)

        written = self._writer.put(lambda c: reading_log.append(c, PARTITION, [entry]))
        written.add_done_callback(acknowledge)
        return entry

    async def _save(self) -> asyncio.Future[None]:
        checkpoint = await self._in_thread(self._engine.checkpoint)

        def announce(_: object) -> None:
            self._pace.stored(self._writer.last_duration_s)
            if checkpoint.events:
                self._feeds.announce_events()

        self._checkpoint = self._writer.put(lambda c: checkpoints.write(c, checkpoint, time.time()))
        self._checkpoint.add_done_callback(announce)
        return self._checkpoint

    async def _in_thread(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)
