"""What the server can do, whether it is asked over gRPC, HTTP or MQTT.

Call it on the event loop. Expected failures are the errors of `core.errors`.
"""

import asyncio
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from positioning.core.errors import NotFoundError
from positioning.core.records import AnchorStatus
from positioning.server.pipeline.base import Pipeline
from positioning.server.pipeline.feeds import Feeds
from positioning.server.pipeline.intake import Batch, Intake
from positioning.server.pipeline.timeline import Report
from positioning.server.service.access import Caller
from positioning.server.service.anchors import AnchorHealth
from positioning.server.service.invitations import Invitations
from positioning.server.service.near_misses import NearMisses
from positioning.server.service.passersby import Passerby, Passersby
from positioning.server.service.queries import Queries
from positioning.server.service.restarts import Restarts
from positioning.server.service.sites import Change, SiteInEffect, SiteKeeper, replacing
from positioning.site.file import SiteFile
from positioning.site.secrets import redact
from positioning.store import key_values
from positioning.store.database import Database
from positioning.tracking.screening import Skipped
from positioning.v1.admin_pb2 import GetClusterStatusResponse


@dataclass(frozen=True)
class Receipt:
    stored: int
    skipped: Skipped
    _durable: asyncio.Future[None] | None = None
    warning: str | None = None

    async def durable(self) -> None:
        """Waits until the batch would survive a power cut."""
        if self._durable:
            await asyncio.shield(self._durable)


class Service:
    # How often idle work looks in the store for what this node has not announced to it.
    idle_poll_s = 30.0

    def __init__(
        self, database: Database, sites: SiteKeeper, feeds: Feeds, pipeline: Pipeline
    ) -> None:
        self.database = database
        self.sites = sites
        self.feeds = feeds
        self.pipeline = pipeline
        self.queries = Queries(database, sites, feeds, pipeline)
        self.anchor_health = AnchorHealth()
        self._intake = Intake()
        self.link_powers = self._intake.link_powers
        self.near_misses = NearMisses(self.queries, sites)
        self.passersby = Passersby()
        self.invitations = Invitations(database, sites)
        self._restarts = Restarts()
        # Reports read every event. One at a time, they leave threads for the other queries.
        self.reporting = asyncio.Lock()
        # Readings since the start: `stored`, and each reason for skipping.
        self.counts: Counter[str] = Counter()
        # Why the database could not be read when last polled.
        self.read_fault: str | None = None

    @property
    def fault(self) -> str | None:
        """Why the server is unhealthy, or None."""
        return self.pipeline.fault or self.read_fault

    def now(self) -> float:
        """The time by which readings are dated. Unlike the wall clock, it does not step back."""
        return self.pipeline.clock.now()

    async def cluster_status(self) -> GetClusterStatusResponse:
        raise NotFoundError("this is a single server, not a gateway of a cluster")

    # Readings

    async def ingest(self, batch: Batch, sender: Caller | None = None) -> Receipt:
        """Takes a batch at once, and then holds the sender back while the server is overloaded."""
        if sender:
            batch = sender.vouch_for(batch, self.site.identities)
        if len(batch.readings):
            await self.pipeline.recall(batch.run_id)
        now, identities = self.now(), self.site.identities
        admitted, report, skipped = self._intake.admit(batch, identities, now)
        count = len(admitted.readings)
        self.anchor_health.note(batch, admitted.readings, report, skipped, identities, now)
        if not batch.mobile:
            self.near_misses.note(batch.readings.device_ids)
        if skipped.counts:
            self.counts.update(skipped.counts)
            if skipped.counts["unlisted_device"]:
                self.passersby.note(batch, identities, now)
        durable, is_resend = self.pipeline.submit(admitted) if count else (None, False)
        if report and not (is_resend and batch.mobile):
            # The readings of a resend are dropped, so it must not vouch for their time.
            self.pipeline.report(Report("connected", report.anchors) if is_resend else report)
        if not count:
            return Receipt(0, skipped)
        if is_resend:
            skipped.counts["resent"] = count
        self.counts["resent" if is_resend else "stored"] += count
        warning = self._restarts.note(batch, is_resend, now)
        await self.pipeline.room(batch.live)
        return Receipt(0 if is_resend else count, skipped, durable, warning)

    # Anchors and devices

    def list_anchors(self) -> list[AnchorStatus]:
        return self.anchor_health.statuses(self.site, self.now())

    def set_connected(self, anchor: str, connected: bool) -> None:
        """For anchors that send no heartbeats, but whose broker knows whether they are there."""
        self.anchor_health.set_connected(anchor, connected, self.site.identities, self.now())
        if id_ := self.site.identities.anchor(anchor):
            self.pipeline.report(Report("connected" if connected else "disconnected", [id_]))

    def flag_anchors(self, problems: Mapping[str, str]) -> None:
        """Replaces the list of anchors that seem moved or faulty."""
        self.anchor_health.flags = dict(problems)

    def list_passersby(self) -> list[Passerby]:
        """Devices that the site ignores. Noting them begins with the first call: keep asking."""
        return self.passersby.ask(self.site.identities, self.now())

    # The site

    @property
    def site(self) -> SiteInEffect:
        """It holds the keys: show users `export_site`, or single fields."""
        return self.sites.current

    async def export_site(self) -> tuple[SiteFile, str, int]:
        """The site, its text with the keys redacted, and its revision."""
        await asyncio.to_thread(self.sites.refresh)
        site = self.site
        return site.file, await asyncio.to_thread(redact, site.file.text), site.revision

    async def edit_site(self, change: Change, if_revision: int | None = None) -> int:
        """`change` runs in a thread, perhaps more than once. Returns the new revision."""
        return await asyncio.to_thread(self.sites.edit, change, if_revision)

    async def apply_site(
        self, text: str, assets: Mapping[str, bytes], if_revision: int | None = None
    ) -> int:
        return await self.edit_site(replacing(text, assets), if_revision)

    # Small values that background tasks keep across restarts

    async def get_mark(self, name: str) -> str | None:
        return await asyncio.to_thread(key_values.get, self.database, name)

    async def set_mark(self, name: str, value: str) -> None:
        await asyncio.to_thread(key_values.put, self.database, name, value)
