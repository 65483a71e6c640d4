"""Finds the anchors that the site had elsewhere when parts of the survey were recorded.

Only the user knows whether an edit followed a move or corrected a slip. So this makes a warning,
and leaves no reading out.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence

from positioning.core.spelling import some
from positioning.server.service.sites import parse_stored
from positioning.site.model import Site
from positioning.site.moves import moved_anchors
from positioning.store import sites
from positioning.store.database import Database


def warning(database: Database, site: Site, recorded_at: Sequence[float]) -> str | None:
    """A part from before the oldest revision that is kept is taken to belong to that one."""
    if not (revisions := sites.times_stored(database)):
        return None
    numbers, stored_at = zip(*revisions, strict=True)
    parts = Counter(numbers[max(bisect_right(stored_at, time) - 1, 0)] for time in recorded_at)
    anchors: set[str] = set()
    outdated = 0
    for number, count in parts.items():
        then = sites.read(database, number)
        if then and (moved := moved_anchors(parse_stored(then).site, site)):
            anchors |= moved
            outdated += count
    if not outdated:
        return None
    return (
        f"the survey has parts ({outdated:,} of {len(recorded_at):,}) from before these anchors "
        f"changed place: {some(sorted(anchors))}; if they really moved, remove those parts"
    )
