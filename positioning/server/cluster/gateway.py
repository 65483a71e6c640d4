"""A gateway: the single server's service, on a pipeline that ends in JetStream."""

import asyncio
import time
from contextlib import suppress

from positioning.core.errors import UnavailableError
from positioning.server.cluster.live import RelayedFeeds
from positioning.server.cluster.node import Node
from positioning.server.cluster.publisher import Publisher
from positioning.server.service.service import Service
from positioning.server.service.sites import Change
from positioning.v1.admin_pb2 import GetClusterStatusResponse

_SITE_EDITED = "site"
# NATS nodes that were started together with us need this long to choose their leaders.
_PATIENCE_S = 30.0


class Gateway(Service):
    idle_poll_s = 1.0  # another gateway may have taken the request

    def __init__(self, node: Node, publisher: Publisher) -> None:
        super().__init__(node.database, node.sites, RelayedFeeds(node.bus), publisher)
        self._bus, self._watch = node.bus, publisher.watch
        self._edited = asyncio.Event()
        node.bus.listen(_SITE_EDITED, lambda _: self._edited.set())

    async def cluster_status(self) -> GetClusterStatusResponse:
        return await self._watch.status()

    async def edit_site(self, change: Change, if_revision: int | None = None) -> int:
        revision = await super().edit_site(change, if_revision)
        await self._bus.announce(_SITE_EDITED)
        return revision

    async def follow_edits(self) -> None:
        """Sooner than the poll of the database would."""
        while True:
            await self._edited.wait()
            self._edited.clear()
            with suppress(UnavailableError):
                await asyncio.to_thread(self.sites.refresh)


async def ensure_streams(node: Node, stream_bytes: int) -> None:
    for stream in node.streams:
        deadline = time.monotonic() + _PATIENCE_S
        while True:
            try:
                await stream.ensure(stream_bytes)
                break
            except UnavailableError:
                if time.monotonic() > deadline:
                    raise
                await asyncio.sleep(0.5)
