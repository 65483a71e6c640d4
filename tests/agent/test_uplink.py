"""The uplink against real servers, and against one that holds its answers back."""

import asyncio
import time
from contextlib import asynccontextmanager, closing
from dataclasses import replace

import grpc
import numpy as np

from positioning.agent.batches import Observer
from positioning.agent.decoder import Reading
from positioning.agent.outbox import WINDOW, Outbox
from positioning.agent.spool import Spool
from positioning.agent.state import Remembered
from positioning.agent.timing import backoff_s, now_s
from positioning.agent.uplink import Uplink
from positioning.client import AsyncClient
from positioning.rpc.channels import Connection
from positioning.server import certificates
from positioning.server.ports import Tls
from positioning.store import tokens
from positioning.store.opening import open_database
from positioning.v1 import ingest_pb2 as pb
from positioning.v1 import ingest_pb2_grpc
from tests.support.environment import free_port
from tests.support.radio.running import QUICK, beside, logged
from tests.support.room import until
from tests.support.servers import in_process

SITE = "anchors: [{id: hall, position: [0, 0, 2]}]"


@asynccontextmanager
async def uplink(folder, server, anchor="hall", timing=QUICK, **security):
    """Gives the outbox of a running uplink."""
    (spool := folder / "spool").mkdir(exist_ok=True)
    remembered = Remembered(spool)
    outbox = Outbox(Observer(anchor), Spool(spool, 10**7), remembered)
    connection = Connection(server, **security)
    async with beside(Uplink(connection, outbox, remembered, lambda _: None, timing).run()):
        yield outbox


def hear(outbox, name, ago_s=0.0):
    outbox.add(now_s() - ago_s, [Reading(name, "", -60)])


async def until_logged(address, count, **security):
    async with AsyncClient(address, **security) as client:

        async def enough():
            return readings if len(readings := await logged(client)) >= count else None

        return await until(enough)


def spooled(folder):
    return list((folder / "spool").glob("*.spool"))


class Recorder(ingest_pb2_grpc.IngestServiceServicer):
    """Notes every batch, and answers only while `answering` is set."""

    def __init__(self):
        self.batches = []
        self.answering = asyncio.Event()
        self.answering.set()

    def heard(self):
        return [name for batch in self.batches for name in batch.heard]

    async def GetSenderConfig(self, request, context):
        return pb.GetSenderConfigResponse(known=True, server_time=time.time())

    async def StreamReadings(self, requests, context):
        unanswered = asyncio.Queue()

        async def read():
            async for request in requests:
                self.batches += [request] if request.rssi else []
                unanswered.put_nowait(request)

        async with beside(read()):
            while request := await unanswered.get():
                await self.answering.wait()
                yield pb.StreamReadingsResponse(run_id=request.run_id, sequence=request.sequence)


@asynccontextmanager
async def recording(address="127.0.0.1:0"):
    server, recorder = grpc.aio.server(), Recorder()
    ingest_pb2_grpc.add_IngestServiceServicer_to_server(recorder, server)
    recorder.address = f"127.0.0.1:{server.add_insecure_port(address)}"
    await server.start()
    yield recorder
    await server.stop(None)


async def test_readings_ride_through_restarts_of_both_ends_and_are_stored_once(tmp_path):
    address, names = f"127.0.0.1:{free_port()}", []

    async def keep_hearing(outbox):
        while True:
            names.append(f"tag{len(names)}")
            hear(outbox, names[-1])
            await asyncio.sleep(0.005)

    async with uplink(tmp_path, address) as outbox, beside(keep_hearing(outbox)):
        for _ in range(2):
            await until(lambda: spooled(tmp_path))
            async with in_process(tmp_path, SITE, listen=address):
                await until_logged(address, len(names) + 20)
        await until(lambda: spooled(tmp_path))
    async with in_process(tmp_path, SITE, listen=address), uplink(tmp_path, address):
        await until(lambda: not spooled(tmp_path))
        readings = await until_logged(address, len(names))
    assert sorted(readings.devices()) == sorted(names)


async def test_live_readings_go_before_a_backlog(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    timing = replace(QUICK, spooled_batch_s=100)
    async with uplink(tmp_path, address, timing=timing) as outbox:
        hear(outbox, "old", ago_s=3600)
        outbox.shelve(now_s())
        hear(outbox, "new")
        async with recording(address) as server:
            await until(lambda: len(server.batches) == 2)
    new, old = server.batches
    assert (new.heard, old.heard) == (["new"], ["old"])
    assert new.run_id != old.run_id
    assert 3600 < old.age_s[0] < 3660


async def test_a_backlog_is_stored_but_does_not_drag_the_position_back(tmp_path):
    timing = replace(QUICK, backlog_delay_s=0.0)
    async with (
        in_process(tmp_path, SITE) as server,
        AsyncClient(server.address) as client,
        uplink(tmp_path, server.address, timing=timing) as outbox,
    ):
        started = time.time()
        hear(outbox, "tag")
        await until(client.list_positions)
        hear(outbox, "tag", ago_s=600)
        outbox.shelve(now_s())
        readings = await until_logged(server.address, 2)
        await server.service.pipeline.tracked()
        assert (await client.get_position("tag")).time > started - 1
    np.testing.assert_allclose(readings.time, [started, started - 600], atol=30)


async def test_a_server_that_holds_back_gets_a_bounded_number_of_batches(tmp_path):
    async with recording() as server, uplink(tmp_path, server.address) as outbox:
        hear(outbox, "first")
        await until(lambda: server.batches and not spooled(tmp_path))
        server.answering.clear()
        names = ["first"]
        while len(names) < 60 or not spooled(tmp_path):
            names.append(f"tag{len(names)}")
            hear(outbox, names[-1])
            await asyncio.sleep(0.03)
        assert len(server.batches) <= 1 + WINDOW["live"] + WINDOW["backlog"]
        server.answering.set()
        await until(lambda: sorted(server.heard()) == sorted(names))


async def test_it_fails_over_from_a_dead_address_and_from_a_server_that_hangs(tmp_path):
    timing = replace(QUICK, failover_s=0.5)
    async with recording() as one, recording() as two:
        addresses = f"127.0.0.1:{free_port()},{one.address},{two.address}"
        async with uplink(tmp_path, addresses, timing=timing) as outbox:
            hear(outbox, "before")
            await until(lambda: one.batches or two.batches)
            hung, other = (one, two) if one.batches else (two, one)
            hung.answering.clear()
            hear(outbox, "after")
            await until(lambda: "after" in other.heard())


async def test_it_uses_tls_and_a_token_and_keeps_its_readings_while_refused(tmp_path, caplog):
    list(certificates.make(tmp_path, ["127.0.0.1"], []))
    with closing(open_database(str(tmp_path / "store.db"))) as database:
        agent = tokens.create(database, "hall", "agent", ["hall"], 0.0)
        admin = tokens.create(database, "admin", "admin", [], 0.0)
    tls, ca = Tls(tmp_path / "server.pem", tmp_path / "server.key", None), tmp_path / "ca.pem"
    async with in_process(tmp_path, SITE, tls=tls) as server:
        async with uplink(tmp_path, server.address, token="not-the-secret", ca=ca) as outbox:
            hear(outbox, "tag")
            await until(lambda: "token" in caplog.text)
        async with uplink(tmp_path, server.address, token=agent, ca=ca):
            readings = await until_logged(server.address, 1, token=admin, ca=ca)
    assert readings.devices() == ["tag"]
    assert agent not in caplog.text
    assert "not-the-secret" not in caplog.text


async def test_a_mistyped_id_is_named_with_the_one_that_was_meant(tmp_path, caplog):
    async with in_process(tmp_path, SITE) as server, uplink(tmp_path, server.address, "hal"):
        await until(lambda: "did you mean 'hall'?" in caplog.text)


def test_waits_between_attempts_are_jittered_and_bounded():
    waits_s = [backoff_s(10**6, 0.25, 5.0) for _ in range(100)]
    assert len(set(waits_s)) == 100
    assert 2.5 <= min(waits_s) < max(waits_s) <= 5.0
