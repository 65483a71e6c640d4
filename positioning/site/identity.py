"""Who was heard: from an address or beacon id to a listed device, an anchor or a passer-by."""

from collections.abc import Callable
from functools import lru_cache
from typing import Literal

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from positioning.core.ids import (
    anchor_beacon,
    beacon_id,
    canonical_id,
    id_fault,
    key_id,
    parse_address,
)
from positioning.site.model import Site

Kind = Literal["device", "anchor", "unlisted", "invalid"]

# What `id_of` gives in place of an id. No id can be either.
INVALID = ""
UNLISTED = "\tunlisted"

# Bounds the memory that a flood of random addresses can take.
_CACHED_IDS = 65_536


class Identities:
    """Resolves ids for one revision of a site."""

    def __init__(self, site: Site) -> None:
        self._strangers: Kind = "device" if site.tracks_unlisted else "unlisted"
        self._known: dict[str, tuple[Kind, str]] = {}
        self._names: dict[str, str] = {}
        self._ciphers: list[tuple[Callable[[bytes], bytes], str]] = []
        for anchor in site.anchors:
            advertised = beacon_id("ibeacon", anchor_beacon(anchor.id), 0, 0)
            for alias in (canonical_id(anchor.id), advertised, *anchor.aliases):
                self._known[alias] = ("anchor", anchor.id)
        for device in site.devices or ():
            for alias in (device.id, *device.aliases):
                self._known[alias] = ("device", device.id)
            if device.name:
                self._names.setdefault(device.name.casefold(), device.id)
            if device.irk and (key := device.irk.get_secret_value()):
                self._known[key_id(key)] = ("device", device.id)
                for ordered in (key, key[::-1]):
                    encryptor = Cipher(algorithms.AES(ordered), modes.ECB()).encryptor()
                    self._ciphers.append((encryptor.update, device.id))
        self.resolve = lru_cache(_CACHED_IDS // 8)(self._resolve)
        self.id_of = lru_cache(_CACHED_IDS)(self._id_of)

    def anchor(self, text: str) -> str | None:
        """The id of the anchor that goes by `text`, if there is one."""
        kind, id_ = self.resolve(text)
        return id_ if kind == "anchor" else None

    def device(self, text: str) -> str:
        """The id of the device that a user means by `text`: an id, an alias or a name."""
        id_ = canonical_id(text)
        if id_ in self._known:
            return self._known[id_][1]
        return self._names.get(id_.casefold(), id_)

    def _id_of(self, heard: str, address: str = "") -> str:
        """`resolve` in one value, for the path that every reading takes."""
        kind, id_ = self._resolve(heard, address)
        return UNLISTED if kind == "unlisted" else id_

    def _resolve(self, heard: str, address: str = "") -> tuple[Kind, str]:
        """What `heard` is, and its id. `address` is where a beacon id was sent from."""
        id_ = canonical_id(heard)
        if id_fault(id_):
            return "invalid", INVALID
        sender = parse_address(address or id_) or ""
        known = self._known.get(id_) or self._known.get(sender) or self._by_key(sender)
        return known or (self._strangers, id_)

    def _by_key(self, address: str) -> tuple[Kind, str] | None:
        """The function `ah` of the Core specification, Vol 3, Part H, 2.2.2."""
        if not self._ciphers or not address or address[0] not in "4567":
            return None  # only an address whose top bits are 01 is resolvable
        raw = bytes.fromhex(address.replace(":", ""))
        block, hashed = bytes(13) + raw[:3], raw[3:]
        for encrypt, device in self._ciphers:
            if encrypt(block)[13:] == hashed:
                return "device", device
        return None
