"""With many devices, tracking moves to a child process. Nothing else may change."""

import asyncio
import multiprocessing
import os

import psutil
import pytest

from positioning.client import PositioningError
from positioning.recordings.locate import locate
from positioning.server.pipeline import local
from tests.support.environment import eventually
from tests.support.room import (
    ROOM,
    START,
    assert_history_matches,
    client_of,
    collect,
    replay,
    room,
    send,
    standing,
    until,
    walking,
)
from tests.support.servers import ServerProcess, in_process

pytestmark = pytest.mark.skipif(os.cpu_count() < 2, reason="there is no second core to move to")
MOVED = "a process of its own"


@pytest.fixture
def has_moved(monkeypatch, caplog):
    monkeypatch.setattr(local, "OFFLOAD_DEVICES", 3)
    caplog.set_level("INFO", "positioning")
    return lambda: MOVED in caplog.text


@pytest.mark.slow
async def test_the_child_carries_on_to_the_same_positions_and_follows_edits(
    tmp_path, db_url, has_moved
):
    readings = walking(5, 20)
    async with in_process(tmp_path, ROOM, db=db_url) as server, client_of(server) as client:
        await send(server, readings[readings.time < START + 10])
        await until(has_moved)
        await send(server, readings[readings.time >= START + 10])
        assert_history_matches(await collect(client.history()), locate(readings, room()))

        await client.forget_device("tag1")
        await client.apply_site(ROOM + "tracking: {estimator: nearest}")
        await send(server, standing("tag1", 9.5, 7.5))
        again = await client.get_position("tag1")
        assert (again.time, again.x, again.y) == (START + 5, 10, 8)
    assert not multiprocessing.active_children()


async def test_the_server_ends_with_an_error_if_its_child_dies(tmp_path, has_moved):
    async def lose_the_child():
        async with in_process(tmp_path, ROOM) as server:
            await send(server, walking(5, 2))
            await until(has_moved)
            multiprocessing.active_children()[0].kill()
            await asyncio.sleep(60)

    with pytest.raises(PositioningError, match="tracker's process has ended"):
        await lose_the_child()


@pytest.mark.slow
def test_kill_9_takes_the_child_along_and_loses_nothing(tmp_path):
    (tmp_path / "anchors.yaml").write_text(ROOM)
    readings = walking(local.OFFLOAD_DEVICES + 100, 3)
    seconds = [readings[readings.time // 1 == START + second] for second in range(3)]
    with ServerProcess(tmp_path) as server:
        replay(server.address, seconds[0])
        eventually(lambda: MOVED in server.log)
        replay(server.address, seconds[1])
        children = psutil.Process(server.process.pid).children()
        server.kill()

        def has_ended(child):
            try:
                return child.status() == psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return True

        assert children
        eventually(lambda: all(map(has_ended, children)))
        replay(server.start().address, seconds[2])
        with server.client() as client:
            assert_history_matches(list(client.history()), locate(readings, room()))
        server.stop()
