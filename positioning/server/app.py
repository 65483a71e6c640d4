"""Puts a server together, runs it, and takes it down in order."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial

from positioning.core.errors import ConflictError, InputError, UnavailableError
from positioning.rpc.channels import is_loopback, split_address
from positioning.server.grpc import listener
from positioning.server.pipeline.feeds import Feeds
from positioning.server.pipeline.local import LocalPipeline
from positioning.server.service import (
    alerting,
    housekeeping,
    self_calibration,
    survey_calibration,
    surveys,
    webhooks,
)
from positioning.server.service.access import Gate
from positioning.server.service.service import Service
from positioning.server.service.site_file import apply_file
from positioning.server.service.sites import SiteKeeper
from positioning.server.settings import Settings
from positioning.server.tasks import background, keep_running
from positioning.site.file import load_site
from positioning.store import cluster
from positioning.store.database import Database
from positioning.store.exclusive import exclusive
from positioning.store.opening import open_database
from positioning.store.restores import skip_event_ids_if_restored

log = logging.getLogger(__name__)

# What is not stored by then was not acknowledged either, or is in the log already.
_LAST_FLUSH_S = 5.0


@dataclass(frozen=True)
class Running:
    service: Service
    gate: Gate
    address: str
    url: str | None  # of the web page


@asynccontextmanager
async def running(settings: Settings) -> AsyncIterator[Running]:
    """A single server, for as long as the block lasts."""
    file = load_site(settings.site) if settings.site else None
    async with AsyncExitStack() as stack:
        database = open_database(settings.db)
        stack.callback(database.close)
        stack.enter_context(exclusive(database))
        _check_not_clustered(database)
        gate = Gate(database)
        check_exposure(settings, gate)
        sites, feeds = SiteKeeper(database), Feeds()
        if settings.site and file:
            apply_file(sites, file, settings.site, settings.is_site_named)
        skip_event_ids_if_restored(database, time.time())
        stack.callback(_outdate_copies, database)
        pipeline = LocalPipeline(database, lambda: sites.file.site, feeds)
        service = Service(database, sites, feeds, pipeline)
        await stack.enter_async_context(background(pipeline.run()))
        stack.push_async_callback(last_flush, pipeline.logged)
        await stack.enter_async_context(background(site_work(service, settings)))
        yield await stack.enter_async_context(serving(service, gate, settings))


def _outdate_copies(database: Database) -> None:
    if database.path:
        with suppress(UnavailableError, OSError):
            skip_event_ids_if_restored(database, time.time())


@asynccontextmanager
async def serving(service: Service, gate: Gate, settings: Settings) -> AsyncIterator[Running]:
    """Opens the ports."""
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(
            background(
                housekeeping.poll(service, gate),
                housekeeping.report_skipped(service),
                service.near_misses.run(),
            )
        )
        url = None
        if settings.http:
            from positioning.server.http import listener as http

            url = await stack.enter_async_context(http.listening(service, gate, settings))
        address = await stack.enter_async_context(
            listener.listening(service, gate, settings.listen, settings.tls)
        )
        service.invitations.serve_at(address, settings.tls)
        yield Running(service, gate, address, url)


async def site_work(service: Service, settings: Settings) -> None:
    """The work that one node does for the whole site."""
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(housekeeping.prune(service.database, settings.retention))
        for name, work in (
            ("self-calibration", self_calibration.run),
            ("the rules", alerting.run),
            ("calling webhooks", webhooks.deliver),
            ("collecting the survey", surveys.keep_collecting),
            ("calibrating", survey_calibration.run),
        ):
            tasks.create_task(keep_running(name, partial(work, service)))
        if mqtt := settings.mqtt:
            from positioning.server.mqtt import bridge

            tasks.create_task(keep_running("MQTT", lambda: bridge.run(service, mqtt)))


def check_exposure(settings: Settings, gate: Gate) -> None:
    addresses = filter(None, (settings.listen, settings.http))
    exposed = [address for address in addresses if not is_loopback(split_address(address)[0])]
    lacking = []
    if not gate.has_tokens:
        lacking.append("a token (`positioning token create`)")
    if not settings.tls:
        lacking.append("TLS (`positioning certs`, then --tls-cert and --tls-key)")
    if not exposed or not lacking:
        return
    if not settings.insecure:
        raise InputError(
            f"listening on {exposed[0]} lets other hosts in, so it needs {' and '.join(lacking)};"
            " or pass --insecure on a network that you trust"
        )
    log.warning("%s is open to other hosts without %s", exposed[0], " or ".join(lacking))


def _check_not_clustered(database: Database) -> None:
    with database.read() as connection:
        if cluster.shape(connection):
            raise ConflictError(
                f"{database} belongs to a cluster: pass --role and --nats, or run a single server"
                " on a copy made by `positioning backup`"
            )


async def last_flush(flush: Callable[[], Awaitable[None]]) -> None:
    if not asyncio.current_task().cancelling():  # type: ignore[union-attr]
        with suppress(TimeoutError):
            await asyncio.wait_for(flush(), _LAST_FLUSH_S)
