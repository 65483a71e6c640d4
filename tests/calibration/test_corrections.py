from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

from benchmarks import _faults
from positioning.calibration import traffic, unlabelled
from positioning.calibration.corrections import find_corrections
from positioning.calibration.sampling import between_anchors, sample
from positioning.calibration.snapshots import take_snapshots
from positioning.core.errors import InputError
from positioning.core.readings import Readings
from positioning.recordings.evaluate import score
from positioning.recordings.locate import locate
from positioning.recordings.read import read_readings, read_truth
from positioning.recordings.simulate import Simulation
from positioning.site.edit import Editor, set_value, site_from_data
from positioning.site.file import load_site
from positioning.site.geometry import Geometry
from tests.support.environment import real_data
from tests.support.sites_to_calibrate import HALL, offsets, walks


def still(spots, seconds=120, interval_s=0.5):
    random = np.random.default_rng(0)
    anchors = Geometry.of(HALL.site).anchors
    beat, tag, anchor = np.indices((int(seconds / interval_s), len(spots), 8)).reshape(3, -1)
    distance_m = np.linalg.norm(np.array(spots)[tag] - anchors[anchor], axis=1)
    rssi = -59 - 20 * np.log10(distance_m) + random.normal(0, 4, len(tag))
    ids = list("abcdefgh"), [f"tag{i}" for i in range(len(spots))]
    return Readings.indexed(*ids, 1e9 + beat * interval_s, anchor, tag, rssi)


def test_a_site_that_is_right_stays_as_it_is():
    found = find_corrections(walks()[0], HALL.site)
    assert found.applied(HALL) is HALL
    assert not found.problems
    assert found.held_out_db[0] == found.held_out_db[1]


@pytest.mark.parametrize(("anchor", "db"), [("a", 18), ("g", 18), ("e", -18)])
@pytest.mark.slow
def test_a_receiver_that_misreads_is_corrected_once_and_for_all(anchor, db):
    readings = _faults.misread(walks()[0], anchor, db)
    found = find_corrections(readings, HALL.site)
    assert found.offsets_db == {anchor: pytest.approx(db, abs=3)}
    assert not found.problems
    assert found.held_out_db[1] < 0.75 * found.held_out_db[0]
    assert not find_corrections(readings, found.applied(HALL).site).changes_site


def test_a_moderate_offset_is_halved_and_repeated_runs_do_not_creep_on():
    readings = _faults.misread(walks(devices=10)[0], "b", 7)
    found = find_corrections(readings, HALL.site)
    assert found.offsets_db["b"] == pytest.approx(3.5, abs=1.2)
    assert all(abs(db) < 1.5 for anchor, db in found.offsets_db.items() if anchor != "b")
    assert not find_corrections(readings, found.applied(HALL).site).changes_site


def test_a_repaired_receiver_loses_its_offset():
    site = set_value(HALL, ["anchors", "b", "radio", "offset_db"], 18).site
    assert find_corrections(walks()[0], site).offsets_db == {"b": pytest.approx(0, abs=3)}


def test_a_shift_that_all_offsets_share_is_left_alone():
    editor = Editor(HALL)
    for anchor in "abcdefgh":
        editor.set_value(["anchors", anchor, "radio", "offset_db"], 7.5 + (anchor < "d"))
    assert not find_corrections(walks()[0], editor.finish().site).changes_site


def test_the_exponent_is_found_unless_an_anchor_states_its_own():
    readings = walks(exponent=3.2)[0]
    assert find_corrections(readings, HALL.site).exponent == pytest.approx(3.2, abs=0.35)
    stated = set_value(HALL, ["anchors", "a", "radio", "exponent"], 3).site
    assert find_corrections(readings, stated).exponent is None


def test_devices_of_very_different_power_are_no_offset():
    readings = _faults.misread(walks()[0], "c", 18)
    power_db = np.array([-14, -6, 0, 5, 12], np.float32)[readings.device]
    found = find_corrections(replace(readings, rssi=readings.rssi + power_db), HALL.site)
    assert found.offsets_db == {"c": pytest.approx(18, abs=3)}


def test_nodes_that_report_in_turn_every_five_seconds_are_enough():
    readings = Simulation(HALL.site, 8, interval_s=5, noise_db=2).run(150)[0]
    readings = replace(readings, time=readings.time + 0.6 * readings.anchor)
    found = find_corrections(_faults.misread(readings, "b", 18), HALL.site)
    assert found.offsets_db == {"b": pytest.approx(18, abs=3)}


def test_each_floor_is_calibrated_by_the_devices_on_it():
    corners = [(x, y) for x in (0, 6, 12) for y in (0, 8)]
    site = site_from_data(
        {
            "floors": [{"id": "down"}, {"id": "up", "elevation": 3}],
            "anchors": [
                {"id": f"{z}-{x}-{y}", "position": [x, y, z]} for z in (2, 5) for x, y in corners
            ],
        }
    ).site
    readings = _faults.misread(Simulation(site, 8).run(60)[0], "5-6-0", 18)
    found = find_corrections(readings, site)
    assert found.offsets_db == {"5-6-0": pytest.approx(18, abs=4)}
    assert not found.problems


def test_readings_between_anchors_are_enough_by_themselves():
    links = _faults.misread(_faults.simulated_links(HALL.site, 1.0, exponent=3.2), "f", 18)
    found = find_corrections(links, HALL.site)
    assert found.offsets_db == {"f": pytest.approx(18, abs=3)}
    assert found.exponent == pytest.approx(3.2, abs=0.5)
    assert (found.places, found.pairs) == (0, 28)


def test_an_anchor_that_only_sends_strongly_gets_no_offset():
    links = _faults.simulated_links(HALL.site, 2.0, exponent=2.0)
    links = replace(links, rssi=links.rssi + 15 * links.of_device("f").astype(np.float32))
    found = find_corrections(links, HALL.site)
    assert (found.offsets_db, found.problems) == ({}, {})


@pytest.mark.parametrize("between", [False, True], ids=["traffic", "between anchors"])
def test_a_moved_anchor_is_flagged_with_its_new_place_and_gets_no_offset(between):
    listed = set_value(HALL, ["anchors", "g", "position"], [13, 6, 2.2]).site
    readings = _faults.simulated_links(HALL.site, 1.5) if between else walks(devices=10)[0]
    found = find_corrections(readings, listed)
    assert list(found.problems) == ["g"]
    x, y = map(float, found.problems["g"].split("(")[1].split(")")[0].split(","))
    assert np.hypot(x - 4.5, y - 5) < 2.5
    assert "g" not in found.offsets_db


@pytest.mark.parametrize(
    ("fault", "says"),
    [
        (_faults.stuck, "reads the same"),
        (_faults.erratic, "jump by"),
        (lambda readings, anchor: _faults.misread(readings, anchor, 55), "from the others"),
    ],
)
@pytest.mark.slow
def test_a_faulty_anchor_is_flagged_and_gets_no_offset(fault, says):
    found = find_corrections(fault(walks()[0], "b"), HALL.site)
    assert list(found.problems) == ["b"]
    assert says in found.problems["b"]
    assert not found.offsets_db


def test_a_silent_anchor_is_named_and_keeps_its_offset():
    readings = walks()[0]
    site = set_value(HALL, ["anchors", "d", "radio", "offset_db"], 5)
    found = find_corrections(readings[~readings.from_anchor("d")], site.site)
    assert found.notes == ["no usable readings from d"]
    assert offsets(found.applied(site).site) == {"d": 5}


@pytest.mark.parametrize(
    ("readings", "reason"),
    [
        (lambda: still([(1, 1, 1)], seconds=1800), "only about 1 of the 4 distinct places"),
        (lambda: still([(1, 1, 1)] * 30, seconds=30), "distinct places"),
        (lambda: still([(1, 1, 1)], seconds=3000, interval_s=5), "distinct places"),
        (lambda: (r := walks()[0])[r.anchor < 2], "no device was heard by 3 anchors"),
        (Readings.empty, "no device was heard by 3 anchors"),
        (lambda: replace(r := walks()[0], rssi=0 * r.rssi - 70), "distinct places"),
        (lambda: replace(r := walks()[0], rssi=0 * r.rssi, golden=r.rssi < 0), "no device"),
    ],
    ids=["one desk", "one shelf", "slow tag", "two anchors", "none", "constant", "golden zeros"],
)
def test_readings_that_cannot_support_a_fit_are_refused(readings, reason):
    with pytest.raises(InputError, match=reason):
        find_corrections(readings(), HALL.site)


def test_levels_that_rise_with_distance_are_refused():
    links = _faults.simulated_links(HALL.site, 1.0, exponent=-3)
    with pytest.raises(InputError, match="which no building has"):
        find_corrections(links, HALL.site)


def test_the_likelihood_is_that_of_a_gaussian_summed_over_the_cells():
    snapshots, geometry = take_snapshots(walks()[0], HALL.site)[:1], Geometry.of(HALL.site)
    terms = traffic.Terms(np.linspace(-2, 2, 8), 1.1, 1.5, np.log(4), np.log(3))
    anchor = snapshots.anchor[snapshots.heard]
    level_db = snapshots.level_db[snapshots.heard] - terms.offsets_db[anchor] - 1.5
    cells = np.c_[traffic.even_points(256) * [14, 10], np.ones(256)]
    squared_m2 = ((cells[:, None] - geometry.anchors[anchor]) ** 2).sum(axis=2) + 0.7**2
    eye = np.eye(len(anchor))
    inside = multivariate_normal(cov=16 * eye + 9).pdf(level_db + 11 * np.log10(squared_m2))
    stray = multivariate_normal(cov=64 * eye + 900).pdf(level_db)
    expected = np.log(0.98 * inside.mean() + 0.02 * stray) + len(anchor) / 2 * np.log(2 * np.pi)
    assert traffic.Traffic(snapshots, geometry).log_likelihood(terms)[0] == pytest.approx(
        [expected], abs=1e-3
    )


def test_the_gradient_matches_finite_differences():
    readings = Readings.concatenate([walks()[0], _faults.simulated_links(HALL.site, 3.0)])
    posterior = unlabelled._Posterior(unlabelled.Evidence.of(readings, HALL.site), True)
    x = posterior.start() + np.random.default_rng(0).normal(0, 0.2, 21)

    def slope(step):
        return approx_fprime(x, lambda at: posterior.log_density(at)[0], step)

    expected = (slope(2e-3) + slope(-2e-3)) / 2
    assert posterior.log_density(x)[1] == pytest.approx(expected, rel=0.01, abs=0.03)


def test_a_sample_is_bounded_and_the_same_however_the_readings_come():
    links = _faults.simulated_links(HALL.site, 3.0)
    readings = Readings.concatenate([walks(seconds=120)[0], links])
    shuffled = readings[np.random.default_rng(0).permutation(len(readings))]
    whole = sample([readings], HALL.site, 2_000)
    pieces = sample((shuffled[i::40] for i in range(40)), HALL.site, 2_000)
    between = between_anchors(whole, HALL.site)
    assert between.sum() == len(links)
    assert 1_500 < (~between).sum() <= 2_000
    assert sorted(zip(whole.time, whole.anchors(), strict=True)) == sorted(
        zip(pieces.time, pieces.anchors(), strict=True)
    )


def recording(name):
    folder = real_data(name)
    readings = read_readings(folder / "readings.csv")
    site = load_site(folder.parent / "anchors.yaml")
    return site, readings[readings.possible()], read_truth(folder / "truth.csv")


@pytest.mark.parametrize(
    ("name", "anchor", "db"),
    [
        ("office/walks", "sensor20", 18),
        ("office/walks", "sensor42", -18),
        pytest.param("office/still", "sensor30", 18, marks=pytest.mark.slow),
        pytest.param("lab/weak", "B11", 18, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_real_receiver_18_db_off_is_corrected_to_within_a_fifth(name, anchor, db):
    file, clean, truth = recording(name)
    readings = _faults.misread(clean, anchor, db)
    corrected = find_corrections(readings, file.site).applied(file).site
    clean_m = score(locate(clean, file.site), truth).mean
    assert score(locate(readings, corrected), truth).mean <= 1.2 * clean_m


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["office/survey", "office/still", "flat/survey", "flat/walks", "lab/strong", "lab/weak"]
)
def test_no_anchor_of_a_real_site_is_flagged(name):
    file, readings, _ = recording(name)
    assert not find_corrections(readings, file.site).problems
