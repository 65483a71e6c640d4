"""What lies between admitted readings and stored positions: one process, or a cluster."""

import asyncio
import secrets
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from positioning.server.pipeline.clock import Clock
from positioning.server.pipeline.intake import Admitted
from positioning.server.pipeline.partition import Barrier
from positioning.server.pipeline.resends import Piece, Resends
from positioning.server.pipeline.timeline import Report
from positioning.server.pipeline.unsaved import UnsavedPositions
from positioning.tracking.saved import SavedStates

# At full load the log waits seconds behind a checkpoint, and live positions must not stop for that.
MOST_UNSTORED_READINGS = 3_000_000
# Bounds the size of a barrier, and how long it keeps a tracker from other devices.
_FORGOTTEN_AT_ONCE = 500


class Submitted(NamedTuple):
    durable: asyncio.Future[None]  # shield it before waiting
    # A gateway does not know of a first copy that is still on its way from another. Workers do.
    is_resend: bool


class Queued:
    """Counts readings that wait for something, and holds senders back while they are too many."""

    def __init__(self) -> None:
        self.count = 0
        self._shrunk = asyncio.Event()

    def add(self, readings: int) -> None:
        self.count += readings

    def remove(self, readings: int) -> None:
        self.count -= readings
        self._shrunk.set()

    async def below(self, limit: int) -> None:
        while self.count >= limit:
            self._shrunk.clear()
            await self._shrunk.wait()


class Pipeline(ABC):
    def __init__(self, clock: Clock, resends: Resends) -> None:
        self.clock = clock
        self.unsaved = UnsavedPositions()  # stays empty on a gateway
        self._resends = resends
        self._unstored = Queued()
        self._reports: list[Report] = []
        self._barriers: dict[str, asyncio.Event] = {}

    @property
    @abstractmethod
    def fault(self) -> str | None:
        """Why readings cannot be stored just now."""

    @property
    def is_overloaded(self) -> bool:
        """Whether epochs are being joined, to keep up."""
        return False

    def report(self, report: Report) -> None:
        self._reports.append(report)

    async def recall(self, run_id: str) -> None:  # noqa: B027
        """Before `submit`: finds out how far the run has got, if it may have gone another way."""

    def submit(self, batch: Admitted) -> Submitted:
        """A batch with a `run_id` is stored only if its `sequence` is its run's highest so far."""
        piece = Piece(batch.run_id, batch.sequence, len(batch.readings))
        is_resend = bool(batch.run_id and self._resends.take(piece))
        return Submitted(self._append(batch, is_resend), is_resend)

    async def room(self, live: bool) -> None:
        """Waits until there is room for another batch of that kind."""
        await self._unstored.below(MOST_UNSTORED_READINGS)

    async def tracked(self) -> None:
        """Waits until all readings so far have been tracked, and the results stored."""
        await self._pass(tracked_until=self.clock.now())

    async def logged(self) -> None:
        """Waits until all readings so far are in the reading log."""
        await self._pass()

    async def settled(self) -> None:
        """Waits until all readings that an earlier site let in are in the reading log."""
        await self.logged()

    async def forget(self, devices: Collection[str]) -> None:
        """Waits until no tracker, and no queue before one, holds anything of the devices."""
        ids = list(devices)
        for start in range(0, len(ids), _FORGOTTEN_AT_ONCE):
            await self._pass(forget=ids[start : start + _FORGOTTEN_AT_ONCE])

    async def freshen(self) -> None:  # noqa: B027
        """Has positions that wait in memory stored, if that can be done at once."""

    async def state_of(self, device: str) -> SavedStates | None:
        """What this node's tracker holds of a device. A gateway has no tracker."""
        return None

    def gauges(self) -> Mapping[str, float]:
        """Figures for the metrics, by name."""
        return {
            "backlog_readings": self._unstored.count,
            "clock_ahead_seconds": self.clock.ahead_s,
        }

    @abstractmethod
    def _append(self, batch: Admitted, is_resend: bool) -> asyncio.Future[None]:
        """The result is done once the batch, or its first copy, is durable."""

    @abstractmethod
    async def _pass(self, tracked_until: float = 0.0, forget: Sequence[str] = ()) -> None:
        """Puts a barrier through every partition that it concerns, and waits for it."""

    @contextmanager
    def _barrier(
        self, tracked_until: float, forget: Sequence[str]
    ) -> Iterator[tuple[Barrier, asyncio.Event]]:
        barrier = Barrier(secrets.token_hex(8), tracked_until, forget)
        try:
            yield barrier, self._barriers.setdefault(barrier.token, asyncio.Event())
        finally:
            del self._barriers[barrier.token]

    def _note_passed(self, token: str) -> None:
        if passed := self._barriers.get(token):
            passed.set()

    def _take_reports(self) -> list[Report]:
        reports, self._reports = self._reports, []
        return reports
