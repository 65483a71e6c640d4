"""Edits to a site file. Each gives a new, valid file that keeps the user's comments and style."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from positioning.core.errors import AlreadyExistsError, InputError, NotFoundError
from positioning.core.spelling import suggestion
from positioning.site.document import parse_yaml
from positioning.site.fields import device_id, tidy
from positioning.site.file import NO_ASSETS, Assets, SiteFile, validate, with_assets
from positioning.site.keys import without_keys
from positioning.site.render import block, plain_data
from positioning.site.splice import rewrite

SECTIONS = ("anchors", "devices", "floors", "zones", "survey_spots", "rules")
_SOURCE = "the site"

Item = dict[str, Any]


class Editor:
    """Many edits for the price of one. Nothing is validated until `finish`."""

    def __init__(self, file: SiteFile) -> None:
        self._file = file
        self._root = parse_yaml(file.text, _SOURCE)
        self._data: Item = plain_data(self._root.value)
        self._sections: dict[str, dict[str, Item]] = {}  # those being edited, by id

    def set_value(self, path: Sequence[str], value: object) -> None:
        """Replaces a value, or deletes it for None. A path steps into a list by an item's id."""
        if not path:
            raise InputError("the path to a value cannot be empty")
        parent, steps = self._data, list(path)
        if len(steps) > 2 and steps[0] in SECTIONS:
            parent, steps = self._existing(steps[0], steps[1]), steps[2:]
        elif len(steps) == 2 and steps[0] in SECTIONS:
            raise InputError(f"name a field of the item, as in {steps[0]}.ID.name")
        else:
            self._sections.pop(steps[0], None)
        _set(parent, steps, _without_none(plain_data(value)))

    def put(self, section: str, id: str, fields: Mapping[str, object]) -> None:
        """Inserts an item, or merges fields into it, nested ones too. None deletes a field."""
        item = self._items(section).setdefault(spelling(section)(id), {"id": id.strip()})
        _merge(item, plain_data({k: v for k, v in fields.items() if (k, v) != ("id", id)}))

    def remove(self, section: str, id: str) -> None:
        """The rules that name the item go with it."""
        self._existing(section, id)
        spell, kind = spelling(section), section.removesuffix("s")
        del self._items(section)[spell(id)]
        rules = self._items("rules") if self._file.site.rules else {}
        for key, rule in list(rules.items()):
            if rule.get(kind) is not None and spell(str(rule[kind])) == spell(id):
                del rules[key]

    def add_anchor(self, id: str, position: Iterable[float] | None) -> None:
        """A position of None is `unknown`."""
        if tidy(id) in self._items("anchors"):
            raise AlreadyExistsError(f"there is already an anchor {id.strip()!r}; move it instead")
        self.put("anchors", id, {"position": "unknown" if position is None else position})

    def move_anchor(self, id: str, position: Iterable[float] | None) -> None:
        self.set_value(["anchors", id, "position"], "unknown" if position is None else position)

    def finish(self, assets: Assets = NO_ASSETS) -> SiteFile:
        """The edited file. `assets` adds to, or replaces, those that it had."""
        lists = {
            section: list(items.values())
            for section, items in self._sections.items()
            if items or self._data.get(section)
        }
        text, root = rewrite(self._file.text, self._root, self._data | lists, _SOURCE)
        return with_assets(
            text, validate(root, None), {**self._file.site.assets, **assets}, _SOURCE
        )

    def _items(self, section: str) -> dict[str, Item]:
        if section not in SECTIONS:
            raise InputError(f"{section!r} is not one of {', '.join(SECTIONS)}")
        if section not in self._sections:
            spell, items = spelling(section), self._data.get(section) or self._implied(section)
            self._sections[section] = {spell(str(item["id"])): item for item in items}
        return self._sections[section]

    def _implied(self, section: str) -> list[Item]:
        """The zones or floors that the file only names. Listing one means listing them all."""
        return [{"id": item.id} for item in getattr(self._file.site, section) or ()]

    def _existing(self, section: str, id: str) -> Item:
        items, id = self._items(section), spelling(section)(id)
        if id not in items:
            kind = section.removesuffix("s").replace("_", " ")
            missing = f"the site has no {kind} {without_keys(id)[:200]!r}"
            raise NotFoundError(missing + suggestion(id, items))
        return items[id]


def set_value(
    file: SiteFile, path: Sequence[str], value: object, assets: Assets = NO_ASSETS
) -> SiteFile:
    return _edited(file, lambda editor: editor.set_value(path, value), assets)


def put(
    file: SiteFile, section: str, id: str, fields: Mapping[str, object], assets: Assets = NO_ASSETS
) -> SiteFile:
    return _edited(file, lambda editor: editor.put(section, id, fields), assets)


def remove(file: SiteFile, section: str, id: str) -> SiteFile:
    return _edited(file, lambda editor: editor.remove(section, id))


def add_anchor(file: SiteFile, id: str, position: Iterable[float] | None) -> SiteFile:
    return _edited(file, lambda editor: editor.add_anchor(id, position))


def move_anchor(file: SiteFile, id: str, position: Iterable[float] | None) -> SiteFile:
    return _edited(file, lambda editor: editor.move_anchor(id, position))


def remove_anchor(file: SiteFile, id: str) -> SiteFile:
    return remove(file, "anchors", id)


def site_from_data(data: Mapping[str, object], assets: Assets = NO_ASSETS) -> SiteFile:
    """A new site file. Keys whose value is None are left out."""
    text = block(_without_none(plain_data(data)), 0).lstrip() + "\n"
    return with_assets(text, validate(parse_yaml(text, _SOURCE), None), assets, _SOURCE)


def _edited(file: SiteFile, edit: Callable[[Editor], None], assets: Assets = NO_ASSETS) -> SiteFile:
    editor = Editor(file)
    edit(editor)
    return editor.finish(assets)


def spelling(section: str) -> Callable[[str], str]:
    return device_id if section == "devices" else tidy


def _set(mapping: Item, path: Sequence[str], value: Any) -> None:
    key, *rest = path
    if rest:
        inner = mapping.get(key) or {}
        if not isinstance(inner, dict):
            raise InputError(f"{key!r} holds no keys, so {rest[0]!r} cannot be set in it")
        _set(inner, rest, value)
        value = inner or None
    if value is None:
        mapping.pop(key, None)
    else:
        mapping[key] = value


def _merge(item: Item, fields: Item) -> None:
    for key, value in fields.items():
        if isinstance(value, dict):
            inner = item[key] if isinstance(item.get(key), dict) else {}
            _merge(inner, value)
            value = inner or None
        _set(item, [key], value)


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return list(map(_without_none, value)) if isinstance(value, list) else value
