"""Erases devices: the site stops taking them, then the trackers drop them, then the store.

Once begun, it is finished even if the caller hangs up.
"""

import asyncio
from collections.abc import Callable

from positioning.core.errors import InputError, NotFoundError
from positioning.server.service.service import Service
from positioning.server.service.sites import parse_stored
from positioning.site import edit
from positioning.site.file import SiteFile
from positioning.site.identity import Identities
from positioning.store import forgetting, sites, surveys
from positioning.store.database import Database


async def forget_device(service: Service, device: str) -> None:
    """With all that was stored under its aliases, and under the addresses that its key resolves."""
    await asyncio.shield(_forget_device(service, service.queries.device_id(device)))


async def forget_unlisted(service: Service) -> int:
    """Stops tracking what the site does not list. Returns how many ids were erased."""
    return await asyncio.shield(_forget_unlisted(service))


async def _forget_device(service: Service, id_: str) -> None:
    database, site = service.database, service.site
    as_listed = await asyncio.to_thread(_as_last_listed, database, id_) or site.identities

    def is_it(stored_id: str) -> bool:
        owner = site.identities.resolve(stored_id)[1]
        if owner in site.file.site.devices_by_id:  # an alias may have passed to another device
            return owner == id_
        return id_ in (stored_id, owner, as_listed.resolve(stored_id)[1])

    def without_it(file: SiteFile) -> SiteFile:
        for listed in filter(is_it, list(file.site.devices_by_id)):
            file = edit.remove(file, "devices", listed)
        return file

    await service.edit_site(without_it)
    erased = await _erase(service, is_it)
    # Last, so that a second attempt still finds the aliases and the key.
    was_listed = await asyncio.to_thread(
        sites.rewrite_earlier, database, lambda old: without_it(parse_stored(old)).text
    )
    if not erased and not was_listed:
        raise NotFoundError(f"nothing is stored about {id_!r}{service.queries.suggestion(id_)}")
    await asyncio.to_thread(forgetting.remove_traces, database)


async def _forget_unlisted(service: Service) -> int:
    def listed_only(file: SiteFile) -> SiteFile:
        if not file.site.devices:
            raise InputError("the site lists no device, so all would be erased; name yours first")
        return edit.set_value(file, ["tracking", "track_unlisted"], False)

    await service.edit_site(listed_only)
    identities = service.site.identities
    erased = await _erase(service, lambda id_: identities.resolve(id_)[0] == "unlisted")
    await asyncio.to_thread(forgetting.remove_traces, service.database)
    return erased


async def _erase(service: Service, is_erased: Callable[[str], bool]) -> int:
    """Returns how many stored ids matched."""
    await service.pipeline.settled()
    await asyncio.to_thread(surveys.discard_fit, service.database)  # it holds a copy of the site
    stored = await asyncio.to_thread(forgetting.stored_ids, service.database)
    if ids := await asyncio.to_thread(set[str], filter(is_erased, stored)):
        await service.pipeline.forget(ids)
        await asyncio.to_thread(forgetting.forget, service.database, ids)
    return len(ids)


def _as_last_listed(database: Database, id_: str) -> Identities | None:
    revisions = (parse_stored(stored).site for stored in sites.newest_first(database))
    return next((Identities(site) for site in revisions if id_ in site.devices_by_id), None)
