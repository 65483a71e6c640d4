"""The agent's own folder: its lock, and what it remembers of the server across restarts."""

import contextlib
import fcntl
import json
import logging
import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from positioning.agent.batches import Observer
from positioning.agent.hci import Peer
from positioning.agent.timing import boot_id
from positioning.core.errors import InputError
from positioning.core.ids import parse_address, stable_hash

log = logging.getLogger(__name__)

_VERSION = 1
_SAVED_DRIFT_S = 1.0  # a smaller change of the clocks' offset is not worth a write


def default_folder(observer: Observer, adapter: str) -> Path:
    """One for each id and adapter, under systemd's StateDirectory or else the user's."""
    user = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    root = os.environ.get("STATE_DIRECTORY", "").split(":")[0] or Path(user, "positioning")
    readable = re.sub(r"[^A-Za-z0-9_-]", "_", f"{observer.role}-{observer.id[:40]}-{adapter}")
    return Path(root, f"{readable}-{stable_hash(observer.id) % 16**6:06x}")


@contextlib.contextmanager
def claim(folder: Path) -> Iterator[Path | None]:
    """Gives the folder, locked. Gives None if it cannot be written: measuring matters more."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (folder / "lock").open("ab")
    except OSError as error:
        log.warning("running without a spool: %s: %s; see --spool", folder, error.strerror)
        yield None
        return
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another agent is using {folder}: stop it, or give this one its own --spool"
            ) from None
        yield folder


class Remembered:
    def __init__(self, folder: Path | None) -> None:
        self.boot = boot_id()
        self.peers: frozenset[Peer] = frozenset()
        self.server_offset_s = math.nan  # the server's clock less `now_s()`
        self._path = folder / "server.json" if folder else None
        # A missing or damaged file costs nothing but the wait for the server.
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            self._load()
        self._saved = self.peers, self.server_offset_s

    def update(self, peers: frozenset[Peer], server_offset_s: float) -> None:
        self.peers, self.server_offset_s = peers, server_offset_s
        saved_peers, saved_offset_s = self._saved
        same = math.isnan(server_offset_s) or abs(server_offset_s - saved_offset_s) < _SAVED_DRIFT_S
        if self._path and not (same and peers == saved_peers):
            with contextlib.suppress(OSError):
                self._save(self._path)

    def _load(self) -> None:
        saved = json.loads(self._path.read_bytes()) if self._path else {}
        if saved["version"] == _VERSION:
            self.peers = peers_of(saved["classic"], saved["le"])
            if saved["boot"] == self.boot.hex():
                self.server_offset_s = float(saved["server_offset_s"])

    def _save(self, path: Path) -> None:
        saved = {
            "version": _VERSION,
            "classic": sorted(peer.address for peer in self.peers if peer.transport == "classic"),
            "le": sorted(peer.address for peer in self.peers if peer.transport == "le"),
            "boot": self.boot.hex(),
            "server_offset_s": self.server_offset_s,
        }
        draft = path.with_suffix(".new")
        draft.write_text(json.dumps(saved))
        draft.replace(path)
        self._saved = self.peers, self.server_offset_s


def peers_of(classic: Iterable[str], le: Iterable[str]) -> frozenset[Peer]:
    def address(text: str) -> str:
        if parsed := parse_address(text.strip()):
            return parsed
        raise InputError(f"{text!r} is not a Bluetooth address, such as aa:bb:cc:dd:ee:ff")

    return frozenset(
        [Peer(address(text), "classic") for text in classic]
        + [Peer(address(text), "le") for text in le]
    )
