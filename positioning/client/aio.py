"""The asyncio client."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from itertools import count
from typing import Any, Self, TypeVar

import grpc

from positioning.client import calls
from positioning.client.calls import Call, SiteExport
from positioning.client.route import File, Route
from positioning.core.readings import Readings
from positioning.core.records import (
    Alert,
    AnchorStatus,
    Dwell,
    Event,
    Explanation,
    Occupancy,
    Position,
    SiteRevision,
)
from positioning.rpc.channels import Connection

T = TypeVar("T")


class AsyncClient:
    """`Client` for asyncio: await its methods, and use `async for` where `Client` has iterators."""

    def __init__(
        self,
        server: str = "127.0.0.1:50051",
        *,
        token: str | None = None,
        ca: File = None,
        cert: File = None,
        key: File = None,
        timeout_s: float = 60.0,
    ) -> None:
        connection = Connection(server, token, ca, cert, key)
        self._route = Route(connection, connection.aio_channel)
        self._timeout_s = timeout_s

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        self._route.closed = True
        for channel in self._route.channels.values():
            await channel.close()

    async def get_position(self, device: str) -> Position:
        return await self._once(calls.get_position(device))

    async def list_positions(self) -> list[Position]:
        return [position async for position in self._pages(calls.list_positions())]

    def watch_positions(self, *devices: str) -> AsyncIterator[Position]:
        return self._stream(calls.watch_positions(devices), resume=True)

    def history(
        self, device: str | None = None, *, since: float | None = None, until: float | None = None
    ) -> AsyncIterator[Position]:
        return self._pages(calls.history(device, since, until))

    def events(
        self,
        device: str | None = None,
        *,
        after_id: int = 0,
        since: float | None = None,
        until: float | None = None,
        zone: str | None = None,
    ) -> AsyncIterator[Event]:
        return self._pages(calls.events(device, after_id, since, until, zone))

    def watch_events(
        self, device: str | None = None, *, after_id: int | None = None, zone: str | None = None
    ) -> AsyncIterator[Event]:
        return self._stream(calls.watch_events(device, after_id, zone), resume=True)

    async def explain(self, device: str) -> Explanation:
        return await self._once(calls.explain(device))

    async def dwell(
        self,
        device: str | None = None,
        *,
        zone: str | None = None,
        since: float | None = None,
        until: float | None = None,
    ) -> list[Dwell]:
        return await self._once(calls.dwell(device, zone, since, until))

    async def occupancy(
        self,
        device: str | None = None,
        *,
        zone: str | None = None,
        since: float | None = None,
        until: float | None = None,
        step_s: float = 0,
    ) -> list[Occupancy]:
        return await self._once(calls.occupancy(device, zone, since, until, step_s))

    def alerts(
        self, *, after_id: int = 0, since: float | None = None, until: float | None = None
    ) -> AsyncIterator[Alert]:
        return self._pages(calls.alerts(after_id, since, until))

    def watch_alerts(self, *, after_id: int | None = None) -> AsyncIterator[Alert]:
        return self._stream(calls.watch_alerts(after_id), resume=True)

    async def list_anchors(self) -> list[AnchorStatus]:
        return await self._once(calls.list_anchors())

    async def add_anchor(self, anchor: str, position: Sequence[float]) -> int:
        return await self._once(calls.add_anchor(anchor, position))

    async def move_anchor(self, anchor: str, position: Sequence[float]) -> int:
        return await self._once(calls.move_anchor(anchor, position))

    async def remove_anchor(self, anchor: str) -> int:
        return await self._once(calls.remove_anchor(anchor))

    async def get_site(self, *, with_assets: bool = False) -> SiteExport:
        return await self._once(calls.get_site(with_assets))

    async def apply_site(
        self,
        yaml: str,
        assets: Mapping[str, bytes] | None = None,
        *,
        if_revision: int | None = None,
    ) -> int:
        return await self._once(calls.apply_site(yaml, assets, if_revision))

    async def site_history(self) -> list[SiteRevision]:
        return await self._once(calls.site_history())

    async def restore_site(self, revision: int) -> int:
        return await self._once(calls.restore_site(revision))

    def export_readings(
        self,
        device: str | None = None,
        *,
        anchor: str | None = None,
        since: float | None = None,
        until: float | None = None,
    ) -> AsyncIterator[Readings]:
        return self._stream(calls.export_readings(device, anchor, since, until), resume=False)

    async def forget_device(self, device: str) -> None:
        await self._send(calls.forget_device(device), None)

    async def forget_unlisted(self) -> int:
        call = calls.forget_unlisted()
        return call.read(await self._send(call, None))

    async def _once(self, call: Call[T]) -> T:
        return call.read(await self._send(call, self._timeout_s))

    async def _send(self, call: Call[T], timeout_s: float | None) -> Any:
        for failures in count(1):
            method = call.on(self._route.channel)
            try:
                return await method(call.request, timeout=timeout_s, metadata=self._route.metadata)
            except grpc.RpcError as error:
                self._route.fail_over(error, failures)

    async def _pages(self, call: Call[Iterable[T]]) -> AsyncIterator[T]:
        while True:
            response = await self._send(call, self._timeout_s)
            for item in call.read(response):
                yield item
            if not call.follow(call.request, response):
                return

    async def _stream(self, call: Call[Iterable[T]], resume: bool) -> AsyncIterator[T]:
        begun = False
        for failures in count(1):
            responses = call.on(self._route.channel)(call.request, metadata=self._route.metadata)
            try:
                async for response in responses:
                    begun = True
                    call.follow(call.request, response)
                    for item in call.read(response):
                        yield item
                return
            except grpc.RpcError as error:
                if begun and not resume:
                    raise self._route.explain(error) from None
                await asyncio.sleep(self._route.fail_over(error, failures, persist=begun))
            finally:
                responses.cancel()
