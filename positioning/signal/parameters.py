"""Filters from `name=value` settings, as the command line gives them."""

from collections.abc import Iterable
from dataclasses import fields
from typing import TypeVar, cast

from positioning.core.errors import InputError
from positioning.signal.ranging import RangeFilter
from positioning.signal.rssi_filters import RssiFilter

Filter = TypeVar("Filter", bound=RssiFilter | RangeFilter)

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_WANTED = {float: "a number", int: "a whole number", bool: "true or false"}


def configured(kind: type[Filter], settings: Iterable[str]) -> Filter:
    known = {field.name: field for field in fields(kind) if field.type in _WANTED}
    given = {}
    for setting in settings:
        name, equals, text = (part.strip().lower() for part in setting.partition("="))
        if not equals or name not in known:
            defaults = ", ".join(f"{f.name}={f.default}".lower() for f in known.values())
            raise InputError(f"cannot set {setting!r}; this filter has {defaults}")
        type_ = cast(type, known[name].type)
        try:
            given[name] = _TRUTHS[text] if type_ is bool else type_(text)
        except (KeyError, ValueError):
            raise InputError(f"{name} must be {_WANTED[type_]}, not {text!r}") from None
    return kind(**given)
