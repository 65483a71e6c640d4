"""The value types that the sections of a site file are built from."""

import unicodedata
from functools import cache
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from positioning.core.ids import canonical_id, id_fault, key_id
from positioning.core.limits import MAX_COORDINATE_M
from positioning.site.keys import parse_key, written_as_key


class FieldError(ValueError):
    """A section's fault that lies in one of its fields, so that the error can name that line."""

    def __init__(self, message: str, *location: str | int) -> None:
        super().__init__(message)
        self.location = location


class Section(BaseModel):
    """A mapping in the site file. It never changes once read, and no error repeats its input."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        hide_input_in_errors=True,
        coerce_numbers_to_str=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _empty_is_default(cls, data: Any) -> Any:
        """A section or list with every line commented out reads as null."""
        if not isinstance(data, dict) or not any(value is None for value in data.values()):
            return data
        return {k: v for k, v in data.items() if v is not None or k not in _containers(cls)}


@cache
def _containers(section: type[Section]) -> set[str]:
    fields = section.model_fields.items()
    return {name for name, field in fields if isinstance(field.default, Section | tuple)}


def tidy(text: str) -> str:
    """Trimmed, and with each accent joined to its letter, however it was typed."""
    return unicodedata.normalize("NFC", text.strip())


def device_id(text: str) -> str:
    """`canonical_id`, which in a site file also takes `irk:` with a key in any spelling."""
    key = parse_key(text) if written_as_key(text) else None
    return key_id(key) if key else canonical_id(tidy(text))


def _checked(text: str) -> str:
    text = tidy(text)
    if fault := id_fault(text):
        raise ValueError(fault)
    if written_as_key(text):
        raise ValueError("only a device's id or alias may be `irk:`, and then with a 16-byte key")
    return text


_Item = TypeVar("_Item")
# Only one fault is reported, so a long list of faults is not gone through.
Items = Annotated[tuple[_Item, ...], Field(fail_fast=True)]
Id = Annotated[str, AfterValidator(_checked)]
DeviceId = Annotated[str, AfterValidator(device_id), AfterValidator(_checked)]
Metres = Annotated[float, Field(ge=-MAX_COORDINATE_M, le=MAX_COORDINATE_M)]
Point2 = tuple[Metres, Metres]
Point3 = tuple[Metres, Metres, Metres]
Positive = Annotated[float, Field(gt=0, le=1e9)]
NonNegative = Annotated[float, Field(ge=0, le=1e9)]
# The name of a file that lies beside the site file and travels with it.
AssetName = Annotated[str, Field(pattern=r"^[^/\\.\x00-\x1f][^/\\\x00-\x1f]{0,127}$")]
