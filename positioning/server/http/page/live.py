"""All that the page follows, on one stream: a browser opens only six connections to a server."""

import asyncio
import time
from collections.abc import AsyncGenerator
from contextlib import suppress

from fastapi import APIRouter, Request

from positioning.core.errors import UnavailableError
from positioning.server.http.page.views import View, site_view, tag_columns, tag_columns_of
from positioning.server.http.parameters import TheService
from positioning.server.http.streams import EventStream, message
from positioning.server.pipeline.feeds import Subscription
from positioning.server.service.service import Service
from positioning.store import alerts

router = APIRouter()

MOST_TAGS = 20_000
_STATUS_S = 1.0
# Starting afresh takes devices that were forgotten off the page.
_AFRESH_S = 60.0
MOST_EVENTS = 50
_MOST_ALERTS = 50
# A large site is sent less often, so that a page costs the server about the same.
_TAGS_PER_S = 8_000
_SHORTEST_PAUSE_S = 0.1


@router.get("/live")
async def live(service: TheService, request: Request) -> EventStream:
    return EventStream(_messages(service, request.auth.may("admin")))


@router.get("/site")
async def site(service: TheService) -> View:
    with suppress(UnavailableError):  # another gateway may have taken an edit just now
        await asyncio.to_thread(service.sites.refresh)
    return await asyncio.to_thread(site_view, service.site)


async def _messages(service: Service, may_edit: bool) -> AsyncGenerator[bytes, None]:
    status_due = afresh_due = 0.0
    revision, last_event, told = None, 0, None
    with service.feeds.subscribe(()) as subscription:
        while True:
            if (now := time.monotonic()) >= status_due:
                status_due = now + _STATUS_S
                yield message({"status": _status(service) | {"may_edit": may_edit}})
                with suppress(UnavailableError):  # the status says so, and the page stays up
                    if now >= afresh_due or revision != service.site.revision:
                        revision, last_event = service.site.revision, 0
                        yield await _everyone(service)
                        afresh_due = now + _AFRESH_S
                    news, last_event = await _news(service, last_event)
                    found = await asyncio.to_thread(alerts.newest, service.database, _MOST_ALERTS)
                    if found != told:
                        news["alerts"] = told = found
                    yield message({"news": news})
            if moved := await _moved(subscription, status_due - time.monotonic()):
                yield message({"moved": moved})
                await asyncio.sleep(max(len(moved["device"]) / _TAGS_PER_S, _SHORTEST_PAUSE_S))


def _status(service: Service) -> View:
    return {
        "time": service.now(),
        "revision": service.site.revision,
        "fault": service.fault,
        "anchors": service.list_anchors(),
    }


async def _everyone(service: Service) -> bytes:
    found = await service.queries.newest_positions(MOST_TAGS)
    if len(found) == MOST_TAGS:  # passers-by must not crowd out the site's own devices
        listed = [*service.site.file.site.devices_by_id][:MOST_TAGS]
        found += await service.queries.get_positions(listed)
    return await asyncio.to_thread(lambda: message({"everyone": tag_columns_of(found)}))


async def _news(service: Service, after_id: int) -> tuple[View, int]:
    """The latest events that follow `after_id`, and the span of the history."""
    last = await service.queries.last_event_id()
    events = await service.queries.latest_events(after_id, MOST_EVENTS) if last > after_id else []
    span = await service.queries.history_span()
    news = {"events": events, "afresh": not after_id, "span": span}
    return news, events[-1].id if events else last


async def _moved(subscription: Subscription, timeout_s: float) -> View | None:
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            return tag_columns((await subscription.take()).newest().columns())
    return None
