"""The building: its bounds, floors and zones."""

from typing import Self

from pydantic import model_validator

from positioning.site.fields import AssetName, Id, Metres, Point2, Point3, Positive, Section

Polygon = tuple[Point2, ...]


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


class Floor(Section):
    """A storey. It reaches from its elevation up to the next floor's."""

    id: Id
    name: Id | None = None
    elevation: Metres = 0.0
    plan: Plan | None = None
    walkable: tuple[Polygon, ...] = ()  # where devices can be; everywhere if empty


class Zone(Section):
    id: Id
    name: Id | None = None
    floor: Id | None = None  # may be left out where there is at most one floor
    polygon: Polygon
