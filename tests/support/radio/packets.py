"""Advertising data, HCI events and btsnoop files, built from the specifications' layouts."""

import struct
import uuid

from tests.support.radio.air import wire

UUID = "e2c56db5-dffb-48d2-b060-d0f5a71096e0"
FLAGS = b"\x02\x01\x06"


def field(kind, data):
    return bytes([len(data) + 1, kind]) + data


def ibeacon(major=1, minor=2, power=-59):
    body = uuid.UUID(UUID).bytes + struct.pack(">HHb", major, minor, power)
    return FLAGS + field(0xFF, b"\x4c\x00\x02\x15" + body)


def altbeacon(major=1, minor=2, power=-59):
    body = uuid.UUID(UUID).bytes + struct.pack(">HHbx", major, minor, power)
    return FLAGS + field(0xFF, b"\x18\x01\xbe\xac" + body)


def eddystone(power_0m=-18, reserved=b"\0\0"):
    frame = b"\xaa\xfe\x00" + struct.pack("b", power_0m) + bytes(range(16)) + reserved
    return FLAGS + field(0x03, b"\xaa\xfe") + field(0x16, frame)


def event(code, body):
    return bytes([4, code, len(body)]) + body


def legacy_report(address, rssi, data=FLAGS, kind=0, address_type=0):
    header = bytes([kind, address_type]) + wire(address) + bytes([len(data)])
    return header + data + struct.pack("b", rssi)


def extended_report(address, rssi, data=FLAGS, kind=0, address_type=0, tx_power=127, sid=0):
    fields = kind, address_type, wire(address), 1, 1, sid, tx_power, rssi, len(data)
    return struct.pack("<HB6sBBBbb9xB", *fields) + data


def legacy(*reports):
    return event(0x3E, bytes([0x02, len(reports)]) + b"".join(reports))


def extended(*reports):
    return event(0x3E, bytes([0x0D, len(reports)]) + b"".join(reports))


def advertisement(address, rssi, data=FLAGS):
    return legacy(legacy_report(address, rssi, data))


def classic_connection(handle, address, status=0, link_type=1):
    return event(0x03, struct.pack("<BH6sBx", status, handle, wire(address), link_type))


def le_connection(handle, address):
    return event(0x3E, struct.pack("<BxH2x6s7x", 1, handle, wire(address)))


def read_rssi(handle, rssi, status=0):
    return event(0x0E, struct.pack("<BHBHb", 1, 0x1405, status, handle, rssi))


def btsnoop(timed_packets, data_link=1002, adapter=0):
    """A capture of received events, each with its Unix time."""
    parts = [b"btsnoop\0" + struct.pack(">II", 1, data_link)]
    for time_s, packet in timed_packets:
        data = packet if data_link == 1002 else packet[1:]
        stamp = 0x00DCDDB30F2F8000 + round(time_s * 1e6)
        parts += [struct.pack(">IIIIq", len(data), len(data), adapter << 16 | 3, 0, stamp), data]
    return b"".join(parts)
