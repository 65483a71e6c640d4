"""The time slider and the heat map."""

import asyncio
from collections.abc import Callable
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from pydantic_core import to_json

from positioning.core.records import Event
from positioning.server.http.page.live import MOST_EVENTS, MOST_TAGS
from positioning.server.http.page.views import View, tag_columns_of
from positioning.server.http.parameters import TheService
from positioning.store import events, heat, snapshots
from positioning.store.events import EventQuery
from positioning.store.heat import HeatQuery

router = APIRouter()

Time = Annotated[float, Query(ge=0, le=1e12)]
_FINEST_CELL_M = 0.2
_CELLS_A_SIDE = 200


@router.get("/moment")
async def moment(service: TheService, request: Request, time: Time) -> Response:
    site = service.site.file.site
    look_back_s = site.history.max_interval_s + site.tracking.away_after_s
    await service.pipeline.freshen()
    return await _in_turn(
        request,
        lambda: tag_columns_of(snapshots.at(service.database, time, look_back_s, MOST_TAGS)),
    )


@router.get("/events")
async def events_up_to(service: TheService, time: Time, zone: str | None = None) -> list[Event]:
    """The newest first."""
    query = EventQuery(until=time, zone=service.queries.zone_id(zone))
    return await asyncio.to_thread(events.newest, service.database, query, MOST_EVENTS)


@router.get("/heat")
async def heat_map(
    service: TheService, request: Request, since: Time, until: Time, floor: str | None = None
) -> Response:
    site = service.site.file.site
    # With one floor, what was stored before the site had any belongs to it as well.
    floor = floor if floor in [f.id for f in site.floors] and len(site.floors) > 1 else None
    query = HeatQuery(since, until, site.history.max_interval_s, site.tracking.away_after_s, floor)
    await service.pipeline.freshen()
    return await _in_turn(request, lambda: _cells(heat.measure(service.database, query)))


def _cells(found: heat.Heat) -> View:
    across_m = float(np.ptp(found.xy, axis=0).max()) if len(found.xy) else 0.0
    size_m = max(_FINEST_CELL_M, across_m / _CELLS_A_SIDE)
    centres, seconds = found.cells(size_m)
    cells = np.round(np.column_stack([centres, seconds]), 3).tolist()
    return {"cell_m": size_m, "cells": cells, "sampled": found.sampled}


async def _in_turn(request: Request, query: Callable[[], View]) -> Response:
    """These can take a second. One at a time, they leave threads and connections for the rest."""
    async with request.app.state.slow_queries:
        if await request.is_disconnected():
            return Response(status_code=204)
        body = await asyncio.to_thread(lambda: to_json(query(), inf_nan_mode="null"))
    return Response(body, media_type="application/json")
