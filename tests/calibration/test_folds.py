from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from positioning.calibration.calibrate import calibrate
from positioning.calibration.folds import Pieces
from positioning.core.arrays import objects
from positioning.core.errors import InputError
from positioning.core.readings import Readings
from positioning.recordings.read import read_readings, read_truth
from positioning.recordings.truth import Truth
from positioning.site.edit import put
from positioning.site.file import load_site
from tests.support.environment import real_data
from tests.support.sites_to_calibrate import HALL, walks


def heard_at(truth):
    return Readings.named(truth.time, ["a"] * len(truth), truth.device, -60)


@pytest.mark.parametrize("one_device", [True, False])
def test_every_visit_to_a_spot_is_held_out_with_the_others(one_device):
    visit, second = np.divmod(np.arange(400), 20)
    xyz = np.column_stack([visit % 10 * 2 + 0.1 * (visit >= 10), 0 * visit, 0 * visit])
    devices = objects(["tag" if one_device else f"p{v}" for v in visit])
    truth = Truth(60.0 * visit + second, devices, xyz)
    pieces = Pieces(truth)
    folds = list(pieces.folds(heard_at(truth)))
    assert (pieces.spots, pieces.stretches, len(folds)) == (10, 0, 5)
    assert sum(len(fold.held_truth) for fold in folds) == 400
    for fold in folds:
        assert cdist(fold.truth.xyz, fold.held_truth.xyz).min() > 1.5
        assert not np.isin(fold.readings.time, fold.held_truth.time).any()
        assert len(fold.readings) >= 320 - 8


def test_a_path_is_held_out_in_stretches_with_a_margin():
    time = np.arange(0, 300, 0.5)
    truth = Truth(time, objects(["tag"] * 600), np.column_stack([time, 0 * time, 0 * time]))
    pieces = Pieces(truth)
    assert pieces.spots == 0
    assert 10 <= pieces.stretches <= 11
    for fold in pieces.folds(heard_at(truth)):
        assert cdist(fold.readings.time[:, None], fold.held_truth.time[:, None]).min() >= 2
        assert len(fold.held_truth) >= 60


def test_a_short_pause_is_part_of_its_path():
    time = np.arange(0, 300, 0.5)
    x = 0.3 * (time - np.clip(time - 100, 0, 8))
    assert Pieces(Truth(time, objects(["tag"] * 600), np.column_stack([x, x, 0 * x]))).spots == 0


@pytest.mark.slow
def test_listed_devices_are_cross_validated_under_their_names():
    readings, truth = walks(devices=2)
    file = put(HALL, "devices", "tag1", {"name": "Keys", "height": 1.1})
    truth = truth[truth.device == "tag1"]
    result = calibrate(file, [readings], replace(truth, device=objects(["keys"] * len(truth))))
    assert result.validation.before.missing == 0
    assert result.validation.before.rows > 60
    assert result.file.site.devices == file.site.devices


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda t: replace(t, time=t.time + 7200), "within the truth's times"),
        (lambda t: replace(t, device=objects(["cat"] * len(t))), "such as cat"),
        (lambda t: replace(t, xyz=t.xyz[::-1]), "exponent|worse"),
        (lambda t: t[:0], "no rows"),
    ],
)
@pytest.mark.slow
def test_truth_that_does_not_belong_to_the_readings_is_refused(spoil, reason):
    readings, truth = walks()
    with pytest.raises(InputError, match=reason):
        calibrate(HALL, [readings], spoil(truth))


@pytest.mark.slow
def test_the_real_office_survey_cross_validates_far_better_than_no_survey():
    folder = real_data("office/survey")
    readings, truth = read_readings(folder / "readings.csv"), read_truth(folder / "truth.csv")
    result = calibrate(load_site(folder.parent / "anchors.yaml"), [readings], truth)
    report = result.validation
    assert (report.spots, report.best, result.file.site.tracking.estimator) == (81, "grid", "grid")
    assert report.after["grid"].mean < 0.85 * report.before.mean
