"""The blocking client."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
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


class Client:
    """`server` is HOST:PORT, or several with commas between. Giving `ca` turns TLS on.

    Times are Unix seconds. A device is its id or its name. Failures raise `PositioningError`.
    """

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
        self._route = Route(connection, connection.channel)
        self._timeout_s = timeout_s

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._route.closed = True
        for channel in self._route.channels.values():
            channel.close()

    def get_position(self, device: str) -> Position:
        """The latest position. Raises `NotFoundError` if there is none."""
        return self._once(calls.get_position(device))

    def list_positions(self) -> list[Position]:
        """The latest position of every device."""
        return list(self._pages(calls.list_positions()))

    def watch_positions(self, *devices: str) -> Iterator[Position]:
        """Live positions of these devices, or of all. Once begun, it outlasts server restarts."""
        return self._stream(calls.watch_positions(devices), resume=True)

    def history(
        self, device: str | None = None, *, since: float | None = None, until: float | None = None
    ) -> Iterator[Position]:
        """Past positions, oldest first."""
        return self._pages(calls.history(device, since, until))

    def events(
        self,
        device: str | None = None,
        *,
        after_id: int = 0,
        since: float | None = None,
        until: float | None = None,
        zone: str | None = None,
    ) -> Iterator[Event]:
        """Stored events, in the order of their ids."""
        return self._pages(calls.events(device, after_id, since, until, zone))

    def watch_events(
        self, device: str | None = None, *, after_id: int | None = None, zone: str | None = None
    ) -> Iterator[Event]:
        """Events after `after_id`, or from now on. It outlasts server restarts with no gap."""
        return self._stream(calls.watch_events(device, after_id, zone), resume=True)

    def explain(self, device: str) -> Explanation:
        """What each anchor hears of a device, and the zones that are likeliest."""
        return self._once(calls.explain(device))

    def dwell(
        self,
        device: str | None = None,
        *,
        zone: str | None = None,
        since: float | None = None,
        until: float | None = None,
    ) -> list[Dwell]:
        """How often and how long each device was in each zone."""
        return self._once(calls.dwell(device, zone, since, until))

    def occupancy(
        self,
        device: str | None = None,
        *,
        zone: str | None = None,
        since: float | None = None,
        until: float | None = None,
        step_s: float = 0,
    ) -> list[Occupancy]:
        """How many devices were in each zone. With no `step_s`, in at most 200 steps."""
        return self._once(calls.occupancy(device, zone, since, until, step_s))

    def alerts(
        self, *, after_id: int = 0, since: float | None = None, until: float | None = None
    ) -> Iterator[Alert]:
        """Stored alerts, in the order of their ids."""
        return self._pages(calls.alerts(after_id, since, until))

    def watch_alerts(self, *, after_id: int | None = None) -> Iterator[Alert]:
        """Alerts after `after_id`, or from now on. It outlasts server restarts with no gap."""
        return self._stream(calls.watch_alerts(after_id), resume=True)

    def list_anchors(self) -> list[AnchorStatus]:
        """The site's anchors, then any that report but are not in the site."""
        return self._once(calls.list_anchors())

    def add_anchor(self, anchor: str, position: Sequence[float]) -> int:
        """Returns the site's new revision, as every change to the site does."""
        return self._once(calls.add_anchor(anchor, position))

    def move_anchor(self, anchor: str, position: Sequence[float]) -> int:
        return self._once(calls.move_anchor(anchor, position))

    def remove_anchor(self, anchor: str) -> int:
        return self._once(calls.remove_anchor(anchor))

    def get_site(self, *, with_assets: bool = False) -> SiteExport:
        return self._once(calls.get_site(with_assets))

    def apply_site(
        self,
        yaml: str,
        assets: Mapping[str, bytes] | None = None,
        *,
        if_revision: int | None = None,
    ) -> int:
        """Raises `ConflictError` if `if_revision` is given and no longer the current one."""
        return self._once(calls.apply_site(yaml, assets, if_revision))

    def site_history(self) -> list[SiteRevision]:
        """The revisions that are kept, oldest first."""
        return self._once(calls.site_history())

    def restore_site(self, revision: int) -> int:
        """Brings a revision back as a new one, with its keys and files."""
        return self._once(calls.restore_site(revision))

    def export_readings(
        self,
        device: str | None = None,
        *,
        anchor: str | None = None,
        since: float | None = None,
        until: float | None = None,
    ) -> Iterator[Readings]:
        """The reading log in pieces, in the order in which it was stored."""
        return self._stream(calls.export_readings(device, anchor, since, until), resume=False)

    def forget_device(self, device: str) -> None:
        """Erases a device everywhere. It has no time-out, since a large log takes a while."""
        self._send(calls.forget_device(device), None)

    def forget_unlisted(self) -> int:
        """Stops tracking unlisted devices, and erases them. Returns how many ids there were."""
        call = calls.forget_unlisted()
        return call.read(self._send(call, None))

    def _once(self, call: Call[T]) -> T:
        return call.read(self._send(call, self._timeout_s))

    def _send(self, call: Call[T], timeout_s: float | None) -> Any:
        for failures in count(1):
            method = call.on(self._route.channel)
            try:
                return method(call.request, timeout=timeout_s, metadata=self._route.metadata)
            except grpc.RpcError as error:
                self._route.fail_over(error, failures)

    def _pages(self, call: Call[Iterable[T]]) -> Iterator[T]:
        while True:
            response = self._send(call, self._timeout_s)
            yield from call.read(response)
            if not call.follow(call.request, response):
                return

    def _stream(self, call: Call[Iterable[T]], resume: bool) -> Iterator[T]:
        begun = False
        for failures in count(1):
            responses = call.on(self._route.channel)(call.request, metadata=self._route.metadata)
            try:
                for response in responses:
                    begun = True
                    call.follow(call.request, response)
                    yield from call.read(response)
                return
            except grpc.RpcError as error:
                if self._route.closed:
                    return
                if begun and not resume:
                    raise self._route.explain(error) from None
                time.sleep(self._route.fail_over(error, failures, persist=begun))
            finally:
                responses.cancel()
