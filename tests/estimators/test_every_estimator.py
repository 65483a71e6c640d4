"""What holds for every estimator, on any site."""

from dataclasses import replace

import numpy as np
import pytest

from positioning.calibration.surveyed import fit_survey
from positioning.core.positions import Positions
from positioning.core.readings import Readings
from positioning.estimators import likelihood, make_estimator
from positioning.recordings.locate import locate
from positioning.tracking.tracker import Tracker
from tests.support.tracks import (
    BOUNDS,
    RING,
    START,
    hear,
    off_m,
    sigmas,
    site_of,
    stay,
    truth_of,
    walk,
)

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["ekf", "grid", "stationary", "nearest"]
LINE = [(x, 6, 2.4) for x in (0, 5, 10, 15)]
AWKWARD = {
    "one anchor": ([(4, 4, 2.4)], (9, 8)),
    "two anchors": ([(2, 6, 2.4), (10, 6, 2.4)], (6, 10)),
    "a line": (LINE, (7, 9)),
    "on top of an anchor": (RING, RING[0]),
    "on top of the only anchor": ([(4, 4, 1)], (4, 4, 1)),
    "all in one place": ([(8, 6, 2)] * 4, (10, 7)),
}


def assert_sound(positions):
    assert np.isfinite(positions.xyz).all()
    assert positions.cov == pytest.approx(positions.cov.mT)
    assert (np.linalg.eigvalsh(positions.cov) > 0).all()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("bounds", [BOUNDS, None], ids=["bounds", "open"])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_geometry_gives_a_finite_answer_whose_ellipse_holds_the_truth(name, bounds, case):
    places, place = AWKWARD[case]
    site = site_of(places, name, bounds, tracking={})
    positions = locate(hear(site, stay(place, 8), noise_db=3), site)
    assert len(positions) == 16
    assert_sound(positions)
    if name != "stationary":  # Kotanen's covariance knows of no error but the ranges' scatter
        assert sigmas(positions, place)[-1] < 2.45


@pytest.mark.parametrize("name", NAMES)
def test_a_site_without_anchors_has_an_estimator_and_no_positions(name):
    site = site_of([], name, bounds=None)
    assert not len(locate(Readings.named([START], ["a"], ["tag"], [-60]), site))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("exponent", [0.5, 2, 8])
def test_any_possible_readings_give_positions_within_flat_bounds(name, exponent):
    bounds = {"min": (2, 2, 1.5), "max": (14, 10, 1.5)}
    site = site_of(RING, name, bounds, radio={"exponent": exponent})
    random = np.random.default_rng(1)
    time = START + np.cumsum(random.choice([0, 0, 0, 0.5, 7, 1e6], 400))
    columns = time, random.integers(0, 8, 400), random.integers(0, 8, 400)
    ids = [f"a{i}" for i in range(8)], list("stuvwxyz")
    rssi, golden = random.choice([-127, -60, 0, 20], 400), random.random(400) < 0.2
    positions = locate(Readings.indexed(*ids, *columns, rssi, golden), site)
    assert np.isfinite(positions.cov).all()
    assert ((positions.xyz >= bounds["min"]) & (positions.xyz <= bounds["max"])).all()


@pytest.mark.parametrize("name", ["ekf", "grid", "nearest"])
def test_map_coordinates_give_the_same_positions_as_local_ones(name):
    shift = np.array([6e5, 5.4e6, 0])
    near = site_of(RING, name, bounds=None)
    readings = hear(near, walk((2, 2), (12, 9), 10), noise_db=4)
    far = locate(readings, site_of(RING + shift, name, bounds=None))
    assert far.xyz - shift == pytest.approx(locate(readings, near).xyz, abs=0.01)


@pytest.mark.parametrize("name", NAMES)
def test_a_position_stays_on_its_floor_wherever_the_anchors_are(name):
    floors = [{"id": "ground", "elevation": 0}, {"id": "first", "elevation": 3}]
    site = site_of(
        [(x, y, -1) for x, y, _ in RING], name, None, {"device_height": 4}, floors=floors
    )
    positions = locate(hear(site, stay((5, 5, -1), 4)), site)
    assert set(positions.floor) == {"ground"}
    assert ((positions.xyz[:, 2] >= 0) & (positions.xyz[:, 2] < 3)).all()


@pytest.mark.parametrize("name", ["ekf", "grid"])
def test_a_thousand_anchors_need_no_more_state_than_thirty(name):
    places = [(x, y, 2.4) for x in range(3, 200, 6) for y in range(3, 200, 6)]
    site = site_of(places, name, {"min": (0, 0, 0), "max": (200, 200, 3)})
    path = np.concatenate([walk((20, 20), (50, 60), 40), stay((170, 120), 6)])
    error_m = off_m(locate(hear(site, path, noise_db=4, range_m=14), site), path)
    assert error_m[:80].mean() < 3
    assert error_m[-2:].max() < 2.5
    size = make_estimator(site).dtype.itemsize
    assert size == make_estimator(site_of(places[:30], name)).dtype.itemsize < 1200


@pytest.mark.parametrize("name", [*NAMES, "velocity", "map"])
@pytest.mark.slow
def test_a_device_gets_the_same_positions_alone_live_and_in_a_crowd(name, monkeypatch):
    monkeypatch.setattr(likelihood, "_WORK_VALUES", 20_000)
    places = [(x, y, 2.4) for x in range(0, 48, 8) for y in range(0, 40, 8)]
    site = site_of(places, name if name in NAMES else "ekf", bounds=None)
    paths = [walk((4 * i, 3), (40 - i * i, 30), 20) for i in range(7)]
    readings = hear(site, *paths, noise_db=5, range_m=17)
    if name == "velocity":
        site = site.with_tracking(ekf={"motion": "constant_velocity"})
    if name == "map":
        site = fit_survey(site, readings, truth_of(*paths)).applied("map")
    random = np.random.default_rng(0)
    zeros = (readings.rssi > -72) & (readings.device == 1)
    readings = replace(readings, golden=zeros, rssi=readings.rssi * ~zeros)
    readings = readings[random.random(len(readings)) < 0.8]

    crowd, tracker, parts = locate(readings, site), Tracker(site), []
    tracker.add(readings[readings.device == 0])
    for now in START + np.arange(0, 22, 1.5):
        parts.append(tracker.advance(now).positions)
        tracker = tracker.on_site(site)
    alone, crowd = Positions.concatenate(parts), crowd[crowd.device == "tag0"]
    assert alone.xyz == pytest.approx(crowd.xyz, abs=1e-9, rel=0)
    assert alone.cov == pytest.approx(crowd.cov, abs=1e-9, rel=0)


def test_nearest_is_at_the_strongest_anchor_though_they_report_in_turn():
    site = site_of(RING, "nearest")
    readings = hear(site, stay((7, 1), 90, 30), period_s=30, in_turn=True)
    last = locate(readings, site)[-8:]
    assert (last.xyz == (8, 0, 2.4)).all()
    assert set(last.anchors) == {("a3",)}
