"""What is allowed in a site but probably a mistake."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import shapely

from positioning.core.spelling import some
from positioning.site.geometry import Geometry
from positioning.site.model import Site

# Anchors hang on walls, and a tape measure errs.
_SLACK_M = 0.25
_IN_LINE_M = 0.25
# No anchor hears a tag this far away, so such a spacing suggests centimetres or millimetres.
_OUT_OF_RANGE_M = 100.0
# Spacings below this suggest kilometres, or degrees of latitude and longitude.
_SIDE_BY_SIDE_M = 0.2
# An anchor this far from all others, and this many times further than is usual, is a slip.
_STRAY_M, _STRAY_FACTOR = 30.0, 8.0
# A storey of 8 feet, written as metres, is higher than this. So are a few halls.
_STOREY_M = (1.8, 7.0)
_ZONE_M2 = (0.25, 10_000.0)
_WIDE_BOUNDS_FACTOR = 3.0
_CARRIED_M = (0.0, 2.5)
# Only a tag that all but touches an anchor is heard more strongly.
_TOUCHING_DBM = -45.0
# Milliseconds, written as seconds.
_LONGEST_STALE_S = 3600.0


def site_warnings(site: Site) -> list[str]:
    """One sentence for each doubt."""
    geometry = Geometry.of(site)
    return [
        *_anchors(site, geometry),
        *_bounds(site, geometry),
        *_devices(site),
        *_floors(site, geometry),
        *_heights(site, geometry),
        *_zones(site, geometry),
        *_settings(site),
    ]


def _anchors(site: Site, geometry: Geometry) -> Iterator[str]:
    if unplaced := [anchor.id for anchor in site.anchors if not (anchor.position or anchor.zone)]:
        yield f"anchors with no position or zone are not used for tracking: {some(unplaced)}"
    if site.tracked_anchors and not site.placed_anchors:
        return
    spots = Counter(anchor.position for anchor in site.placed_anchors)
    if shared := [anchor.id for anchor in site.placed_anchors if spots[anchor.position] > 1]:
        yield f"anchors share a position: {some(shared)}"
    xy = np.unique(geometry.anchors[:, :2], axis=0)
    if len(xy) < 3:
        yield f"a position needs anchors at 3 or more different spots, and the site has {len(xy)}"
    elif _off_line_m(xy) < _IN_LINE_M:
        yield "the anchors are in a line, so its two sides cannot be told apart; move one off it"
    if len(xy) > 1:
        yield from _spacing(site, xy)


def _spacing(site: Site, xy: np.ndarray) -> Iterator[str]:
    points = np.asarray(shapely.points(xy))
    tree = shapely.STRtree(points)
    _, gaps_m = tree.query_nearest(points, return_distance=True, exclusive=True, all_matches=False)
    spacing_m = float(np.median(gaps_m))
    strays = set(map(tuple, xy[gaps_m > max(_STRAY_M, _STRAY_FACTOR * spacing_m)].tolist()))
    if not _SIDE_BY_SIDE_M <= spacing_m <= _OUT_OF_RANGE_M:
        apart = f"{spacing_m:,.0f}" if spacing_m > 1 else f"{spacing_m:.2g}"
        yield f"neighbouring anchors are about {apart} m apart; are positions in metres?"
    elif strays:
        far = [a.id for a in site.placed_anchors if a.position and a.position[:2] in strays]
        yield f"anchors lie far from all others; is a decimal point missing? {some(far)}"


def _off_line_m(xy: np.ndarray) -> float:
    centred = xy - xy.mean(axis=0)
    across = np.linalg.eigh(centred.T @ centred).eigenvectors[:, 0]
    return float(np.abs(centred @ across).max())


def _bounds(site: Site, geometry: Geometry) -> Iterator[str]:
    if site.bounds is None:
        return
    low, high = np.array(site.bounds.min), np.array(site.bounds.max)
    beyond = (geometry.anchors < low - _SLACK_M) | (geometry.anchors > high + _SLACK_M)
    beyond[:, 2] &= low[2] < high[2]  # flat bounds pin the devices' height, and say no more
    if outside := [site.placed_anchors[i].id for i in np.flatnonzero(beyond.any(axis=1))]:
        yield f"anchors lie outside the bounds: {some(outside)}"
    carried = geometry.elevations + geometry.device_height
    if site.tracking.device_height is not None and ((carried < low[2]) | (carried > high[2])).any():
        yield f"tracking.device_height is outside the bounds, from z = {low[2]:g} to {high[2]:g}"
    unreachable = [
        zone.id
        for zone in site.zones
        if zone.polygon
        and (
            (np.min(zone.polygon, axis=0) >= high[:2]).any()
            or (np.max(zone.polygon, axis=0) <= low[:2]).any()
        )
    ]
    if unreachable:
        yield f"zones lie outside the bounds, so no device can enter them: {some(unreachable)}"


def _devices(site: Site) -> Iterator[str]:
    devices = site.devices or ()
    if not devices and not site.tracks_unlisted:
        yield "no device is tracked: list some, or set tracking.track_unlisted to true"
    if keyless := [device.id for device in devices if device.irk is not None and not device.key]:
        yield f"keys are redacted, so only a server that has them can resolve: {some(keyless)}"
    groups = {group for device in devices for group in device.groups}
    if idle := [rule.id for rule in site.rules if rule.group and rule.group not in groups]:
        yield f"rules name a group that no device is in: {some(idle)}"
    names = Counter(device.name.casefold() for device in devices if device.name)
    if twins := [d.id for d in devices if d.name and names[d.name.casefold()] > 1]:
        yield f"devices share a name, which then finds only the first: {some(twins)}"


def _floors(site: Site, geometry: Geometry) -> Iterator[str]:
    zones = {anchor.zone for anchor in site.anchors}
    named = {zone.floor for zone in site.zones if zone.id in zones}
    heard_on = set(geometry.anchor_floor.tolist())
    floors = enumerate(site.floors_upward)
    bare = [floor.id for i, floor in floors if i not in heard_on and floor.id not in named]
    if bare and site.placed_anchors:
        yield f"floors have no anchor (an anchor's z includes its floor's elevation): {some(bare)}"


def _heights(site: Site, geometry: Geometry) -> Iterator[str]:
    if not site.placed_anchors:
        return
    lowest_m, highest_m = _STOREY_M
    storeys_m = np.diff(geometry.elevations)
    above_m = geometry.anchors[:, 2] - geometry.elevations[geometry.anchor_floor]
    high = np.flatnonzero(above_m > highest_m)
    if len(odd_m := storeys_m[(storeys_m < lowest_m) | (storeys_m > highest_m)]):
        yield f"floors are {odd_m[0]:g} m apart; are elevations in metres, from one origin?"
    elif site.floors and len(high):  # with no floors, z may count from anywhere
        ids = some([site.placed_anchors[i].id for i in high])
        yield f"anchors are over {highest_m:g} m above their floor; is z in metres? {ids}"
    elif site.bounds and not len(storeys_m):
        height_m = geometry.high[2] - geometry.low[2]
        if height_m > highest_m:
            yield f"the bounds are {height_m:g} m high for one floor; is that in metres, not feet?"


def _zones(site: Site, geometry: Geometry) -> Iterator[str]:
    shapes = {zone.id: shapely.Polygon(zone.polygon) for zone in site.zones if zone.polygon}
    least_m2, most_m2 = _ZONE_M2
    if odd := [id_ for id_, shape in shapes.items() if not least_m2 <= shape.area <= most_m2]:
        area = f"{shapes[odd[0]].area:,.2f} m²"
        yield f"zones are too small or large for rooms ({area}); are they in metres? {some(odd)}"
    if site.bounds and shapes:
        anchors = shapely.MultiPoint(geometry.anchors[:, :2].tolist())
        used = shapely.GeometryCollection([*shapes.values(), anchors]).envelope
        wide = shapely.box(*site.bounds.min[:2], *site.bounds.max[:2])
        if (factor := wide.area / used.area) > _WIDE_BOUNDS_FACTOR:
            yield (
                f"the bounds cover {factor:,.0f} times the area of the zones and anchors,"
                " and estimates can drift out of every room; fit them to the building"
            )


def _settings(site: Site) -> Iterator[str]:
    tracking, devices = site.tracking, site.devices or ()
    heights_m = {"tracking.device_height": tracking.device_height}
    heights_m |= {device.id: device.height for device in devices}
    low_m, high_m = _CARRIED_M
    if odd := [id_ for id_, z in heights_m.items() if z is not None and not low_m <= z <= high_m]:
        yield f"nobody carries a tag at such a height, in metres above the floor: {some(odd)}"
    limits_dbm = {"tracking": tracking.min_rssi_dbm} | {d.id: d.min_rssi_dbm for d in devices}
    if odd := [id_ for id_, dbm in limits_dbm.items() if dbm is not None and dbm > _TOUCHING_DBM]:
        yield f"min_rssi_dbm is so high that a tag must touch an anchor to count: {some(odd)}"
    if tracking.stale_after_s > _LONGEST_STALE_S:
        yield f"tracking.stale_after_s is {tracking.stale_after_s:,.0f}; is that in seconds?"
