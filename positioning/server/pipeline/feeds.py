"""Hands live positions to watchers. Publishing never waits, so a slow watcher stalls nobody."""

import asyncio
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import numpy as np

from positioning.core.positions import Positions

# A watcher this far behind gets only each device's newest position.
_BEHIND_ROWS = 30_000
_BEHIND_PARTS = 500


class Subscription:
    def __init__(self, devices: Collection[str]) -> None:
        self._devices = frozenset(devices)
        self._parts: list[Positions] = []
        self._new_rows = 0
        self._filled = asyncio.Event()

    def offer(self, positions: Positions) -> None:
        if self._devices:
            wanted = map(self._devices.__contains__, positions.device.tolist())
            positions = positions[np.fromiter(wanted, bool, len(positions))]
        if not len(positions):
            return
        if self._new_rows > _BEHIND_ROWS or len(self._parts) > _BEHIND_PARTS:
            self._parts, self._new_rows = [Positions.concatenate(self._parts).newest()], 0
        self._parts.append(positions)
        self._new_rows += len(positions)
        self._filled.set()

    async def take(self) -> Positions:
        await self._filled.wait()
        self._filled.clear()
        parts, self._parts, self._new_rows = self._parts, [], 0
        return Positions.concatenate(parts)


class Feeds:
    def __init__(self) -> None:
        self.published = 0
        self._subscriptions: set[Subscription] = set()
        # Set, and replaced, whenever events or alerts have been stored.
        self.events_stored = asyncio.Event()
        self.survey_stored = asyncio.Event()  # likewise, for a part of the survey or a fit to make

    @property
    def watchers(self) -> int:
        return len(self._subscriptions)

    def publish(self, positions: Positions) -> None:
        self.published += len(positions)
        for subscription in self._subscriptions if len(positions) else ():
            subscription.offer(positions)

    def announce_events(self) -> None:
        self.events_stored.set()
        self.events_stored = asyncio.Event()

    def announce_survey(self) -> None:
        self.survey_stored.set()
        self.survey_stored = asyncio.Event()

    @contextmanager
    def subscribe(self, devices: Collection[str]) -> Iterator[Subscription]:
        subscription = Subscription(devices)
        self._subscriptions.add(subscription)
        try:
            yield subscription
        finally:
            self._subscriptions.remove(subscription)
