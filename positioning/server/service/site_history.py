"""The site's earlier revisions: what each changed, and the way back to one."""

from itertools import chain, pairwise

from positioning.core.errors import ConflictError, NotFoundError
from positioning.core.records import SiteRevision
from positioning.core.spelling import some
from positioning.server.service.sites import EMPTY, Change, parse_stored
from positioning.site.file import SiteFile, parse_site
from positioning.site.merge import base_of, differences, in_words, merge
from positioning.store import sites
from positioning.store.database import Database


def revisions(database: Database) -> list[SiteRevision]:
    """Oldest first."""
    parsed = ((stored, parse_stored(stored)) for stored in sites.newest_first(database))
    found = []
    for newer, older in pairwise(chain(parsed, [None])):
        assert newer
        stored, file = newer
        changes = summary(older[1], file) if older else _contents(file)
        found.append(SiteRevision(stored.number, stored.stored_at, changes))
    return found[::-1]


def restoring(database: Database, number: int) -> Change:
    def change(_: SiteFile) -> SiteFile:
        is_past = 0 < number <= sites.latest_number(database)
        if not (stored := sites.read(database, number) if is_past else None):
            raise NotFoundError(f"there is no revision {number}; see `positioning site history`")
        return parse_stored(stored)

    return change


def undoing(database: Database, number: int) -> Change:
    """Takes back what one revision changed, and keeps what was changed since."""

    def change(now: SiteFile) -> SiteFile:
        after = restoring(database, number)(now)
        before = restoring(database, number - 1)(now) if number > 1 else parse_site(EMPTY)
        if (now.text, now.site.assets) == (after.text, after.site.assets):
            return before
        merged = merge(base_of(after), before, now)
        if merged.clashes:
            raise ConflictError(f"it cannot be undone: {some(merged.clashes)} has changed since")
        return merged.file

    return change


def summary(old: SiteFile, new: SiteFile) -> str:
    return in_words(differences(old, new)) or "no change of meaning"


def _contents(file: SiteFile) -> str:
    site = file.site
    return f"anchors: {len(site.anchors):,}, zones: {len(site.zones):,}"
