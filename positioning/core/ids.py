"""One spelling for each id, so that a device is the same device wherever it was typed or heard."""

import hashlib
import re
import unicodedata
import uuid

from positioning.core.limits import MAX_ID_LENGTH

_ADDRESS = re.compile(r"[0-9a-f]{2}([:-]?)(?:[0-9a-f]{2}\1){4}[0-9a-f]{2}", re.IGNORECASE)
_BEACON = re.compile(
    r"(ibeacon|altbeacon):((?:[0-9a-f]-?){31}[0-9a-f])-([0-9]{1,5})-([0-9]{1,5})", re.IGNORECASE
)
_EDDYSTONE = re.compile(r"eddystone:[0-9a-f]{20}-[0-9a-f]{12}", re.IGNORECASE)
_KEY = re.compile(r"irk:([0-9a-f]{32})", re.IGNORECASE)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def parse_address(text: str) -> str | None:
    """`text` as aa:bb:cc:dd:ee:ff, or None if it is no Bluetooth address."""
    if not _ADDRESS.fullmatch(text):
        return None
    return bytes.fromhex(text.replace(":", "").replace("-", "")).hex(":")


def beacon_id(kind: str, identifier: bytes, major: int, minor: int) -> str:
    """The id of an `ibeacon` or `altbeacon`."""
    return f"{kind}:{uuid.UUID(bytes=identifier)}-{major}-{minor}"


def key_id(irk: bytes) -> str:
    """An id for a device known only by its identity resolving key. It does not reveal the key."""
    return "private:" + hashlib.sha256(b"positioning irk" + min(irk, irk[::-1])).hexdigest()[:16]


def anchor_beacon(anchor: str) -> bytes:
    """The iBeacon UUID that an anchor advertises, with major and minor 0, for others to hear."""
    return hashlib.sha256(b"positioning anchor " + anchor.encode()).digest()[:16]


def canonical_id(text: str) -> str:
    """The one spelling of a device id. Ids that are no address, beacon or key are only trimmed."""
    text = unicodedata.normalize("NFC", text.strip())
    if address := parse_address(text):
        return address
    if beacon := _BEACON.fullmatch(text):
        kind, identifier, major, minor = beacon.groups()
        return beacon_id(kind.lower(), uuid.UUID(identifier).bytes, int(major), int(minor))
    if key := _KEY.fullmatch(text):
        return key_id(bytes.fromhex(key[1]))
    return text.lower() if _EDDYSTONE.fullmatch(text) else text


def id_fault(text: str) -> str | None:
    """Why `text` cannot be an id or a name, or None if it can."""
    if not text:
        return "is empty"
    if len(text) > MAX_ID_LENGTH:
        return f"is longer than {MAX_ID_LENGTH} characters"
    if _CONTROL.search(text):
        return "holds a control character"
    return None


def stable_hash(text: str) -> int:
    """A non-negative 63-bit hash that is the same in every process and release."""
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()) >> 1
