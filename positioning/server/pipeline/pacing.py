"""When the tracker steps, when its results are stored, and when it is overloaded."""

import asyncio
import math
import time
from collections import deque

from positioning.server.pipeline.clock import Clock
from positioning.server.pipeline.partition import Status
from positioning.server.pipeline.timeline import GRACE_S
from positioning.server.tasks import wait_for_event

# Steps fall on multiples of this, and so just after the default epochs close.
STEP_S = 0.125
# Waking costs a quiet server more than its readings do, so it steps only as epochs close.
QUIET_STEP_S = 0.5
# A busy server spends at most about a fifth of its time on checkpoints, within these limits.
_REST_PER_WORK = 4.0
_LEAST_REST_S = 0.2
_MOST_REST_S = 5.0
# Bounds what waits in memory, and what must be tracked again after a crash.
_MOST_UNSAVED_POSITIONS = 100_000
# A tracker that comes to readings this late, this often, is overloaded.
_BEHIND_S = 0.5
_OVERLOADED_STEPS = 2
_OVERLOADED_FOR_S = 10.0
# It then tracks no more often than this, which leaves time for readings, watchers and the store.
_COARSE_STEP_S = 1.0


async def next_step(clock: Clock, since: float) -> None:
    """Waits for the first step after `since`. It may have passed."""
    due = since - since % STEP_S + STEP_S
    while 0 < (wait_s := due - clock.now()) <= STEP_S:
        await asyncio.sleep(wait_s + 0.001)


async def next_quiet_step(clock: Clock, since: float, epoch_s: float, hurry: asyncio.Event) -> None:
    """As `next_step`, but skips those in which no epoch closes, unless `hurry` is set."""
    closes = since - (since - GRACE_S) % epoch_s + epoch_s
    due = min(closes, since - since % QUIET_STEP_S + QUIET_STEP_S)
    await wait_for_event(hurry, min(due - clock.now() + 0.001, QUIET_STEP_S + STEP_S))
    await next_step(clock, since if hurry.is_set() else due - STEP_S / 2)
    hurry.clear()


class CheckpointPace:
    def __init__(self, routine_s: float) -> None:
        """With no news, changes are stored once in `routine_s`."""
        self._routine_s = routine_s
        self._stored_at = -math.inf
        self._work_s = 0.0

    def stored(self, duration_s: float) -> None:
        self._stored_at, self._work_s = time.monotonic(), duration_s

    @property
    def is_cheap(self) -> bool:
        return _REST_PER_WORK * self._work_s < _LEAST_REST_S

    def is_due(self, status: Status) -> bool:
        if status.is_awaited or status.unsaved_positions > _MOST_UNSAVED_POSITIONS:
            return True
        rested_s = time.monotonic() - self._stored_at
        if rested_s < min(max(_REST_PER_WORK * self._work_s, _LEAST_REST_S), _MOST_REST_S):
            return False
        return status.has_news or (status.has_changes and rested_s >= self._routine_s)


class Load:
    def __init__(self) -> None:
        self._behind_at = deque([-math.inf] * _OVERLOADED_STEPS, _OVERLOADED_STEPS)
        self._stepped_at = -math.inf
        self._rested_s = 0.0

    async def rest(self) -> None:
        """Call this before each step of the tracker."""
        due_in_s = self._stepped_at + _COARSE_STEP_S - time.monotonic()
        self._rested_s = max(due_in_s, 0.0) if self.is_overloaded else 0.0
        if self._rested_s:
            await asyncio.sleep(self._rested_s)
        self._stepped_at = time.monotonic()

    def must_join_epochs(self, waited_s: float) -> bool:
        """Notes how long a step's oldest readings have waited for the tracker."""
        if waited_s - self._rested_s > _BEHIND_S:
            self._behind_at.append(time.monotonic())
        return waited_s > _BEHIND_S

    @property
    def is_overloaded(self) -> bool:
        return time.monotonic() - self._behind_at[0] < _OVERLOADED_FOR_S
