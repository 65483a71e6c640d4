"""Edit mode. Each request makes one revision, or changes nothing."""

import asyncio
from typing import Any

from fastapi import APIRouter, Request
from pydantic import Field

from positioning.core.errors import AlreadyExistsError, NotFoundError
from positioning.server.http.admin import Revision
from positioning.server.http.page.views import digest
from positioning.server.http.parameters import Body, TheService
from positioning.server.service import site_history
from positioning.server.service.passersby import Passerby
from positioning.site import edit, following
from positioning.site.edit import Editor
from positioning.site.file import SiteFile
from positioning.site.model import Site
from positioning.site.naming import name_device
from positioning.site.plans import check_plan

router = APIRouter()


class Edit(Body):
    """Merges `fields` into an item of the site, or removes the item if there are none."""

    section: str
    id: str = ""  # of the item; `bounds` and the sections of settings have none
    fields: dict[str, Any] | None = None
    new: bool = False


class Naming(Body):
    device: str
    name: str | None
    groups: list[str] | None = None


class Edits(Body):
    edits: list[Edit] = Field(max_length=20_000)


@router.post("/edits")
async def apply_edits(service: TheService, body: Edits) -> Revision:
    """Bounds follow the rooms until an edit sets them, and again once one removes them."""
    of_bounds = [one.fields for one in body.edits if one.section == "bounds"]

    def change(file: SiteFile) -> SiteFile:
        def apply(editor: Editor) -> None:
            for one in body.edits:
                _apply(editor, file.site, one)

        follows = (of_bounds[-1] is None) if of_bounds else following.follows_rooms(file.site)
        if follows:
            return following.edited(file, apply)
        apply(editor := Editor(file))
        return editor.finish()

    return Revision(await service.edit_site(change))


@router.post("/name")
async def name(service: TheService, naming: Naming) -> Revision:
    def change(file: SiteFile) -> SiteFile:
        editor = Editor(file)
        name_device(editor, file.site, naming.device, naming.name, naming.groups)
        return editor.finish()

    return Revision(await service.edit_site(change))


@router.post("/undo")
async def undo(service: TheService, revision: int) -> Revision:
    return Revision(await service.edit_site(site_history.undoing(service.database, revision)))


@router.put("/plan")
async def upload_plan(
    service: TheService, request: Request, floor: str, name: str, width_m: float
) -> Revision:
    """`name` is the user's file, for errors. The stored name comes from the content."""
    content = await request.body()
    kind = (await asyncio.to_thread(check_plan, name[:200], content)).media_type.partition("/")[2]
    image = f"plan-{digest(content)}.{kind}"

    def change(file: SiteFile) -> SiteFile:
        fields: dict[str, object] = {"plan": {"image": image, "width_m": width_m}}
        if not file.site.floors:
            fields["name"] = "Ground floor"
        return edit.put(file, "floors", floor, fields, {image: content})

    return Revision(await service.edit_site(change))


@router.post("/passersby")
async def passersby(service: TheService) -> list[Passerby]:
    """A POST, so for admins only: asking is what makes the server note them."""
    return service.list_passersby()


def _apply(editor: Editor, site: Site, one: Edit) -> None:
    if one.section == "bounds":
        editor.set_value(["bounds"], one.fields)
    elif one.section in ("tracking", "calibration"):
        for name, value in (one.fields or {}).items():
            editor.set_value([one.section, name], value)
    elif one.fields is None:
        editor.remove(one.section, one.id)
    else:
        editor.put(one.section, one.id, one.fields)
        # The page may be behind. It must neither overwrite an item nor bring back half of one.
        exists = any(item.id == one.id.strip() for item in getattr(site, one.section) or ())
        if exists and one.new:
            raise AlreadyExistsError(f"the id {one.id!r} is taken")
        if not exists and not one.new:
            raise NotFoundError(f"{one.id!r} is no longer in the site")
