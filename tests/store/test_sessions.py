"""Locks that go with a node, and retention beside other writers. Both need PostgreSQL."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress

import pytest

from positioning.core.errors import UnavailableError
from positioning.recordings.locate import locate
from positioning.store import positions, retention, sessions
from positioning.store.opening import open_database
from positioning.store.positions import HistoryQuery
from positioning.store.retention import Retention
from positioning.store.sessions import Session, node_database
from tests.support.environment import eventually
from tests.support.room import START, room, standing

pytestmark = pytest.mark.cluster


@pytest.fixture
def store(postgres):
    with closing(open_database(postgres.new_database())) as opened:
        yield opened


def test_a_node_that_falls_silent_inside_a_copy_loses_its_locks(store, monkeypatch):
    with ExitStack() as stack:
        nodes = [node_database(store.url, "worker", name) for name in ("silent", "awake")]
        silent, awake = (Session(stack.enter_context(closing(node))) for node in nodes)
        stack.callback(awake.close)
        assert awake.take(1)
        monkeypatch.setattr(sessions, "TIMEOUT_S", 3.0)
        assert silent.take(0)
        assert not awake.take(0)
        assert awake.beat().owners == {0: "silent", 1: "awake"}

        def is_writable():
            awake.beat()
            with suppress(UnavailableError), store.write() as connection:
                return connection.exec_driver_sql("LOCK TABLE counters NOWAIT")

        with suppress(UnavailableError), nodes[0].write() as stuck:  # noqa: SIM117
            with stuck.connection.cursor().copy("COPY counters FROM STDIN"):
                assert not is_writable()
                eventually(is_writable)
        assert awake.take(0)
        with pytest.raises(UnavailableError):
            silent.beat()
        assert not silent.held
        assert silent.beat().roles == {"silent": "worker", "awake": "worker"}
        silent.close()


def test_retention_spares_what_a_checkpoint_is_writing_meanwhile(store):
    old, new = (locate(standing("tag", 2, 2, START + s, 1), room()) for s in (0, 2))
    with store.write() as connection:
        positions.write(connection, old, now=0.0)

    def is_waiting():
        with store.read() as connection:
            return connection.exec_driver_sql("SELECT 1 FROM pg_locks WHERE NOT granted").first()

    with ThreadPoolExecutor(1) as thread, store.write() as connection:
        positions.write(connection, new, time.time())
        pruning = thread.submit(list, retention.prune(store, Retention(), time.time()))
        eventually(is_waiting)
    pruning.result()
    assert [p.time for p in positions.latest(store, ["tag"])] == [new.time[-1]]
    found = positions.past(store, HistoryQuery("tag"), 10)
    assert [p.time for p in found] == new.time[new.keep].tolist()
