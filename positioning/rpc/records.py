"""Records from the messages that bear their names and have their fields.

The way back needs no code: `Message(**asdict(record))`.
"""

from functools import cache
from typing import Any

from google.protobuf.message import Message

from positioning.core import administration, records

_KINDS = vars(records) | vars(administration)


def to_record(message: Message) -> Any:
    kind, plain, others = _fields(message.DESCRIPTOR)
    values = {name: getattr(message, name) for name in plain}
    for field in others:
        value = getattr(message, field.name)
        if field.is_repeated:
            values[field.name] = tuple(map(to_record, value) if field.message_type else value)
        else:
            values[field.name] = value if message.HasField(field.name) else None
    return kind(**values)


@cache
def _fields(descriptor: Any) -> tuple[Any, list[str], list[Any]]:
    """The record's type; the names of the fields that are always set, and the other fields."""
    others = [field for field in descriptor.fields if field.is_repeated or field.has_presence]
    plain = [field.name for field in descriptor.fields if field not in others]
    return _KINDS[descriptor.name], plain, others
