"""The accuracy that docs/accuracy.md promises."""

from collections import defaultdict
from dataclasses import replace
from statistics import geometric_mean

import numpy as np
import pytest

from benchmarks import accuracy
from benchmarks._constants import held_out
from benchmarks._recordings import SCORED, real
from positioning.core.readings import Readings
from positioning.recordings.locate import locate
from tests.support.environment import real_data
from tests.support.tracks import START


def recording(name):
    return real(real_data(name).parents[1], name)


def scored(method, name):
    return accuracy.measure(accuracy.METHODS[method], recording(name)).score()


@pytest.mark.parametrize("method", ["`ekf`", "`grid`"])
@pytest.mark.parametrize("name", SCORED)
@pytest.mark.slow
def test_no_building_is_much_worse_than_by_the_centroid(method, name):
    score = scored(method, name)
    most = 1.2 if (method, name) == ("`grid`", "cmu/still") else 1.03  # see docs/accuracy.md
    assert score.mean <= most * scored("Centroid", name).mean
    assert score.missing < 0.01
    assert score.coverage >= (0.8 if name == "mall/walks" else 0.86)


@pytest.mark.slow
def test_over_all_buildings_the_default_errs_a_tenth_less_than_the_centroid():
    ratios = defaultdict(list)
    for name in SCORED:
        ratios[name.split("/")[0]].append(
            scored("`ekf`", name).mean / scored("Centroid", name).mean
        )
    assert geometric_mean(map(geometric_mean, ratios.values())) <= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n in SCORED if not n.startswith(("lab", "gallery", "hall"))]
)
def test_a_survey_beats_the_site_without_it_and_is_no_worse_than_plain_fingerprints(name):
    surveyed = scored("Surveyed", name).mean
    assert surveyed <= min(scored("`ekf`", name).mean, 1.03 * scored("Fingerprints", name).mean)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["office/walks", "flat/walks"])
def test_a_survey_pays_for_a_tag_that_is_ten_db_weaker_than_its_own(name):
    usual = recording(name)
    weak = replace(usual, readings=replace(usual.readings, rssi=usual.readings.rssi - 10))
    with held_out(usual.building):
        assert weak.calibrated().errors().score().mean < 1.05 * weak.errors().score().mean


@pytest.mark.parametrize(("name", "error_m"), [("cmu/still", 1.02), ("flat/walks", 2.73)])
def test_the_centroid_agrees_with_the_one_that_comes_with_the_recordings(name, error_m):
    assert scored("Centroid", name).mean == pytest.approx(error_m, abs=0.006)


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
    assert mean_error_m(before + after) < mean_error_m(after) + 0.6


@pytest.mark.slow
def test_without_recordings_the_benchmark_says_that_its_table_is_simulated(monkeypatch, capsys):
    monkeypatch.delenv("POSITIONING_DATA", raising=False)
    monkeypatch.setattr(accuracy, "simulated", lambda all_=accuracy.simulated: all_()[1:2])
    accuracy.main([])
    printed = capsys.readouterr().out
    assert "SIMULATED" in printed
    assert all(f"| {name} " in printed for name in accuracy.METHODS)
