"""Readings as the columns of a `StreamReadingsRequest`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from positioning.agent.decoder import Reading
from positioning.core.errors import InputError
from positioning.core.ids import id_fault
from positioning.v1.ingest_pb2 import StreamReadingsRequest


@dataclass(frozen=True)
class Observer:
    """Who measures: an anchor, or a moving device that listens to the anchors."""

    id: str
    mobile: bool = False

    def __post_init__(self) -> None:
        if fault := id_fault(self.id):
            raise InputError(f"the {self.role}'s id {fault}")

    @property
    def role(self) -> str:
        return "device" if self.mobile else "anchor"


def request_of(observer: Observer, readings: Sequence[Reading]) -> StreamReadingsRequest:
    """Every column but the times. Those that would say nothing are left out."""
    request = StreamReadingsRequest(observers=[observer.id], mobile=observer.mobile)
    if not readings:
        return request
    heard, addresses, rssi, golden, tx_power_dbm, power_1m_dbm, _ = zip(*readings, strict=True)
    senders: dict[tuple[str, str], int] = {}
    request.heard_index.extend(
        [senders.setdefault(sender, len(senders)) for sender in zip(heard, addresses, strict=True)]
    )
    request.heard.extend([id_ for id_, _ in senders])
    if heard != addresses:
        request.heard_addresses.extend(["" if id_ == at else at for id_, at in senders])
    request.rssi.extend(rssi)
    if any(golden):
        request.golden.extend(golden)
    request.tx_power_dbm.extend(_optional(tx_power_dbm))
    request.power_1m_dbm.extend(_optional(power_1m_dbm))
    return request


def _optional(column: Sequence[int | None]) -> list[float]:
    if column.count(None) == len(column):
        return []
    return [math.nan if value is None else value for value in column]
