"""Merges a changed site file into a site that was edited on the server meanwhile.

1. A value that one side has changed since the base is that side's. Lists are matched by id.
2. A value that both have changed, each in its own way, is a clash. So is an item that one has
   removed and the other edited. The server's stays, since the file still holds its own.
3. The base is kept as digests, so it holds no key, and no id of a device that was forgotten.
"""

import hashlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from positioning.core.spelling import some
from positioning.site.document import parse_yaml
from positioning.site.edit import SECTIONS, spelling
from positioning.site.file import SiteFile, parse_site
from positioning.site.render import plain_data
from positioning.site.splice import rewrite

Base = Mapping[str, str]  # for the digest of each path, that of its value
_Path = tuple[str, ...]
_Tree = dict[str, Any]

_SOURCE = "the merged site"
_FILES = "files"
_DECIMAL = re.compile(r"-?[0-9]*\.[0-9]+")
_TEXT_KEYS = frozenset(
    {"id", "name", "aliases", "zone", "floor", "image", "radio_map"}
    | {"groups", "group", "device", "anchor", "webhook"}
)
_CLASHED = "clashed"  # no value's digest, so the clash stays until the two sides agree


@dataclass(frozen=True)
class Merged:
    file: SiteFile
    base: Base  # for the next merge
    clashes: list[str]


def base_of(file: SiteFile) -> dict[str, str]:
    return {_digest(path): _digest(value) for path, value in _walk((), _tree(file))}


def merge(base: Base, file: SiteFile, server: SiteFile) -> Merged:
    """Raises `InputError` if the two sets of changes make no valid site together."""
    clashes: list[_Path] = []
    of_file = _tree(file)
    tree = _merged((), base, of_file, _tree(server), clashes)
    result = file if _digest(tree) == _digest(of_file) else _written(tree, file, server)
    next_base = base_of(file) | {_digest(path): _CLASHED for path in clashes}
    return Merged(result, next_base, [".".join(path) for path in clashes])


def differences(old: SiteFile, new: SiteFile) -> dict[str, list[str]]:
    """What was `added`, `changed` and `removed`: items and settings, but never their values."""
    before, after = _parts(old), _parts(new)
    found = {
        "added": [name for name in after if name not in before],
        "changed": [name for name in after if before.get(name, after[name]) != after[name]],
        "removed": [name for name in before if name not in after],
    }
    return {verb: names for verb, names in found.items() if names}


def in_words(changes: Mapping[str, list[str]]) -> str:
    return "; ".join(f"{verb} {some(names)}" for verb, names in changes.items())


def _merged(path: _Path, base: Base, file: Any, server: Any, clashes: list[_Path]) -> Any:
    """None stands for a value that is not there."""
    was = base.get(_digest(path))
    is_item = len(path) == 2 and path[0] in SECTIONS
    are_mappings = all(isinstance(value, dict | None) for value in (file, server))
    if are_mappings and ((file and server) or not is_item):
        of_file, of_server = file or {}, server or {}
        values = {
            key: _merged((*path, key), base, of_file.get(key), of_server.get(key), clashes)
            for key in of_file | of_server
        }
        # Even an empty `devices` has a meaning: that nobody is tracked.
        decides = server if (file is None) == (was is None) else file
        kept = {key: value for key, value in values.items() if value is not None}
        return kept or (None if decides is None else {})
    in_file, on_server = (None if value is None else _digest(value) for value in (file, server))
    if in_file in (on_server, was):
        return server
    if on_server == was:
        return file
    clashes.append(path)
    return server


def _tree(file: SiteFile) -> _Tree:
    """The file's data, with each list by id, and with the zones and floors that it only names."""
    tree = {key: value for key, value in _data(file).items() if value is not None}
    for section in SECTIONS:
        implied = [{"id": item.id} for item in getattr(file.site, section) or ()]
        if (items := tree.get(section) or implied) or section in tree:
            tree[section] = {spelling(section)(str(item["id"])): item for item in items}
    return tree | {_FILES: dict(file.site.assets)}


def _written(tree: _Tree, file: SiteFile, server: SiteFile) -> SiteFile:
    """In the file's layout, and with its comments."""
    assets = {**file.site.assets, **server.site.assets, **tree.pop(_FILES)}
    listed = _data(file).keys() | _data(server).keys()
    lists = {section: list(tree.pop(section).values()) for section in SECTIONS if section in tree}
    data: _Tree = (
        {"anchors": []} | tree | {name: items for name, items in lists.items() if name in listed}
    )
    text, _ = rewrite(file.text, parse_yaml(file.text, _SOURCE), _typed(data), _SOURCE)
    return parse_site(text, assets, _SOURCE)


def _typed(value: Any) -> Any:
    """Numbers and flags are read as text, and would be written in quotes."""
    if isinstance(value, dict):
        return {key: inner if key in _TEXT_KEYS else _typed(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_typed, value))
    if _DECIMAL.fullmatch(str(value)):
        return float(value)
    return {"true": True, "false": False}.get(value, value)


def _data(file: SiteFile) -> _Tree:
    data: _Tree = plain_data(parse_yaml(file.text, _SOURCE).value)
    return data


def _parts(file: SiteFile) -> dict[str, str]:
    parts: dict[str, str] = {}
    for section, value in _tree(file).items():
        if isinstance(value, dict):
            parts |= {f"{section}.{key}": _digest(part) for key, part in value.items()}
        else:
            parts[section] = _digest(value)
    return parts


def _walk(path: _Path, value: Any) -> Iterator[tuple[_Path, Any]]:
    if value is not None:
        yield path, value
    for key, inner in value.items() if isinstance(value, dict) else ():
        yield from _walk((*path, key), inner)


def _digest(value: Any) -> str:
    """Part of the stored format."""
    return hashlib.sha256(_spelt(value).encode()).hexdigest()[:16]


def _spelt(value: Any) -> str:
    """The same text for the same data, whatever the order of its keys or the form of a number."""
    if isinstance(value, dict):
        given = sorted(key for key in value if value[key] is not None)
        return "{" + ",".join(f"{key!r}:{_spelt(value[key])}" for key in given) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(_spelt, value)) + "]"
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    is_number = isinstance(value, int) or _DECIMAL.fullmatch(str(value))
    return repr(float(value) if is_number else value)
