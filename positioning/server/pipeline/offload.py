"""Runs the partition in a child process, so that a busy server can use a second core.

As threads, tracking and gRPC share one GIL, and at some 150,000 readings a second each makes the
other late. The child only answers calls, and ends when its pipes close, however the server ends.
"""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Sequence
from multiprocessing.connection import Connection
from typing import Any

import sqlalchemy as sa

from positioning.core.errors import PositioningError
from positioning.core.positions import Positions
from positioning.server.pipeline.log import PARTITION
from positioning.server.pipeline.partition import Barrier, Partition, Status, Stored
from positioning.server.pipeline.timeline import Arrival
from positioning.site.model import Site
from positioning.store.database import Database
from positioning.tracking.saved import SavedStates


class OffloadedPartition:
    """A `Partition`'s methods, each of which blocks until the child has answered."""

    def __init__(self, database: Database) -> None:
        """Returns once the child has started. It has no partition until `take_over`."""
        context = multiprocessing.get_context("spawn")
        (self._steps, steps), (self._stores, stores) = context.Pipe(), context.Pipe()
        self._database = database
        self._process = context.Process(
            target=_child, args=(database.url, steps, stores), name="tracker", daemon=True
        )
        self._process.start()
        steps.close()
        stores.close()
        _answer(self._steps)

    def take_over(self, site: Site) -> None:
        with self._database.write_lock:
            _call(self._steps, "take_over", site)

    def use_site(self, site: Site) -> None:
        _call(self._steps, "use_site", site)

    def step(
        self, arrivals: Sequence[Arrival], cursor: int, barriers: Sequence[Barrier], coarse: bool
    ) -> tuple[Positions, Status]:
        positions, status = _call(self._steps, "step", arrivals, cursor, barriers, coarse)
        return positions, status

    def state_of(self, device: str) -> SavedStates | None:
        saved: SavedStates | None = _call(self._steps, "state_of", device)
        return saved

    def prepare(self) -> None:
        _call(self._steps, "prepare")

    def store(self) -> Stored:
        with self._database.write_lock:  # so that our own writers queue, rather than time out
            return Stored(*_call(self._stores, "store"))

    def close(self) -> None:
        self._process.kill()
        self._process.join()


def _call(pipe: Connection, method: str, *arguments: object) -> Any:
    try:
        pipe.send((method, arguments))
    except OSError:
        raise _ended() from None
    return _answer(pipe)


def _answer(pipe: Connection) -> Any:
    try:
        result = pipe.recv()
    except (EOFError, OSError):
        raise _ended() from None
    if isinstance(result, PositioningError):
        raise result
    return result


def _ended() -> PositioningError:
    return PositioningError("the tracker's process has ended; start the server again to resume")


class _Host:
    def __init__(self, url: sa.URL) -> None:
        self._database = Database(url)
        self._partition: Partition | None = None

    def take_over(self, site: Site) -> None:
        self._partition = Partition(self._database, site, PARTITION)

    def serve(self, pipe: Connection) -> None:
        try:
            while True:
                method, arguments = pipe.recv()
                pipe.send(self._result(method, arguments))
        except (EOFError, OSError):
            os._exit(0)
        except BaseException:
            logging.exception("the tracker's process failed")
            os._exit(1)

    def _result(self, method: str, arguments: Sequence[object]) -> object:
        try:
            return getattr(self if method == "take_over" else self._partition, method)(*arguments)
        except PositioningError as error:
            return error


def _child(url: sa.URL, steps: Connection, stores: Connection) -> None:
    # A terminal and systemd signal every process, but the server needs us for its last checkpoint.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)
    sys.setswitchinterval(0.001)
    host = _Host(url)
    threading.Thread(target=host.serve, args=(stores,), daemon=True).start()
    steps.send(None)
    host.serve(steps)
