import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from scipy.optimize import least_squares

from positioning.core.readings import Readings
from positioning.recordings.locate import locate
from tests.support.tracks import START, hear, site_of, stay

PAPER_ANCHORS = [(0.5, 0.5), (6.1, 6.4), (11.7, 0.5)]


def test_exact_ranges_give_the_errors_of_the_papers_experiment():
    errors = []
    for anchor_z, device_z in ((0.75, 0.75), (1.49, 0.0)):
        site = site_of([(*xy, anchor_z) for xy in PAPER_ANCHORS], "stationary", bounds=None)
        places = np.array([(x, y, device_z) for x in range(0, 13, 2) for y in range(0, 9, 2)])
        last = locate(hear(site, *(stay(place, 125) for place in places)), site).newest()
        errors.append(last.xyz - places[[int(tag[3:]) for tag in last.device]])
    errors = np.concatenate(errors)
    assert len(errors) == 70
    assert np.linalg.norm(errors, axis=1).mean() <= 0.03
    assert np.linalg.norm(errors[:, :2], axis=1).mean() <= 0.002


def test_it_agrees_with_filterpy_step_by_step():
    anchors = np.array([(0.5, 0.5, 0.3), (6.1, 6.4, 2.8), (11.7, 0.5, 1.0), (1, 7, 2)])
    site = site_of(anchors, "stationary", bounds=None)
    epoch, anchor, _ = np.indices((30, 4, 5))
    distance_m = np.linalg.norm(anchors - (4, 3, 1), axis=1)[anchor]
    rssi = np.random.default_rng(0).normal(-59 - 20 * np.log10(distance_m), 1).astype(np.float32)
    columns = (START + epoch / 2).ravel(), anchor.ravel(), 0, rssi.ravel()
    positions = locate(Readings.indexed(["a0", "a1", "a2", "a3"], ["tag"], *columns), site)

    ranges = 10 ** ((-59 - rssi.astype(float)) / 20)
    z, variance = ranges.mean(axis=2), ranges.var(axis=2, ddof=1) + 0.001

    def h(x):
        return np.linalg.norm(x - anchors, axis=1)

    def jacobian(x):
        return (x - anchors) / h(x)[:, None]

    # The iterated first update is the most probable place under the prior and the first ranges.
    first = least_squares(
        lambda x: [*(x / 5), *((z[0] - h(x)) / variance[0] ** 0.5)], (0, 0, 0), ftol=None
    ).x
    oracle = ExtendedKalmanFilter(3, 4)
    oracle.x, oracle.P, oracle.Q = first.copy(), 25 * np.eye(3), np.zeros((3, 3))
    for step in range(30):
        oracle.predict()
        oracle.update(z[step], jacobian, h, R=np.diag(variance[step]))
        if step == 0:
            oracle.x = first
        assert positions.xyz[step] == pytest.approx(oracle.x, abs=1e-5)
        assert positions.cov[step] == pytest.approx(oracle.P, abs=1e-5)
