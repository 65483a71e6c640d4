"""Whether anchors have moved between two versions of a site."""

import math
from collections.abc import Iterator

from positioning.core.records import Point
from positioning.site.geometry import Geometry
from positioning.site.layout import Floor
from positioning.site.model import Site

# An anchor that is now further than this from where it was surveyed has other shadows.
_MOVED_M = 0.25


def has_moved(then: Point | None, now: Point | None) -> bool:
    return bool(then and now and math.dist(then, now) > _MOVED_M)


def moved_anchors(then: Site, now: Site) -> set[str]:
    """To another point or room. One that went along with its floor or its plan has not moved."""
    carried = dict(_carried_along(then, now))
    moved = set()
    for old in then.anchors:
        if new := now.anchors_by_id.get(old.id):
            if old.position and new.position:
                places = old.position, carried.get(old.id, old.position)
                if all(has_moved(place, new.position) for place in places):
                    moved.add(old.id)
            elif old.zone and new.zone not in (None, old.zone):
                moved.add(old.id)
    return moved


def _carried_along(then: Site, now: Site) -> Iterator[tuple[str, Point]]:
    """Where each anchor would be, had it kept its place on its floor."""
    floors: dict[str, Floor] = {floor.id: floor for floor in now.floors}
    for anchor, number in zip(then.placed_anchors, Geometry.of(then).anchor_floor, strict=True):
        old = then.floors_upward[number] if then.floors else None
        if anchor.position and old and (new := floors.get(old.id)):
            x, y, z = anchor.position
            x, y = old.plan.carried((x, y), new.plan) if old.plan else (x, y)
            yield anchor.id, (x, y, z + new.elevation - old.elevation)
