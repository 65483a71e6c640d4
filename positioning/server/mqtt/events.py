"""Publishes stored events or alerts in order, and remembers how far the broker has taken them."""

import asyncio
import json
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import asdict

import aiomqtt

from positioning.core.errors import UnavailableError
from positioning.core.records import Alert, Event
from positioning.server.service.service import Service

# Events sent before an answer is awaited: the most that a broken connection can double.
WINDOW = 10

_Watch = Callable[..., AsyncIterator[tuple[Sequence[Event | Alert], int]]]


class EventPublisher:
    def __init__(
        self, service: Service, topic: str, last_id: Callable[[], Awaitable[int]], watch: _Watch
    ) -> None:
        self._service, self._last_stored_id, self._watch = service, last_id, watch
        self._topic = topic
        self._mark = f"mqtt last event {topic}"
        self._last_id: int | None = None
        self._saved_id: int | None = None
        self._sending: asyncio.Task[None] | None = None

    async def load(self) -> None:
        """The very first run starts with the next event, not with all of history."""
        if self._last_id is None:
            mark = await self._service.get_mark(self._mark)
            self._saved_id = int(mark) if mark else None
            self._last_id = int(mark) if mark else await self._last_stored_id()
            await self._save()

    async def run(self, client: aiomqtt.Client) -> None:
        async for events, _ in self._watch(after_id=self._last_id):
            for start in range(0, len(events), WINDOW):
                self._sending = asyncio.create_task(self._send(client, events[start:][:WINDOW]))
                await asyncio.shield(self._sending)

    async def finish(self, timeout_s: float) -> None:
        """After `run` has ended: gives the events on their way time to be answered."""
        if sending := self._sending:
            self._sending = None
            with suppress(aiomqtt.MqttError, TimeoutError):
                async with asyncio.timeout(timeout_s):
                    await sending
        await self._save()

    async def _send(self, client: aiomqtt.Client, events: Sequence[Event | Alert]) -> None:
        sent = [
            asyncio.create_task(client.publish(self._topic, json.dumps(asdict(event)), qos=1))
            for event in events
        ]
        try:
            for event, answer in zip(events, sent, strict=True):
                await answer
                self._last_id = event.id
        finally:
            for answer in sent:
                answer.cancel()
            await asyncio.gather(*sent, return_exceptions=True)
        await self._save()

    async def _save(self) -> None:
        if (last_id := self._last_id) != self._saved_id:
            with suppress(UnavailableError):
                await self._service.set_mark(self._mark, str(last_id))
                self._saved_id = last_id
