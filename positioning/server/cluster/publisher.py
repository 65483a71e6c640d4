"""A gateway's pipeline. The batches of each step become one message per partition."""

import asyncio
import itertools
import logging
import math
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from positioning.core.errors import UnavailableError
from positioning.server.cluster import messages
from positioning.server.cluster.messages import Message
from positioning.server.cluster.node import Node
from positioning.server.cluster.outbox import Outbox
from positioning.server.cluster.status import Samples, Watch
from positioning.server.pipeline.base import Pipeline
from positioning.server.pipeline.clock import Clock
from positioning.server.pipeline.intake import Admitted
from positioning.server.pipeline.pacing import STEP_S, next_step
from positioning.server.pipeline.resends import Resends, bare_run_id
from positioning.server.pipeline.timeline import arrival_time
from positioning.server.service.housekeeping import POLL_S
from positioning.server.tasks import wait_for_event
from positioning.store import cluster
from positioning.store.checkpoints import device_hash, latest_clock

log = logging.getLogger(__name__)

BARRIERS = "barriers"
_BARRIER_AGAIN_S = 2.0
# A run that has been silent here for this long may have gone through another gateway.
_AWAY_S = 3.0
# Batches are acknowledged while PostgreSQL is down, so it is asked briefly, and then left alone.
_RECALL_S, _RECALL_REST_S = 0.5, 10.0


@dataclass
class _Group:
    """The batches of one step."""

    durable: asyncio.Future[None]
    revision: int
    batches: list[Admitted] = field(default_factory=list)


class Publisher(Pipeline):
    def __init__(self, node: Node, stream_bytes: int) -> None:
        super().__init__(Clock(not_before=latest_clock(node.database)), Resends({}))
        self.watch = Watch(node)
        self._node = node
        self._outboxes = [Outbox(stream, stream_bytes) for stream in node.streams]
        self._open: _Group | None = None
        self._since = self.clock.now()
        self._own_sequence = itertools.count(1)
        self._run_seen_at: dict[str, float] = {}  # monotonic
        self._no_recall_until = 0.0
        node.bus.listen(BARRIERS, lambda token: self._note_passed(token.decode()))

    @property
    def fault(self) -> str | None:
        return self._node.bus.fault or next(filter(None, (o.fault for o in self._outboxes)), None)

    async def recall(self, run_id: str) -> None:
        now, seen_at = time.monotonic(), self._run_seen_at.get(run_id, -math.inf)
        self._run_seen_at[run_id] = now
        if not run_id or now - seen_at < _AWAY_S or now < self._no_recall_until:
            return
        run_ids, node = {run_id, bare_run_id(run_id)}, self._node
        try:
            async with asyncio.timeout(_RECALL_S):
                sequence = await asyncio.to_thread(
                    cluster.highest_sequence, node.database, run_ids, node.shape.partitions
                )
        except (TimeoutError, UnavailableError):
            self._no_recall_until = time.monotonic() + _RECALL_REST_S
        else:
            self._resends.learn(run_id, sequence)

    async def settled(self) -> None:
        await asyncio.sleep(POLL_S + 2 * STEP_S)  # for other gateways to take the site up, and send
        await super().settled()

    async def forget(self, devices: Collection[str]) -> None:
        await super().forget(devices)
        # Those barriers name the devices, and stay in the streams until another has passed.
        await self._pass()

    async def flush(self) -> None:
        """Waits until JetStream has all that was submitted."""
        while self._unstored.count:
            await asyncio.sleep(STEP_S / 4)

    def labelled_gauges(self) -> Samples:
        return self.watch.samples

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.watch.run())
            for outbox in self._outboxes:
                tasks.create_task(outbox.run())
            reported = False
            while True:
                await next_step(self.clock, self._since)
                self._step()
                if fault := self.fault:
                    if not reported:
                        log.error("%s; acknowledgements are held back until it recovers", fault)
                elif reported:
                    log.info("JetStream has recovered")
                reported = bool(fault)

    def _append(self, batch: Admitted, is_resend: bool) -> asyncio.Future[None]:
        """A resend goes on too, since the first copy may still be on its way to any stream."""
        if not batch.run_id:  # we may repeat a message ourselves
            run_id = f"gateway {self._node.name}"
            batch = batch._replace(run_id=run_id, sequence=next(self._own_sequence))
        if self._open is None:
            durable = asyncio.get_running_loop().create_future()
            self._open = _Group(durable, self._node.sites.current.revision)
        self._open.batches.append(batch)
        self._unstored.add(len(batch.readings))
        return self._open.durable

    def _step(self) -> None:
        began, self._since = self._since, self.clock.now()
        since, group, self._open = arrival_time(began, self._since), self._open, None
        blank = replace(self._blank(), since=since, reports=self._take_reports())
        sent = self._send(group, blank) if group else set()
        for partition, outbox in enumerate(self._outboxes):
            has_news = bool(blank.reports) and not outbox.is_blocked
            if partition not in sent and (has_news or outbox.wants_the_time):
                self._put(outbox, blank)

    def _send(self, group: _Group, blank: Message) -> set[int]:
        """Returns the partitions that had a share."""
        blank = replace(blank, revision=group.revision)
        dealt = messages.deal(blank, group.batches, len(self._outboxes))
        stored: list[asyncio.Future[None]] = []
        for partition, message in dealt.items():
            self._outboxes[partition].readings_at = time.monotonic()
            stored += self._put(self._outboxes[partition], message)
        count, durable = sum(len(batch.readings) for batch in group.batches), group.durable

        def acknowledge(_: object) -> None:
            self._unstored.remove(count)
            durable.set_result(None)

        asyncio.gather(*stored).add_done_callback(acknowledge)
        return set(dealt)

    def _put(self, outbox: Outbox, message: Message) -> list[asyncio.Future[None]]:
        epoch_s = self._node.sites.file.site.tracking.epoch_s
        parts = messages.encode_within(message, self._node.bus.most_bytes, epoch_s)
        return list(map(outbox.put, parts))

    async def _pass(self, tracked_until: float = 0.0, forget: Sequence[str] = ()) -> None:
        count = len(self._outboxes)
        shares = ([id_ for id_ in forget if device_hash(id_) % count == n] for n in range(count))
        await asyncio.gather(
            *(
                self._pass_through(outbox, tracked_until, share)
                for outbox, share in zip(self._outboxes, shares, strict=True)
                if share or not forget
            )
        )

    async def _pass_through(
        self, outbox: Outbox, tracked_until: float, forget: Sequence[str]
    ) -> None:
        with self._barrier(tracked_until, forget) as (barrier, passed):
            if self._open:
                await asyncio.shield(self._open.durable)
            # An announcement is lost if its worker dies, or if either of us is reconnecting.
            while not passed.is_set():
                message = replace(
                    self._blank(),
                    barrier=barrier.token,
                    tracked_until=tracked_until,
                    forget="\n".join(forget),
                )
                await asyncio.shield(outbox.put(messages.encode(message)))
                await wait_for_event(passed, _BARRIER_AGAIN_S)

    def _blank(self) -> Message:
        return Message(self._since, self._node.sites.current.revision, ahead_s=self.clock.ahead_s)
