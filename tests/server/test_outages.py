"""Real processes and live readings through outages, and the first release beside this one."""

import json
import signal
import sqlite3
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from positioning.client import NotFoundError
from positioning.core.readings import Readings
from tests.support import released
from tests.support.cluster import Cluster, Nats
from tests.support.environment import POSITIONING, eventually
from tests.support.live_agents import live_agents
from tests.support.room import ANCHORS, ROOM, rssi_at
from tests.support.servers import ServerProcess

AWAY_S = 5
SITE = ROOM + f"tracking: {{away_after_s: {AWAY_S}}}\nhistory: {{max_interval_s: 0}}"
TAGS = {"west": (1.5, 2), "east": (8.5, 6)}
LINKS = {
    anchor: [(tag, 0.25, [rssi_at(*at)[number]]) for tag, at in TAGS.items()]
    for number, anchor in enumerate(ANCHORS)
}
# `positioning`, with a wall clock that SIGUSR1 sets back.
SETTABLE = """
import signal, time
from positioning.cli.main import main
wall = time.time
signal.signal(signal.SIGUSR1, lambda *_: setattr(time, "time", lambda: wall() - 25))
main()
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "anchors.yaml").write_text(SITE)
    return tmp_path


def until_tracked_past(system, moment):
    def is_past():
        try:
            return all(client.get_position(tag).time > moment for tag in TAGS)
        except NotFoundError:
            return False

    with system.client() as client:
        eventually(is_past, 60)


def assert_nothing_happened(system):
    """Each tag entered its zone, and then lay there, with no gap in its history."""
    until_tracked_past(system, time.time())
    with system.client() as client:
        assert sorted((e.kind, e.zone) for e in client.events()) == [
            ("enter", "east"),
            ("enter", "west"),
        ]
        for tag in TAGS:
            assert np.diff([position.time for position in client.history(tag)]).max() < 3


def logged_by_anchor(system):
    with system.client() as client:
        return Counter(Readings.concatenate(list(client.export_readings())).anchors())


@pytest.mark.slow
def test_a_kill_a_clock_set_back_and_a_locked_store_invent_nothing_and_lose_nothing(folder):
    with ServerProcess(folder, command=[sys.executable, "-c", SETTABLE]) as server:
        with live_agents(folder, server.address, LINKS) as heard:
            until_tracked_past(server, time.time() + 2)
            server.kill()
            time.sleep(AWAY_S + 2)
            assert_nothing_happened(server.start())

            with closing(sqlite3.connect(folder / "store.db", timeout=30)) as other:
                other.execute("BEGIN EXCLUSIVE")
                until_tracked_past(server, time.time() + 8)
                # A quiet server may wait 7 s before it commits, and SQLite 2 s before it gives up.
                eventually(lambda: "database is locked" in server.log)
            assert "held back" in server.log

            server.process.send_signal(signal.SIGUSR1)
            stepped_at = time.time()
            with server.client() as client:
                for position in client.watch_positions("west"):
                    assert not position.stale
                    if position.time > stepped_at + 2:
                        break
            assert time.time() < stepped_at + 20  # it did not wait for the clock to catch up
            assert_nothing_happened(server)
        with live_agents(folder, server.address, dict.fromkeys(ANCHORS, ())):
            eventually(lambda: logged_by_anchor(server) == heard)


@pytest.mark.cluster
def test_a_cluster_fills_the_gap_of_its_gateway(folder, postgres):
    flags = ("--site", "anchors.yaml", "--partitions", 2)
    with (
        Nats(folder) as nats,
        Cluster(folder, postgres.new_database(), nats, *flags, gateways=1, workers=1) as cluster,
    ):
        with live_agents(folder, cluster.addresses, LINKS) as heard:
            until_tracked_past(cluster, time.time() + 2)
            cluster.gateways[0].kill()
            cluster.workers[0].kill()
            time.sleep(AWAY_S)
            for node in cluster.nodes:
                node.start(wait=False)
            cluster.gateways[0].ready()
            assert_nothing_happened(cluster)
        with live_agents(folder, cluster.addresses, dict.fromkeys(ANCHORS, ())):
            eventually(lambda: logged_by_anchor(cluster) == heard)


@pytest.mark.slow
def test_the_first_releases_database_spool_agent_and_client_work_with_this_server(folder):
    old = released.unpack(folder / "released")
    server = ServerProcess(folder, command=released.RELEASED, env=old)

    def old_client(*arguments):
        command = [*released.RELEASED, *arguments, "--json", "--server", server.address]
        return json.loads(subprocess.run(command, env=old, capture_output=True, check=True).stdout)

    with server:
        with live_agents(folder, server.address, LINKS, old) as first:
            until_tracked_past(server, time.time() + 1)
            # The first release may begin in the wrong room, having heard only some anchors.
            with server.client() as client:
                eventually(lambda: all(client.get_position(tag).zone == tag for tag in TAGS))
            server.stop()
            with closing(sqlite3.connect(folder / "store.db")) as store:
                before = store.execute("SELECT kind, zone FROM events ORDER BY id").fetchall()
            assert {("enter", "east"), ("enter", "west")} <= set(before)
            eventually(lambda: len(list(folder.glob("spool-*/*.spool"))) >= len(ANCHORS))
        server.command, server.popen = POSITIONING, {}
        server.start()
        with live_agents(folder, server.address, LINKS, old) as second:
            until_tracked_past(server, time.time() + 3)
            assert [(p["device"], p["zone"]) for p in old_client("where")] == [
                ("east", "east"),
                ("west", "west"),
            ]
            assert {anchor["state"] for anchor in old_client("anchor", "list")} == {"online"}
            with server.client() as client:
                assert [(event.kind, event.zone) for event in client.events()] == before
            assert not list(folder.glob("spool-*/*.spool"))
        # What the old agents leave in their spools, the new ones deliver.
        with live_agents(folder, server.address, dict.fromkeys(ANCHORS, ())):
            eventually(lambda: logged_by_anchor(server) == Counter(first) + Counter(second))
