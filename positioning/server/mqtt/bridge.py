"""The connection to the broker, which is made again for as long as the server runs."""

import asyncio
import logging
import math
import random
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

from positioning.core.errors import UnavailableError
from positioning.server.mqtt import nodes
from positioning.server.mqtt.events import EventPublisher
from positioning.server.mqtt.inbound import Inbound
from positioning.server.mqtt.presence import PresencePublisher
from positioning.server.mqtt.settings import MqttSettings
from positioning.server.mqtt.topics import Topics
from positioning.server.service.service import Service

log = logging.getLogger(__name__)

_KEEPALIVE_S = 15
_CONNECT_S = 10.0
_FIRST_RETRY_S = 0.25
_LAST_RETRY_S = 5.0
_GOODBYE_S = 2.0
# A connection that lasts this long counts as having worked.
_STEADY_S = 10.0

# The client logs each message's topic, which can hold a key.
_SILENT = logging.Logger("mqtt")
_SILENT.disabled = True


async def run(service: Service, settings: MqttSettings) -> None:
    """Runs until it is cancelled."""
    bridge = _Bridge(service, settings)
    await _until_one_ends(bridge.inbound.run(), bridge.stay_connected())


class _Bridge:
    def __init__(self, service: Service, settings: MqttSettings) -> None:
        self.inbound = Inbound(service)
        self._service = service
        self._settings = settings
        self._topics = Topics(settings.prefix, settings.discovery_prefix)
        topics, queries = self._topics, service.queries
        self._publishers = (
            EventPublisher(service, topics.events, queries.last_event_id, queries.watch_events),
            EventPublisher(service, topics.alerts, queries.last_alert_id, queries.watch_alerts),
        )
        self._connected_at: float | None = None

    async def stay_connected(self) -> None:
        retry_s, reported = _FIRST_RETRY_S, ""
        while True:
            try:
                await self._session()
            except (aiomqtt.MqttError, UnavailableError, TimeoutError) as error:
                if (task := asyncio.current_task()) and task.cancelling():
                    raise asyncio.CancelledError from error  # it broke while we were leaving
                if (fault := self._explain(error)) != reported:
                    log.warning("MQTT broker %s: %s; trying again", self._settings.address, fault)
                if self._connected_at and time.monotonic() - self._connected_at > _STEADY_S:
                    retry_s = _FIRST_RETRY_S
                reported, self._connected_at = "" if self._connected_at else fault, None
            await asyncio.sleep(retry_s * random.uniform(0.5, 1))
            retry_s = min(2 * retry_s, _LAST_RETRY_S)

    def _explain(self, error: Exception) -> str:
        if self._connected_at and time.monotonic() - self._connected_at < _STEADY_S:
            return "the connection was soon lost (does another server use this --mqtt-prefix?)"
        if self._connected_at:
            return "the connection was lost"
        if isinstance(error, TimeoutError):
            return "no answer (is it the right port, and mqtts:// if it takes TLS?)"
        if "authorized" in (text := str(error)) or "password" in text:
            return "it refused the user or the password"
        return text

    async def _session(self) -> None:
        for publisher in self._publishers:
            await publisher.load()
        presence = PresencePublisher(self._service, self._topics)

        def take(message: aiomqtt.Message) -> None:
            if message.topic.value != self._topics.home_assistant_status:
                self.inbound.take(message.topic.value, message.payload, message.retain)
            elif message.payload == b"online" and not message.retain:
                presence.repeat()

        async with AsyncExitStack() as stack:
            async with asyncio.timeout(_CONNECT_S):
                client = await stack.enter_async_context(self._client(take))
            self._connected_at = time.monotonic()
            log.info("connected to the MQTT broker %s", self._settings.address)
            stack.callback(self.inbound.disconnected)
            try:
                # No message reaches the queue, so the second ends only with the connection.
                await _until_one_ends(self._publish(client, presence), anext(client.messages))
            except aiomqtt.MqttError:
                await self._finish(0)
                raise
            except BaseException:
                await self._say_goodbye(client)
                raise

    def _client(self, take: Callable[[aiomqtt.Message], None]) -> aiomqtt.Client:
        class Direct(asyncio.Queue[aiomqtt.Message]):
            """Takes each message as it is read, so that none waits and its time is right."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                take(item)

        settings = self._settings
        return aiomqtt.Client(
            settings.host,
            settings.port,
            username=settings.username,
            password=settings.password,
            tls_context=settings.tls,
            # With a fixed id, the broker drops a dead connection of ours before it takes the new
            # one. Otherwise that one's will could say "offline" after we have said "online".
            identifier=settings.prefix.replace("/", "-"),
            will=aiomqtt.Will(self._topics.status, "offline", qos=1, retain=True),
            keepalive=_KEEPALIVE_S,
            # The keep-alive finds a dead broker. The client's own time-outs use `wait_for`, which
            # in Python 3.11 swallows a cancellation that comes together with the answer.
            timeout=math.inf,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            queue_type=Direct,
            logger=_SILENT,
        )

    async def _publish(self, client: aiomqtt.Client, presence: PresencePublisher) -> None:
        topics = [*nodes.TOPICS, self._topics.home_assistant_status]
        answers = await client.subscribe([(topic, 0) for topic in topics])
        for topic, answer in zip(topics, answers, strict=True):
            if isinstance(answer, ReasonCode) and answer.is_failure:
                log.warning("the MQTT broker does not let this user subscribe to %s", topic)
        await client.publish(self._topics.status, "online", qos=1, retain=True)
        await _until_one_ends(presence.run(client), *(p.run(client) for p in self._publishers))

    async def _finish(self, timeout_s: float) -> None:
        await asyncio.gather(*(publisher.finish(timeout_s) for publisher in self._publishers))

    async def _say_goodbye(self, client: aiomqtt.Client) -> None:
        """The broker sends no will after a clean disconnection."""
        await self._finish(_GOODBYE_S)
        with suppress(aiomqtt.MqttError, TimeoutError):
            async with asyncio.timeout(_GOODBYE_S):
                await client.publish(self._topics.status, "offline", qos=1, retain=True)


async def _until_one_ends(*work: Awaitable[object]) -> None:
    """Raises what ended it. Unlike in a task group, an error cannot hide a cancellation."""
    tasks = [asyncio.ensure_future(awaitable) for awaitable in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
