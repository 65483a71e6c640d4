"""Runs the site's own work on one gateway, the leader: the one that holds a lock in PostgreSQL.

While nobody can hold it, because PostgreSQL is down, the last holder carries on. Otherwise what
MQTT nodes report meanwhile would be lost, and their tags sent away.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from typing import Any

from positioning.core.errors import ConflictError, UnavailableError
from positioning.server.cluster.node import BEAT_S, Node
from positioning.server.cluster.peers import Peers
from positioning.server.tasks import background
from positioning.store.sessions import LEADER, TIMEOUT_S, Session

log = logging.getLogger(__name__)

# A lock that was ours this recently cannot have timed out.
_SURE_S = TIMEOUT_S - 1.0
# After an outage of PostgreSQL, the gateway that carried on has this long to get its lock back.
_HEAD_START_S = 2.0
_LOOK_S = 0.1


class Leadership:
    def __init__(
        self, node: Node, peers: Peers, work: Callable[[], Coroutine[Any, Any, None]]
    ) -> None:
        self._node, self._peers, self._work = node, peers, work
        self._is_serving = False
        # All on the monotonic clock.
        self._held_at = self._refused_at = self._failed_at = float("-inf")

    async def run(self) -> None:
        async with background(self._stand()):
            while True:
                while not self._holds_lock():
                    await asyncio.sleep(_LOOK_S)
                log.info("this gateway now runs MQTT, retention, rules and calibration")
                async with background(self._work()):
                    await self._serve()
                log.warning("this gateway is no longer the leader")

    def _holds_lock(self) -> bool:
        lost_at = max(self._refused_at, self._failed_at, time.monotonic() - _SURE_S)
        return self._held_at > lost_at

    async def _serve(self) -> None:
        self._is_serving = True
        try:
            while self._holds_lock() or self._may_carry_on():
                self._peers.is_leader, before = self._holds_lock(), time.monotonic()
                await asyncio.sleep(_LOOK_S)
                if time.monotonic() - before > _SURE_S:
                    return  # we were paused, and must not wait to hear who has taken over
        finally:
            self._is_serving = self._peers.is_leader = False

    def _may_carry_on(self) -> bool:
        replaced_at = max(self._refused_at, self._peers.other_leader_at)
        return replaced_at < self._held_at and not self._node.bus.is_cut_off

    async def _stand(self) -> None:
        while True:
            asked_at = time.monotonic()
            try:
                if await self._node.seat.call(self._beat):
                    self._held_at = asked_at
                else:
                    self._refused_at = asked_at
            except (UnavailableError, ConflictError):
                self._failed_at = time.monotonic()
            await asyncio.sleep(BEAT_S)

    def _beat(self, session: Session) -> bool:
        is_free = LEADER not in session.beat().owners
        if self._node.bus.is_cut_off:
            session.release(LEADER)
        elif is_free and (self._is_serving or time.monotonic() - self._failed_at > _HEAD_START_S):
            session.take(LEADER)
        return LEADER in session.held
