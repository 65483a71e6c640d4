"""Device state as bytes, in a form that outlives edits of the site and new releases.

A *layout* is JSON that describes a record: its fields, a signature for each stage, and the anchors
and zones that its indices refer to. Restoring copies fields by name. A stage whose signature has
changed starts afresh, and the rest of the record is kept.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from positioning.core.arrays import Ints, Records


@dataclass(frozen=True)
class SavedStates:
    layout: str
    devices: Sequence[str]
    states: Sequence[bytes]


@dataclass(frozen=True)
class Layout:
    dtype: np.dtype[np.void]
    signatures: Mapping[str, str]
    anchors: Sequence[str]
    zones: Sequence[str]

    @cached_property
    def text(self) -> str:
        return json.dumps(
            {
                "record": _describe(self.dtype),
                "signatures": self.signatures,
                "anchors": self.anchors,
                "zones": self.zones,
            }
        )

    @classmethod
    def parse(cls, text: str) -> Self:
        given = json.loads(text)
        return cls(_dtype(given["record"]), given["signatures"], given["anchors"], given["zones"])

    def adopt(self, records: Records, old: "Layout") -> Records:
        """`records`, which are laid out as `old`, in this layout."""
        adopted = np.zeros(len(records), self.dtype)
        for stage, signature in self.signatures.items():
            if old.signatures.get(stage) == signature:
                _copy(adopted[stage], records[stage])
        links, life, room = adopted["links"], adopted["life"], adopted["room"]
        links["anchor"] = _renumbering(old.anchors, self.anchors)[links["anchor"]]
        zones = _renumbering(old.zones, self.zones)
        life["zone"], room["likely_zone"] = zones[life["zone"]], zones[room["likely_zone"]]
        return adopted


def _renumbering(old: Sequence[str], new: Sequence[str]) -> Ints:
    """Maps index + 1 in `old` to index + 1 in `new`, or to 0 if it is gone."""
    number = {id_: i + 1 for i, id_ in enumerate(new)}
    return np.array([0, *(number.get(id_, 0) for id_ in old)])


def _copy(target: np.ndarray, source: np.ndarray) -> None:
    if target.ndim != source.ndim:
        return
    shared = tuple(slice(min(sizes)) for sizes in zip(target.shape, source.shape, strict=True))
    if target.dtype.names is None:
        target[shared] = source[shared]
        return
    for name in set(target.dtype.names) & set(source.dtype.names or ()):
        _copy(target[shared][name], source[shared][name])


def _describe(dtype: np.dtype[Any]) -> Any:
    if dtype.subdtype:
        return [_describe(dtype.base), dtype.shape]
    if dtype.fields is None:
        return dtype.str
    return {
        "names": dtype.names,
        "formats": [_describe(field[0]) for field in dtype.fields.values()],
        "offsets": [field[1] for field in dtype.fields.values()],
        "itemsize": dtype.itemsize,
    }


def _dtype(described: Any) -> np.dtype[Any]:
    if isinstance(described, list):
        described = (_dtype(described[0]), tuple(described[1]))
    elif isinstance(described, dict):
        described = described | {"formats": [_dtype(field) for field in described["formats"]]}
    dtype: np.dtype[Any] = np.dtype(described)
    return dtype
