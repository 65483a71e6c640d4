"""The devices that a site lists."""

import base64
import binascii
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, SecretBytes, model_validator

from positioning.core.ids import parse_address
from positioning.site.fields import DeviceId, Id, Metres, Positive, Section
from positioning.site.radio import DeviceRadio

# Stands in for a key wherever a site is shown. Applying it back keeps the stored key.
REDACTED = "redacted"


def _key(value: object) -> object:
    if not isinstance(value, str):
        return value
    if value == REDACTED:
        return b""
    text = value.strip().removeprefix("irk:")
    try:
        key = bytes.fromhex(text.removeprefix("0x").replace(":", "").replace("-", ""))
    except ValueError:
        key = b""
    if len(key) != 16:
        try:
            key = base64.b64decode(text, validate=True)
        except (binascii.Error, ValueError):
            key = b""
    if len(key) != 16:
        raise ValueError("a key is 16 bytes: 32 hex digits or 24 characters of base64")
    return key


class Device(Section):
    id: DeviceId
    name: Id | None = None
    aliases: tuple[DeviceId, ...] = ()  # other addresses or ids that it is heard under
    # The identity resolving key, in either byte order. Empty where the file says `redacted`.
    irk: Annotated[SecretBytes, BeforeValidator(_key)] | None = Field(default=None, repr=False)
    link: Literal["classic", "le"] | None = None  # agents connect to it and poll Read_RSSI
    height: Metres | None = None  # overrides tracking.device_height
    away_after_s: Positive | None = None
    radio: DeviceRadio = DeviceRadio()

    @model_validator(mode="after")
    def _linkable(self) -> Self:
        if self.link and self.address is None:
            raise ValueError("link needs a Bluetooth address as the id or among the aliases")
        return self

    @property
    def address(self) -> str | None:
        return next(filter(parse_address, (self.id, *self.aliases)), None)
