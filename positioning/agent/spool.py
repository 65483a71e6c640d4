"""Batches that wait on disk for the server: a folder of numbered segment files, oldest first.

- A segment is only appended to, then deleted whole. Nothing is rewritten and nothing is synced
  before closing, which spares SD cards; the kernel writes it out within about 30 s.
- Each record has a checksum, and each process starts a new segment. A power cut spoils a tail only.
- No read position is stored. After a restart the oldest segment is sent from its start, and the
  server skips what it has.

Version 1: `_MAGIC`, a version byte, then records of `_FRAME`, `_HEADER` and a deflated request.
"""

import contextlib
import logging
import os
import struct
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from positioning.core.errors import InputError

log = logging.getLogger(__name__)

_MAGIC, _VERSION = b"positioning spool\n", 1
_FRAME = struct.Struct("<II")  # the length and CRC-32 of what follows
_HEADER = struct.Struct("<16sddI")  # the fields of a Batch
_MAX_SEGMENT_BYTES = 2**18  # one at a time is held in memory


class Batch(NamedTuple):
    boot: bytes
    sealed_s: float  # since that boot. The request's ages count back from here
    server_time: float  # the same moment on the server's clock; NaN if that was unknown
    readings: int
    request: bytes  # a serialised StreamReadingsRequest


@dataclass
class _Segment:
    path: Path
    size: int
    unread: deque[Batch] | None = None  # None until it is loaded for sending


class Spool:
    """Hands batches out in the order in which they came, until each is acknowledged.

    With no folder it keeps nothing. What it cannot keep, it counts.
    """

    def __init__(self, folder: Path | None, max_bytes: int) -> None:
        self.dropped_readings = 0
        self._folder = folder if max_bytes else None
        self._max_bytes = max_bytes
        self._segment_bytes = min(_MAX_SEGMENT_BYTES, max_bytes // 8)
        paths = sorted(folder.glob("[0-9]" * 12 + ".spool")) if folder else []
        for path in paths:
            _check_version(path)
        self._segments = deque(_Segment(path, path.stat().st_size) for path in paths)
        self._size = sum(segment.size for segment in self._segments)
        self._next_number = int(paths[-1].stem) + 1 if paths else 0
        self._file: int | None = None  # open on the last segment
        self._lent: deque[Batch] = deque()  # taken from the first segment, and not acknowledged
        self._trouble = ""

    def __bool__(self) -> bool:
        return bool(self._segments)

    def append(self, batch: Batch) -> None:
        body = _HEADER.pack(*batch[:-1]) + zlib.compress(batch.request, 1)
        record = _FRAME.pack(len(body), zlib.crc32(body)) + body
        needed = len(_MAGIC) + 1 + len(record)
        if not self._folder or needed > self._max_bytes:
            self._drop(batch.readings, "there is no spool that can hold them")
            return
        while self._size + needed > self._max_bytes:
            self._drop(self._remove_oldest(), "the spool is full, so the oldest go")
        try:
            self._write(self._folder, record)
        except OSError as error:
            self._finish_segment()  # nothing may follow a torn record
            self._drop(batch.readings, f"the spool cannot be written: {error.strerror}")

    def take(self) -> Batch | None:
        """The next batch to send. None if there is none, or none before others are answered."""
        while self._segments:
            if unread := self._unread():
                self._lent.append(unread.popleft())
                return self._lent[-1]
            if self._lent:
                return None
            self._remove_oldest()
        self._trouble = ""
        return None

    def acknowledge(self, batch: Batch) -> None:
        with contextlib.suppress(ValueError):  # its segment may have been dropped meanwhile
            self._lent.remove(batch)
        if self._segments and not self._lent and self._segments[0].unread == deque():
            self._remove_oldest()

    def rewind(self) -> None:
        """What was taken and not acknowledged is to be sent again."""
        if self._lent:
            self._unread().extendleft(reversed(self._lent))
            self._lent.clear()

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                os.fsync(self._file)
        self._finish_segment()

    def _write(self, folder: Path, record: bytes) -> None:
        if self._file is None:
            path = folder / f"{self._next_number:012}.spool"
            self._next_number += 1
            self._file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
            self._segments.append(_Segment(path, 0))
            record = _MAGIC + bytes([_VERSION]) + record
        while record:
            written = os.write(self._file, record)
            self._segments[-1].size += written
            self._size += written
            record = record[written:]
        if self._segments[-1].size >= self._segment_bytes:
            self._finish_segment()

    def _finish_segment(self) -> None:
        if self._file is None:
            return
        with contextlib.suppress(OSError):
            os.close(self._file)
        self._file = None
        if not self._segments[-1].size:  # or a full disk would gain an empty file a second
            _delete(self._segments.pop().path)

    def _unread(self) -> deque[Batch]:
        first = self._segments[0]
        if first.unread is None:
            if len(self._segments) == 1:
                self._finish_segment()
            first.unread = deque(_batches(first.path))
        return first.unread

    def _remove_oldest(self) -> int:
        """Returns how many readings went with it."""
        readings = sum(batch.readings for batch in (*self._lent, *self._unread()))
        self._lent.clear()
        first = self._segments.popleft()
        self._size -= first.size
        _delete(first.path)
        return readings

    def _drop(self, readings: int, reason: str) -> None:
        self.dropped_readings += readings
        if reason != self._trouble:
            self._trouble = reason
            log.warning("dropping readings: %s", reason)


def _delete(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _check_version(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(len(_MAGIC) + 1)
    if start[:-1] == _MAGIC and start[-1] > _VERSION:
        raise InputError(
            f"{path} was written by a newer release: upgrade, or move {path.parent} away"
        )


def _batches(path: Path) -> Iterator[Batch]:
    try:
        data = path.read_bytes()
    except OSError as error:
        log.warning("%s is lost: %s", path, error.strerror)
        return
    start = len(_MAGIC) + 1
    while start + _FRAME.size <= len(data):
        length, checksum = _FRAME.unpack_from(data, start)
        body = data[start + _FRAME.size : start + _FRAME.size + length]
        if len(body) <= _HEADER.size or zlib.crc32(body) != checksum:
            break
        boot, sealed_s, server_time, readings = _HEADER.unpack_from(body)
        yield Batch(boot, sealed_s, server_time, readings, zlib.decompress(body[_HEADER.size :]))
        start += _FRAME.size + length
    if start < len(data):
        log.warning("%s is damaged: its last %d bytes are lost", path, len(data) - start)
