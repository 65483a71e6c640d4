"""Talks to a server with the generated stubs, as a program in another language would."""

from contextlib import asynccontextmanager

import grpc

from positioning.core.readings import Readings
from positioning.v1 import ingest_pb2
from positioning.v1.ingest_pb2_grpc import IngestServiceStub
from tests.support.room import ANCHORS, client_of, collect, rssi_at


def batch(sequence=1, device="tag", at=(2, 2), age_s=0.0, /, **fields):
    """A live batch in which each anchor hears one device."""
    usual = {
        "run_id": "run",
        "sequence": sequence,
        "observers": list(ANCHORS),
        "heard": [device],
        "observer_index": range(4),
        "heard_index": [0] * 4,
        "rssi": rssi_at(*at),
        "age_s": [age_s] * 4,
    }
    return ingest_pb2.StreamReadingsRequest(**usual | fields)


def single(observer, heard, rssi=-60, run_id=None, **fields):
    columns = {"observer_index": [], "heard_index": [0], "age_s": [0], "rssi": [rssi]}
    return batch(observers=[observer], heard=[heard], run_id=run_id or observer, **columns | fields)


@asynccontextmanager
async def ingest_stub(server):
    async with grpc.aio.insecure_channel(server.address) as channel:
        yield IngestServiceStub(channel)


async def stream(server, *batches, token=None):
    """The answers to `batches`, sent on one stream."""
    metadata = [("authorization", f"Bearer {token}")] if token else []
    async with ingest_stub(server) as stub:
        return await collect(stub.StreamReadings(iter(batches), metadata=metadata))


async def logged(server, **options):
    async with client_of(server, **options) as client:
        return Readings.concatenate(await collect(client.export_readings()))
