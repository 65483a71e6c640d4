"""Bounds that follow the rooms as they are drawn, until somebody sets others."""

import numpy as np

from positioning.site import edit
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


def with_following_bounds(old: Site, new: SiteFile) -> SiteFile:
    """`new`, an edit of `old`. Unless it has set the bounds itself, they keep up with it."""
    if new.site.bounds != old.bounds or not follows_rooms(old):
        return new
    if (bounds := around_rooms(new.site)) == around_rooms(old):
        return new
    return edit.set_value(new, ["bounds"], bounds and bounds.model_dump())
