"""The single server's pipeline.

At each step, the batches that have come since the last go to the log and to the partition at once.
So a slow disk delays acknowledgements but not watchers, and a slow tracker the reverse. The writer
keeps order, so a checkpoint is never stored before the entries that it covers.
"""

import asyncio
import logging
import math
import os
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

from positioning.server.pipeline.base import Pipeline, Queued
from positioning.server.pipeline.clock import Clock
from positioning.server.pipeline.feeds import Feeds
from positioning.server.pipeline.intake import Admitted
from positioning.server.pipeline.log import PARTITION, LocalLog
from positioning.server.pipeline.offload import OffloadedPartition
from positioning.server.pipeline.pacing import CheckpointPace, Load, next_quiet_step
from positioning.server.pipeline.partition import Barrier, Partition, Stored
from positioning.server.pipeline.resends import Resends
from positioning.server.pipeline.timeline import GRACE_S, Arrival, arrival_time
from positioning.server.pipeline.writer import Writer
from positioning.site.model import Site
from positioning.store import reading_log
from positioning.store.cluster import RunProgress
from positioning.store.database import Database
from positioning.tracking.saved import SavedStates

log = logging.getLogger(__name__)

T = TypeVar("T")
# The log can rebuild all that a checkpoint holds, so a quiet site spares its flash card.
ROUTINE_CHECKPOINT_S = 30.0
# From this many devices in one step on, tracking gets a process of its own.
OFFLOAD_DEVICES = 2_000
# A recording may not queue up so much that live devices would wait long behind it.
_MOST_UNTRACKED = {"live": 2_000_000, "recorded": 100_000}
_FRESHEN_S = 2.0
# A watcher or a query gets one turn in each round of the event loop, so rounds must stay short.
_SENDERS_AT_ONCE = 16


class LocalPipeline(Pipeline):
    def __init__(self, database: Database, site: Callable[[], Site], feeds: Feeds) -> None:
        self._database, self._current_site, self._feeds = database, site, feeds
        self._site = site()
        partition = Partition(database, self._site, PARTITION)
        partition.catch_up()
        runs = {run: RunProgress(n) for run, n in reading_log.last_sequences(database).items()}
        super().__init__(Clock(not_before=partition.now), Resends(runs))
        self._step_began = self.clock.now()
        partition.resume(self._step_began)
        self._partition: Partition | OffloadedPartition = partition
        self._status = partition.status()
        self._former_untracked: Counter[str] = Counter()  # before the move to a child
        self._writer = Writer()
        self._log = LocalLog(database, self._writer, self._unstored, partition.cursor)
        self._thread = ThreadPoolExecutor(1, "tracker")
        self._pace, self._load = CheckpointPace(ROUTINE_CHECKPOINT_S), Load()
        self._checkpoint: asyncio.Future[Stored] | None = None
        self._new_barriers: list[Barrier] = []
        self._hurry = asyncio.Event()  # set unless this step is a quiet one
        self._turns = asyncio.Semaphore(_SENDERS_AT_ONCE)
        # What waits for the tracker.
        self._steps: asyncio.Queue[tuple[Arrival, list[Barrier]]] = asyncio.Queue()
        self._untracked = Queued()
        self._tracking = asyncio.Lock()
        self._busy = asyncio.Event()

    @property
    def fault(self) -> str | None:
        return self._writer.fault

    @property
    def is_overloaded(self) -> bool:
        return self._load.is_overloaded

    async def room(self, live: bool) -> None:
        await super().room(live)
        await self._untracked.below(_MOST_UNTRACKED["live" if live else "recorded"])
        if self._hurry.is_set():
            async with self._turns:
                await asyncio.sleep(0)

    async def freshen(self) -> None:
        if self._status.unsaved_positions and self._pace.is_cheap and not self.fault:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._pass(), _FRESHEN_S)

    async def state_of(self, device: str) -> SavedStates | None:
        return await self._in_thread(lambda: self._partition.state_of(device))

    def gauges(self) -> Mapping[str, float]:
        untracked = self._former_untracked + self._status.untracked
        return {
            **super().gauges(),
            "tracked_devices": self._status.devices,
            "tracker_lag_seconds": max(0.0, self.clock.now() - GRACE_S - self._status.horizon),
            "late_readings_total": untracked["late"] + untracked["backlog"],
            "readings_beyond_max_devices_total": untracked["too_many_devices"],
            "resent_readings_total": self._resends.readings,
        }

    async def run(self) -> None:
        with self._thread:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._writer.run())
                tasks.create_task(self._track())
                if (os.cpu_count() or 1) > 1:
                    tasks.create_task(self._offload())
                while True:
                    epoch_s = self._site.tracking.epoch_s
                    await next_quiet_step(self.clock, self._step_began, epoch_s, self._hurry)
                    self._end_step()

    def _append(self, batch: Admitted, is_resend: bool) -> asyncio.Future[None]:
        durable = self._log.append(batch, is_resend)
        if not self._hurry.is_set() and not self._log.is_quiet:
            self._hurry.set()
        return durable

    async def _pass(self, tracked_until: float = 0.0, forget: Sequence[str] = ()) -> None:
        with self._barrier(tracked_until, forget) as (barrier, passed):
            self._new_barriers.append(barrier)
            self._hurry.set()
            await passed.wait()

    def _end_step(self) -> None:
        began, self._step_began = self._step_began, self.clock.now()
        barriers, self._new_barriers = self._new_barriers, []
        runs = {run: taken.sequence for run, taken in self._resends.take_changes().items()}
        arrival = self._log.end_step(arrival_time(began, self._step_began), runs)
        self._untracked.add(len(arrival.live) + len(arrival.recorded))
        self._steps.put_nowait((replace(arrival, reports=self._take_reports()), barriers))

    async def _track(self) -> None:
        while True:
            steps = [await self._steps.get()]
            await self._load.rest()
            async with self._tracking:
                steps += [self._steps.get_nowait() for _ in range(self._steps.qsize())]
                arrivals = [arrival for arrival, _ in steps]
                await self._step(arrivals, [b for _, barriers in steps for b in barriers])
                self._untracked.remove(sum(len(a.live) + len(a.recorded) for a in arrivals))
                is_idle = self._checkpoint is None or self._checkpoint.done()
                if is_idle and self._pace.is_due(self._status):
                    await self._save()

    async def _step(self, arrivals: list[Arrival], barriers: list[Barrier]) -> None:
        partition, cursor = self._partition, self._log.cursor
        arrivals = [*arrivals, Arrival(self._step_began)]
        ends = (after.time for arrival, after in pairwise(arrivals) if len(arrival.live))
        coarse = self._load.must_join_epochs(self.clock.now() - next(ends, math.inf))
        if (site := self._current_site()) is not self._site:
            self._site = site
            await self._in_thread(lambda: partition.use_site(site))
        positions, self._status = await self._in_thread(
            lambda: partition.step(arrivals, cursor, barriers, coarse)
        )
        self.unsaved.add(positions)
        self._feeds.publish(positions)
        if not self._busy.is_set() and len(set(positions.device.tolist())) >= OFFLOAD_DEVICES:
            self._busy.set()

    async def _save(self) -> None:
        partition = self._partition
        await self._in_thread(partition.prepare)
        self.unsaved.checkpoint_taken()

        def store() -> Stored:
            started = time.monotonic()
            stored = partition.store()
            self._pace.stored(time.monotonic() - started)
            return stored

        self._log.commit()
        self._checkpoint = self._writer.put(store)
        self._checkpoint.add_done_callback(self._announce)

    def _announce(self, stored: asyncio.Future[Stored]) -> None:
        self.unsaved.checkpoint_stored()
        if stored.result().has_events:
            self._feeds.announce_events()
        for token in stored.result().barriers:
            self._note_passed(token)

    async def _offload(self) -> None:
        await self._busy.wait()
        with closing(await asyncio.to_thread(OffloadedPartition, self._database)) as child:
            while not await self._hand_over(child):
                await asyncio.sleep(GRACE_S)
            log.info("tracking has moved to a process of its own, to use a second core")
            await asyncio.Future()

    async def _hand_over(self, child: OffloadedPartition) -> bool:
        """The child starts from a checkpoint, so this waits until one holds everything."""
        async with self._tracking:
            if self.fault or not self._status.is_self_contained:
                return False
            await self._save()
            await self._writer.put(lambda: child.take_over(self._site))
            self._partition, self._former_untracked = child, self._status.untracked
            self._status = replace(self._status, untracked=Counter())
            self._load = Load()  # what held one process up says nothing of two
            return True

    async def _in_thread(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)
