import json
import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from positioning.core.arrays import objects
from positioning.core.errors import InputError
from positioning.core.positions import Positions
from positioning.recordings.evaluate import compare, compare_parts, score
from positioning.recordings.locate import locate
from positioning.recordings.read import read_readings, read_truth
from positioning.recordings.simulate import Simulation
from positioning.recordings.truth import Truth
from positioning.recordings.write import write_positions
from positioning.site.file import load_site
from tests.support.environment import ROOT, real_data


def positions(*rows):
    """Of the device `a`, from (time, x, variance)."""
    time, x, variance = np.array(rows, float).T
    xyz, nothing = np.outer(x, (1, 0, 9)), objects([None] * len(x))
    cov = variance[:, None, None] * np.eye(3)
    return Positions(
        time, objects("a" * len(x)), xyz, cov, xyz, nothing, nothing, nothing, x, x > 0
    )


def at_origin(times, device="a"):
    return Truth(np.array(times, float), objects([device] * len(times)), np.zeros((len(times), 3)))


def test_each_truth_row_after_the_warm_up_meets_the_newest_position_not_after_it():
    result = score(positions((6, 3, 1), (4, 1, 4), (7.5, 8, 0)), at_origin([8, 0, 2.9, 3, 4, 5, 7]))
    assert (result.rows, result.missing) == (4, 1 / 5)
    assert (result.mean, result.median, result.p90) == (13 / 4, 3, 8)
    assert result.coverage == 2 / 4
    assert result.ellipse_radius == pytest.approx(math.sqrt(5.991) * 5 / 3)


@pytest.mark.parametrize("name", ["flat/walks", "mall/walks", "chamber/cars", "carehome/spots"])
@pytest.mark.slow
def test_the_score_agrees_with_the_measure_that_comes_with_the_real_recordings(name, tmp_path):
    tool, walks = real_data("../tools/score.py"), real_data(name)
    site = load_site(walks.parent / "anchors.yaml").site.with_tracking(estimator="ekf")
    located = locate(read_readings(walks / "readings.csv"), site)[20:]
    with open(tmp_path / "positions.csv", "w") as out:
        write_positions(out, located)
    theirs = subprocess.check_output([sys.executable, tool, out.name, walks / "truth.csv"])
    ours = compare(located, read_truth(walks / "truth.csv")).as_json()
    assert json.loads(ours) == pytest.approx(json.loads(theirs), abs=0.0011)
    assert json.loads(ours).get("missing") != 0


def test_comparing_in_parts_equals_comparing_at_once():
    site = load_site(ROOT / "anchors.yaml").site
    readings, truth = Simulation(site).run(30)
    located, truth = locate(readings, site), replace(truth, time=truth.time + 0.2)[::7]
    parts = [located[start : start + 11] for start in range(0, len(located), 11)]
    np.testing.assert_equal(compare_parts(parts, truth).error_m, compare(located, truth).error_m)


@pytest.mark.parametrize(
    ("truth", "expected"),
    [
        (at_origin([]), "has no rows"),
        (at_origin([100, 105], "b"), r"devices \(such as b\) is among those located \(such as a\)"),
        (at_origin([0, 5]), "runs from 1970-01-01T00:00:00Z"),
        (at_origin([3700, 3705]), "must overlap"),
    ],
)
def test_truth_that_does_not_match_says_how(truth, expected):
    with pytest.raises(InputError, match=expected):
        compare_parts([positions((100, 1, 1))], truth)
