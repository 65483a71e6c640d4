"""Takes identity resolving keys out of a site file for showing it, and puts them back."""

import re
from typing import Any

from positioning.core.errors import InputError
from positioning.site.fields import device_id
from positioning.site.file import SiteFile, parse_text
from positioning.site.keys import REDACTED, parse_key, without_keys, written_as_key
from positioning.site.render import plain_data
from positioning.site.splice import rewrite

_SOURCE = "site"
_SPELLING = re.compile(
    r"(?<![0-9a-f]{64})"  # the inside of a long run of digits is not searched again and again
    r"(?:(?:0x)?[0-9a-f]{2}(?:[:\- ]|, ?)?){15}(?:0x)?[0-9a-f]{2}|[a-z0-9+/]{22}==",
    re.IGNORECASE,
)
_CALLED_A_KEY = re.compile(r"(?:irk|key)s?\b[^#]{0,40}$", re.IGNORECASE)
_BEACON = re.compile(r"(?:beacon|eddystone|uuid)\W{1,3}[0-9a-f-]*$", re.IGNORECASE)


def redact(text: str) -> str:
    """`text` with no key in it. An id `irk:<key>` becomes the id that the device is shown under."""
    text, root = parse_text(text, _SOURCE)
    data = plain_data(root.value)
    keys: set[bytes] = set()
    for section in ("anchors", "devices"):
        for _, item in _items(data, section):
            found = _take_keys(item)
            if found and section == "devices":
                item["irk"] = REDACTED
            keys.update(*((key, key[::-1]) for key in filter(None, map(parse_key, found))))
    return _redact_mentions(rewrite(text, root, data, _SOURCE)[0], keys)


def restore_keys(text: str, stored: SiteFile | None) -> str:
    """`text` with each `irk: redacted` replaced by the key that `stored` has for that device."""
    if REDACTED not in text:
        return text
    text, root = parse_text(text, _SOURCE)
    data = plain_data(root.value)
    known = stored.site.devices_by_id if stored else {}
    for index, item in _items(data, "devices"):
        if item.get("irk") == REDACTED:
            id_ = device_id(str(item.get("id")))
            if id_ not in known or not (key := known[id_].key):
                listed = next(child for k, child in root.entries() if k.value == "devices")
                line = (listed.children[index] if listed.children else listed).line
                raise InputError(
                    f"{_SOURCE}, line {line}: no key is stored for the device "
                    f"{without_keys(id_)!r}; write its irk in place of `{REDACTED}`"
                )
            item["irk"] = key.hex()
    return rewrite(text, root, data, _SOURCE)[0]


def _items(data: Any, section: str) -> list[tuple[int, dict[str, Any]]]:
    items = data.get(section) if isinstance(data, dict) else None
    listed = enumerate(items) if isinstance(items, list) else ()
    return [(index, item) for index, item in listed if isinstance(item, dict)]


def _take_keys(item: dict[str, Any]) -> list[str]:
    """The keys that an item holds. Those in its ids give way to the ids that they stand for."""
    found = [str(item["irk"])] if item.get("irk") else []

    def public(id_: Any) -> Any:
        if not written_as_key(id_):
            return id_
        found.append(id_)
        return device_id(id_) if parse_key(id_) else REDACTED

    if "id" in item:
        item["id"] = public(item["id"])
    if isinstance(item.get("aliases"), list):
        item["aliases"] = list(map(public, item["aliases"]))
    return found


def _redact_mentions(text: str, keys: set[bytes]) -> str:
    """Hides the known keys in any spelling, and whatever else in a comment looks like one."""
    pieces: list[str] = []
    done = at = 0
    while match := _SPELLING.search(text, at):
        start = match.start()
        before = text[max(0, start - 200) : start].rpartition("\n")[2]
        at = start + 1  # hex digits may run up to a key
        if parse_key(match[0]) in keys or _suspect(match[0], before):
            pieces += text[done:start], REDACTED
            done = at = match.end()
    return "".join(pieces) + text[done:]


def _suspect(spelling: str, before: str) -> bool:
    if "#" not in before or _BEACON.search(before):
        return False
    return bool(_CALLED_A_KEY.search(before)) or not re.search("[-:, ]", spelling)
