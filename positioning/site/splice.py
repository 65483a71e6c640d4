"""Rewrites a YAML text to hold new data, touching only the characters that have to change.

The result is parsed again and compared with what was wanted, so an edit is never silently wrong.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from positioning.core.errors import InputError
from positioning.site.document import MERGE, Node, parse_yaml
from positioning.site.render import block, inline, scalar_text, takes_lines

Splice = tuple[int, int, str]  # the text from start to end gives way to this
Span = tuple[int, int]

_UP_TO_COMMA = re.compile(r"(?:\s|#.*\n)*+,")
_UP_TO_DASH = re.compile(r"(?:\s|#.*\n|[:&!]\S*)*+-")
_COLON = re.compile(r"\s*:")
_REST_OF_LINE = re.compile(r"[^\r\n]*")
_NOTHING_MORE = re.compile(r"[ \t]*,?[ \t]*(?:#[^\r\n]*)?(?=[\r\n])")


def rewrite(text: str, root: Node, wanted: Any, source: str) -> tuple[str, Node]:
    """The new text and its tree. `root` is the tree of `text`."""
    if same(root.value, wanted):
        return text, root
    with suppress(InputError):
        return _checked(text, root, wanted, source)
    # What an alias stands for has changed. Written out, each alias keeps its old value.
    text = _apply(text, [(alias.start, alias.end, inline(alias.value)) for alias in _aliases(root)])
    return _checked(text, parse_yaml(text, source), wanted, source)


def same(read: Any, wanted: Any) -> bool:
    """Whether data that was read, with its numbers still text, is the data wanted."""
    if isinstance(wanted, bool):
        return str(read).lower() == scalar_text(wanted)
    if read == wanted:
        return True
    if isinstance(read, dict) and isinstance(wanted, dict):
        return read.keys() == wanted.keys() and all(same(read[k], wanted[k]) for k in read)
    if isinstance(read, list) and isinstance(wanted, list):
        return len(read) == len(wanted) and all(map(same, read, wanted))
    if isinstance(read, str) and isinstance(wanted, int | float):
        with suppress(ValueError):
            return read == scalar_text(wanted) or float(read) == wanted
    return isinstance(read, int) and str(read) == wanted


def _checked(text: str, root: Node, wanted: Any, source: str) -> tuple[str, Node]:
    text = _apply(text, list(_Splicer(text).change(root, wanted)))
    root = parse_yaml(text, source)
    if not same(root.value, wanted):
        raise InputError(f"{source} is laid out in a way that cannot be edited; edit it by hand")
    return text, root


def _apply(text: str, splices: list[Splice]) -> str:
    newline = "\r\n" if "\r\n" in text else "\n"
    pieces: list[str] = []
    done = 0
    for start, end, new in sorted(splices, key=lambda splice: splice[:2]):
        pieces += text[done:start], new.replace("\n", newline)
        done = max(done, end)
    return "".join(pieces) + text[done:]


def _aliases(node: Node) -> Iterator[Node]:
    if node.kind == "alias":
        yield node
    for child in node.children:
        yield from _aliases(child)


def _pair(old: list[Any], new: list[Any]) -> list[int]:
    """The index in `old` of each leading item of `new`. Later items are added at the end."""
    if not all(isinstance(item, dict) and "id" in item for item in (*old, *new)):
        return list(range(min(len(old), len(new))))
    index = {str(item["id"]): i for i, item in enumerate(old)}
    wanted = {str(item["id"]) for item in new}
    paired: list[int] = []
    for item in new:
        after = paired[-1] + 1 if paired else 0
        renamed = len(old) == len(new) and after < len(old) and str(old[after]["id"]) not in wanted
        found = index.get(str(item["id"]), after if renamed else -1)
        if found < after:
            break
        paired.append(found)
    return paired


class _Splicer:
    def __init__(self, text: str) -> None:
        self._text = text

    def change(self, node: Node, new: Any) -> Iterator[Splice]:
        if same(node.value, new):
            return
        if not self._editable(node, new):
            yield node.start, node.end, " " * (node.start == node.end) + inline(new)
        elif node.kind == "list":
            yield from self._list(node, new)
        else:
            yield from self._mapping(node, new)

    def _editable(self, node: Node, new: Any) -> bool:
        """Whether `node` can be changed entry by entry."""
        has_comment = node.flow and "#" in self._text[node.start : node.end]
        return bool(has_comment or (node.children and new)) and type(new) is type(node.value)

    def _mapping(self, node: Node, new: dict[str, Any]) -> Iterator[Splice]:
        entries = list(node.entries())
        spans = [(key.start, max(key.end, child.end)) for key, child in entries]
        written = {key.value for key, _ in entries}
        # A key that is merged in can only be deleted by writing out the others.
        merges = MERGE in written and node.value.keys() <= new.keys()
        kept = [key.value in new or (key.value == MERGE and merges) for key, _ in entries]
        added = {
            name: value
            for name, value in new.items()
            if name not in written and not (merges and same(node.value.get(name), value))
        }
        for key, child in entries:
            if key.value in new:
                yield from self._entry(node, key, child, new[key.value])
        if node.flow:
            items = [f"{inline(name)}: {inline(value)}" for name, value in added.items()]
            yield from self._in_brackets(node, spans, kept, items)
        else:
            yield from self._in_lines(spans, kept, block(added, self._column(spans[0][0])))

    def _entry(self, parent: Node, key: Node, child: Node, new: Any) -> Iterator[Splice]:
        if same(child.value, new):
            return
        colon = _COLON.match(self._text, key.end)
        is_block = bool(child.children) and not child.flow
        grows = not parent.flow and not child.value and takes_lines(new)
        if colon is None:  # a key alone, as in {a, b}
            yield key.end, key.end, f": {inline(new)}"
        elif self._editable(child, new) or not (is_block or grows or child.start == child.end):
            yield from self.change(child, new)
        elif grows:
            end = max(child.end, colon.end())
            yield colon.end(), end, ""
            yield self._after_line(end, block(new, self._column(key.start) + 2))
        elif is_block:
            yield colon.end(), colon.end(), f" {inline(new)}"
            spans = self._items(child) if child.kind == "list" else [(child.start, child.end)]
            yield from self._in_lines(spans, [False] * len(spans), "")
        else:
            yield colon.end(), colon.end(), f" {inline(new)}"

    def _list(self, node: Node, new: list[Any]) -> Iterator[Splice]:
        paired = _pair(node.value, new)
        kept = [False] * len(node.children)
        for index, item in zip(paired, new, strict=False):
            kept[index] = True
            yield from self.change(node.children[index], item)
        added = new[len(paired) :]
        if node.flow:
            spans = [(child.start, child.end) for child in node.children]
            yield from self._in_brackets(node, spans, kept, list(map(inline, added)))
        elif added or not all(kept):
            spans = self._items(node)
            column, last = self._column(spans[0][0]), node.children[-1]
            lines = "".join(_item(item, column, like=last) for item in added)
            yield from self._in_lines(spans, kept, lines)

    def _items(self, node: Node) -> list[Span]:
        """The items of a block list, each from its dash."""
        spans, after = [], node.start
        for child in node.children:
            dash = _UP_TO_DASH.match(self._text, after)
            spans.append((dash.end() - 1 if dash else child.start, child.end))
            after = child.end
        return spans

    def _in_lines(self, spans: list[Span], kept: list[bool], added: str) -> Iterator[Splice]:
        """Removes entries with the comments on their own lines, and adds lines after the last."""
        for (start, end), keep in zip(spans, kept, strict=True):
            if not keep:
                first = start - self._column(start)
                if not self._text[first:start].strip():
                    start = max(0, first - (2 if self._text.endswith("\r\n", 0, first) else 1))
                yield start, self._line_end(end), ""
        if added:
            yield self._after_line(spans[-1][1], added)

    def _in_brackets(
        self, node: Node, spans: list[Span], kept: list[bool], added: list[str]
    ) -> Iterator[Splice]:
        if not any(kept):
            for start, end in spans:
                yield start, end, ""
                if comma := _UP_TO_COMMA.match(self._text, end):
                    yield comma.end() - 1, comma.end(), ""
            yield node.end - 1, node.end - 1, ", ".join(added)
            return
        last = max(i for i, keep in enumerate(kept) if keep)
        for i, keep in enumerate(kept):
            if not keep:
                yield from self._drop(spans, i, comma_follows=i < last)
        start, end = spans[last]
        own_line = not self._text[start - self._column(start) : start].strip()
        if added and own_line and all(kept) and (rest := _NOTHING_MORE.match(self._text, end)):
            has_comma = _UP_TO_COMMA.match(self._text, end) is not None
            lines = ",".join("\n" + " " * self._column(start) + item for item in added)
            yield end, end, "" if has_comma else ","
            yield rest.end(), rest.end(), lines + "," * rest[0].lstrip().startswith(",")
        elif added:
            margin = "\n" + " " * self._column(start) if own_line else " "
            yield end, end, "".join(f",{margin}{item}" for item in added)

    def _drop(self, spans: list[Span], index: int, comma_follows: bool) -> Iterator[Splice]:
        """Removes an entry in brackets and one comma beside it, but no comment."""
        left, right = spans[index : index + 2] if comma_follows else spans[index - 1 : index + 1]
        yield *spans[index], ""
        if "#" not in self._text[left[1] : right[0]]:
            yield left[1], right[0], ""
        elif comma := _UP_TO_COMMA.match(self._text, left[1]):
            yield comma.end() - 1, comma.end(), ""

    def _column(self, offset: int) -> int:
        # Bounded, or else a file of one long line would take quadratic time.
        low = max(0, offset - 1024)
        return offset - max(low, self._text.rfind("\n", low, offset) + 1)

    def _line_end(self, offset: int) -> int:
        rest = _REST_OF_LINE.match(self._text, offset)
        return rest.end() if rest else offset

    def _after_line(self, offset: int, lines: str) -> Splice:
        end = self._line_end(offset)
        return end, end, lines


def _item(item: Any, column: int, like: Node) -> str:
    """A new item of a block list, in the style of its neighbour."""
    if like.kind == "mapping" and not like.flow and isinstance(item, dict) and item:
        return "\n" + " " * column + "- " + block(item, column + 2).lstrip()
    return block([item], column)
