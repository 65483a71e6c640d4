"""The ways in which people write an identity resolving key."""

import base64
import re

# Stands in for a key wherever a site is shown. Applying it back keeps the stored key.
REDACTED = "redacted"

_PREFIX = re.compile(r"^irk\s*[:;=_\s-]\s*", re.IGNORECASE)
_LONGEST_MESSAGE = 1_000
# Looser than a key, so that one with a typo in it is hidden too.
_KEY_LIKE = re.compile(
    r"(?<=irk:)[^\s'\"]{8,}|[0-9a-f]{20,}|(?:[0-9a-f]{2}[:\- ]){9,}[0-9a-f]{2}|[a-z0-9+/]{16,64}=+",
    re.IGNORECASE,
)


def parse_key(text: str) -> bytes | None:
    """The 16 bytes that `text` gives in hex or base64, with or without `irk:` before them."""
    text = _PREFIX.sub("", text.strip())
    try:
        key = bytes.fromhex(re.sub(r"0x|[:,\-]", "", text.lower()))
    except ValueError:
        key = b""
    if len(key) != 16 and re.fullmatch(r"[A-Za-z0-9+/]{22}==", text):
        key = base64.b64decode(text)
    return key if len(key) == 16 else None


def written_as_key(id_: object) -> bool:
    """Whether an id has the form `irk:<key>`, or is a key with a slip in that prefix."""
    prefix = isinstance(id_, str) and _PREFIX.match(id_.lstrip())
    return bool(prefix and (":" in prefix[0] or parse_key(prefix.string)))


def without_keys(message: str) -> str:
    """An error message, cut to a readable length, with whatever might be a key taken out."""
    return _KEY_LIKE.sub(REDACTED, message[:_LONGEST_MESSAGE])
