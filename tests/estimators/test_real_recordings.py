"""The accuracy that docs/accuracy.md promises."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import accuracy
from benchmarks._recordings import SCORED, real
from positioning.core.readings import Readings
from positioning.recordings.locate import locate
from tests.support.environment import real_data
from tests.support.tracks import START

MEAN_ERROR_M = {
    "`ekf`": (2.1, 3.5, 2.0, 2.3, 2.1),
    "`grid`": (1.80, 3.10, 1.60, 1.85, 1.80),
    "`grid`, surveyed": (1.35, 2.00, 1.25),
    "`grid --smooth`, surveyed": (1.10, 1.90, 1.15),
}
TARGETS = [
    (method, name, limit_m)
    for method, limits in MEAN_ERROR_M.items()
    for name, limit_m in zip(SCORED, limits, strict=False)
]


def recording(name):
    return real(real_data(name).parents[1], name)


@pytest.mark.parametrize(("method", "name", "limit_m"), TARGETS)
def test_the_mean_error_is_on_target_and_the_ellipse_is_honest(method, name, limit_m):
    score = accuracy.METHODS[method](recording(name)).score()
    assert score.mean <= limit_m
    assert score.missing < 0.01
    assert 0.88 <= score.coverage <= 0.99
    assert score.ellipse_radius <= 2.5 * score.mean


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ekf", "grid"])
@pytest.mark.parametrize("name", SCORED)
def test_twelve_db_more_or_less_changes_the_error_by_under_one_per_cent(estimator, name):
    plain = recording(name)
    usual_m = plain.errors(estimator).score().mean
    for offset_db in (-12, 12):
        readings = replace(plain.readings, rssi=plain.readings.rssi + offset_db)
        shifted_m = replace(plain, readings=readings).errors(estimator).score().mean
        assert shifted_m == pytest.approx(usual_m, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ekf", "grid"])
def test_five_seconds_after_a_jump_of_ten_metres_a_tag_is_as_well_placed_as_a_new_one(estimator):
    still = recording("office/still")
    readings, site = still.readings, still.site.with_tracking(estimator=estimator)
    spots = {id_: still.truth.xyz[still.truth.device == id_][0, :2] for id_ in readings.device_ids}

    def heard(spot, name, start_s, seconds):
        some = readings[readings.of_device(spot)].compact()
        time = some.time - some.time.min()
        return replace(some, time=START + start_s + time, device_ids=[name])[time < seconds]

    def mean_error_m(parts):
        last = locate(Readings.concatenate(parts), site).newest()
        return np.linalg.norm(last.xyz[:, :2] - [spots[id_] for id_ in last.device], axis=1).mean()

    def ten_metres_from(spot):
        return min(spots, key=lambda id_: abs(np.linalg.norm(spots[id_] - spots[spot]) - 10))

    after = [heard(spot, spot, 50, 5) for spot in spots]
    before = [heard(ten_metres_from(spot), spot, 0, 50) for spot in spots]
    assert mean_error_m(before + after) < mean_error_m(after) + 0.5


@pytest.mark.slow
def test_without_recordings_the_benchmark_says_that_its_table_is_simulated(monkeypatch, capsys):
    monkeypatch.delenv("POSITIONING_DATA", raising=False)
    monkeypatch.setattr(accuracy, "simulated", lambda all_=accuracy.simulated: all_()[1:2])
    accuracy.main([])
    printed = capsys.readouterr().out
    assert "SIMULATED" in printed
    assert all(f"| {name} |" in printed for name in accuracy.METHODS)
