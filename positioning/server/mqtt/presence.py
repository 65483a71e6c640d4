"""Keeps the broker's retained messages about named devices and rooms in line with the store.

It compares what should be there with what it has sent, so no change can be missed: a device that
was renamed, forgotten or sent away while the broker was down is put right like any other.
"""

import asyncio
import math
import time
from contextlib import suppress
from dataclasses import dataclass

import aiomqtt

from positioning.core.errors import UnavailableError
from positioning.core.records import Position
from positioning.server.mqtt import home_assistant
from positioning.server.mqtt.removals import Removals
from positioning.server.mqtt.topics import Topics
from positioning.server.service import presence
from positioning.server.service.presence import DevicePresence, device_key, room_key
from positioning.server.service.service import Service
from positioning.server.tasks import wait_for_event
from positioning.site.model import Site

_LOOK_EVERY_S = 1.0
# With thousands of named devices, looks are spaced so as to take this share of the time at most.
_BUSY_SHARE = 0.1
# A new entity is unavailable until the next of these.
HEARTBEAT_EVERY_S = 5.0
# Home Assistant records every change, so coordinates are sent again only after both of these.
ATTRIBUTES_EVERY_S = 30.0
ATTRIBUTES_EVERY_M = 1.0


@dataclass(frozen=True)
class _Attributes:
    """What a device's attributes were last sent for."""

    device: DevicePresence
    position: Position | None
    at: float

    def are_outdated(self, device: DevicePresence, position: Position | None, now: float) -> bool:
        old = self.position
        if device != self.device or old is None or position is None:
            return device != self.device or old is not position
        before, after = old.point, position.point
        moved_m = math.dist(before[:2], after[:2]) if before and after else 0.0
        return (old.floor, old.zone) != (position.floor, position.zone) or (
            moved_m >= ATTRIBUTES_EVERY_M and now - self.at >= ATTRIBUTES_EVERY_S
        )


class PresencePublisher:
    """For one connection."""

    def __init__(self, service: Service, topics: Topics) -> None:
        self._service = service
        self._topics = topics
        self._removals = Removals(service, topics)
        self._announced: Site | None = None
        self._discovery: dict[str, str] = {}
        self._attributes: dict[str, _Attributes] = {}
        self._sent: dict[str, str] = {}
        self._heartbeat_at = self._renewed_at = -math.inf
        self._is_asked_again = False

    def repeat(self) -> None:
        """Home Assistant has connected, and wants to be told everything again."""
        self._is_asked_again = True

    async def run(self, client: aiomqtt.Client) -> None:
        await self._service.set_mark(presence.MQTT_PREFIX, self._topics.prefix)
        while True:
            stored, busy_s = self._service.feeds.events_stored, 0.0
            with suppress(UnavailableError):
                busy_s = await self._update(client)
            await asyncio.sleep(min(busy_s / _BUSY_SHARE, 5 * _LOOK_EVERY_S))
            await wait_for_event(stored, _LOOK_EVERY_S)

    async def _update(self, client: aiomqtt.Client) -> float:
        """Returns how long it took to find out what to send."""
        site = self._service.site.file.site
        is_asked_again, self._is_asked_again = self._is_asked_again, False
        if is_asked_again:
            self._sent, self._announced, self._heartbeat_at = {}, None, -math.inf
        if site is not self._announced:
            names = _names_by_key(site)
            await self._removals.keep_only(client, names, is_asked_again)
            self._discovery = await asyncio.to_thread(self._announcements, names)
            self._announced = site
        began = time.monotonic()
        latest = await presence.latest_of_named(self._service, site)
        devices = await presence.of_devices(self._service, site, latest)
        messages = await asyncio.to_thread(self._changes, site, devices, latest)
        busy_s = time.monotonic() - began
        for topic, payload in messages.items():
            await client.publish(topic, payload, qos=1, retain=True)
        if began - self._heartbeat_at >= HEARTBEAT_EVERY_S:
            self._heartbeat_at = began
            await client.publish(self._topics.heartbeat, "online")
        return busy_s

    def _announcements(self, names: dict[str, str]) -> dict[str, str]:
        return {
            topic: config
            for key, name in names.items()
            for topic, config in home_assistant.discovery(key, name, self._topics).items()
        }

    def _changes(
        self, site: Site, devices: list[DevicePresence], latest: dict[str, Position]
    ) -> dict[str, str]:
        topics, now = self._topics, time.monotonic()
        states: dict[str, str] = {}
        wanted: dict[str, str] = {}
        attributes: dict[str, _Attributes] = {}
        for device in devices:
            position, told = latest.get(device.id), self._attributes.get(device.id)
            if told is None or told.are_outdated(device, position, now):
                told = _Attributes(device, position, now)
            attributes[device.id] = told
            wanted[topics.of_device(device.key, "attributes")] = home_assistant.attributes(
                device, told.position
            )
            wanted[topics.of_device(device.key, "state")] = home_assistant.state(device)
            states |= home_assistant.device_states(device, topics)
        for room in presence.of_rooms(site, latest):
            states |= home_assistant.room_states(room, topics)
        wanted |= states | self._discovery
        changes = {topic: text for topic, text in wanted.items() if self._sent.get(topic) != text}
        self._sent, self._attributes = wanted, attributes
        if now - self._renewed_at >= home_assistant.EXPIRE_AFTER_S / 3:
            self._renewed_at = now
            changes |= states
        return changes


def _names_by_key(site: Site) -> dict[str, str]:
    devices = {device_key(d.id): d.name for d in site.devices or () if d.name}
    return devices | {room_key(zone.id): zone.name or zone.id for zone in site.zones}
