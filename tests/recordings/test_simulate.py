import numpy as np
import pytest
import shapely

from positioning.core.readings import Readings
from positioning.recordings.simulate import Simulation
from positioning.recordings.truth import Truth
from positioning.site.file import load_site
from positioning.site.model import Site
from tests.support.environment import ROOT

SITE = load_site(ROOT / "anchors.yaml").site
CLEAN = {"noise_db": 0, "shadowing_db": 0, "power_spread_db": 0, "loss": 0}


def where(readings, truth, device):
    mine = truth[truth.device == device]
    return np.column_stack([np.interp(readings.time, mine.time, axis) for axis in mine.xyz.T])


def test_a_run_in_pieces_equals_one_run_and_depends_on_the_seed():
    readings, truth = Simulation(SITE, seed=4).run(30)
    simulation = Simulation(SITE, seed=4)
    pieces = [simulation.run(seconds) for seconds in [0.1] * 100 + [0, 20]]
    np.testing.assert_equal(vars(Readings.concatenate([r for r, _ in pieces])), vars(readings))
    np.testing.assert_equal(vars(Truth.concatenate([t for _, t in pieces])), vars(truth))
    assert (np.diff(readings.time) >= 0).all()
    assert not np.array_equal(Simulation(SITE, seed=5).run(30)[1].xyz, truth.xyz)


def test_readings_follow_the_path_loss_offsets_and_slabs_of_the_site():
    site = Site(
        bounds={"min": (0, 0, 0), "max": (8, 8, 6)},
        radio={"power_1m_dbm": -50, "exponent": 2.5, "floor_loss_db": 10},
        floors=[{"id": "down"}, {"id": "up", "elevation": 3}],
        anchors=[{"id": "a", "position": (0, 0, 2.5), "radio": {"offset_db": 4}}],
    )
    readings, truth = Simulation(site, 1, interval_s=0.25, **CLEAN).run(400)
    xyz = where(readings, truth, "tag1")
    upstairs = xyz[:, 2] >= 3
    expected = -46 - 25 * np.log10(np.linalg.norm(xyz - (0, 0, 2.5), axis=1)) - 10 * upstairs
    assert 0 < upstairs.mean() < 1
    assert np.quantile(np.abs(readings.rssi - expected), 0.99) < 0.6


def test_walkers_move_pause_and_keep_to_the_walkable_area():
    corridor = [(0, 0), (12, 0), (12, 8), (10, 8), (10, 2), (0, 2)]
    _, truth = Simulation(SITE.replace(floors=[{"id": "g", "walkable": [corridor]}]), 4).run(200)
    assert shapely.contains_xy(shapely.Polygon(corridor), *truth.xyz[:, :2].T).all()
    speed = np.linalg.norm(np.diff(truth.xyz.reshape(-1, 4, 3), axis=0), axis=2) / 0.5
    assert speed.max() <= 1.4
    assert 0.2 < (speed == 0).mean() < 0.8


def test_a_still_tag_keeps_its_shadowing():
    readings, truth = Simulation(SITE, 1, **CLEAN | {"shadowing_db": 6}).run(100)
    plain, _ = Simulation(SITE, 1, **CLEAN).run(100)
    shadow = (readings.rssi - plain.rssi).reshape(-1, 6)
    paused = (truth.xyz[2:] == truth.xyz[:-2]).all(axis=1)
    assert paused.any()
    assert not np.diff(shadow, axis=0)[:-1][paused].any()
    assert 3 < shadow.std() < 9


def test_packets_are_lost_and_tags_differ_in_power():
    plain, _ = Simulation(SITE, 200, **CLEAN).run(2)
    assert len(Simulation(SITE, 200).run(2)[0]) / len(plain) == pytest.approx(0.85, abs=0.03)
    unequal, _ = Simulation(SITE, 200, **CLEAN | {"power_spread_db": 3}).run(2)
    offsets = np.bincount(plain.device, unequal.rssi - plain.rssi) / np.bincount(plain.device)
    assert offsets.std() == pytest.approx(3, abs=0.5)


def test_a_site_that_lists_devices_gets_those_first():
    site = SITE.replace(devices=[{"id": "tag2"}, {"id": "keys"}])
    assert Simulation(site, 4).devices == ["tag2", "keys", "tag1", "tag3"]


def test_on_a_large_site_only_near_anchors_hear():
    anchors = [{"id": f"a{i}", "position": (i % 20 * 8, i // 20 * 8, 3)} for i in range(400)]
    readings, truth = Simulation(Site(anchors=anchors), 1, **CLEAN).run(5)
    heard_at = np.array([anchors[i]["position"] for i in readings.anchor])
    assert len(readings) == 240
    assert np.linalg.norm(heard_at - where(readings, truth, "tag1"), axis=1).max() < 50
