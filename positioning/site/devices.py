"""The devices that a site lists."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SecretBytes, model_validator

from positioning.core.ids import parse_address
from positioning.site.fields import DeviceId, FieldError, Id, Metres, Positive, Section
from positioning.site.keys import REDACTED, parse_key, written_as_key
from positioning.site.radio import DeviceRadio, Power


def _key(value: object) -> object:
    if isinstance(value, bytes | SecretBytes):
        return value
    if value == REDACTED:
        return b""
    if key := parse_key(str(value)):
        return key
    raise ValueError("a key is 16 bytes: 32 hex digits or 24 characters of base64")


class Device(Section):
    id: DeviceId
    name: Id | None = None
    aliases: tuple[DeviceId, ...] = ()  # other addresses or ids that it is heard under
    groups: tuple[Id, ...] = ()  # by which rules name it
    # The identity resolving key, in either byte order. Empty where the file says `redacted`.
    irk: Annotated[SecretBytes, BeforeValidator(_key)] | None = Field(default=None, repr=False)
    link: Literal["classic", "le"] | None = None  # agents connect to it and poll Read_RSSI
    height: Metres | None = None  # overrides tracking.device_height
    away_after_s: Positive | None = None
    min_rssi_dbm: Power | None = None  # overrides tracking.min_rssi_dbm
    radio: DeviceRadio = DeviceRadio()

    @model_validator(mode="before")
    @classmethod
    def _key_from_ids(cls, data: Any) -> Any:
        """An id or alias `irk:<key>` gives the device that key, as ESPresense has it."""
        if not isinstance(data, dict):
            return data
        aliases = data.get("aliases")
        ids = [data.get("id"), *(aliases if isinstance(aliases, list | tuple) else ())]
        if not (written := list(filter(written_as_key, ids))):
            return data
        keys = list(filter(None, (parse_key(str(text)) for text in (data.get("irk"), *written))))
        if len({min(key, key[::-1]) for key in keys}) > 1:
            raise ValueError("has two different keys; list each as a device of its own")
        return data | {"irk": keys[0]} if keys and data.get("irk") in (None, REDACTED) else data

    @model_validator(mode="after")
    def _key_is_not_shown(self) -> Self:
        for field, text in (("id", self.id), ("name", self.name or "")):
            if self.key and parse_key(text) in (self.key, self.key[::-1]):
                raise FieldError("is shown to every reader, so it cannot be the key", field)
        return self

    @model_validator(mode="after")
    def _linkable(self) -> Self:
        if self.link and self.address is None:
            raise ValueError("link needs a Bluetooth address as the id or among the aliases")
        return self

    @property
    def key(self) -> bytes | None:
        return (self.irk and self.irk.get_secret_value()) or None

    @property
    def address(self) -> str | None:
        return next(filter(parse_address, (self.id, *self.aliases)), None)
