"""A stored survey's parts, as truth and readings to calibrate with, and where they are thin."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from positioning.core.administration import SurveyGap, SurveyPart, ZoneCoverage
from positioning.core.arrays import Floats, Ints, objects
from positioning.core.readings import Readings
from positioning.recordings.truth import Truth
from positioning.site.geometry import Geometry, floor_at
from positioning.site.model import Site
from positioning.site.rooms import Rooms

# Longer than a link is remembered, or than two rows of truth are joined.
_PAUSE_S = 120.0
_ENOUGH_IN_A_ROOM_S = 30.0
# A point stands for this much around it, or for a quarter of the way between two anchors.
_LEAST_REACH_M = 1.5
_THIN_SHARE = 1 / 3
_SQUARES_A_SIDE = 40


def is_usable(part: SurveyPart, site: Site) -> bool:
    """Its zone or its floor may have been removed since."""
    if part.zone:
        return any(zone.id == part.zone for zone in site.zones)
    return not (part.floor and site.floors) or any(f.id == part.floor for f in site.floors)


def truth_of(part: SurveyPart, site: Site) -> Truth:
    """A row for each second."""
    since, seconds = part.since or 0.0, part.seconds or 0.0
    times = since + np.append(np.arange(0, seconds), seconds)
    truth = Truth(times, objects([part.device] * len(times)), np.full((len(times), 3), np.nan))
    if not part.points:
        truth.zone[:] = part.zone
        truth.floor[:] = next((zone.floor for zone in site.zones if zone.id == part.zone), None)
        return truth
    geometry, device = Geometry.of(site), site.devices_by_id.get(part.device)
    floor = next((floor for floor in site.floors if floor.id == part.floor), None)
    carried = (floor.elevation if floor else geometry.elevations[0]) + geometry.height_of(device)
    corners = np.array([(p.x, p.y, carried if p.z is None else p.z) for p in part.points])
    passed = [point.time or since for point in part.points]
    truth.xyz[:] = np.column_stack([np.interp(times, passed, axis) for axis in corners.T])
    truth.floor[:] = floor and floor.id
    return truth


def as_recording(
    parts: Sequence[tuple[SurveyPart, Readings]], site: Site
) -> tuple[Readings, Truth]:
    """The parts are moved apart in time, since nobody knows the way from one to the next."""
    start, all_readings, all_truth = min(part.since or 0.0 for part, _ in parts), [], []
    for part, readings in sorted(parts, key=lambda pair: not pair[0].points):
        truth = truth_of(part, site)
        inside = readings[(readings.time >= truth.time[0]) & (readings.time < truth.time[-1])]
        shift_s = round(start - truth.time[0])
        all_readings.append(replace(inside, time=inside.time + shift_s))
        all_truth.append(replace(truth, time=truth.time + shift_s))
        start = all_truth[-1].time[-1] + _PAUSE_S
    return Readings.concatenate(all_readings), Truth.concatenate(all_truth)


def coverage(
    parts: Sequence[SurveyPart], site: Site
) -> tuple[tuple[ZoneCoverage, ...], tuple[SurveyGap, ...]]:
    """A room is thin until it was taught for 30 s, or walked with gaps in a third at most."""
    rooms, geometry = Rooms(site), Geometry.of(site)
    truth = Truth.concatenate([truth_of(part, site)[1:] for part in parts])
    xyz = truth.xyz[truth.has_point]
    floors = floor_at(geometry.elevations, xyz[:, 2])
    walked, taught = (np.zeros(len(rooms)) for _ in range(2))
    np.add.at(walked, _inside(rooms.at(floors, xyz[:, :2])), 1)
    np.add.at(taught, np.array([rooms.index[zone] for zone in truth.zone if zone], int), 1)

    gaps: list[SurveyGap] = []
    squares, empty = np.zeros(len(rooms)), np.zeros(len(rooms))
    for number, floor in enumerate([f.id for f in site.floors_upward] or [None]):
        anchors = geometry.anchors[geometry.anchor_floor == number, :2]
        if len(anchors):
            xy, size_m = _squares(site, rooms, number, anchors)
            reach_m = max(_LEAST_REACH_M, size_m * math.sqrt(len(xy) / len(anchors)) / 4)
            visited = shapely.STRtree(np.asarray(shapely.points(xyz[floors == number, :2])))
            is_gap = np.ones(len(xy), bool)
            is_gap[visited.query(np.asarray(shapely.points(xy)), "dwithin", reach_m)[0]] = False
            room = rooms.at(np.full(len(xy), number), xy)
            np.add.at(squares, _inside(room), 1)
            np.add.at(empty, _inside(room[is_gap]), 1)
            gaps += [SurveyGap(floor, x, y, size_m) for x, y in xy[is_gap].round(3).tolist()]

    is_walked = (walked > 0) & (empty <= _THIN_SHARE * squares)
    is_thin = ~is_walked & (taught < _ENOUGH_IN_A_ROOM_S)
    zones = (
        ZoneCoverage(zone.id, float(walked[i] + taught[i]), bool(is_thin[i]))
        for i, zone in enumerate(site.zones)
    )
    return tuple(zones), tuple(gaps)


def _inside(room: Ints) -> Ints:
    return room[room >= 0]


def _squares(site: Site, rooms: Rooms, floor: int, anchors: Floats) -> tuple[Floats, float]:
    """The middles of a grid over where people walk: as stated, or the rooms, or the bounds."""
    walkable = site.floors_upward[floor].walkable if site.floors else ()
    drawn = rooms.shapes[rooms.floor[: rooms.zones] == floor]
    box = (site.bounds.min[:2], site.bounds.max[:2]) if site.bounds else anchors
    area = shapely.union_all([*map(shapely.Polygon, walkable)] or drawn)
    area = area or shapely.MultiPoint(box).envelope
    low, high = shapely.bounds(area).reshape(2, 2)
    size_m = round(max(float((high - low).max()) / _SQUARES_A_SIDE, 0.5), 2)
    axes = (np.arange(a + size_m / 2, b, size_m) for a, b in zip(low, high, strict=True))
    xy = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return xy[shapely.intersects_xy(area, xy)], size_m
