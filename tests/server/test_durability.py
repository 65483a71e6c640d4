"""Nothing that was acknowledged is lost or doubled, whatever happens to the server or its store."""

import os
import random
import resource
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from positioning.client.sender import Sender
from positioning.core.readings import Readings
from positioning.recordings.locate import locate
from positioning.recordings.simulate import Simulation
from positioning.rpc.channels import Connection
from tests.support.environment import eventually, run
from tests.support.room import ROOM, START, assert_history_matches, replay, room, rows, walking
from tests.support.servers import ServerProcess

KILL_ROUNDS = int(os.environ.get("POSITIONING_KILL_ROUNDS", 4))


def serve(folder, **options):
    (folder / "anchors.yaml").write_text(ROOM)
    return ServerProcess(folder, **options)


def assert_whole(server, readings):
    """The log, the history and the events are those of one unbroken run."""
    located = locate(readings, room())
    with server.client() as client:
        assert rows(Readings.concatenate(list(client.export_readings()))) == rows(readings)
        assert_history_matches(list(client.history()), located)
        entered = [(e.device, e.time) for e in client.events() if e.kind == "enter"]
    zones, expected = {}, []
    for position in located.records():
        if position.zone and position.zone != zones.get(position.device):
            expected.append((position.device, position.time))
        zones[position.device] = position.zone
    assert sorted(entered) == sorted(expected)


def halves(readings):
    return readings[readings.time < START + 10], readings[readings.time >= START + 10]


def is_serving(server):
    with grpc.insecure_channel(server.address) as channel:
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    return answer.status == answer.SERVING


@pytest.mark.slow
@pytest.mark.timeout(120 + 20 * KILL_ROUNDS)
def test_kill_9_under_load_loses_and_doubles_nothing(tmp_path, db_url):
    simulation, sent, chance = Simulation(room(), 40, 0, START), [], random.Random(0)
    finished = False

    def load(sender):
        while not finished:
            sent.append(simulation.run(1.0)[0])
            sender.send(sent[-1])
            time.sleep(0.02)
        sender.wait_until_tracked()

    with (
        serve(tmp_path, db=db_url) as server,
        Sender(Connection(server.address)) as sender,
        ThreadPoolExecutor(1) as pool,
    ):
        loading = pool.submit(load, sender)
        try:
            for _ in range(KILL_ROUNDS):
                eventually(lambda before=sender.stored: sender.stored > before or loading.done())
                time.sleep(chance.uniform(0, 0.6))
                server.kill()
                server.start()
        finally:
            finished = True
        loading.result()
        assert_whole(server, Readings.concatenate(sent))


@contextmanager
def locked(server, _):
    with closing(sqlite3.connect(server.folder / "store.db", timeout=30)) as other:
        other.execute("BEGIN EXCLUSIVE")
        yield


@contextmanager
def disk_full(server, _):
    """The kernel refuses to let the server's files grow, as it does when the disk is full."""
    limits = resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (8192, limits[1]))
    yield
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, limits)


@contextmanager
def postgres_down(_, postgres):
    postgres.stop()
    try:
        yield
    finally:
        postgres.start()


@pytest.mark.slow
@pytest.mark.parametrize("fault", [locked, disk_full, postgres_down])
def test_a_failing_store_holds_acknowledgements_back_shows_in_health_and_recovers(
    tmp_path, request, fault
):
    postgres = request.getfixturevalue("postgres") if fault is postgres_down else None
    readings = walking(5, 20)
    first, second = halves(readings)
    with (
        serve(tmp_path, db=postgres and postgres.new_database()) as server,
        Sender(Connection(server.address)) as sender,
        ThreadPoolExecutor(1) as pool,
    ):
        replay(server.address, first)
        assert is_serving(server)
        with fault(server, postgres):
            sender.send(second)
            waiting = pool.submit(sender.wait_until_tracked)
            eventually(lambda: not is_serving(server) and "held back" in server.log)
            assert sender.stored == 0
        waiting.result()
        eventually(lambda: is_serving(server))
        assert_whole(server, readings)
        server.stop()


@pytest.mark.slow
def test_a_running_server_keeps_a_second_off_and_can_be_backed_up(tmp_path):
    readings, backup = walking(5, 20), tmp_path / "backup.db"
    first, second = halves(readings)
    with serve(tmp_path) as server:
        replay(server.address, first)
        refused = run("serve", "--db", server.db, "--listen", "127.0.0.1:0", check=False)
        assert refused.returncode == 1
        assert "another server is using" in refused.stderr
        run("backup", backup, "--db", server.db)
    with serve(tmp_path, db=str(backup)) as restored:
        replay(restored.address, second)
        assert_whole(restored, readings)
