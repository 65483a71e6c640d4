"""Readings as bytes, for the reading log.

    version (1 byte) | 6 column types (1 byte each) | rows, anchor bytes, device bytes (3 × uint32)
    anchor ids | device ids        UTF-8; each id ends in a newline, which no id can hold
    time (float64) | anchor | device | rssi | golden | tx_power_dbm | power_1m_dbm

All is little-endian. A column's type is NumPy's one-letter code, or "-" if the column is left out
because it has its default value throughout.
"""

import struct
from collections.abc import Sequence

import numpy as np

from positioning.core.errors import InputError
from positioning.core.readings import COLUMNS, Readings

_VERSION = 1
_HEADER = struct.Struct("<B6sIII")


def pack(readings: Readings) -> bytes:
    whole = readings.rssi.astype(np.int8)
    columns = [
        readings.anchor.astype(np.min_scalar_type(len(readings.anchor_ids))),
        readings.device.astype(np.min_scalar_type(len(readings.device_ids))),
        whole if np.array_equal(whole, readings.rssi) else readings.rssi,
        readings.golden if readings.golden.any() else None,
        *(
            None if np.isnan(power).all() else power
            for power in (readings.tx_power_dbm, readings.power_1m_dbm)
        ),
    ]
    types = "".join("-" if column is None else column.dtype.char for column in columns)
    anchors, devices = _join(readings.anchor_ids), _join(readings.device_ids)
    header = _HEADER.pack(_VERSION, types.encode(), len(readings), len(anchors), len(devices))
    present = (column for column in (readings.time, *columns) if column is not None)
    data = (column.astype(f"<{column.dtype.char}", copy=False).tobytes() for column in present)
    return b"".join([header, anchors, devices, *data])


def unpack(packed: bytes) -> Readings:
    version, types, rows, anchor_bytes, device_bytes = _HEADER.unpack_from(packed)
    if version != _VERSION:
        raise InputError(f"these readings are in format {version}, of a newer release: upgrade")
    offset = _HEADER.size
    ids = []
    for size in (anchor_bytes, device_bytes):
        ids.append(packed[offset : offset + size].decode().split("\n")[:-1])
        offset += size
    columns = {}
    for name, type_ in zip(COLUMNS, "d" + types.decode(), strict=True):
        if type_ != "-":
            columns[name] = np.frombuffer(packed, f"<{type_}", rows, offset)
            offset += columns[name].nbytes
    return Readings.indexed(ids[0], ids[1], **columns)


def may_hold(packed: bytes, id_: str) -> bool:
    """A quick test, which is never wrong when it says no."""
    return f"{id_}\n".encode() in packed


def _join(ids: Sequence[str]) -> bytes:
    return "\n".join([*ids, ""]).encode()
