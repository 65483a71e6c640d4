"""The building: its bounds, floors and zones."""

import itertools
import re
from collections.abc import Sequence
from typing import Annotated, Self

import shapely
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from positioning.core.spelling import suggestion
from positioning.site.fields import (
    AssetName,
    FieldError,
    Id,
    Metres,
    Point2,
    Point3,
    Positive,
    Section,
)

MAX_POLYGON_POINTS = 1_000
MAX_FLOORS = 200
MAX_ZONES = 10_000
# Points on one line can enclose a sliver, by rounding alone.
_MIN_AREA_M2 = 1e-4


def _few_enough(points: object) -> object:
    """Runs before the points are parsed, so that a huge list is refused at once."""
    # A closed polygon repeats its first point.
    if isinstance(points, list | tuple) and len(points) > MAX_POLYGON_POINTS + 1:
        raise ValueError(f"has {len(points):,} points; the limit is {MAX_POLYGON_POINTS:,}")
    return points


def _simple(points: tuple[Point2, ...]) -> tuple[Point2, ...]:
    """The polygon with each corner once, so that open and closed ones are equal."""
    corners = tuple(point for point, _ in itertools.groupby(points))
    if len(corners) > 1 and corners[0] == corners[-1]:
        corners = corners[:-1]
    if len(corners) > MAX_POLYGON_POINTS:
        raise ValueError(f"has {len(corners):,} points; the limit is {MAX_POLYGON_POINTS:,}")
    if len(set(corners)) < 3:
        raise ValueError("needs at least 3 different points, such as [[0, 0], [4, 0], [4, 3]]")
    shape = shapely.Polygon(corners)
    if shape.convex_hull.area < _MIN_AREA_M2:
        raise ValueError("encloses no area: its points lie on one line")
    if not shape.is_valid:
        spot = re.search(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(shape) or "")
        at = f" at ({float(spot[1]):g}, {float(spot[2]):g})" if spot else ""
        raise ValueError(f"crosses itself{at}; list its corners in order around the edge")
    return corners


Polygon = Annotated[tuple[Point2, ...], BeforeValidator(_few_enough), AfterValidator(_simple)]


class Bounds(Section):
    min: Point3
    max: Point3

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for axis, low, high in zip("xyz", self.min, self.max, strict=True):
            if low > high or (low == high and axis != "z"):
                raise ValueError(f"max {axis} ({high:g}) must be greater than min {axis} ({low:g})")
        return self


class Plan(Section):
    """An image of a floor. Its height in metres follows from its shape."""

    image: AssetName
    width_m: Positive
    origin: Point2 = (0.0, 0.0)  # where its lower left corner lies

    def carried(self, point: Point2, later: "Plan | None") -> Point2:
        """Where a point on it lies once it is scaled or shifted. Another image moves none."""
        if later is None or later == self or later.image != self.image:
            return point
        scale = later.width_m / self.width_m
        x, y = (
            round(new + (value - old) * scale, 3)
            for value, old, new in zip(point, self.origin, later.origin, strict=True)
        )
        return x, y


class Floor(Section):
    """A storey. It reaches from its elevation up to the next floor's."""

    id: Id
    name: Id | None = None
    elevation: Metres = 0.0
    plan: Plan | None = None
    # Where devices can be; everywhere if empty.
    walkable: Annotated[tuple[Polygon, ...], Field(max_length=MAX_ZONES)] = ()


class Zone(Section):
    id: Id
    name: Id | None = None
    floor: Id | None = None  # may be left out where there is at most one floor
    polygon: Polygon | None = None  # without one, it is known by its anchors or by a survey


def zone_id(zones: Sequence[Zone], text: str) -> str:
    """The id of the zone that a user means by `text`: an id or a name."""
    ids = {zone.name.casefold(): zone.id for zone in zones if zone.name}
    return text if any(zone.id == text for zone in zones) else ids.get(text.casefold(), text)


def doubt_of_zone(zones: Sequence[Zone], text: str) -> str | None:
    """A zone that the site lacks may still have events from before it was removed."""
    if zone_id(zones, text) in {zone.id for zone in zones}:
        return None
    known = [name for zone in zones for name in (zone.id, zone.name) if name]
    return f"the site has no zone {text!r}{suggestion(text, known)}"


def check_layout(
    floors: Sequence[Floor],
    zones: Sequence[Zone],
    bounds: Bounds | None = None,
    has_heights: bool = True,
) -> None:
    """Raises FieldError unless each floor has its own elevation and each zone its floor.

    Where nothing has a height, floors need no elevation, and lie in the order given.
    """
    for section, count, limit in (
        ("floors", len(floors), MAX_FLOORS),
        ("zones", len(zones), MAX_ZONES),
    ):
        if count > limit:
            raise FieldError(f"there are {count:,} {section}; the limit is {limit:,}", section)
    if has_heights or any("elevation" in floor.model_fields_set for floor in floors):
        _check_elevations(floors, bounds)
    ids = [floor.id for floor in floors]
    for i, zone in enumerate(zones):
        if zone.floor in ids or (zone.floor is None and len(ids) < 2):
            continue
        fault = "needs a floor" if zone.floor is None else f"is on the unknown floor {zone.floor!r}"
        choice = f"the floors are {', '.join(ids)}" if ids else "the site lists no floors"
        raise FieldError(f"the zone {zone.id!r} {fault}; {choice}", "zones", i, "floor")


def _check_elevations(floors: Sequence[Floor], bounds: Bounds | None) -> None:
    taken: dict[float, Floor] = {}
    for i, floor in enumerate(floors):
        where = ("floors", i, "elevation")
        if (other := taken.setdefault(floor.elevation, floor)) is not floor:
            raise FieldError(
                f"the floors {other.id!r} and {floor.id!r} are both at {floor.elevation:g} m; "
                "give each its own elevation, the z of its ground",
                *where,
            )
        if bounds and floor.elevation > bounds.max[2]:
            raise FieldError(
                f"the floor {floor.id!r}, at {floor.elevation:g} m, lies above the bounds, "
                f"which end at z = {bounds.max[2]:g}; raise the bounds",
                *where,
            )
