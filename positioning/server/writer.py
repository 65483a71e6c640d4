"""Writes to the store in order, and tries again for as long as the store fails."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import sqlalchemy as sa

from positioning.core.errors import UnavailableError
from positioning.store.database import Database

log = logging.getLogger(__name__)

RETRY_S = 0.5
# A job may run twice: after a failed commit, nobody knows whether it took effect.
Job = Callable[[sa.Connection], None]


class Writer:
    def __init__(self, database: Database) -> None:
        self.fault: str | None = None
        self.last_duration_s = 0.0
        self._database = database
        self._queue: deque[tuple[Job, asyncio.Future[None]]] = deque()
        self._queued = asyncio.Event()

    def put(self, job: Job) -> asyncio.Future[None]:
        """The result is done once `job`, and every job before it, is committed."""
        done = asyncio.get_running_loop().create_future()
        self._queue.append((job, done))
        self._queued.set()
        return done

    async def run(self) -> None:
        # A thread of its own, so that slow queries cannot keep acknowledgements waiting.
        with ThreadPoolExecutor(1, "writer") as thread:
            while True:
                await self._queued.wait()
                self._queued.clear()
                waiting, self._queue = self._queue, deque()
                await self._commit([job for job, _ in waiting], thread)
                for _, done in waiting:
                    if not done.cancelled():
                        done.set_result(None)

    async def _commit(self, jobs: Sequence[Job], thread: ThreadPoolExecutor) -> None:
        while True:
            try:
                await asyncio.get_running_loop().run_in_executor(thread, self._transaction, jobs)
            except UnavailableError as error:
                if self.fault is None:
                    log.error("%s; acknowledgements are held back until it recovers", error)
                self.fault = str(error)
                await asyncio.sleep(RETRY_S)
            else:
                if self.fault:
                    log.info("the database has recovered")
                self.fault = None
                return

    def _transaction(self, jobs: Sequence[Job]) -> None:
        started = time.monotonic()
        with self._database.write() as connection:
            for job in jobs:
                job(connection)
        self.last_duration_s = time.monotonic() - started
