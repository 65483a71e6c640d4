"""The site file: its text, which keeps the user's comments, and the site that it describes."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType

from pydantic import ValidationError

from positioning.core.errors import InputError
from positioning.core.files import read_bytes, read_text, replacing, source_name
from positioning.core.limits import MAX_MESSAGE_BYTES
from positioning.site.document import MAX_YAML_BYTES, Node, check_size, parse_yaml
from positioning.site.explain import explain, fault_at
from positioning.site.model import VERSION, Site

Assets = Mapping[str, bytes]
NO_ASSETS: Assets = MappingProxyType({})

_INDENT = re.compile(r"^[ \t]*(?:-[ \t]+)?", re.MULTILINE)


@dataclass(frozen=True)
class SiteFile:
    text: str = field(repr=False)  # may hold keys
    site: Site


def parse_site(text: str, assets: Assets = NO_ASSETS, source: str = "site") -> SiteFile:
    """`assets` holds at least the files that the site names; `source` names it in errors."""
    text, root = parse_text(text, source)
    return with_assets(text, validate(root, source), assets, source)


def load_site(path: Path | str) -> SiteFile:
    """Reads a site file, and the files that it names from beside it."""
    source = source_name(path)
    text, root = parse_text(read_text(path, MAX_YAML_BYTES), source)
    site = validate(root, source)
    beside = {name: Path(path).parent / name for name in site.asset_names}
    assets = {name: read_bytes(p, MAX_MESSAGE_BYTES) for name, p in beside.items() if p.is_file()}
    return with_assets(text, site, assets, source)


def save_site(file: SiteFile, path: Path | str) -> None:
    """Writes the assets first, so that the site file never names one that is not there."""
    path = Path(path)
    if path.name in file.site.assets:
        raise InputError(f"cannot write {path}: the site names a file that is called the same")
    for name, content in file.site.assets.items():
        with replacing(path.parent / name) as out:
            out.write(content)
    holds_keys = any(device.key for device in file.site.devices or ())
    with replacing(path, private=holds_keys) as out:
        out.write(file.text.encode())


def parse_text(text: str, source: str) -> tuple[str, Node]:
    """The text as YAML allows it, and its tree. Tabs may indent; no-break spaces are spaces."""
    check_size(text, source)
    text = re.sub(r"\r(?!\n)", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    text = text.replace("\xa0", " ")
    try:
        return text, parse_yaml(text, source)
    except InputError as error:
        if "not valid YAML" in str(error) and "\t" in text:
            for width in (2, 4, 8):
                with suppress(InputError):
                    spaced = _expand_tabs(text, width)
                    return spaced, parse_yaml(spaced, source)
        raise


def _expand_tabs(text: str, width: int) -> str:
    return _INDENT.sub(lambda indent: indent[0].expandtabs(width), text)


def validate(root: Node, source: str | None) -> Site:
    """The site in a tree. With no `source`, as after an edit, errors name no line."""
    name = source or "the site"
    if not isinstance(root.value, dict):
        fault = "is empty" if root.value is None else "is not a site file"
        raise InputError(f"{name}, line {root.line}: {fault}; a site begins with `anchors:`")
    version = root.value.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{name} is version {version} of the format, and this release reads up to {VERSION}; "
            "upgrade positioning"
        )
    _refuse_empty_positions(root, source)
    try:
        return Site.model_validate(root.value)
    except ValidationError as error:
        message = explain(error, root, source)
    raise InputError(message)  # out here, it carries no reference to the input and its keys


def _refuse_empty_positions(root: Node, source: str | None) -> None:
    """In Python None is `unknown`, but in a file it is more likely a line left unfinished."""
    anchors = root.value.get("anchors")
    for index, anchor in enumerate(anchors if isinstance(anchors, list) else ()):
        if isinstance(anchor, dict) and anchor.get("position", ()) is None:
            problem = "is empty; write [x, y, z], or `unknown`"
            raise InputError(fault_at(root, ("anchors", index, "position"), problem, source))


def _check_plan(name: str, content: bytes) -> None:
    from positioning.site.plans import check_plan  # Pillow is slow to import

    check_plan(name, content)


def with_assets(text: str, site: Site, assets: Assets, source: str) -> SiteFile:
    for name in site.asset_names:
        if name not in assets:
            line = text.count("\n", 0, max(text.find(name), 0)) + 1
            raise InputError(
                f"{source}, line {line}: the file {name!r} is missing; put it beside the site file"
            )
    for image in {floor.plan.image for floor in site.floors if floor.plan}:
        _check_plan(image, assets[image])
    named = {name: assets[name] for name in site.asset_names}
    return SiteFile(text, site.replace(assets=named) if named else site)
