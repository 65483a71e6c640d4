"""How simulated people move: they walk straight to a random spot, and often stay there a while."""

from collections.abc import Sequence

import numpy as np
import shapely

from positioning.core.arrays import Floats
from positioning.site.geometry import Geometry
from positioning.site.model import Site

SPEED_M_PER_S = (0.6, 1.4)
PAUSE_S = (3.0, 25.0)
PAUSE_CHANCE = 0.5
STAIRS_CHANCE = 0.1
STAIRS_S = 8.0
LONGEST_LEG_M = 30.0
WALL_CLEARANCE_M = 0.3
_TRIES = 50


class Walkers:
    """Each is on one leg of its walk: from `_from` at `_since_s` to `_to` at `_until_s`."""

    def __init__(self, site: Site, devices: Sequence[str], random: np.random.Generator) -> None:
        self._random = random
        self._geometry = geometry = Geometry.of(site)
        low, high = geometry.area_low[:2], geometry.area_high[:2]
        clearance = np.minimum(WALL_CLEARANCE_M, (high - low) / 4)
        box = shapely.box(*(low + clearance), *(high - clearance))
        self._areas = [_walkable(floor.walkable, box) for floor in site.floors_upward] or [box]
        shapely.prepare(self._areas)

        self._height = [geometry.height_of(site.devices_by_id.get(id_)) for id_ in devices]
        self._floor = random.integers(len(self._areas), size=len(devices))
        self._to = np.array([self._anywhere(i) for i in range(len(devices))]).reshape(-1, 3)
        self._from = self._to.copy()
        self._since_s = np.full(len(devices), -1.0)
        self._until_s = np.zeros(len(devices))

    def at(self, time_s: Floats) -> Floats:
        """Where each is at its own time since the start. Times must not go back."""
        while len(arrived := np.flatnonzero(self._until_s < time_s)):
            for walker in arrived.tolist():
                self._next_leg(walker)
        share = (time_s - self._since_s) / (self._until_s - self._since_s)
        return np.asarray(self._from + share[:, None] * (self._to - self._from))

    def _next_leg(self, walker: int) -> None:
        random, here = self._random, self._to[walker].copy()
        walked = bool((self._from[walker] != here).any())
        if walked and random.random() < PAUSE_CHANCE:
            there, duration_s = here, random.uniform(*PAUSE_S)
        elif len(self._areas) > 1 and random.random() < STAIRS_CHANCE:
            floor = int(self._floor[walker])
            beside = [f for f in (floor - 1, floor + 1) if 0 <= f < len(self._areas)]
            self._floor[walker] = random.choice(beside)
            way = shapely.shortest_line(self._areas[self._floor[walker]], shapely.Point(here[:2]))
            there = self._carried(walker, shapely.get_coordinates(way)[0])
            duration_s = STAIRS_S + float(np.linalg.norm(there - here)) / SPEED_M_PER_S[1]
        else:
            there = self._in_sight(walker, here)
            duration_s = float(np.linalg.norm(there - here)) / random.uniform(*SPEED_M_PER_S)
        self._from[walker], self._to[walker] = here, there
        self._since_s[walker] = self._until_s[walker]
        self._until_s[walker] += max(duration_s, 1.0)

    def _anywhere(self, walker: int) -> Floats:
        area = self._areas[self._floor[walker]]
        for _ in range(_TRIES):
            xy = self._random.uniform(area.bounds[:2], area.bounds[2:])
            if shapely.contains_xy(area, *xy):
                return self._carried(walker, xy)
        return self._carried(walker, shapely.get_coordinates(area.representative_point())[0])

    def _in_sight(self, walker: int, here: Floats) -> Floats:
        """A spot that a straight walk reaches without leaving the walkable area."""
        area = self._areas[self._floor[walker]]
        low = np.maximum(area.bounds[:2], here[:2] - LONGEST_LEG_M)
        high = np.minimum(area.bounds[2:], here[:2] + LONGEST_LEG_M)
        for _ in range(_TRIES):
            xy = self._random.uniform(low, high)
            first_step = here[:2] + 1e-6 * (xy - here[:2])  # stairs may end right on the edge
            if area.covers(shapely.LineString([first_step, xy])):
                return self._carried(walker, xy)
        return here

    def _carried(self, walker: int, xy: Floats) -> Floats:
        z = self._geometry.elevations[self._floor[walker]] + self._height[walker]
        return np.append(xy, np.clip(z, self._geometry.low[2], self._geometry.high[2]))


def _walkable(
    polygons: Sequence[Sequence[tuple[float, float]]], box: shapely.Polygon
) -> shapely.geometry.base.BaseGeometry:
    area = shapely.union_all([shapely.make_valid(shapely.Polygon(p)) for p in polygons]) & box
    return area if area.area > 0 else box
