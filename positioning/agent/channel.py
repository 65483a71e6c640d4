"""An L2CAP channel whose only purpose is to keep a link up."""

import asyncio
import socket
from typing import Self

from positioning.agent.hci import Transport
from positioning.agent.timing import now_s

_PROBES: dict[Transport, bytes] = {
    "classic": bytes.fromhex("020001 0008 3503191000 0001 00"),  # SDP: search for the SDP server
    "le": bytes.fromhex("0a 0100"),  # ATT: read the first attribute
}
_ATT_REQUESTS = frozenset(b"\x02\x04\x06\x08\x0a\x0c\x0e\x10\x12\x16\x18\x20")
_ATT_INDICATION, _ATT_CONFIRMATION = 0x1D, b"\x1e"
_ATT_NOT_SUPPORTED = 0x06


class Channel:
    def __init__(self, connecting: socket.socket, transport: Transport) -> None:
        self.open = True
        self.settled = asyncio.Event()  # the device has answered, or the channel has closed
        self._socket = connecting
        self._transport = transport
        self._awaiting_answer = False
        self._asked_s = 0.0
        self._loop = asyncio.get_running_loop()

    def __enter__(self) -> Self:
        self._loop.add_reader(self._socket.fileno(), self._read)
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self.open:
            self.open = False
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()
            self.settled.set()

    def probe(self, interval_s: float) -> None:
        """Devices close a channel that stays idle, and some controllers measure only data."""
        # Both protocols allow one request at a time.
        if self.open and not self._awaiting_answer and now_s() - self._asked_s >= interval_s:
            self._awaiting_answer = self._send(_PROBES[self._transport])
            self._asked_s = now_s()

    def unanswered_s(self) -> float:
        """For how long a device that used to answer has not."""
        waiting = self.open and self._awaiting_answer and self.settled.is_set()
        return now_s() - self._asked_s if waiting else 0.0

    def _send(self, data: bytes) -> bool:
        try:
            return bool(self._socket.send(data))
        except OSError:  # not connected yet, or closed, which `_read` finds out
            return False

    def _read(self) -> None:
        try:
            data = self._socket.recv(1024)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            self.close()
        elif self._transport == "le" and data[0] in _ATT_REQUESTS:
            # A device that gets no answer hangs up after 30 s.
            self._send(bytes([0x01, data[0], 0, 0, _ATT_NOT_SUPPORTED]))
        elif self._transport == "le" and data[0] == _ATT_INDICATION:
            self._send(_ATT_CONFIRMATION)
        else:
            self._awaiting_answer = False
            self.settled.set()
