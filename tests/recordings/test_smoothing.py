import numpy as np
import pytest
import shapely

from positioning.core.errors import InputError
from positioning.core.positions import Positions
from positioning.core.readings import Readings
from positioning.recordings import smoothing
from positioning.recordings.locate import locate
from positioning.tracking.screening import Skipped
from tests.support.tracks import RING, START, hear, off_m, site_of, walk

PATH = np.concatenate([walk((2, 3), (14, 4), 12), walk((14, 4), (3, 9), 12)])


def smooth(site, *chunks):
    return Positions.concatenate(list(smoothing.smooth(chunks, site, Skipped())))


@pytest.mark.parametrize("epoch_s", [0.5, 0.3])
@pytest.mark.parametrize("name", ["ekf", "grid"])
def test_the_backward_pass_takes_out_the_lag_at_the_same_times(name, epoch_s):
    site = site_of(RING, name).with_tracking(epoch_s=epoch_s)
    path = walk((2, 6), (14, 6), 12)
    readings = hear(site, *[path] * 10, noise_db=3)
    live, smoothed = locate(readings, site), smooth(site, readings)
    assert (smoothed.time == live.time).all()
    true_x = np.interp(live.time, START + np.arange(len(path)) / 2, path[:, 0])
    lag_m, smoothed_lag_m = (np.mean(true_x - found.xyz[:, 0]) for found in (live, smoothed))
    assert lag_m > 1
    assert abs(smoothed_lag_m) < lag_m / 3


def test_a_smoothed_velocity_points_forward():
    site = site_of().with_tracking(ekf={"motion": "constant_velocity"})
    smoothed = smooth(site, hear(site, walk((1, 6), (15, 6), 20), noise_db=2))
    assert smoothed.velocity.mean(axis=0) == pytest.approx((0.7, 0, 0), abs=0.2)


def test_zones_are_those_of_the_smoothed_positions():
    halves = {"west": 0, "east": 8}
    zones = [
        {"id": id_, "polygon": [(x, 0), (x + 8, 0), (x + 8, 12), (x, 12)]}
        for id_, x in halves.items()
    ]
    site = site_of(zones=zones)
    smoothed = smooth(site, hear(site, PATH, noise_db=3))
    clear = smoothed[np.abs(smoothed.xyz[:, 0] - 8) > 0.1]
    assert clear.zone.tolist() == np.where(clear.xyz[:, 0] < 8, "west", "east").tolist()
    assert (clear.zone_probability > 0.4).all()


def test_smoothed_positions_keep_to_the_walkable_area():
    corner = [(0, 0), (16, 0), (16, 12), (15, 12), (15, 1), (0, 1)]
    site = site_of(RING, "grid", floors=[{"id": "ground", "walkable": [corner]}])
    path = np.concatenate([walk((6, 0.5), (15.5, 0.5), 6), walk((15.5, 0.5), (15.5, 10), 6)])
    smoothed = smooth(site, hear(site, path, noise_db=3))
    assert shapely.contains_xy(shapely.Polygon(corner), smoothed.xyz[:, :2]).all()


@pytest.mark.slow
def test_a_long_recording_is_smoothed_in_stretches_with_no_seam(monkeypatch):
    site = site_of()
    path = np.concatenate([PATH, PATH[::-1]] * 3)
    readings = hear(site, path, path[::-1], noise_db=3)
    whole = smooth(site, readings)

    monkeypatch.setattr(smoothing, "STRETCH_READINGS", 1000)
    monkeypatch.setattr(smoothing, "_LOOK_AHEAD_S", 20.0)
    taken = []

    def chunks():
        for start in range(0, len(readings), 333):
            taken.append(start)
            yield readings[start : start + 333]

    parts = smoothing.smooth(chunks(), site, Skipped())
    first = next(parts)
    assert taken[-1] < len(readings) / 2
    pieced = Positions.concatenate([first, *parts])
    assert (pieced.time == whole.time).all()
    assert (pieced.device == whole.device).all()
    assert off_m(pieced, whole.xyz).max() < 0.5


def test_skipped_readings_are_counted_once_and_leave_nothing_to_smooth():
    skipped = Skipped()
    chunks = [Readings.named([START] * 2, ["a0", "typo"], ["tag"] * 2, [42, -60])]
    assert not any(map(len, smoothing.smooth(chunks, site_of(), skipped)))
    assert skipped.counts == {"impossible_rssi": 1, "unknown_anchor": 1}


@pytest.mark.parametrize("name", ["stationary", "nearest"])
def test_an_estimator_without_a_backward_pass_is_refused_at_once(name):
    with pytest.raises(InputError, match=f"{name} estimator has no backward pass"):
        smoothing.smooth([], site_of(RING, name), Skipped())
