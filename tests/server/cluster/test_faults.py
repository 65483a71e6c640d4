"""Two gateways, two workers and three NATS nodes, each broken in mid-stream."""

import asyncio
import csv
import io
import json
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from positioning.client import UnavailableError
from positioning.client.replay import whole_epochs
from positioning.client.sender import Sender
from positioning.core.readings import Readings
from positioning.rpc.channels import Connection
from positioning.tracking.tracker import Tracker
from tests.support.cluster import Cluster, Nats
from tests.support.environment import eventually, module, real_data, run
from tests.support.room import ROOM, START, assert_history_matches, room, rows, walking
from tests.support.servers import Postgres

pytestmark = pytest.mark.cluster

NEVER_AWAY = "tracking: {away_after_s: 3600}\n"
DEVICES = 16


@pytest.fixture(scope="module")
def own_postgres():
    with Postgres() as server:
        yield server


@pytest.fixture(scope="module")
def shared(tmp_path_factory, own_postgres):
    folder = tmp_path_factory.mktemp("cluster")
    with Nats(folder, 3) as nats, Cluster(folder, own_postgres.new_database(), nats) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared):
    """Whole again, whatever the last test broke."""
    for number, process in shared.nats.processes.items():
        if process.poll() is not None:
            shared.nats.start(number)
    for node in shared.nodes:
        if node.process.poll() is not None:
            node.start()
    shared.settle()
    with shared.client() as client:
        client.apply_site(ROOM + NEVER_AWAY)
    yield shared
    for process in shared.nats.processes.values():
        process.send_signal(signal.SIGCONT)
    for node in shared.nodes:
        node.process.send_signal(signal.SIGCONT)
        assert "Traceback" not in node.log, node.log


class Traffic:
    """Tags of one test's own, which walk until they are told to stop."""

    def __init__(self, cluster, name):
        walk = walking(DEVICES, 1_500)
        self.devices = [f"{name} {number}" for number in range(DEVICES)]
        self.sent, self.stop = [], threading.Event()
        self._batches = whole_epochs([replace(walk, device_ids=self.devices)], 0.5, 1)
        self._cluster = cluster

    def send(self):
        with Sender(Connection(self._cluster.addresses)) as sender:
            for batch in self._batches:
                sender.send(batch)
                self.sent.append(batch)
                if self.stop.wait(0.04):
                    break
            sender.wait_until_tracked()
        return sender.stored

    def wait_until_all_are_tracked(self):
        """Up to a reading that has yet to be sent."""
        newest = self.sent[-1].time.max() + 1 if self.sent else START

        def have_moved_on():
            try:
                latest = client.list_positions()
            except UnavailableError:
                return False
            return {p.device for p in latest if p.time > newest} >= set(self.devices)

        with self._cluster.client() as client:
            eventually(have_moved_on, 60)


@contextmanager
def traffic(cluster, name):
    """Afterwards, the store must be what one unbroken tracker would have made of the readings."""
    tags = Traffic(cluster, name)
    with ThreadPoolExecutor(1) as thread:
        sending = thread.submit(tags.send)
        try:
            tags.wait_until_all_are_tracked()
            yield tags
            tags.wait_until_all_are_tracked()
        finally:
            tags.stop.set()
        stored = sending.result()
    sent, tracker = Readings.concatenate(tags.sent), Tracker(room(NEVER_AWAY))
    tracker.add(sent)
    expected = tracker.advance(sent.time.max() + 1)
    with cluster.client() as client:
        logged = rows(Readings.concatenate(list(client.export_readings())))
        history, events = list(client.history()), list(client.events())
    assert stored == len(sent)
    assert [row for row in logged if row[2] in tags.devices] == rows(sent)
    assert_history_matches([p for p in history if p.device in tags.devices], expected.positions)
    assert len(expected.events) >= DEVICES
    assert happenings(e for e in events if e.device in tags.devices) == happenings(expected.events)
    assert [event.id for event in events] == list(range(1, len(events) + 1))


def happenings(events):
    return [(e.device, e.time, e.kind, e.zone) for e in sorted(events, key=lambda e: e.device)]


def test_a_real_recording_gives_the_positions_of_locate(cluster):
    readings, site = real_data("office/walks/readings.csv"), real_data("office/anchors.yaml")
    run("site", "apply", site, "--server", cluster.gateways[1].address)
    run("replay", "--keep-times", readings, "--server", cluster.addresses)
    history = run("history", "--csv", "--server", cluster.gateways[1].address).stdout

    def table(text):
        found = csv.DictReader(io.StringIO(text))
        return {(row["time"], row["device"]): [float(row[k]) for k in "xyz"] for row in found}

    located, stored = table(run("locate", readings, "--site", site).stdout), table(history)
    devices = {device for _, device in located}
    kept = [key for key in stored if key[1] in devices]
    assert {device for _, device in kept} == devices
    assert len(kept) > len(located) / 10
    np.testing.assert_allclose([stored[k] for k in kept], [located[k] for k in kept], atol=1e-3)


def test_status_shows_owners_and_lag(cluster):
    shown = run("cluster", "status", "--server", cluster.addresses).stdout
    status = json.loads(run("cluster", "status", "--json", "--server", cluster.addresses).stdout)
    assert [node["role"] for node in status["nodes"]] == ["gateway"] * 2 + ["worker"] * 2
    assert sum(node["on_duty"] for node in status["nodes"]) == 1
    assert all(p["replicas"] == 3 and p["lag_s"] >= 0 for p in status["partitions"])
    for worker in cluster.workers:
        assert sum(f"-{worker.process.pid}-" in p["owner"] for p in status["partitions"]) == 2
        assert shown.count(f"-{worker.process.pid}-") == 3


def test_a_killed_worker_loses_nothing_and_gets_its_share_back(cluster):
    with traffic(cluster, "killed worker") as tags:
        cluster.workers[0].kill()
        tags.wait_until_all_are_tracked()
        cluster.workers[0].start()
        cluster.settle()


def test_a_worker_that_is_stopped_hands_its_partitions_over(cluster):
    with traffic(cluster, "stopped worker"):
        cluster.workers[1].stop()


def test_a_worker_paused_inside_a_transaction_is_replaced_and_then_fenced(cluster):
    worker = cluster.workers[0]
    blocked = """SELECT 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'
        AND application_name LIKE %s"""
    connect = module("psycopg").connect
    with traffic(cluster, "paused worker") as tags:
        # It is held up at the end of a checkpoint, so it is paused with every lock that one takes.
        with connect(cluster.db) as obstacle, connect(cluster.db, autocommit=True) as onlooker:
            obstacle.execute("LOCK TABLE history_buckets IN SHARE MODE")
            eventually(lambda: onlooker.execute(blocked, [f"%-{worker.process.pid}-%"]).fetchone())
            worker.process.send_signal(signal.SIGSTOP)
        tags.wait_until_all_are_tracked()
        worker.process.send_signal(signal.SIGCONT)
        eventually(lambda: "has lost its partitions" in worker.log)
        cluster.settle()


def test_a_killed_gateway_loses_nothing(cluster):
    with traffic(cluster, "killed gateway"):
        cluster.gateways[0].kill()
    eventually(lambda: [n.on_duty for n in cluster.status().nodes if n.role == "gateway"] == [True])


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "hanging"])
def test_the_loss_of_a_nats_node_loses_no_reading(cluster, how):
    leader = asyncio.run(cluster.nats.leader_of(cluster.status().partitions[0].stream))
    with traffic(cluster, f"NATS {how}"):
        cluster.nats.processes[leader].send_signal(how)


def test_a_restart_of_postgres_holds_back_no_acknowledgement(cluster, own_postgres):
    with traffic(cluster, "restarted PostgreSQL") as tags:
        own_postgres.stop()
        try:
            before = len(tags.sent)
            eventually(lambda: len(tags.sent) > before + 30)
        finally:
            own_postgres.start()
