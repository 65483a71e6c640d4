"""Writes plain data as YAML, in the style of the example site."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import BaseModel, SecretBytes

from positioning.core.errors import InputError
from positioning.site.document import MAX_YAML_DEPTH
from positioning.site.keys import REDACTED

_WORD = re.compile(r"[^\W\d][\w./-]*(?: [\w./-]+)*")
_NOT_TEXT = frozenset({"y", "n", "yes", "no", "on", "off", "true", "false", "null"})
# JSON leaves these as they are, but YAML takes them for line breaks or refuses them.
_TO_ESCAPE = re.compile("[\x7f-\xa0\u2028\u2029\ud800-\udfff\ufeff\ufffe\uffff]")


def plain_data(value: Any, depth: int = 0) -> Any:
    """A copy made of dicts, lists and scalars, from sections, tuples and NumPy values too."""
    if value is None or type(value) in (str, int, float, bool):
        return value
    if depth > 2 * MAX_YAML_DEPTH:
        raise InputError(f"a value is nested deeper than the limit of {MAX_YAML_DEPTH} levels")
    if isinstance(value, BaseModel):
        value = {name: item for name, item in value if name in value.model_fields_set}
    if isinstance(value, Mapping):
        return {str(key): plain_data(item, depth + 1) for key, item in value.items()}
    if isinstance(value, SecretBytes):
        return value.get_secret_value().hex() or REDACTED
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [plain_data(item, depth + 1) for item in value]
    return str(value)


def scalar_text(value: object) -> str:
    """What a scalar reads back as."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        # YAML 1.1 readers take an exponent for a number only after a decimal point.
        return re.sub(r"^(-?\d)e", r"\1.0e", repr(value + 0.0)).removesuffix(".0")
    return str(value)


def inline(value: object) -> str:
    """`value` on one line. Text that any YAML reader could take for something else is quoted."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{inline(k)}: {inline(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    if not isinstance(value, str):
        return "null" if value is None else scalar_text(value)
    if _WORD.fullmatch(value) and value.lower() not in _NOT_TEXT:
        return value
    quoted = json.dumps(value, ensure_ascii=False)
    return _TO_ESCAPE.sub(lambda match: f"\\u{ord(match[0]):04x}", quoted)


def takes_lines(value: object) -> bool:
    """Whether `value` reads better as a block: a mapping, or a list of mappings."""
    if isinstance(value, list):
        return any(isinstance(item, dict) for item in value)
    return isinstance(value, dict) and bool(value)


def block(value: Any, indent: int) -> str:
    """A mapping's entries or a list's items, each line beginning with a line break."""
    margin = "\n" + " " * indent
    if isinstance(value, list):
        return "".join(f"{margin}- {inline(item)}" for item in value)
    return "".join(
        f"{margin}{inline(key)}:"
        + (block(item, indent + 2) if takes_lines(item) else f" {inline(item)}")
        for key, item in value.items()
    )
