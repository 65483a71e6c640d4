"""Surveys that name rooms and have no coordinates."""

import numpy as np
import pytest

from positioning.calibration.calibrate import calibrate
from positioning.core.arrays import objects
from positioning.core.errors import InputError
from positioning.core.readings import Readings
from positioning.recordings.evaluate import compare
from positioning.recordings.locate import locate
from positioning.recordings.truth import Truth
from positioning.site.file import parse_site
from tests.support.tracks import START

HOUSE = parse_site("""\
anchors:  # no tape measure
  - {id: k, zone: kitchen}
  - {id: h, zone: hall}
  - {id: b, zone: bed}
""")
LEVELS = {
    "kitchen": (-58, -74, -88),
    "pantry": (-70, -88, -92),
    "hall": (-75, -57, -76),
    "bed": (-87, -73, -60),
}


def stays(*rooms, seed=0):
    """A minute in each room, with ten seconds between them."""
    random = np.random.default_rng(seed)
    second = np.concatenate([70 * i + np.arange(60.0) for i in range(len(rooms))])
    zone = objects([room for room in rooms for _ in range(60)])
    rssi = np.array([LEVELS[room] for room in zone]) + random.normal(0, 4, (len(zone), 3))
    time = START + second.repeat(3)
    readings = Readings.named(time, "khb" * len(zone), ["tag"] * len(time), rssi.ravel().round())
    nowhere = np.full((len(zone), 3), np.nan)
    return readings, Truth(START + second, objects(["tag"] * len(zone)), nowhere, zone)


def right(site):
    readings, truth = stays("bed", "pantry", "kitchen", "hall", "pantry", seed=1)
    settled = truth[(truth.time - START) % 70 > 10]
    return compare(locate(readings, site), settled).labels["zone"].right


def taught(*rooms, file=HOUSE):
    readings, truth = stays(*rooms)
    return calibrate(file, [readings], truth)


@pytest.mark.slow
def test_a_room_with_no_anchor_is_added_and_then_found():
    result = taught(*LEVELS)
    assert [zone.id for zone in result.file.site.zones] == ["kitchen", "hall", "bed", "pantry"]
    assert "# no tape measure" in result.file.text
    assert result.warnings == ["added the zone 'pantry', which the truth names"]
    before, after = result.validation.rooms_right
    assert before < 0.8 < 0.95 < after
    assert right(HOUSE.site) < 0.65
    assert right(result.file.site) > 0.95


@pytest.mark.slow
def test_teaching_one_room_alone_leaves_the_others_as_they_were():
    result = taught("pantry")
    assert "leaves out kitchen, hall, bed" in result.warnings[-1]
    readings, _ = stays("kitchen", "hall", "bed", seed=2)
    assert "pantry" not in locate(readings, result.file.site).zone
    assert right(result.file.site) > 0.9


def test_a_zone_that_differs_from_one_of_the_sites_only_in_case_is_a_slip(monkeypatch):
    monkeypatch.setitem(LEVELS, "Kitchen", LEVELS["kitchen"])
    with pytest.raises(InputError, match="'Kitchen'; did you mean 'kitchen'"):
        taught("Kitchen", "hall")


def test_a_new_zone_needs_a_floor_where_there_are_several():
    floors = "zones: [{id: kitchen, floor: down}, {id: hall, floor: down}, {id: bed, floor: up}]\n"
    with pytest.raises(InputError, match="'pantry', which the site lacks"):
        taught(*LEVELS, file=parse_site(HOUSE.text + floors))


def test_without_a_survey_there_is_nothing_to_calibrate():
    with pytest.raises(InputError, match="positioning survey"):
        calibrate(HOUSE, [stays("hall")[0]])
