"""YAML as a tree that knows where each value was written.

A scalar stays the text that was typed, so `01`, `no` and `12:34:56` can be ids; the site's model
decides what is a number. Only null and plain small integers, which lose nothing, are converted.
Limits are checked while parsing, and an alias is counted in full but never copied.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import yaml

from positioning.core.errors import InputError
from positioning.site.keys import without_keys

MAX_YAML_BYTES = 8 * 2**20
MAX_YAML_DEPTH = 32
MAX_YAML_VALUES = 500_000  # keys included, and each alias at the size of what it stands for
MERGE = "<<"

_TOO_DEEP = f"nested deeper than the limit of {MAX_YAML_DEPTH} levels"
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,8}")
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})


@dataclass(slots=True)
class Node:
    kind: Literal["scalar", "list", "mapping", "alias"]
    value: Any  # plain data, shared with any aliases of this node
    start: int  # offsets into the text
    end: int
    line: int
    flow: bool = False  # written in brackets or braces
    children: list["Node"] = field(default_factory=list)  # of a mapping: key, value, key, ...

    def entries(self) -> Iterator[tuple["Node", "Node"]]:
        return zip(self.children[::2], self.children[1::2], strict=True)


def parse_yaml(text: str, source: str) -> Node:
    """The one document in `text`. An empty one is a scalar whose value is None."""
    check_size(text, source)
    if bad := yaml.reader.Reader.NON_PRINTABLE.search(text):
        line = text.count("\n", 0, bad.start()) + 1
        raise InputError(f"{source}, line {line}: unprintable character U+{ord(bad[0]):04X}")
    try:
        return _Builder(text, source).document()
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, source)) from None


def check_size(text: str, source: str) -> None:
    if len(text) > MAX_YAML_BYTES or len(text.encode(errors="replace")) > MAX_YAML_BYTES:
        raise InputError(f"{source} is over the limit of {MAX_YAML_BYTES // 2**20} MiB")


def _syntax_message(error: yaml.MarkedYAMLError, source: str) -> str:
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    began = error.context_mark.line + 1 if error.context_mark else line
    context, problem = error.context or "", error.problem or ""
    if "nesting depth" in problem:  # libyaml's own limit, met while it looks ahead
        return f"{source}, line {line}: {_TOO_DEEP}"
    if "simple key" in context:
        line, advice = began, "write it as `key: value`, or begin a comment with #"
    elif "flow" in context or "quoted" in context:
        line, advice = began, "look for a missing comma, bracket or quote from this line on"
    elif "cannot start" in problem:
        advice = "indent with spaces, and put text that begins with a symbol in quotes"
    else:
        advice = "check the indentation, and that a space follows each colon"
    return f"{source}, line {line}: not valid YAML ({without_keys(problem)}); {advice}"


class _Builder:
    def __init__(self, text: str, source: str) -> None:
        self._text = text
        self._source = source
        self._next = _LOADER(text).get_event
        self._named: dict[str, tuple[Node, int, int]] = {}  # with its values and characters
        self._values = 0
        self._characters = 0

    def document(self) -> Node:
        self._next()
        if isinstance(self._next(), yaml.StreamEndEvent):
            return Node("scalar", None, 0, 0, 1)
        root = self._node(self._next(), 0)
        self._next()
        while not isinstance(event := self._next(), yaml.StreamEndEvent):
            if isinstance(event, yaml.NodeEvent) and getattr(event, "value", None) != "":
                raise self._error(_line(event), "a second document; remove the `---` before it")
        return root

    def _node(self, event: Any, depth: int) -> Node:
        values, characters = self._values, self._characters
        node = Node("scalar", None, event.start_mark.index, event.end_mark.index, _line(event))
        self._values += 1
        if isinstance(event, yaml.ScalarEvent):
            self._scalar(node, event)
        elif isinstance(event, yaml.AliasEvent):
            self._alias(node, str(event.anchor))
        else:
            self._collection(node, event, depth)
        if self._values > MAX_YAML_VALUES or self._characters > 2 * MAX_YAML_BYTES:
            limit = f"{MAX_YAML_VALUES:,} values or {2 * MAX_YAML_BYTES // 2**20} MiB"
            raise self._error(node.line, f"over the limit of {limit}, with aliases expanded")
        if event.anchor and node.kind != "alias":
            self._named[event.anchor] = node, self._values - values, self._characters - characters
        return node

    def _scalar(self, node: Node, event: Any) -> None:
        text = node.value = event.value
        self._characters += len(text)
        if event.style in ("|", ">"):
            node.end = node.start + len(self._text[node.start : node.end].rstrip())
        elif not event.style and not event.tag:
            if text in _NULLS:
                node.value = None
            elif _INTEGER.fullmatch(text):
                node.value = int(text)

    def _alias(self, node: Node, name: str) -> None:
        if name not in self._named:
            raise self._error(node.line, f"the alias *{name} has no complete &{name} before it")
        target, values, characters = self._named[name]
        node.kind, node.value = "alias", target.value
        self._values += values
        self._characters += characters
        if _depth(target.value) > MAX_YAML_DEPTH:
            raise self._error(node.line, _TOO_DEEP)

    def _collection(self, node: Node, event: Any, depth: int) -> None:
        if depth >= MAX_YAML_DEPTH:
            raise self._error(node.line, _TOO_DEEP)
        node.flow = bool(event.flow_style)
        while not isinstance(inner := self._next(), yaml.CollectionEndEvent):
            node.children.append(self._node(inner, depth + 1))
        node.end = inner.end_mark.index if node.flow else node.children[-1].end  # type: ignore[union-attr]
        if isinstance(event, yaml.SequenceStartEvent):
            node.kind, node.value = "list", [child.value for child in node.children]
        else:
            node.kind, node.value = "mapping", self._mapping(node)

    def _mapping(self, node: Node) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for key, child in node.entries():
            if isinstance(key.value, dict | list):
                raise self._error(key.line, "a key must be a word; are there too many braces?")
            name = key.value = "null" if key.value is None else str(key.value)
            if name in mapping:
                first = next(other.line for other, _ in node.entries() if other.value == name)
                raise self._error(key.line, f"{name!r} is given twice (first on line {first})")
            if name == "id" and child.value is None:
                child.value = self._text[child.start : child.end] or None
            mapping[name] = child.value
        if MERGE not in mapping:
            return mapping
        merged = mapping.pop(MERGE)
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise self._error(node.line, f"{MERGE} takes a mapping, or a list of them")
            mapping = defaults | mapping
        return mapping

    def _error(self, line: int, message: str) -> InputError:
        return InputError(f"{self._source}, line {line}: {without_keys(message)}")


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _depth(value: object) -> int:
    if isinstance(value, dict):
        value = list(value.values())
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0
