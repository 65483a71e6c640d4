"""Bounds that follow the rooms as they are drawn, until somebody sets others."""

from collections.abc import Callable

import numpy as np

from positioning.site.edit import Editor
from positioning.site.file import SiteFile
from positioning.site.layout import Bounds
from positioning.site.model import Site

_STOREY_M = 3.0


def around_rooms(site: Site) -> Bounds | None:
    """The box around the rooms and the anchors.

    None until the rooms span most of the anchors, or the first room would pull every tag toward it.
    """
    corners = np.array([corner for zone in site.zones for corner in zone.polygon or ()])
    anchors = np.array([anchor.position for anchor in site.placed_anchors]).reshape(-1, 3)
    if not len(corners) or not len(anchors):
        return None
    points = np.vstack([corners, anchors[:, :2], *(p for f in site.floors for p in f.walkable)])
    if (np.ptp(corners, axis=0) < 0.75 * np.ptp(points, axis=0)).any():
        return None
    elevations = [floor.elevation for floor in site.floors] or [0.0]
    heights = [min(elevations), max(elevations) + _STOREY_M, *anchors[:, 2]]
    low, high = (np.append(end(points, axis=0), end(heights)).tolist() for end in (np.min, np.max))
    return Bounds(min=low, max=high)


def follows_rooms(site: Site) -> bool:
    return site.bounds in (None, around_rooms(site))


def edited(file: SiteFile, change: Callable[[Editor], None]) -> SiteFile:
    """With the bounds around the rooms. A site that has none gets them only if that box changes."""

    def with_bounds(bounds: Bounds | None) -> SiteFile:
        change(editor := Editor(file))
        editor.set_value(["bounds"], bounds and bounds.model_dump())
        return editor.finish()

    unbounded = with_bounds(None)  # the old bounds may not hold what it has become
    bounds = around_rooms(unbounded.site)
    if bounds is None or (file.site.bounds is None and bounds == around_rooms(file.site)):
        return unbounded
    return with_bounds(bounds)
