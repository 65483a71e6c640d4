from dataclasses import replace

import numpy as np
import pytest

from positioning.calibration.calibrate import calibrate
from positioning.calibration.spots import located
from positioning.calibration.surveyed import fit_survey
from positioning.core.errors import InputError
from positioning.estimators.radio_map import SiteMap
from positioning.recordings.evaluate import score
from positioning.recordings.locate import locate
from positioning.recordings.truth import Truth
from positioning.site.edit import site_from_data
from tests.support.tracks import BOUNDS, RING, START, hear, site_of, stay, truth_of, walk

pytestmark = pytest.mark.filterwarnings("error")

SITE = site_of()
SPOTS = [stay((x, y), 5) for x in range(1, 16, 2) for y in range(1, 12, 2)]
OFFSETS_DB = np.array([0, 6, -4, 0, 1, -3, 0, 0])


def building(xyz, anchor):
    """−65 dBm at 1 m, an exponent of 2.7, and the offsets."""
    return (
        -6 - 7 * np.log10(np.linalg.norm(xyz - np.array(RING)[anchor], axis=1)) + OFFSETS_DB[anchor]
    )


def shadows(xyz, anchor):
    return 5 * np.sin(xyz[:, 0] / 2.5 + 2 * anchor) * np.cos(xyz[:, 1] / 2.5 + anchor**2)


def offsets_db(fit):
    given = (a for a in fit.site.anchors if "offset_db" in a.radio.model_fields_set)
    return {anchor.id: anchor.radio.offset_db for anchor in given}


def fitted(site=SITE, spots=SPOTS, noise_db=3, shadow=building):
    return fit_survey(site, hear(SITE, *spots, noise_db=noise_db, shadow=shadow), truth_of(*spots))


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_the_path_loss_offsets_and_noise_are_recovered(fit):
    assert fit.site.radio.power_1m_dbm == pytest.approx(-65, abs=0.7)
    assert fit.site.radio.exponent == pytest.approx(2.7, abs=0.08)
    assert list(offsets_db(fit).values()) == pytest.approx(OFFSETS_DB, abs=0.5)
    assert fit.site.tracking.grid.fading_db == pytest.approx(3, abs=0.4)
    assert fit.notes == []


def test_a_second_survey_of_a_calibrated_site_gives_the_same_terms(fit):
    again = fitted(fit.applied("map"))
    assert (again.site.radio.power_1m_dbm, again.site.radio.exponent) == pytest.approx(
        (fit.site.radio.power_1m_dbm, fit.site.radio.exponent), abs=0.11
    )
    assert offsets_db(again) == pytest.approx(offsets_db(fit), abs=0.21)


def test_the_tuned_stationary_filter_beats_the_papers_defaults(fit):
    tuned = fit.applied("map").with_tracking(estimator="stationary")
    readings = hear(SITE, *SPOTS, noise_db=3, shadow=building, seed=1)
    errors = [
        score(locate(readings, site), truth_of(*SPOTS)).mean
        for site in (tuned, tuned.with_tracking(stationary={}))
    ]
    assert errors[0] < errors[1]


def test_the_map_makes_another_walk_more_accurate():
    site = fitted(shadow=shadows).applied("map")
    paths = [walk((2, y), (14, 12 - y), 30) for y in (2, 5, 8, 10)]
    readings = hear(SITE, *paths, noise_db=3, shadow=shadows, seed=1)
    with_map, without = (
        score(locate(readings, s), truth_of(*paths)).mean
        for s in (site, site.replace(radio_map=None))
    )
    assert site.tracking.estimator == "grid"
    assert with_map < 0.7 * without


def test_an_anchors_own_power_is_kept_and_its_offset_makes_up_the_rest():
    anchors = [a.model_dump(exclude_unset=True) for a in SITE.anchors]
    anchors[0]["radio"] = {"power_1m_dbm": -59}
    fit = fitted(SITE.replace(anchors=anchors, radio={"tx_power_dbm": -10}))
    assert offsets_db(fit)["a0"] == pytest.approx(-6, abs=0.7)
    assert fit.site.radio.power_1m_dbm + offsets_db(fit)["a3"] == pytest.approx(-65, abs=0.7)


def test_an_anchor_that_heard_nothing_is_named_and_left_alone():
    fit = fitted(site_of([*RING, (8, 6, 2)]))
    assert "a8" not in offsets_db(fit)
    assert "a8" in fit.notes[0]


def test_noiseless_readings_give_no_parameter_at_a_limit():
    site = fitted(noise_db=0, shadow=None).applied("map")
    assert (site.radio.power_1m_dbm, site.radio.exponent) == pytest.approx((-59, 2), abs=0.2)
    assert 1 <= site.tracking.grid.shadowing_db < 1.5
    assert 1 <= site.tracking.grid.fading_db < 1.5


def test_each_floor_gets_its_own_layers_and_the_slab_is_not_taken_for_an_offset():
    places = [*RING[:4], *((x, y, 5.4) for x, y, _ in RING[4:])]
    site = site_of(places, bounds=None, floors=[{"id": "0"}, {"id": "1", "elevation": 3}])
    spots = [*SPOTS[::2], *(spot + np.array([0, 0, 3]) for spot in SPOTS[1::4])]
    readings = hear(
        site, *spots, shadow=lambda xyz, anchor: -12 * ((xyz[:, 2] > 3) != (anchor > 3))
    )
    fit = fit_survey(site, readings, truth_of(*spots))
    assert list(offsets_db(fit).values()) == pytest.approx([0] * 8, abs=0.3)
    assert (SiteMap(site, fit.radio_map).layer >= 0).all()


@pytest.mark.slow
def test_the_map_of_200_by_200_metres_is_small():
    places = [(x, y, 3) for x in range(10, 200, 20) for y in range(10, 200, 20)]
    site = site_of(places, bounds={"min": (0, 0, 0), "max": (200, 200, 4)})
    paths = [walk((0, y), (200, y), 200) for y in range(5, 200, 10)]
    fit = fit_survey(site, hear(site, *paths, noise_db=4, range_m=30), truth_of(*paths))
    assert len(fit.radio_map.values) <= 8e6
    assert fit.site.radio.exponent == pytest.approx(2, abs=0.1)


def test_readings_between_two_still_spots_have_no_known_place_but_those_on_a_walk_do():
    readings = hear(SITE, stay((1, 1), 60))
    xyz = np.array([(1, 1, 1), (1, 1, 1), (9, 1, 1), (9, 1, 1)], float)
    spots = Truth(START + np.array([0, 10, 40, 50]), np.array(["tag0"] * 4, object), xyz)
    since_s = located(readings, spots, SITE)[0].time - START
    assert set(since_s) == {*np.arange(0, 11.5, 0.5), *np.arange(39, 51.5, 0.5)}
    on_walk, _, place = located(readings, spots[1:3], SITE)
    assert place[on_walk.time == START + 25][0] == pytest.approx((5, 1, 1))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda truth: replace(truth, time=truth.time + 3600), "same clock"),
        (lambda truth: truth[:0], "no reading falls within"),
        (lambda truth: truth[np.isin(truth.device, ["tag0", "tag9"])], "2 distinct places"),
        (lambda truth: replace(truth, xyz=truth.xyz[::-1]), "which no building has"),
        (lambda truth: replace(truth, xyz=truth.xyz * 100), "metres"),
        (lambda truth: replace(truth, xyz=truth.xyz * 0.3 + 150), "exponent only to"),
    ],
)
def test_a_survey_that_cannot_support_a_fit_is_refused_with_the_reason(change, reason):
    with pytest.raises(InputError, match=reason):
        fit_survey(SITE, hear(SITE, *SPOTS, noise_db=3), change(truth_of(*SPOTS)))


@pytest.mark.slow
def test_a_survey_places_anchors_whose_position_is_unknown():
    unknown = [{"id": f"a{i}", "position": "unknown"} for i in range(len(RING))]
    file = site_from_data({"bounds": BOUNDS, "anchors": unknown})
    spots = [stay((x, y), 6) for x in range(0, 17, 2) for y in (0, 4, 8, 12)]
    result = calibrate(file, [hear(SITE, *spots, noise_db=2)], truth_of(*spots))
    placed = np.array([anchor.position for anchor in result.file.site.anchors])
    assert np.linalg.norm((placed - RING)[:, :2], axis=1).mean() < 1.5
    path = walk((2, 2), (14, 10), 30)
    assert score(locate(hear(SITE, path, noise_db=2), result.file.site), truth_of(path)).mean < 2


def test_a_truth_with_no_z_takes_the_height_of_the_site():
    flat = replace(truth_of(*SPOTS), xyz=truth_of(*SPOTS).xyz * (1, 1, np.nan))
    readings = hear(SITE, *SPOTS, noise_db=3, shadow=building)
    assert fit_survey(SITE, readings, flat, tune=False).site.radio == fitted().site.radio
