from dataclasses import asdict

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pydantic import ValidationError

from positioning.core.readings import Readings
from positioning.recordings.evaluate import score
from positioning.recordings.locate import locate
from positioning.recordings.read import read_readings, read_truth
from positioning.signal.rssi_filters import RSSI_FILTERS
from positioning.site.file import load_site
from positioning.site.filters import RssiFilterSettings
from positioning.site.model import Site
from positioning.tracking.link_filter import LinkFilter
from positioning.tracking.tracker import Tracker
from tests.support.environment import real_data
from tests.support.rssi_oracle import filterpy_smooth

ANCHORS = [{"id": id_, "position": [5 * i, i % 2, 2]} for i, id_ in enumerate("abc")]


def site_with(rssi_filter, estimator="nearest"):
    tracking = {"rssi_filter": rssi_filter, "estimator": estimator}
    return Site.model_validate({"anchors": ANCHORS, "tracking": tracking})


def readings_of(rows, **columns):
    time, anchors, devices, rssi = zip(*rows, strict=True)
    return Readings.named(1000 + np.array(time), anchors, devices, rssi, **columns)


def tracked(tracker, readings):
    tracker.add(readings)
    return tracker.advance(readings.time.max() + 0.5).positions


def levels_seen(rssi_filter, readings):
    """For each device and anchor, the count and level that the estimator got in each epoch."""
    seen = {}

    def observe(positions, epoch, _):
        for row, slot in np.argwhere(np.isfinite(epoch.age_s)):
            link = positions.device[row], "abc"[epoch.anchor[row, slot]]
            cell = positions.time[row] - 1000, epoch.count[row, slot], epoch.level_db[row, slot]
            seen.setdefault(link, []).append(cell)

    tracked(Tracker(site_with(rssi_filter), observe), readings)
    return {link: np.array(cells).T for link, cells in seen.items()}


def traffic(count=600):
    rng = np.random.default_rng(1)
    columns = (
        np.sort(rng.uniform(0, 40, count)),
        rng.choice(list("abc"), count).tolist(),
        rng.choice(["one", "two"], count).tolist(),
        rng.normal(-72, 5, count).round(),
    )
    return readings_of(zip(*columns, strict=True))


@pytest.mark.parametrize("name", RSSI_FILTERS)
def test_every_link_agrees_with_its_own_filterpy_filter(name):
    raw, filtered = levels_seen(None, traffic()), levels_seen(name, traffic())
    assert len(raw) == 6
    for link, (time, count, level) in raw.items():
        heard = count > 0
        expected, _ = filterpy_smooth(name, time[heard], level[heard], count[heard])
        assert_allclose(filtered[link][2, heard], expected, rtol=1e-9)


def test_rate_predicts_a_lost_link_then_holds_it_then_resets():
    rows = [(t, "a", "tag", -59 - 2 * t) for t in np.arange(0, 10.1, 0.5)]
    rows += [(t, "b", "tag", -70) for t in np.arange(0, 16.1, 0.5)] + [(16, "a", "tag", -64)]
    _, count, level = levels_seen("rate", readings_of(rows))["tag", "a"]
    assert not count[21:32].any()
    # From 5.5 s on the filter is off, and the link has its last reading.
    assert_allclose(level[20:], [-20, -21, -22, *[-23] * 8, -20, -5], atol=0.01)


def test_a_golden_range_zero_passes_unfiltered_and_restarts_the_filter():
    rows = [(t, "a", "tag", rssi) for t, rssi in enumerate([-20, -20, 0, -5])]
    _, _, level = levels_seen("igm", readings_of(rows, golden=True))["tag", "a"]
    assert_allclose(level, [-21, -21, 9, -6])


def test_the_sites_parameters_reach_the_filter():
    rows = [(t, "a", "tag", rssi) for t, rssi in enumerate([-69, -79, -89])]
    running_mean = {"name": "gm", "beta": 0, "p0": 4, "r": 4}
    assert_allclose(levels_seen(running_mean, readings_of(rows))["tag", "a"][2], [-10, -15, -20])


@pytest.mark.parametrize("estimator", ["ekf", "stationary"])
def test_the_filter_changes_positions_and_its_state_survives_a_restart(estimator):
    readings, site = traffic(), site_with("igm", estimator)
    unbroken = tracked(Tracker(site), readings)
    assert not np.allclose(tracked(Tracker(site_with(None, estimator)), readings).xyz, unbroken.xyz)

    before, after = Tracker(site), Tracker(site)
    tracked(before, readings[readings.time < 1020])
    after.restore(before.take_changes().saved)
    resumed = tracked(after, readings[readings.time >= 1020])
    assert_allclose(resumed.xyz, unbroken.xyz[unbroken.time > 1020])


@pytest.mark.parametrize("earlier", [None, "gmrb"])
def test_a_filter_that_is_set_on_a_running_site_starts_from_the_next_reading(earlier):
    before = Tracker(site_with(earlier))
    tracked(before, readings_of([(0, "a", "tag", -60)]))
    levels = []
    after = Tracker(site_with("igm"), lambda _, epoch, __: levels.append(epoch.level_db[0, 0]))
    after.restore(before.take_changes().saved)
    tracked(after, readings_of([(1, "a", "tag", -80)]))
    assert levels == [-21]


@pytest.mark.parametrize("estimator", ["ekf", "grid"])
def test_an_estimator_does_not_take_smoothed_levels_for_clean_ones(estimator):
    site = load_site(real_data("office/anchors.yaml")).site
    site = site.with_tracking(estimator=estimator, rssi_filter="igm")
    positions = locate(read_readings(real_data("office/walks/readings.csv")), site)
    # The filter's lag costs about half a metre. Over-trusting its output costs seven.
    assert score(positions, read_truth(real_data("office/walks/truth.csv"))).mean < 3


def test_without_a_filter_the_stage_keeps_no_state_and_passes_the_epoch_on():
    stage, epoch = LinkFilter(site_with(None)), object()
    assert stage.dtype.itemsize == 0
    assert stage.step(None, epoch) is epoch


@pytest.mark.parametrize("name", RSSI_FILTERS)
def test_the_site_file_takes_exactly_each_filters_parameters(name):
    defaults = asdict(RSSI_FILTERS[name]())
    assert RssiFilterSettings(name=name, **defaults).parameters == defaults
    for other in set(RssiFilterSettings.model_fields) - {"name", *defaults}:
        with pytest.raises(ValidationError, match=f"{name} has no {other}; it has p0"):
            RssiFilterSettings(name=name, **{other: 1})
