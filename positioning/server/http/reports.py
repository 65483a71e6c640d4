"""Reports, and whole periods as CSV."""

import asyncio
import io
from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request

from positioning.core.limits import MAX_PAGE_SIZE
from positioning.core.records import Dwell, Event, Occupancy, Position
from positioning.recordings.write import write_positions
from positioning.recordings.write_records import csv_lines
from positioning.server.http.parameters import Device, Since, TheService, Until, Zone
from positioning.server.http.streams import Csv
from positioning.server.http.warnings import warn_of_unknown
from positioning.server.service import reports
from positioning.store.events import EventQuery
from positioning.store.positions import HistoryQuery
from positioning.store.visits import ReportQuery

router = APIRouter(tags=["reports"])

Step = Annotated[float, Query(description="In seconds; 0 for a round one that makes at most 200.")]


@dataclass(frozen=True)
class DwellReport:
    """Ordered by device and zone."""

    rows: list[Dwell]


@dataclass(frozen=True)
class OccupancyReport:
    """Ordered by time."""

    rows: list[Occupancy]


@router.get("/reports/dwell")
async def get_dwell(
    service: TheService,
    request: Request,
    device: Device = None,
    zone: Zone = None,
    since: Since = None,
    until: Until = None,
) -> DwellReport:
    """How often and how long each device was in each zone; by default over all that is stored."""
    await warn_of_unknown(service, request, device, zone)
    return DwellReport(await reports.dwell(service, ReportQuery(device, zone, since, until)))


@router.get("/reports/occupancy")
async def get_occupancy(
    service: TheService,
    request: Request,
    device: Device = None,
    zone: Zone = None,
    since: Since = None,
    until: Until = None,
    step_s: Step = 0,
) -> OccupancyReport:
    """How many devices were in each zone, step by step."""
    await warn_of_unknown(service, request, device, zone)
    query = ReportQuery(device, zone, since, until)
    return OccupancyReport(await reports.occupancy(service, query, step_s))


@router.get("/reports/dwell.csv", response_class=Csv)
async def export_dwell(report: Annotated[DwellReport, Depends(get_dwell)]) -> Csv:
    """The same as CSV."""
    return Csv(_whole(Dwell, report.rows))


@router.get("/reports/occupancy.csv", response_class=Csv)
async def export_occupancy(report: Annotated[OccupancyReport, Depends(get_occupancy)]) -> Csv:
    """The same as CSV."""
    return Csv(_whole(Occupancy, report.rows))


@router.get("/history.csv", response_class=Csv)
async def export_history(
    service: TheService,
    request: Request,
    device: Device = None,
    since: Since = None,
    until: Until = None,
) -> Csv:
    """Past positions, all in one positions CSV."""
    await warn_of_unknown(service, request, device)

    async def pieces() -> AsyncGenerator[bytes, None]:
        query, token = HistoryQuery(device, since, until), ""
        while True:
            page, following = await service.queries.list_history(query, MAX_PAGE_SIZE, token)
            yield await asyncio.to_thread(_positions_csv, page, header=not token)
            if not (token := following):
                return

    return Csv(pieces())


@router.get("/events.csv", response_class=Csv)
async def export_events(
    service: TheService,
    request: Request,
    device: Device = None,
    zone: Zone = None,
    since: Since = None,
    until: Until = None,
) -> Csv:
    """Stored events, all in one CSV."""
    await warn_of_unknown(service, request, device, zone)

    async def pieces() -> AsyncGenerator[bytes, None]:
        query = EventQuery(device, 0, since, until, zone)
        while True:
            page = await service.queries.list_events(query, MAX_PAGE_SIZE)
            yield await _csv(Event, page, header=not query.after_id)
            if len(page) < MAX_PAGE_SIZE:
                return
            query = replace(query, after_id=page[-1].id)

    return Csv(pieces())


async def _whole(kind: type[Any], rows: Sequence[object]) -> AsyncGenerator[bytes, None]:
    yield await _csv(kind, rows, header=True)


async def _csv(kind: type[Any], rows: Sequence[object], header: bool) -> bytes:
    return (await asyncio.to_thread("".join, csv_lines(kind, rows, header))).encode()


def _positions_csv(page: list[Position], header: bool) -> bytes:
    write_positions(out := io.StringIO(), page)
    return (out.getvalue() if header else out.getvalue().partition("\n")[2]).encode()
