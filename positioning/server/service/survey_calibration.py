"""Calibrating by the stored survey: it is asked for, runs, and is then applied or discarded.

Each step is stored, so any node can be asked about it, and a restart takes it up again.
"""

import asyncio
import math
from contextlib import aclosing, suppress
from dataclasses import replace

from positioning.core.administration import SurveyCalibration, SurveyPart
from positioning.core.errors import ConflictError, InputError, UnavailableError
from positioning.core.readings import Readings
from positioning.core.spelling import some
from positioning.server.service import site_history, survey_fit, survey_moves
from positioning.server.service.service import Service
from positioning.server.service.sites import SiteInEffect
from positioning.server.service.surveys import collect, in_effect
from positioning.server.tasks import wait_for_event
from positioning.site.file import SiteFile, parse_site
from positioning.site.merge import base_of, differences, merge
from positioning.store import surveys
from positioning.store.database import Database
from positioning.store.surveys import Fit

# A fit no longer holds once any of these has changed.
_FITTED_TO = ("anchors", "floors", "zones", "bounds", "radio")


async def start(service: Service) -> SurveyCalibration:
    if not await asyncio.to_thread(surveys.read_parts, service.database):
        raise InputError(
            "the server has no survey; record one on its page, or with `positioning survey`"
        )
    await asyncio.to_thread(surveys.request_fit, service.database)
    service.feeds.announce_survey()
    return SurveyCalibration("running")


async def status(service: Service) -> SurveyCalibration:
    found = await asyncio.to_thread(surveys.read_fit, service.database)
    return found.summary if found else SurveyCalibration("none")


async def discard(service: Service) -> None:
    await asyncio.to_thread(surveys.discard_fit, service.database)


async def apply(service: Service) -> int:
    """Returns the site's new revision. Names, rules and the like may have changed meanwhile."""
    found = await asyncio.to_thread(surveys.read_fit, service.database, whole=True)
    if not (found and found.yaml and found.radio_map):
        raise ConflictError("no calibration is ready; calibrate first")
    text, new_map, number = found.yaml, {survey_fit.MAP_NAME: found.radio_map}, found.revision or 0

    def change(now: SiteFile) -> SiteFile:
        then = site_history.restoring(service.database, number)(now)
        fitted = parse_site(text, {**then.site.assets, **new_map})
        if now.text == then.text:
            return fitted
        merged = merge(base_of(then), fitted, now)
        edited = [name for names in differences(then, now).values() for name in names]
        if stale := merged.clashes or [name for name in edited if name.startswith(_FITTED_TO)]:
            raise ConflictError(f"the site has changed since ({some(stale)}); calibrate again")
        return merged.file

    revision = await service.edit_site(change)
    await discard(service)
    return revision


async def run(service: Service) -> None:
    """Makes the fits that are asked for."""
    while True:
        stored = service.feeds.survey_stored
        with suppress(UnavailableError):
            asked = await asyncio.to_thread(surveys.read_fit, service.database)
            if asked and asked.summary.state == "running":
                await _fit(service, asked.id)
        await wait_for_event(stored, service.idle_poll_s)


async def _fit(service: Service, id_: str) -> None:
    database = service.database
    await collect(service, math.inf)
    await asyncio.to_thread(service.sites.refresh)
    site = service.site
    parts = await asyncio.to_thread(_with_readings, database, site)
    recorded_at = [part.since or 0.0 for part, _ in parts]
    moves = await asyncio.to_thread(survey_moves.warning, database, site.file.site, recorded_at)
    async with aclosing(survey_fit.fit(site.file, parts)) as outcomes:
        async for summary, yaml, radio_map in outcomes:
            if moves:
                summary = replace(summary, warnings=(moves, *summary.warnings))
            found = Fit(id_, summary, site.revision, yaml, radio_map)
            if not await asyncio.to_thread(surveys.update_fit, database, found):
                return


def _with_readings(database: Database, site: SiteInEffect) -> list[tuple[SurveyPart, Readings]]:
    parts = in_effect(surveys.read_parts(database), site)
    return [(part, surveys.readings_of(database, part.id)) for part in parts if part.seconds]
