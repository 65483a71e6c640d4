from contextlib import suppress
from dataclasses import replace
from json import dumps

import numpy as np
import pytest

from positioning.calibration import layout_fit
from positioning.calibration.calibrate import calibrate
from positioning.calibration.report import as_data, as_text
from positioning.core.errors import InputError
from positioning.core.readings import Readings
from positioning.site.edit import site_from_data
from positioning.site.file import parse_site


def odd_site(random):
    count = random.integers(2, 7)
    xyz = random.uniform(0, 10, (count, 3)) * [1, 1, 0.5]
    shapes = [xyz, xyz, xyz * [1, 0, 0], xyz * 0, xyz * 1000, xyz + 5e6, (xyz / 8).round() * 8]
    listed, unknown = (
        shapes[random.integers(len(shapes))],
        random.random(count) < random.random() ** 3,
    )
    data = {
        "anchors": [
            {"id": f"a{i}", "position": "unknown" if unknown[i] else listed[i].tolist()}
            for i in range(count)
        ],
        "bounds": {"min": [0, 0, 0], "max": [10, 10, 5]} if random.random() < 0.5 else None,
        "floors": [{"id": "x"}, {"id": "y", "elevation": 3}] if random.random() < 0.2 else None,
    }
    return site_from_data(data), xyz


def odd_readings(random, xyz):
    ids = [f"a{i}" for i in range(len(xyz))]
    senders = np.vstack([xyz, random.uniform(0, 10, (random.choice([1, 8, 25]), 3)) * [1, 1, 0.1]])
    beat, sender, anchor = np.indices((4, len(senders), len(xyz))).reshape(3, -1)
    distance_m = np.linalg.norm(senders[sender] - xyz[anchor], axis=1) + 0.1
    slope, noise = random.choice([20, 20, 20, 0, 70]), random.choice([0, 3, 3, 25])
    rssi = random.normal(-50 - slope * np.log10(distance_m), noise)
    devices = [*ids, *(f"tag{i}" for i in range(len(senders) - len(ids)))]
    readings = Readings.indexed(ids, devices, 1e9 + beat / 2, anchor, sender, rssi)
    readings = replace(readings, golden=random.random(len(rssi)) < random.choice([0, 0, 0.5]))
    heard = random.random((len(senders), len(xyz))) < random.choice([1, 1, 0.6])
    heard[: len(xyz)] &= random.random() < 0.7
    return readings[heard[sender, anchor]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(25))
@pytest.mark.slow
def test_odd_input_is_refused_or_gives_a_valid_site_with_finite_figures(seed, monkeypatch):
    monkeypatch.setattr(layout_fit, "_REPLICATES", 3)
    random = np.random.default_rng(seed)
    file, xyz = odd_site(random)
    with suppress(InputError):
        result = calibrate(file, [odd_readings(random, xyz)])
        dumps(as_data(result), allow_nan=False)
        assert "nan" not in as_text(result)
        assert parse_site(result.file.text).site == result.file.site
        assert all(abs(anchor.radio.offset_db) <= 45 for anchor in result.file.site.anchors)
