import numpy as np
import pytest

from benchmarks._scenes import START, Radio, delay_s, hear, roam, storeys, tracks
from positioning.recordings.locate import locate

TAGS = 24


def right_share(site, radio, seconds):
    floors = len(site.floors)
    readings = hear(site, roam(lambda _, tag: tag % floors), TAGS, seconds, radio)
    right = [track.floor == f"f{i % floors}" for i, track in enumerate(tracks(site, readings))]
    return np.concatenate(right).mean()


@pytest.mark.parametrize("estimator", ["ekf", "grid"])
@pytest.mark.parametrize("height_m", [0.2, 2.8])
def test_the_floor_is_right_98_percent_of_the_time_with_stacked_anchors(estimator, height_m):
    assert right_share(storeys(estimator, height_m=height_m), Radio(), 40) >= 0.98


@pytest.mark.parametrize(
    ("radio", "seconds"),
    [
        (Radio(period_s=5, in_turn=True), 200),
        (Radio(period_s=30), 600),
        (Radio(slab_db=6), 40),
        (Radio(shadowing_db=4, exponent=2.7), 40),
    ],
    ids=["nodes in turn", "slow tag", "wooden floor", "walls"],
)
def test_the_floor_stays_right_where_the_radio_is_not_as_assumed(radio, seconds):
    assert right_share(storeys(), radio, seconds) >= 0.98


def test_the_floor_is_right_in_a_tower():
    assert right_share(storeys(floors=6), Radio(), 20) >= 0.98


def test_a_tag_that_one_floor_alone_hears_is_on_that_floor():
    site = storeys(floors=3)
    readings = hear(site, roam(lambda _, tag: tag * 0 + 1), 4, 20, Radio(slab_db=90))
    assert set(locate(readings, site).floor) == {"f1"}


@pytest.mark.parametrize("estimator", ["ekf", "grid", "stationary", "nearest"])
def test_no_position_lies_below_the_lowest_floor(estimator):
    site = storeys(estimator, height_m=0.2)
    in_the_cellar = {"id": "cellar", "position": [5, 4, -1]}
    site = site.replace(anchors=[*site.anchors, in_the_cellar])
    readings = hear(site, roam(lambda _, tag: tag % 2), 8, 20, Radio())
    assert locate(readings, site).xyz[:, 2].min() >= 0


@pytest.mark.parametrize("estimator", ["ekf", "grid"])
def test_a_change_of_floor_shows_within_5_s_and_changes_height_and_zone(estimator):
    whole = [(-9, -9), (19, -9), (19, 19), (-9, 19)]
    site = storeys(estimator).replace(
        zones=[{"id": f, "floor": f, "polygon": whole} for f in ("f0", "f1")]
    )
    readings = hear(site, roam(lambda time_s, _: time_s > 20), TAGS, 30, Radio())
    for track in tracks(site, readings):
        assert delay_s(track, track.floor == "f1", 20) <= 5
        assert track.zone.tolist() == track.floor.tolist()
        assert 3 <= track.xyz[-1, 2] < 6
        assert 0 <= track.xyz[track.time == START + 20, 2] < 3


def test_a_single_floor_lifts_positions_to_its_elevation():
    site = storeys(floors=1, height_m=32.4).replace(floors=[{"id": "tenth", "elevation": 30}])
    positions = locate(hear(site, roam(lambda _, tag: tag + 10), 1, 10, Radio()), site)
    assert set(positions.floor) == {"tenth"}
    assert positions.xyz[:, 2] == pytest.approx(31, abs=1)


def test_a_tags_floor_does_not_depend_on_the_others():
    site = storeys(floors=4)
    radio = Radio(period_s=3, slab_db=9, noise_db=12, in_turn=True)
    readings = hear(site, roam(lambda time_s, tag: (tag + time_s // 15) % 4), 4, 45, radio)
    for i, together in enumerate(tracks(site, readings)):
        alone = locate(readings[readings.device == i], site)
        assert len(set(alone.floor)) > 1
        assert alone.floor.tolist() == together.floor.tolist()
