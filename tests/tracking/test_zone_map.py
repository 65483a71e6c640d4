import numpy as np
import pytest
import shapely

from positioning.site.layout import Bounds, Zone
from positioning.tracking.zone_map import NO_ZONE, OUT_OF_BOUNDS, ZoneMap


def box(id_, x0, y0, x1, y1, floor=None):
    return Zone(id=id_, floor=floor, polygon=[(x0, y0), (x1, y0), (x1, y1), (x0, y1)])


def zones_at(zone_map, points, floor=0):
    points = np.array(points, float)
    return zone_map.at(np.full(len(points), floor), points.T).tolist()


@pytest.mark.parametrize("origin", [0, 5e6])
@pytest.mark.parametrize("seed", range(4))
def test_it_agrees_with_shapely_except_within_a_cell_of_the_edge(seed, origin):
    random = np.random.default_rng(seed)
    angle = np.linspace(0, 2 * np.pi, 15, endpoint=False)
    star = origin + (random.uniform(1, 8, 15) * [np.cos(angle), np.sin(angle)]).T
    zone_map = ZoneMap([Zone(id="star", polygon=star.tolist())], (), None)
    points = origin + random.uniform(-20, 20, (5_000, 2))
    shape = shapely.Polygon(star)
    points = points[shapely.distance(shape.boundary, shapely.points(points)) > zone_map.cell_m]
    expected = np.where(shapely.contains_xy(shape, points), 0, NO_ZONE)
    assert zones_at(zone_map, points) == expected.tolist()


def test_the_smaller_of_two_overlapping_zones_wins_in_either_order():
    ward, bed = box("ward", 0, 0, 9, 9), box("bed", 1, 1, 3, 2)
    assert zones_at(ZoneMap([ward, bed], (), None), [(2, 1.5), (5, 5)]) == [1, 0]
    assert zones_at(ZoneMap([bed, ward], (), None), [(2, 1.5), (5, 5)]) == [0, 1]


def test_each_floor_has_its_own_zones():
    zone_map = ZoneMap(
        [box("a", 0, 0, 4, 4, "up"), box("b", 0, 0, 4, 4, "down")], ("down", "between", "up"), None
    )
    assert [zones_at(zone_map, [(1, 1)], floor)[0] for floor in range(3)] == [1, NO_ZONE, 0]


def test_points_beyond_the_bounds_are_told_from_points_in_no_zone():
    zone_map = ZoneMap([box("a", 0, 0, 4, 4)], (), Bounds(min=(0, 0, 0), max=(99, 4, 3)))
    points = [(-1, 1), (-1e12, 1), (1, 5), (50, 1)]
    assert zones_at(zone_map, points) == [OUT_OF_BOUNDS] * 3 + [NO_ZONE]


def test_rooms_a_kilometre_apart_get_coarser_cells_and_are_both_found():
    zone_map = ZoneMap([box("a", 0, 0, 4, 4), box("b", 1000, 1000, 1004, 1004)], (), None)
    assert 0.3 < zone_map.cell_m < 0.5
    assert zones_at(zone_map, [(2, 2), (1002, 1002), (500, 500)]) == [0, 1, NO_ZONE]
