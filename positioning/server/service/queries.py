"""Positions, events and alerts for clients, with the site's names on them.

Wherever a method takes a device, it takes any spelling of its id, or its name.
"""

import asyncio
import base64
import heapq
import json
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing, suppress
from dataclasses import replace
from typing import TypeVar

from positioning.core.errors import InputError, NotFoundError, UnavailableError
from positioning.core.ids import id_fault, key_id
from positioning.core.limits import DEFAULT_PAGE_SIZE, MAX_PAGE_SIZE
from positioning.core.positions import Positions
from positioning.core.readings import Readings
from positioning.core.records import Alert, Event, Explanation, Position
from positioning.core.spelling import suggestion
from positioning.server.pipeline.base import Pipeline
from positioning.server.pipeline.feeds import Feeds
from positioning.server.service.sites import SiteKeeper
from positioning.server.tasks import wait_for_event
from positioning.site import layout
from positioning.store import alerts, checkpoints, events, positions, reading_log, snapshots
from positioning.store.alerts import AlertQuery
from positioning.store.database import Database
from positioning.store.events import EventQuery
from positioning.store.positions import HistoryQuery
from positioning.store.reading_log import ReadingQuery
from positioning.store.visits import ReportQuery
from positioning.tracking.explanation import explain

Q = TypeVar("Q", HistoryQuery, EventQuery, ReadingQuery, ReportQuery)
N = TypeVar("N", Event, Alert)

# Positions are handed over in pieces, between which other requests get their turn.
_WATCH_PIECE = 400
_EVENT_POLL_S = 2.0
LOG_PATIENCE_S = 30.0
_LARGEST_ID = 2**63 - 1
_LARGEST_TIME = 1e15
_RESOLVABLE_ADDRESSES = ("40:00:00:00:00:00", "7f:ff:ff:ff:ff:ff")


class Queries:
    def __init__(
        self, database: Database, sites: SiteKeeper, feeds: Feeds, pipeline: Pipeline
    ) -> None:
        self._database = database
        self._sites = sites
        self._feeds = feeds
        self._pipeline = pipeline

    def device_id(self, device: str) -> str:
        if fault := id_fault(device.strip()):
            raise InputError(f"the device id {fault}")
        return self._sites.current.identities.device(device)

    async def former_ids(self, id_: str) -> list[str]:
        """Under which a device was stored before it got its aliases, or its key."""
        site = self._sites.current
        if not (listed := site.file.site.devices_by_id.get(id_)):
            return []

        def resolved_by_key() -> list[str]:
            stored = positions.devices_between(self._database, *_RESOLVABLE_ADDRESSES)
            return [a for a in stored if a != id_ and site.identities.resolve(a)[1] == id_]

        if not listed.key:
            return list(listed.aliases)
        return [*listed.aliases, key_id(listed.key), *await asyncio.to_thread(resolved_by_key)]

    def suggestion(self, device: str) -> str:
        listed = self._sites.file.site.devices or ()
        return suggestion(device, [text for d in listed for text in (d.id, d.name) if text])

    def zone_id(self, zone: str | None) -> str | None:
        if zone and (fault := id_fault(zone)):
            raise InputError(f"the zone {fault}")
        return layout.zone_id(self._sites.file.site.zones, zone) if zone else None

    async def check_known(self, device: str) -> None:
        """Raises `NotFoundError` for a device that is not listed and has no position."""
        id_ = self.device_id(device)
        if id_ not in self._sites.file.site.devices_by_id and not await self.get_positions([id_]):
            raise NotFoundError(
                f"no position for {id_!r}: no such device is listed, or has been heard"
                + self.suggestion(id_)
            )

    async def get_position(self, device: str) -> Position:
        id_ = self.device_id(device)
        found = await self.get_positions([id_])
        if not (found := found or await self.get_positions(await self.former_ids(id_))):
            await self.check_known(id_)
            raise NotFoundError(f"no position for {id_!r}: no anchor has heard it")
        return replace(max(found, key=lambda p: p.time), device=id_, name=self._name(id_))

    async def get_positions(self, ids: Sequence[str]) -> list[Position]:
        """The latest position of each of these devices that has one."""
        unsaved = self._pipeline.unsaved
        found = unsaved.get(ids)
        if others := [id_ for id_ in ids if id_ not in unsaved]:
            found += await asyncio.to_thread(positions.latest, self._database, others)
        return self.latest(found)

    async def explain(self, device: str) -> Explanation:
        id_ = self.device_id(device)
        saved = await self._pipeline.state_of(id_)
        if saved := saved or await asyncio.to_thread(checkpoints.state_of, self._database, id_):
            return explain(saved, self._pipeline.clock.now())
        await self.check_known(id_)
        return Explanation(id_, (), ())

    async def newest_positions(self, limit: int) -> list[Position]:
        """The latest positions of the devices that were heard last."""
        unsaved = self._pipeline.unsaved
        in_memory = unsaved.get(list(unsaved)[:limit])
        stored = await asyncio.to_thread(snapshots.newest, self._database, limit)
        return heapq.nlargest(limit, _either(stored, in_memory), lambda position: position.time)

    async def history_span(self) -> tuple[float, float] | None:
        """The times of the first position in the history and of the last."""
        unsaved = self._pipeline.unsaved.span
        times = [*(await asyncio.to_thread(snapshots.span, self._database) or ()), *unsaved]
        return (min(times), max(times)) if times else None

    async def list_positions(
        self, page_size: int = 0, page_token: str = ""
    ) -> tuple[list[Position], str]:
        """A page of latest positions, and the next page's token or ""."""
        limit, after = _limit(page_size), _after(page_token)
        last, unsaved = after[1] if after else "", self._pipeline.unsaved
        in_memory = unsaved.get(heapq.nsmallest(limit, (id_ for id_ in unsaved if id_ > last)))
        stored = await asyncio.to_thread(positions.latest_page, self._database, last, limit)
        page = sorted(_either(stored, in_memory), key=lambda position: position.device)[:limit]
        return self.latest(page), _token(page, limit)

    async def list_history(
        self, query: HistoryQuery, page_size: int = 0, page_token: str = ""
    ) -> tuple[list[Position], str]:
        """A page of past positions, and the next page's token or ""."""
        limit = _limit(page_size)
        query = replace(self.checked(query), after=_after(page_token))
        if not page_token:
            await self._pipeline.freshen()
        if query.device:
            query = replace(query, former_ids=await self.former_ids(query.device))
        page = await asyncio.to_thread(positions.past, self._database, query, limit)
        for position in page if self._sites.file.site.devices else ():
            position.name = self._name(query.device or position.device)
        return page, _token(page, limit)

    async def watch_positions(
        self, devices: Sequence[str] = ()
    ) -> AsyncGenerator[list[Position], None]:
        """Live positions. The first list is empty, and comes as soon as the watch has begun."""
        async with aclosing(self.watch_columns(devices, _WATCH_PIECE)) as watch:
            async for tracked in watch:
                yield self.latest(tracked.records())

    async def watch_columns(
        self, devices: Sequence[str], piece: int
    ) -> AsyncGenerator[Positions, None]:
        """As `watch_positions`, for a caller that adds `names` and `stale_before` itself."""
        if len(devices) > MAX_PAGE_SIZE:
            raise InputError(f"a watch may name at most {MAX_PAGE_SIZE:,} devices")
        with self._feeds.subscribe([self.device_id(d) for d in devices]) as subscription:
            yield Positions.empty()
            while True:
                tracked = await subscription.take()
                for start in range(0, len(tracked), piece):
                    yield tracked[start : start + piece]
                    await asyncio.sleep(0)

    async def list_events(self, query: EventQuery, page_size: int = 0) -> list[Event]:
        if not 0 <= query.after_id <= _LARGEST_ID:
            raise InputError(f"{query.after_id} is not the id of an event")
        query, limit = self.checked(query), _limit(page_size)
        if query.device:
            query = replace(query, former_ids=await self.former_ids(query.device))
        return await self._events(replace(query, zone=self.zone_id(query.zone)), limit)

    async def _events(self, query: EventQuery, limit: int) -> list[Event]:
        found = await asyncio.to_thread(events.read, self._database, query, limit)
        return self._with_names(found, query.device)

    async def latest_events(self, after_id: int, limit: int) -> list[Event]:
        """The last so many that follow `after_id`, the oldest first."""
        query = EventQuery(after_id=after_id)
        found = await asyncio.to_thread(events.newest, self._database, query, limit)
        return self._with_names(found[::-1])

    def _with_names(self, found: list[Event], device: str | None = None) -> list[Event]:
        return [replace(event, name=self._name(device or event.device)) for event in found]

    async def last_event_id(self) -> int:
        return await asyncio.to_thread(events.last_id, self._database)

    async def watch_events(
        self, device: str | None = None, after_id: int | None = None, zone: str | None = None
    ) -> AsyncIterator[tuple[list[Event], int]]:
        """Events after `after_id`, or from now on, each list with the id to resume from.

        The first list is empty, and comes as soon as the watch has begun.
        """
        query = self.checked(EventQuery(device, zone=self.zone_id(zone)))

        def read(after: int) -> Awaitable[list[Event]]:
            # Not under former ids: each of those goes away, though the device has not.
            return self._events(replace(query, after_id=after), DEFAULT_PAGE_SIZE)

        async for found in self._follow(read, after_id, await self.last_event_id()):
            yield found

    async def list_alerts(self, query: AlertQuery, page_size: int = 0) -> list[Alert]:
        if not 0 <= query.after_id <= _LARGEST_ID:
            raise InputError(f"{query.after_id} is not the id of an alert")
        _check_period(query)
        return await asyncio.to_thread(alerts.read, self._database, query, _limit(page_size))

    async def last_alert_id(self) -> int:
        return await asyncio.to_thread(alerts.last_id, self._database)

    async def watch_alerts(
        self, after_id: int | None = None
    ) -> AsyncIterator[tuple[list[Alert], int]]:
        """As `watch_events`. An alert comes once, when it is raised."""
        last = await self.last_alert_id()
        async for found in self._follow(
            lambda id_: self.list_alerts(AlertQuery(id_)), after_id, last
        ):
            yield found

    async def _follow(
        self, read: Callable[[int], Awaitable[list[N]]], after_id: int | None, last: int
    ) -> AsyncIterator[tuple[list[N], int]]:
        # An id beyond the last is from another store, or from before a disk image was put back.
        after_id = last if after_id is None else min(after_id, last)
        yield [], after_id
        while True:
            stored, found = self._feeds.events_stored, []
            with suppress(UnavailableError):
                found = await read(after_id)
            if found:
                after_id = found[-1].id
                yield found, after_id
            else:
                await wait_for_event(stored, _EVENT_POLL_S)

    async def read_readings(self, query: ReadingQuery) -> AsyncIterator[Readings]:
        """The reading log, in pieces of bounded size that are roughly in order of time."""
        try:
            async with asyncio.timeout(LOG_PATIENCE_S):
                await self._pipeline.logged()
        except TimeoutError:
            cause = self._pipeline.fault or "in a cluster, see `positioning cluster status`"
            raise UnavailableError(f"the reading log is not up to date: {cause}") from None
        identities = self._sites.current.identities
        query = replace(query, present_id=lambda id_: identities.resolve(id_)[1])
        if query.anchor:
            query = replace(query, anchor=identities.anchor(query.anchor) or query.anchor)
        pieces = reading_log.read(self._database, self.checked(query))
        while (readings := await asyncio.to_thread(next, pieces, None)) is not None:
            if len(readings):
                yield readings

    def latest(self, found: list[Position]) -> list[Position]:
        """Sets `name` and `stale`, in place."""
        stale_before = self.stale_before()
        for position in found:
            position.name = self._name(position.device)
            position.stale = position.time < stale_before
        return found

    def stale_before(self) -> float:
        return self._pipeline.clock.now() - self._sites.file.site.tracking.stale_after_s

    def names(self, devices: Sequence[str]) -> list[str | None]:
        is_named = bool(self._sites.file.site.devices)
        return list(map(self._name, devices)) if is_named else [None] * len(devices)

    def _name(self, device: str) -> str | None:
        listed = self._sites.file.site.devices_by_id.get(device)
        return listed.name if listed else None

    def checked(self, query: Q) -> Q:
        """With the id of its device."""
        _check_period(query)
        return replace(query, device=self.device_id(query.device) if query.device else None)


def _check_period(query: Q | AlertQuery) -> None:
    for name, value in (("since", query.since), ("until", query.until)):
        if value is not None and not abs(value) < _LARGEST_TIME:
            raise InputError(f"{name} must be a time in Unix seconds, not {value}")


def _either(stored: list[Position], in_memory: list[Position]) -> list[Position]:
    return list({position.device: position for position in (*stored, *in_memory)}.values())


def _limit(page_size: int) -> int:
    if not 0 <= page_size <= MAX_PAGE_SIZE:
        raise InputError(f"page_size is at most {MAX_PAGE_SIZE:,}, not {page_size:,}")
    return page_size or DEFAULT_PAGE_SIZE


def _token(page: Sequence[Position], limit: int) -> str:
    if len(page) < limit:
        return ""
    return base64.urlsafe_b64encode(json.dumps([page[-1].time, page[-1].device]).encode()).decode()


def _after(token: str) -> tuple[float, str] | None:
    if not token:
        return None
    with suppress(ValueError, TypeError, RecursionError):
        match json.loads(base64.urlsafe_b64decode(token)):
            case [float(at), str(device)] if abs(at) < _LARGEST_TIME and not id_fault(device):
                return at, device
    raise InputError("page_token is not one that this server gave out")
