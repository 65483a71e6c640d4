"""Rooms from the links themselves."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks._constants import held_out
from benchmarks._homes import HOMES, home
from benchmarks._recordings import real
from positioning.core.readings import Readings
from positioning.recordings.evaluate import pair
from positioning.recordings.locate import locate
from positioning.site.file import parse_site
from positioning.tracking.tracker import Tracker
from tests.support.environment import real_data
from tests.support.tracks import START

HOUSE = """\
anchors:
  - {id: kitchen, zone: kitchen}
  - {id: hall, zone: hall}
  - {id: bed, zone: bed}
  - {id: shed, zone: shed}
zones:
  - {id: kitchen, floor: ground}
  - {id: hall, floor: ground}
  - {id: shed, floor: ground}
  - {id: bed, floor: upper}
"""


def heard(since_s, until_s, period_s=1.0, in_turn=False, device="tag", **rssi):
    """Steady levels. In turn, the anchors report in the order given."""
    rows = [
        (START + second + 0.01 + in_turn * i * period_s / len(rssi), anchor, dbm)
        for second in np.arange(since_s, until_s, period_s)
        for i, (anchor, dbm) in enumerate(rssi.items())
    ]
    time, anchors, dbm = zip(*rows, strict=True)
    return Readings.named(time, anchors, [device] * len(rows), dbm)


def track(*parts, site=HOUSE):
    tracker, readings = Tracker(parse_site(site).site), Readings.concatenate(parts)
    tracker.add(readings)
    return tracker.advance(readings.time.max() + 1)


def entered(output):
    return [event.zone for event in output.events if event.kind == "enter"]


def test_a_site_with_no_coordinates_gives_rooms_and_floors_and_no_point():
    output = track(heard(0, 20, kitchen=-60, hall=-75, bed=-85), heard(20, 40, bed=-62, hall=-80))
    assert entered(output) == ["kitchen", "bed"]
    last = output.positions.records()[-1]
    assert (last.zone, last.floor, last.anchors) == ("bed", "upper", ("hall", "bed"))
    assert 0.9 < last.zone_probability <= 1
    assert (last.x, last.y, last.z, last.var_x, last.radius_m) == (None,) * 5


def test_the_first_room_waits_for_the_last_node_of_the_round():
    output = track(heard(0, 20, 5, in_turn=True, hall=-72, bed=-85, kitchen=-58))
    assert entered(output) == ["kitchen"]
    assert output.events[0].time <= START + 5.5


def test_back_comes_at_once_and_the_room_after_the_round():
    nodes = {"period_s": 5, "in_turn": True}
    output = track(heard(0, 10, **nodes, bed=-60), heard(300, 315, **nodes, hall=-72, kitchen=-58))
    back, enter = output.events[-2:]
    assert (back.kind, back.time, enter.zone) == ("back", START + 300.5, "kitchen")
    assert entered(output) == ["bed", "kitchen"]


def test_one_packet_that_three_anchors_heard_is_a_whole_round():
    assert entered(track(heard(0, 1, kitchen=-60, hall=-75, bed=-85))) == ["kitchen"]


def test_a_tag_that_turns_up_elsewhere_after_a_silence_enters_no_room_on_the_way():
    nodes = {"period_s": 5, "in_turn": True}
    output = track(heard(0, 60, **nodes, bed=-55), heard(100, 130, **nodes, hall=-80, shed=-60))
    assert entered(output) == ["bed", "shed"]


@pytest.mark.parametrize("period_s", [10, 30, 70, 110])
def test_a_tag_that_is_reported_seldom_and_by_one_anchor_at_a_time_gets_its_rooms(period_s):
    stay_s = 6 * period_s
    stays = heard(0, stay_s, period_s, kitchen=-60), heard(stay_s, 2 * stay_s, period_s, bed=-60)
    assert entered(track(*stays)) == ["kitchen", "bed"]


def test_an_anchor_that_falls_silent_loses_its_room_however_loud_it_was():
    output = track(heard(0, 60, kitchen=-50, hall=-75), heard(60, 90, hall=-75))
    assert entered(output) == ["kitchen", "hall"]


def test_of_two_anchors_near_the_limit_the_one_that_loses_fewer_packets_wins():
    often, seldom = heard(0, 60, 0.5, kitchen=-88), heard(0, 60, 4, hall=-86)
    assert track(often, seldom).positions.zone[-60:].tolist() == ["kitchen"] * 60


def test_a_loud_node_that_reports_seldom_is_not_outvoted_by_a_chatty_one():
    chatty, node = heard(0, 120, 0.1, hall=-62), heard(0, 120, 5, kitchen=-52)
    assert track(chatty, node).positions.zone[-120:].tolist() == ["kitchen"] * 120


def test_a_tag_heard_only_faintly_is_in_no_room_and_the_limit_can_be_set():
    faint, weak = heard(0, 30, hall=-97, kitchen=-99), heard(0, 30, hall=-84, kitchen=-90)
    assert entered(track(faint)) == []
    assert entered(track(weak)) == ["hall"]
    strict = HOUSE + "tracking: {min_rssi_dbm: -78}\n"
    assert entered(track(weak, site=strict)) == []
    own = strict + "devices: [{id: tag, min_rssi_dbm: -110}]\n"
    assert entered(track(faint, site=own)) == ["hall"]
    leaving = track(heard(0, 30, hall=-60), heard(30, 90, hall=-99))
    assert [(e.kind, e.zone) for e in leaving.events] == [("enter", "hall"), ("leave", "hall")]


@pytest.mark.parametrize("estimator", ["ekf", "grid", "stationary", "nearest"])
def test_on_a_part_placed_site_a_tag_has_a_point_only_where_anchors_are_placed(estimator):
    site = f"""\
tracking: {{estimator: {estimator}}}
anchors:
  - {{id: shed, zone: shed}}
  - {{id: kitchen, position: [0, 2, 2]}}
  - {{id: hall, position: [8, 2, 2]}}
zones:
  - {{id: shed}}
  - {{id: kitchen, polygon: [[0, 0], [4, 0], [4, 4], [0, 4]]}}
  - {{id: hall, polygon: [[4, 0], [8, 0], [8, 4], [4, 4]]}}
"""
    indoors = {"kitchen": -58, "hall": -78, "shed": -88}
    stays = heard(0, 20, **indoors), heard(20, 50, shed=-55, hall=-90), heard(50, 80, **indoors)
    output = track(*stays, heard(0, 80, device="mower", shed=-60), site=site)
    tag = output.positions[output.positions.device == "tag"]
    assert entered(output) == ["kitchen", "shed", "shed", "kitchen"]
    assert (np.isnan(tag.xyz[:, 0]) == (tag.zone == "shed")).all()
    assert np.isnan(output.positions.cov[output.positions.zone == "shed"]).all()
    assert tag.xyz[-1, 0] < 4


def test_the_ellipse_of_a_tag_in_a_drawn_room_is_not_far_larger_than_the_building():
    site = """\
anchors:
  - {id: kitchen, position: [1, 2, 2]}
  - {id: hall, position: [7, 2, 2]}
zones:
  - {id: kitchen, polygon: [[0, 0], [4, 0], [4, 4], [0, 4]]}
  - {id: hall, polygon: [[4, 0], [8, 0], [8, 4], [4, 4]]}
"""
    last = track(heard(0, 20, kitchen=-62, hall=-70), site=site).positions.records()[-1]
    assert last.zone == "kitchen"
    assert 2 < last.radius_m < 8


def test_a_stated_zone_settles_an_anchor_in_a_doorway():
    site = """\
anchors:
  - {id: door, position: [4, 2, 2], zone: ZONE}
zones:
  - {id: kitchen, polygon: [[0, 0], [4, 0], [4, 4], [0, 4]]}
  - {id: hall, polygon: [[4, 0], [8, 0], [8, 4], [4, 4]]}
"""
    for zone in ("kitchen", "hall"):
        assert entered(track(heard(0, 20, door=-60), site=site.replace("ZONE", zone))) == [zone]


@pytest.mark.parametrize("name", [name for name, kind in HOMES.items() if len(kind.anchors) == 6])
@pytest.mark.slow
def test_it_is_about_as_right_as_the_loudest_anchor_or_better_and_steadier(name):
    recording = home(name, seed=7)
    ours, loudest = recording.errors().labels["zone"], recording.loudest().labels["zone"]
    assert ours.right >= min(loudest.right, 0.99) - 0.02
    assert ours.changes <= loudest.changes


@pytest.mark.parametrize("name", [name for name, kind in HOMES.items() if len(kind.anchors) < 6])
def test_outlines_find_the_rooms_that_have_no_anchor(name):
    recording = home(name, seed=7)
    assert recording.errors().labels["zone"].right > recording.loudest().labels["zone"].right + 0.1


def test_a_site_with_thousands_of_zones_gives_the_same_rooms():
    recording = home("an anchor in each room", seed=7)
    more = [{"id": f"far {i}"} for i in range(2000)]
    large = replace(recording, site=recording.site.replace(zones=[*recording.site.zones, *more]))
    assert large.errors().labels == recording.errors().labels


@pytest.mark.parametrize(
    ("name", "site_file", "least", "most_changes"),
    [
        ("sphere/rooms", "anchors.yaml", 0.97, 85),
        ("sphere/rooms", "rooms.yaml", 0.97, 85),
        ("chamber/walks", "anchors.yaml", 0.96, 11),
        ("chamber/cars", "anchors.yaml", 0.82, 32),
        ("carehome/spots", "anchors.yaml", 0.61, 0),
    ],
)
@pytest.mark.slow
def test_real_rooms_are_right_and_their_probability_is_honest(name, site_file, least, most_changes):
    recording = real(real_data(name).parents[1], name, site_file)
    with held_out(recording.building):
        positions = locate(recording.readings, recording.site)
    truth, newest = pair(positions, recording.truth)
    rows = truth.zone.astype(bool)
    told = positions[newest[rows]]
    right = np.mean((told.zone == truth.zone[rows]) & (newest[rows] >= 0))
    assert right >= least
    assert (
        (told.zone[1:] != told.zone[:-1]) & (told.device[1:] == told.device[:-1])
    ).sum() <= most_changes
    assert np.nanmean(told.zone_probability) == pytest.approx(right, abs=0.1)


def test_the_floor_of_a_real_mall_is_right_87_percent_of_the_time():
    with held_out("mall"):
        errors = real(real_data("mall/walks").parents[1], "mall/walks").errors()
    assert errors.labels["floor"].right >= 0.87


@pytest.mark.parametrize("case", ["arrival", "lone-node", "small-room", "one-upstairs"])
def test_the_small_cases_that_come_with_the_recordings(case):
    folder = real_data(f"../cases/{case}").parent
    assert real(folder, f"{case}/run").errors().labels["zone"].right >= 0.97
