"""A cluster's cost beside the single server's, and how soon it recovers. All on loopback."""

import argparse
import asyncio
import signal
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import grpc
import numpy as np
import psutil
import pytest

from benchmarks._load import RATE_HZ, Fleet, Warehouse
from positioning.client.sender import Sender
from positioning.core.readings import Readings
from positioning.rpc.channels import Connection
from positioning.v1 import ingest_pb2, positions_pb2
from positioning.v1.ingest_pb2_grpc import IngestServiceStub
from positioning.v1.positions_pb2_grpc import PositionServiceStub
from tests.support.cluster import Cluster, Nats
from tests.support.environment import eventually, module
from tests.support.servers import Postgres, ServerProcess

ANCHORS = 200
EPOCH_S = 0.5
WATCHED = 100
# Gateways, workers and NATS nodes.
LAYOUTS = ((1, 1, 1), (2, 2, 3), (2, 4, 3))
ROLES = ("server", "gateways", "workers", "NATS", "PostgreSQL")


class SpreadFleet(Fleet):
    async def _agent(self, addresses, number, *others):
        await super()._agent(addresses[number % len(addresses)], number, *others)


def cpu_s(pids):
    """With their children, living and dead: PostgreSQL is many processes."""
    total = 0.0
    for process in map(psutil.Process, pids):
        for member in (process, *process.children()):
            try:
                total += sum(member.cpu_times()[:4])
            except psutil.NoSuchProcess:
                continue
    return total


async def load(addresses, pids, fleet, seconds):
    """CPU seconds by role until all is tracked and stored, and the delays at a watcher."""
    delays_s = []

    async def watch(stub):
        request = positions_pb2.WatchPositionsRequest(devices=fleet.warehouse.tag_ids[:WATCHED])
        async for response in stub.WatchPositions(request):
            delays_s.extend(time.time() - (p.time - EPOCH_S) for p in response.positions)

    async with grpc.aio.insecure_channel(addresses[0]) as channel:
        watching = asyncio.create_task(watch(PositionServiceStub(channel)))
        before_s = {role: cpu_s(own) for role, own in pids.items()}
        await fleet.run(addresses, seconds)
        await IngestServiceStub(channel).WaitUntilTracked(ingest_pb2.WaitUntilTrackedRequest())
        used_s = {role: cpu_s(own) - before_s[role] for role, own in pids.items()}
        watching.cancel()
    return used_s, delays_s


@contextmanager
def deployed(site, postgres=None, layout=None):
    """A single server, or a cluster of that layout, with each role's process ids."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "site.yaml").write_text(site)
        pids, db = {}, None
        if postgres:
            server = stack.enter_context(Postgres(fsync=True))
            db = server.new_database()
            pids["PostgreSQL"] = [
                int((server.folder / "data/postmaster.pid").read_text().split()[0])
            ]
        if not layout:
            single = stack.enter_context(ServerProcess(folder, "--site", "site.yaml", db=db))
            yield single, pids | {"server": [single.process.pid]}
            return
        gateways, workers, nats_nodes = layout
        nats = stack.enter_context(Nats(folder, nats_nodes))
        cluster = Cluster(
            folder, db, nats, "--site", "site.yaml", gateways=gateways, workers=workers
        )
        stack.enter_context(cluster)
        pids["NATS"] = [process.pid for process in nats.processes.values()]
        pids["gateways"] = [node.process.pid for node in cluster.gateways]
        pids["workers"] = [node.process.pid for node in cluster.workers]
        yield cluster, pids


def costs(tags, seconds):
    fleet = SpreadFleet(Warehouse(tags, ANCHORS))
    rate = fleet.warehouse.readings_per_s
    print(
        f"## CPU in µs per reading: {tags:,} simulated tags, {rate:,} readings/s, {seconds:g} s\n"
    )
    columns = ["Set-up", *(role[0].upper() + role[1:] for role in ROLES), "Total", "Ratio"]
    columns += ["Each worker", "Positions watched", "Reading to watcher p99"]
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    cases = [("Single, SQLite", False, None), ("Single, PostgreSQL", True, None)]
    cases += [("Gateways {}, workers {}, NATS {}".format(*n), True, n) for n in LAYOUTS]
    baseline = None
    for name, postgres, layout in cases:
        with deployed(fleet.warehouse.yaml, postgres, layout) as (system, pids):
            addresses = system.addresses.split(",") if layout else [system.address]
            used_s, delays_s = asyncio.run(load(addresses, pids, fleet, seconds))
            sizes = table_bytes(system.db) if layout else None
        assert fleet.acknowledged == fleet.sent
        us = {role: cpu / fleet.sent * 1e6 for role, cpu in used_s.items()}
        baseline = baseline or sum(us.values())
        cells = [name, *(f"{us[role]:.2f}" if role in us else "" for role in ROLES)]
        cells += [f"{sum(us.values()):.2f}", f"{sum(us.values()) / baseline:.2f}"]
        cells.append(f"{us['workers'] / layout[1]:.2f}" if layout else "")
        cells.append(f"{min(1, len(delays_s) / (min(WATCHED, tags) * seconds / EPOCH_S)):.0%}")
        print(f"| {' | '.join(cells)} | {np.quantile(delays_s, 0.99):.2f} s |", flush=True)
    log, history = (size / fleet.sent for size in sizes)
    print(f"\nPostgreSQL holds {log:.0f} bytes of log and {history:.0f} of history per reading.")


def table_bytes(db):
    with module("psycopg").connect(db) as connection:
        return connection.execute(
            "SELECT pg_total_relation_size('reading_log'), pg_total_relation_size('history')"
        ).fetchone()


def send_live(addresses, warehouse, stop):
    with Sender(Connection(addresses), time.monotonic) as sender:
        while not stop.wait(1 / RATE_HZ):
            _, anchor, tag, rssi = warehouse.advertisement(0)
            now = np.full(len(rssi), time.monotonic())
            sender.send(
                Readings.indexed(warehouse.anchor_ids, warehouse.tag_ids, now, anchor, tag, rssi)
            )
            sender.drain()


def until_fresh(cluster, tags):
    """Seconds until every tag has a stored position that is later than now and under 2 s old."""
    began = time.time()

    def is_fresh():
        oldest = max(began + EPOCH_S, time.time() - 2)
        return sum(position.time > oldest for position in client.list_positions()) == tags

    with cluster.client() as client:
        eventually(is_fresh, 120)
    return time.time() - began


@contextmanager
def killed(node):
    node.kill()
    yield
    node.start()


@contextmanager
def paused(process):
    process.send_signal(signal.SIGSTOP)
    yield
    process.send_signal(signal.SIGCONT)


@contextmanager
def killed_nats(cluster):
    leader = leading_nats(cluster)
    cluster.nats.kill(leader)
    yield
    cluster.nats.start(leader)


def paused_nats(cluster):
    return paused(cluster.nats.processes[leading_nats(cluster)])


def leading_nats(cluster):
    return asyncio.run(cluster.nats.leader_of(cluster.status().partitions[0].stream))


FAULTS = {
    "None": lambda cluster: ExitStack(),
    "A worker is killed": lambda cluster: killed(cluster.workers[0]),
    "A worker is paused": lambda cluster: paused(cluster.workers[0].process),
    "The sender's gateway is killed": lambda cluster: killed(cluster.gateways[0]),
    "A stream's leading NATS node is killed": killed_nats,
    "A stream's leading NATS node is paused": paused_nats,
}


def recovery(rounds):
    warehouse = Warehouse(200, 16)
    print(f"\n## Until all {warehouse.tags} tags have a fresh position stored, {rounds} rounds\n")
    print("| Fault | Median | Worst |\n|---|---|---|")
    with deployed(warehouse.yaml, True, (2, 2, 3)) as (cluster, _), ThreadPoolExecutor(1) as thread:
        for name, fault in FAULTS.items():
            took_s = []
            for _ in range(rounds):
                stop = threading.Event()
                sending = thread.submit(send_live, cluster.addresses, warehouse, stop)
                try:
                    until_fresh(cluster, warehouse.tags)
                    with fault(cluster):
                        took_s.append(until_fresh(cluster, warehouse.tags))
                finally:
                    stop.set()
                sending.result()
                cluster.settle()
            print(f"| {name} | {np.median(took_s):.1f} s | {max(took_s):.1f} s |", flush=True)


def main(arguments):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tags", type=int, default=5_000)
    parser.add_argument("--seconds", type=float, default=30, help="0 skips the costs")
    parser.add_argument("--rounds", type=int, default=5, help="of each fault; 0 skips them")
    options = parser.parse_args(arguments)
    try:
        if options.seconds:
            costs(options.tags, options.seconds)
        if options.rounds:
            recovery(options.rounds)
    except pytest.skip.Exception as reason:
        print(f"The cluster was not measured: {reason}.")
