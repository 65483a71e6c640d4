"""A server as a process: logging, signals and systemd."""

import asyncio
import gc
import logging
import signal
import sys

from positioning.rpc.systemd import feed_watchdog, notify
from positioning.server import app
from positioning.server.settings import Settings
from positioning.server.tasks import background
from positioning.site.checks import site_warnings

log = logging.getLogger(__name__)


def run(settings: Settings) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%F %T")
    logging.getLogger("positioning").setLevel(logging.INFO)
    # The tracker and the writer give up the GIL thousands of times a second, and by default may
    # wait 5 ms each time for the event loop to hand it back.
    sys.setswitchinterval(0.001)
    asyncio.run(_serve(settings))


async def _serve(settings: Settings) -> None:
    stop = stop_signal()
    async with background(feed_watchdog()), app.running(settings) as server:
        _announce(server)
        gc.freeze()  # what start-up made is never garbage, and scanning it would pause requests
        notify("READY=1")
        await stop.wait()
        notify("STOPPING=1")


def stop_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def _announce(server: app.Running) -> None:
    site = server.service.site
    for warning in site_warnings(site.file.site):
        log.warning("%s", warning)
    anchors, database = len(site.file.site.anchors), server.service.database
    log.info("site revision %d with %d anchors, stored in %s", site.revision, anchors, database)
    log.info("listening on %s%s", server.address, f"; map at {server.url}" if server.url else "")
