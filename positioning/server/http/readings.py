"""Readings in, for senders that have no gRPC, and the reading log out."""

import asyncio
import io
from collections.abc import AsyncGenerator
from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from fastapi import APIRouter, Query, Request
from pydantic import ConfigDict, Field, model_validator

from positioning.core.ids import id_fault
from positioning.core.limits import MAX_BATCH_READINGS, MAX_ID_LENGTH
from positioning.core.readings import Readings
from positioning.recordings.write import OPTIONAL_COLUMNS, write_readings
from positioning.server.http.parameters import Body, Device, Since, TheService, Until
from positioning.server.http.streams import Csv
from positioning.server.http.warnings import warn
from positioning.server.pipeline.intake import Batch
from positioning.server.service.service import Receipt
from positioning.store.reading_log import ReadingQuery

router = APIRouter(tags=["readings"])

# An id that is cut to this is still skipped, and cannot fill the cache of ids.
_TOO_LONG = 2 * MAX_ID_LENGTH


class Reading(Body):
    """Keyed like a readings CSV. One that is impossible is skipped, and the rest are kept."""

    model_config = ConfigDict(allow_inf_nan=True)

    anchor: str
    device: str
    rssi: float
    time: float | None = Field(default=None, description="Unix seconds; for recordings.")
    age_s: float = Field(default=0.0, description="How long before sending it was heard.")
    kind: Literal["dbm", "golden"] = "dbm"
    tx_power: float | None = Field(default=None, description="The transmitter's power, in dBm.")
    power_1m: float | None = Field(default=None, description="Its strength at 1 m, in dBm.")


class ReadingBatch(Body):
    """With a `run_id`, it is stored only if `sequence` is its highest yet: resending is safe."""

    readings: list[Reading] = Field(max_length=MAX_BATCH_READINGS, fail_fast=True)
    run_id: str = ""
    sequence: int = Field(default=0, ge=0, lt=2**63)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({reading.time is None for reading in self.readings}) > 1:
            raise ValueError("give every reading a time, or none of them")
        if bool(self.run_id) != bool(self.sequence):
            raise ValueError("run_id and sequence go together, and sequence counts from 1")
        if self.run_id and (fault := id_fault(self.run_id)):
            raise ValueError(f"run_id {fault}")
        return self


@dataclass(frozen=True)
class Acknowledgement:
    """How many readings are stored, and how many were skipped, by reason."""

    stored: int
    skipped: dict[str, int]
    unknown_anchors: list[str]


@router.post("/readings")
async def send_readings(
    service: TheService, request: Request, batch: ReadingBatch
) -> Acknowledgement:
    """Takes a batch of readings, and answers once it is stored."""
    return await acknowledge(request, await service.ingest(_decode(batch), request.auth))


async def acknowledge(request: Request, receipt: Receipt) -> Acknowledgement:
    await receipt.durable()
    if receipt.warning:
        warn(request, receipt.warning)
    skipped = receipt.skipped
    return Acknowledgement(receipt.stored, dict(skipped.counts), list(skipped.unknown_anchors))


@router.get("/readings", response_class=Csv)
async def export_readings(
    service: TheService,
    device: Device = None,
    anchor: Annotated[str | None, Query(description="Only this anchor.")] = None,
    since: Since = None,
    until: Until = None,
) -> Csv:
    """The reading log as a readings CSV, in the order in which it was stored."""

    async def pieces() -> AsyncGenerator[bytes, None]:
        log = service.queries.read_readings(ReadingQuery(device, anchor, since, until))
        first = await anext(log, None)
        yield await asyncio.to_thread(_csv, [first] if first else [])
        async for readings in log:
            yield (await asyncio.to_thread(_csv, [readings])).partition(b"\n")[2]

    return Csv(pieces())


def _csv(parts: list[Readings]) -> bytes:
    out = io.StringIO()
    write_readings(out, parts, optional=OPTIONAL_COLUMNS)
    return out.getvalue().encode()


def _decode(batch: ReadingBatch) -> Batch:
    rows = batch.readings
    live = not rows or rows[0].time is None
    anchors: dict[str, int] = {}
    devices: dict[str, int] = {}
    anchor = [anchors.setdefault(row.anchor, len(anchors)) for row in rows]
    device = [devices.setdefault(row.device, len(devices)) for row in rows]
    readings = Readings.indexed(
        [id_[:_TOO_LONG] for id_ in anchors],
        [id_[:_TOO_LONG] for id_ in devices],
        np.array([-row.age_s if live else row.time for row in rows], float),
        anchor,
        device,
        [row.rssi for row in rows],
        [row.kind == "golden" for row in rows],
        np.array([row.tx_power for row in rows], float),
        np.array([row.power_1m for row in rows], float),
    )
    return Batch(readings, live, batch.run_id, batch.sequence)
