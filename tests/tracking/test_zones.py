import numpy as np
import pytest
import shapely

from benchmarks._scenes import (
    START,
    Radio,
    border_changes,
    crossing_delays_s,
    hear,
    roam,
    storeys,
    tracks,
    two_rooms,
    walk,
)
from positioning.recordings.locate import locate
from positioning.tracking.tracker import Tracker
from tests.support.tracks import hear as tracks_hear
from tests.support.tracks import site_of, stay

ESTIMATORS = ["ekf", "grid"]
NODES = Radio(period_s=5, in_turn=True)


def box(id_, x0, y0, x1, y1):
    return {"id": id_, "polygon": [(x0, y0), (x1, y0), (x1, y1), (x0, y1)]}


def zones_along(*places, zones, seconds=20, **site):
    """The zone at the end of a stay at each place, among anchors 4 m apart, with little noise."""
    lattice = [(x, y, 2.4) for x in range(-2, 23, 4) for y in range(-2, 15, 4)]
    site = site_of(lattice, zones=zones, **{"bounds": None, **site})
    path = np.concatenate([stay(place, seconds) for place in places])
    positions = locate(tracks_hear(site, path, noise_db=1), site)
    return positions.zone[2 * seconds - 1 :: 2 * seconds].tolist()


def kinds(events):
    return [(event.kind, event.zone) for event in events]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.slow
def test_a_still_tag_on_a_border_changes_room_at_most_twice_in_10_minutes(estimator):
    assert border_changes(two_rooms(estimator), Radio(), tags=30).max() <= 2


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_tag_that_walks_into_the_middle_of_the_next_room_is_reported_within_5_s(estimator):
    assert crossing_delays_s(two_rooms(estimator), Radio(), tags=30).max() <= 5


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_tracking_works_with_nodes_that_report_in_turn_every_5_s(estimator):
    site = two_rooms(estimator)
    walked = tracks(site, hear(site, walk((2.5, 2.5), (7.5, 2.5), 60), 30, 150, NODES))
    for since_s, until_s, x, room in (30, 55, 2.5, "west"), (90, 150, 7.5, "east"):
        parts = [t[(t.time > START + since_s) & (t.time < START + until_s)] for t in walked]
        assert np.mean([np.linalg.norm(p.xyz[:, :2] - (x, 2.5), axis=1).mean() for p in parts]) < 2
        assert np.mean([np.mean(part.zone == room) for part in parts]) > 0.9


def test_a_step_over_the_threshold_shows_in_the_end():
    rooms = [box("a", 0, 0, 8, 8), box("b", 8, 0, 16, 8)]
    assert zones_along((6.5, 3), (9.5, 3), zones=rooms, seconds=40) == ["a", "b"]


@pytest.mark.parametrize("anchors", [4, 6])
def test_a_tag_at_rest_a_metre_and_a_half_inside_a_room_ends_up_in_it(anchors):
    site, quiet = two_rooms(anchors=anchors), Radio(noise_db=2)
    walked = tracks(site, hear(site, walk((3.5, 2.5), (6.5, 2.5), 30), 10, 120, quiet))
    assert [track.zone[-1] for track in walked] == ["east"] * 10


def test_a_zone_inside_another_is_entered_and_left():
    zones = [box("ward", -4, -4, 24, 16), box("bed", 9, 5, 11, 7)]
    assert zones_along((3, 6), (10, 6), (16, 6), zones=zones) == ["ward", "bed", "ward"]


def test_a_zone_inside_one_with_all_the_anchors_is_found_by_the_point_alone():
    site = two_rooms(anchors=4).replace(zones=[box("ward", 0, 0, 10, 5), box("bed", 1, 0, 4.5, 3)])
    rested = tracks(site, hear(site, walk((2.5, 1.5), (2.5, 1.5), 0), 10, 60, Radio(noise_db=3)))
    assert [track.zone[-1] for track in rested] == ["bed"] * 10


def test_a_tag_leaves_for_no_zone_but_the_wall_between_two_rooms_is_not_outside():
    rooms = [box("a", 0, 0, 4, 5), box("b", 4.3, 0, 9, 5)]
    found = zones_along((4.15, 2), (2, 2), (2, 10), (2, 2), zones=rooms)
    assert found[0] in ("a", "b")
    assert found[1:] == ["a", None, "a"]


def test_a_tag_on_the_edge_of_the_bounds_enters_the_room_there():
    bounds = {"min": (0, 0, 0), "max": (20, 4, 3)}
    found = zones_along((14, 0), (2, 0), zones=[box("room", 0, 0, 5, 4)], bounds=bounds)
    assert found == [None, "room"]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_point_lies_in_the_zone_on_the_floor_and_where_people_can_walk(estimator):
    ell = [(0, 0), (10, 0), (10, 3), (4, 3), (4, 8), (0, 8)]
    walkable = [(1, 0.5), (10, 0.5), (10, 8), (1, 8)]
    zones = [{"id": "ell", "polygon": ell}, box("corner", 4, 3, 10, 8), box("desk", 2, 0, 7, 3)]
    site = storeys(estimator).replace(
        floors=[{"id": "f0", "walkable": [walkable]}, {"id": "f1", "elevation": 3}],
        zones=[zone | {"id": zone["id"] + f, "floor": f} for zone in zones for f in ("f0", "f1")],
    )
    path = roam(lambda time_s, tag: (tag + time_s // 20) % 2)
    found = locate(hear(site, path, 8, 60, Radio(shadowing_db=4)), site)
    assert set(found.zone) >= {zone.id for zone in site.zones}
    assert ((found.xyz[:, 2] >= 3) == (found.floor == "f1")).all()
    xy = found.xyz[:, :2].round(3)
    assert shapely.contains_xy(shapely.Polygon(walkable), xy[found.floor == "f0"]).all()
    for zone in site.zones:
        rows = found.zone == zone.id
        assert (found.floor[rows] == zone.floor).all()
        assert shapely.contains_xy(shapely.Polygon(zone.polygon), xy[rows]).all()
        if zone.id.startswith("ell"):
            assert not shapely.contains_xy(shapely.box(2, 0, 7, 3), xy[rows]).any()


def test_a_tags_zone_does_not_depend_on_the_others():
    site = two_rooms(side_m=3)
    readings = hear(site, walk((1, 1), (5, 2), 15), 4, 40, Radio(period_s=2, in_turn=True))
    for i, together in enumerate(tracks(site, readings)):
        alone = locate(readings[readings.device == i], site)
        assert alone.zone.tolist() == together.zone.tolist()
        np.testing.assert_array_equal(alone.zone_probability, together.zone_probability)


def test_an_edit_of_the_site_causes_events_only_where_a_tags_zone_changed():
    site = two_rooms()
    readings = hear(site, walk((2.5, 2.5), (2.5, 2.5), 0), 1, 40, Radio(noise_db=1))
    tracker, seen = Tracker(site), []
    tracker.add(readings)
    for i, zones in enumerate([site.zones, site.zones[::-1], [box("new", 0, 0, 5, 5)], []]):
        tracker = tracker.on_site(site.replace(zones=zones))
        seen.append(kinds(tracker.advance(START + 10 * (i + 1)).events))
    assert seen == [
        [("enter", "west")],
        [],
        [("leave", "west"), ("enter", "new")],
        [("leave", "new")],
    ]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_tag_that_advertises_every_30_s_is_away_only_after_it_stops(estimator):
    site = two_rooms(estimator)
    readings = hear(site, walk((2, 2), (2, 2), 0), 10, 600, Radio(period_s=30, noise_db=2))
    tracker = Tracker(site)
    tracker.add(readings)
    events = [event for s in range(0, 800, 5) for event in tracker.advance(START + s).events]
    for tag, device in enumerate(readings.device_ids):
        own = [event for event in events if event.device == device]
        assert kinds(own) == [("enter", "west"), ("leave", "west"), ("away", None)]
        silent_s = own[-1].time - readings.time[readings.device == tag].max()
        assert silent_s == pytest.approx(site.tracking.away_after_s, abs=0.5)


def test_a_tag_that_comes_back_is_in_its_room_at_once():
    site = two_rooms().with_tracking(away_after_s=10)
    readings = hear(site, walk((4.5, 2), (4.5, 2), 0), 1, 41, Radio(noise_db=0))
    tracker = Tracker(site)
    tracker.add(readings[np.abs(readings.time - START - 22.5) > 17.5])
    events = tracker.advance(START + 42).events
    assert kinds(events)[1:] == [
        ("leave", "west"),
        ("away", None),
        ("back", None),
        ("enter", "west"),
    ]
    assert events[-1].time == events[-2].time


def test_a_restart_longer_than_the_timeout_sends_nobody_away():
    site = two_rooms()
    readings = hear(site, walk((2, 2), (2, 2), 0), 10, 1200, Radio(period_s=30, noise_db=2))
    before, after = Tracker(site), Tracker(site)
    before.add(readings[readings.time < START + 100])
    before.advance(START + 100)
    after.restore(before.take_changes().saved)
    after.clock = before.clock
    after.advance(START + 1000, dict.fromkeys(site.anchors_by_id, START + 200))
    after.add(readings[(readings.time > START + 1000) & (readings.device > 0)])
    events = [event for s in range(1000, 1200, 5) for event in after.advance(START + s).events]
    assert [(e.device, e.kind) for e in events] == [("0", "leave"), ("0", "away")]
    assert 1090 <= events[0].time - START <= 1120
