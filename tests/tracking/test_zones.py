from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from benchmarks._scenes import (
    START,
    Radio,
    border_changes,
    crossing_delays_s,
    hear,
    tracks,
    two_rooms,
    walk,
)
from positioning.recordings.locate import locate
from positioning.site.model import Site
from positioning.tracking.tracker import Tracker
from positioning.tracking.zones import ZoneFilter

ESTIMATORS = ["ekf", "grid"]
NODES = Radio(period_s=5, in_turn=True)


def box(id_, x0, y0, x1, y1):
    return {"id": id_, "polygon": [(x0, y0), (x1, y0), (x1, y1), (x0, y1)]}


class Fed:
    """A zone filter for one device, which is given its fixes."""

    def __init__(self, *zones, **site):
        self._site = Site(anchors=[], zones=zones, **site)
        self._filter = ZoneFilter(self._site)
        self._state, self._zone = np.zeros(1, self._filter.dtype), np.array([-1])

    def stay(self, x, y, seconds=0.5, cov=((2, 0), (0, 2))):
        one = np.ones((1, 1))
        epoch = SimpleNamespace(dt_s=one[0] / 2, floor=np.array([0]), heard=one > 0, age_s=one * 0)
        fixes = SimpleNamespace(xyz=np.array([[x, y, 1.0]]), cov=np.pad(cov, (0, 1))[None] * 1.0)
        for _ in range(int(seconds * 2)):
            self._zone, (self.probability,) = self._filter.step(
                self._state, self._zone, epoch, fixes
            )
        return self._site.zones[self._zone[0]].id if self._zone[0] >= 0 else None


def kinds(events):
    return [(event.kind, event.zone) for event in events]


@pytest.mark.parametrize("estimator", ESTIMATORS)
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


@pytest.mark.parametrize("cov", [[[1, 0], [0, 1]], [[4, 1.8], [1.8, 1]], [[0.5, -0.6], [-0.6, 3]]])
@pytest.mark.parametrize("spot", [(2.5, 2), (4.8, 2), (0.3, 3.7)])
def test_the_probability_is_the_gaussians_share_in_the_zone(spot, cov):
    fed = Fed(box("room", 0, 0, 5, 4))
    fed.stay(*spot, cov=cov)
    exact = multivariate_normal(spot, cov, seed=0).cdf([5, 4], lower_limit=[0, 0])
    assert fed.probability == pytest.approx(exact, abs=0.08)


def test_what_lies_beyond_the_bounds_takes_no_probability():
    fed = Fed(box("room", 0, 0, 5, 4), bounds={"min": (0, 0, 0), "max": (5, 4, 3)})
    assert fed.stay(0, 0) == "room"
    assert fed.probability > 0.9


def test_a_step_over_the_threshold_shows_in_the_end_and_a_stray_fix_never():
    fed = Fed(box("a", 0, 0, 5, 5), box("b", 5, 0, 10, 5))
    assert fed.stay(4.5, 2, 60) == fed.stay(6.5, 2) == fed.stay(4.5, 2, 10) == "a"
    assert fed.stay(5.8, 2, 5) == "a"
    assert fed.stay(5.8, 2, 60) == "b"


def test_a_zone_inside_another_is_entered_and_left():
    fed = Fed(box("ward", 0, 0, 20, 20), box("bed", 9, 9, 11, 10))
    assert [fed.stay(x, 9.5, 10) for x in (3, 10, 14)] == ["ward", "bed", "ward"]


def test_a_tag_leaves_for_no_zone_but_the_wall_between_two_rooms_is_not_outside():
    rooms = box("a", 0, 0, 5, 5), box("b", 5.3, 0, 10, 5)
    assert Fed(*rooms).stay(5.15, 2, 120) in ("a", "b")
    fed = Fed(*rooms)
    assert [fed.stay(2, y, 5) for y in (2, 9, 2)] == ["a", None, "a"]


def test_a_tag_on_the_edge_of_the_bounds_enters_the_room_there():
    fed = Fed(box("room", 0, 0, 5, 4), bounds={"min": (0, 0, 0), "max": (20, 4, 3)})
    assert [fed.stay(x, 0, 5) for x in (12, 2)] == [None, "room"]


def test_a_tag_that_creeps_along_the_outside_of_a_wall_does_not_stay_in_the_first_room():
    fed = Fed(box("a", 0, 0, 5, 4), box("b", 5, 0, 10, 4))
    assert [fed.stay(x, -0.15, 20) for x in np.arange(3, 8, 0.5)][::9] == ["a", "b"]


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
    after.excuse_silence(START + 1000)
    after.add(readings[(readings.time > START + 1000) & (readings.device > 0)])
    events = [event for s in range(1000, 1200, 5) for event in after.advance(START + s).events]
    assert [(e.device, e.kind, e.time - START) for e in events] == [
        ("0", "leave", 1120),
        ("0", "away", 1120),
    ]
