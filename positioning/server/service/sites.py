"""The site in effect. The store holds the truth; this is the node's copy of it."""

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from positioning.core.errors import ConflictError
from positioning.estimators.radio_map import surveyed_anchors
from positioning.site.file import SiteFile, parse_site
from positioning.site.identity import Identities
from positioning.site.origin import without_origin
from positioning.site.secrets import restore_keys
from positioning.store import key_values, sites
from positioning.store.database import Database
from positioning.store.sites import Revision
from positioning.tracking.tracker import Tracker

Change = Callable[[SiteFile], SiteFile]
EMPTY = "anchors: []\n"
_ATTEMPTS = 20


@dataclass(frozen=True)
class SiteInEffect:
    revision: int  # 0 until a site is stored
    file: SiteFile
    identities: Identities
    stored_at: float
    surveyed_anchors: frozenset[str]


def replacing(text: str, assets: Mapping[str, bytes]) -> Change:
    """The change to a whole new file, which may rely on the stored keys and assets."""
    return lambda old: parse_site(
        restore_keys(without_origin(text), old), {**old.site.assets, **assets}
    )


def parse_stored(revision: Revision) -> SiteFile:
    return parse_site(revision.text, revision.assets, "the stored site")


class SiteKeeper:
    """Its methods block on the database, and may be called from any thread."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self._lock = threading.RLock()
        self.current = _in_effect(Revision(0, EMPTY, {}), parse_site(EMPTY))
        self.refresh()

    @property
    def file(self) -> SiteFile:
        return self.current.file

    def refresh(self) -> None:
        """Takes up what other nodes have stored."""
        if sites.latest_number(self.database) == self.current.revision:
            return
        with self._lock:
            stored = next(sites.newest_first(self.database), None)
            if stored and stored.number != self.current.revision:
                self.current = _in_effect(stored, parse_stored(stored))

    def edit(
        self, change: Change, if_revision: int | None = None, marks: Mapping[str, str] | None = None
    ) -> int:
        """Stores what `change` makes of the site, and returns the revision then in effect.

        `marks` are stored with it, or not at all.
        """
        with self._lock:
            for _ in range(_ATTEMPTS):
                self.refresh()
                if if_revision not in (None, self.current.revision):
                    break
                if self._store(change(self.file), marks or {}):
                    return self.current.revision
        raise ConflictError("the site was changed meanwhile: look at it again, and retry")

    def _store(self, file: SiteFile, marks: Mapping[str, str]) -> bool:
        if (file.text, file.site.assets) == (self.file.text, self.file.site.assets):
            for name, value in marks.items():
                key_values.put(self.database, name, value)
            return True
        Tracker(file.site)  # refuses what only the tracker can judge, such as a damaged radio map
        revision = Revision(self.current.revision + 1, file.text, file.site.assets, time.time())
        if not sites.save(self.database, revision, marks):
            return False
        self.current = _in_effect(revision, file)
        return True


def _in_effect(revision: Revision, file: SiteFile) -> SiteInEffect:
    site = file.site
    return SiteInEffect(
        revision.number, file, Identities(site), revision.stored_at, surveyed_anchors(site)
    )
