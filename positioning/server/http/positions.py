"""Positions and events. The docstrings of routes and their types are the API's documentation."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Query, Request

from positioning.core.records import Event, Explanation, Position
from positioning.server.http.parameters import (
    Device,
    LastEventId,
    PageSize,
    PageToken,
    Since,
    TheService,
    Until,
    Zone,
)
from positioning.server.http.streams import BEGUN, EventStream, message, resumable
from positioning.server.http.warnings import warn_of_unknown
from positioning.store.events import EventQuery
from positioning.store.positions import HistoryQuery

router = APIRouter(tags=["positions"])


@dataclass(frozen=True)
class PositionPage:
    """`next_page_token` is empty on the last page."""

    positions: list[Position]
    next_page_token: str


@dataclass(frozen=True)
class EventPage:
    """To go on, pass the last id as `after_id`, until a page is empty."""

    events: list[Event]


@router.get("/positions")
async def list_positions(
    service: TheService, page_size: PageSize = 0, page_token: PageToken = ""
) -> PositionPage:
    """The latest position of every device, ordered by id."""
    return PositionPage(*await service.queries.list_positions(page_size, page_token))


@router.get("/positions/{device:path}")
async def get_position(service: TheService, device: str) -> Position:
    """The latest position of one device, given by its id or its name."""
    return await service.queries.get_position(device)


@router.get("/explanations/{device:path}")
async def explain_position(service: TheService, device: str) -> Explanation:
    """What each anchor hears of a device, and the zones that are likeliest."""
    return await service.queries.explain(device)


@router.get("/history")
async def list_history(
    service: TheService,
    request: Request,
    device: Device = None,
    since: Since = None,
    until: Until = None,
    page_size: PageSize = 0,
    page_token: PageToken = "",
) -> PositionPage:
    """Past positions, ordered by time and then by device."""
    await warn_of_unknown(service, request, device)
    query = HistoryQuery(device, since, until)
    return PositionPage(*await service.queries.list_history(query, page_size, page_token))


@router.get("/events")
async def list_events(
    service: TheService,
    request: Request,
    device: Device = None,
    after_id: Annotated[int, Query(description="Only events with a greater id.")] = 0,
    since: Since = None,
    until: Until = None,
    zone: Zone = None,
    page_size: PageSize = 0,
) -> EventPage:
    """Stored events, ordered by id."""
    await warn_of_unknown(service, request, device, zone)
    query = EventQuery(device, after_id, since, until, zone)
    return EventPage(await service.queries.list_events(query, page_size))


@router.get("/watch/positions", response_class=EventStream)
async def watch_positions(
    service: TheService,
    device: Annotated[list[str] | None, Query(description="Only these devices.")] = None,
) -> EventStream:
    """Server-sent events, each a Position. A client that falls behind gets each device's newest."""

    async def pieces() -> AsyncGenerator[bytes, None]:
        async with aclosing(service.queries.watch_positions(device or ())) as watch:
            async for positions in watch:
                yield b"".join(map(message, positions)) or BEGUN + b"\n"

    return EventStream(pieces())


@router.get("/watch/events", response_class=EventStream)
async def watch_events(
    service: TheService,
    device: Device = None,
    after_id: Annotated[int | None, Query(ge=0, description="Start after this event.")] = None,
    zone: Zone = None,
    last_event_id: LastEventId = None,
) -> EventStream:
    """Server-sent events, each an Event, with no gap. By default they start with the next one."""
    after = after_id if last_event_id is None else last_event_id
    return EventStream(resumable(service.queries.watch_events(device, after, zone)))
