"""The survey that the server stores.

A client says only where a device is, and when. The server copies the readings of that time from
its log, so the client may fall silent meanwhile, as a phone does when its screen locks.
"""

import asyncio
import math
import secrets
import time
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from positioning.calibration.survey_parts import coverage, is_usable
from positioning.core.administration import ROOM_S, SPOT_S, Survey, SurveyPart, Waypoint
from positioning.core.errors import InputError, NotFoundError, UnavailableError
from positioning.core.ids import id_fault
from positioning.core.limits import MAX_COORDINATE_M, MAX_FUTURE_S
from positioning.core.readings import Readings
from positioning.core.spelling import suggestion
from positioning.server.pipeline.timeline import MERGED_S
from positioning.server.service.service import Service
from positioning.server.service.sites import SiteInEffect
from positioning.server.tasks import wait_for_event
from positioning.site.layout import Plan
from positioning.site.model import Site
from positioning.store import surveys
from positioning.store.reading_log import ReadingQuery
from positioning.store.surveys import StoredPart

MAX_PART_S = 3_600.0
MAX_POINTS = 1_000
# Readings are collected this long after a part's end, and once more when any backlog is in.
ARRIVAL_S = 2.0
_BACKLOG_S = MERGED_S
_RETRY_S = 1.0


async def get_survey(service: Service) -> Survey:
    def read() -> Survey:
        site = service.site
        parts = in_effect(surveys.read_parts(service.database), site)
        useful = [part for part in parts if part.readings != 0 and is_usable(part, site.file.site)]
        return Survey(tuple(parts), *coverage(useful, site.file.site))

    return await asyncio.to_thread(read)


async def put_part(service: Service, part: SurveyPart) -> SurveyPart:
    """Adds a part, or replaces the one with its id. So it is safe to send one again."""
    await asyncio.to_thread(service.sites.refresh)
    site, id_ = service.site.file.site, part.id or secrets.token_hex(4)
    if fault := id_fault(id_):
        raise InputError(f"the id of a survey's part {fault}")
    kind, device = service.site.identities.resolve(service.queries.device_id(part.device))
    if kind != "device":
        why = "is an anchor" if kind == "anchor" else "is not among the site's devices"
        raise InputError(f"{device!r} {why}; name the tag that you carry")
    part = replace(part, zone=service.queries.zone_id(part.zone), floor=part.floor or None)
    _check_place(part, site)
    since, seconds = _period(part, service.now())
    plan = _plan(site, part.floor) if part.on_plan else None
    stored = StoredPart(id_, device, since, seconds, part.zone, part.floor, part.points, plan)
    await asyncio.to_thread(surveys.put_part, service.database, stored, since + seconds + ARRIVAL_S)
    service.feeds.announce_survey()
    return in_effect([stored], service.site)[0]


async def remove_part(service: Service, id_: str) -> None:
    if id_fault(id_) or not await asyncio.to_thread(surveys.remove_parts, service.database, id_):
        raise NotFoundError(f"the survey has no part {id_[:200]!r}")


async def clear(service: Service) -> int:
    return await asyncio.to_thread(surveys.remove_parts, service.database, None)


async def keep_collecting(service: Service) -> None:
    started = time.monotonic()
    while True:
        stored, rest_s = service.feeds.survey_stored, _RETRY_S
        with suppress(UnavailableError):
            # Just after a start, agents have yet to deliver what they heard meanwhile.
            await collect(service, service.now(), time.monotonic() - started > _BACKLOG_S)
            due_at = await asyncio.to_thread(surveys.next_collection, service.database)
            rest_s = min(max(due_at - service.now(), 0.01), service.idle_poll_s)
        await wait_for_event(stored, rest_s)


async def collect(service: Service, due_by: float, may_be_last: bool = False) -> None:
    for part in await asyncio.to_thread(surveys.read_parts, service.database, due_by):
        now, until = service.now(), part.since + part.seconds
        query = ReadingQuery(part.device, since=part.since, until=until)
        found = Readings.concatenate(
            [piece async for piece in service.queries.read_readings(query)]
        )
        again: float | None = until + ARRIVAL_S if now < until + ARRIVAL_S else now + _BACKLOG_S
        if may_be_last and now >= until + _BACKLOG_S:
            again = None
        await asyncio.to_thread(surveys.keep_readings, service.database, part, found, again)


def in_effect(stored: list[StoredPart], site: SiteInEffect) -> list[SurveyPart]:
    """On the plans as they are scaled now. A part ends where its device's next one begins."""
    parts: list[SurveyPart] = []
    next_since: dict[str, float] = {}
    for part in reversed(stored):
        device, points = site.identities.resolve(part.device)[1], part.points
        seconds = min(part.seconds, next_since.get(device, math.inf) - part.since)
        next_since[device] = part.since
        if part.plan and (plan := _plan(site.file.site, part.floor)) != part.plan:
            points = tuple(
                Waypoint(*part.plan.carried((p.x, p.y), plan), p.z, p.time) for p in points
            )
        place = part.zone, part.floor, points
        parts.append(
            SurveyPart(device, part.id, *place, part.since, seconds, bool(part.plan), part.count)
        )
    return parts[::-1]


def _plan(site: Site, floor: str | None) -> Plan | None:
    return next((each.plan for each in site.floors_upward if floor in (None, each.id)), None)


def _check_place(part: SurveyPart, site: Site) -> None:
    if bool(part.zone) == bool(part.points):
        raise InputError("a part of a survey has either a zone or points")
    for kind, id_, items in (("zone", part.zone, site.zones), ("floor", part.floor, site.floors)):
        if id_ and id_ not in (ids := [item.id for item in items]):
            raise InputError(f"the site has no {kind} {id_[:200]!r}{suggestion(id_, ids)}")
    if len(part.points) > MAX_POINTS:
        raise InputError(f"a path has at most {MAX_POINTS:,} points; begin another")
    for point in part.points:
        if not all(abs(value or 0) <= MAX_COORDINATE_M for value in (point.x, point.y, point.z)):
            raise InputError(f"({point.x:g}, {point.y:g}) is no point; give metres")
        if len(site.floors) > 1 and part.floor is None and point.z is None:
            raise InputError("the site has several floors, so a point needs a floor or a z")


def _period(part: SurveyPart, now: float) -> tuple[float, float]:
    since = now if part.since is None else part.since
    seconds = (SPOT_S if part.points else ROOM_S) if part.seconds is None else part.seconds
    if len(part.points) > 1:
        times = [math.nan if point.time is None else point.time for point in part.points]
        if not all(earlier < later for earlier, later in pairwise(times)):
            raise InputError("each point of a path needs a time, later than the one before")
        since, seconds = times[0], times[-1] - times[0]
    elif part.points and part.points[0].time is not None:
        raise InputError("a single point takes no time; give since and seconds")
    if not 0 < seconds <= MAX_PART_S:
        raise InputError(f"a part of a survey lasts up to {MAX_PART_S:,.0f} s, not {seconds:g}")
    if not 0 <= since <= now + MAX_FUTURE_S:
        raise InputError(f"{since:.0f} is no past time; the server's clock says {now:.0f}")
    return since, seconds
