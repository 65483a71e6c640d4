"""Expected values are worked by hand. 20 log10(0.12 / 4π) is −40.4006 dB."""

import numpy as np
import pytest

from positioning.core.readings import Readings
from positioning.signal.propagation import Propagation, distance_m, golden_to_dbm
from positioning.site.model import Site


def levels(rssi, site=None, anchor=None, device=None, **columns):
    """What a site with one anchor and one device makes of these readings."""
    given = {"radio": site or {}, "anchors": [{"id": "a", "position": [0, 0, 0]}]}
    given["anchors"][0]["radio"] = anchor or {}
    given["devices"] = [{"id": "tag", "radio": device or {}}]
    readings = Readings.indexed(["a"], ["tag"], np.zeros(len(rssi)), 0, 0, rssi, **columns)
    return Propagation(Site.model_validate(given)).levels(readings, readings.anchor)


def test_golden_values_count_from_the_nearer_threshold_and_zero_is_the_midpoint():
    assert golden_to_dbm([5, 1, 0, -1, -12], -60, -40).tolist() == [-35, -39, -50, -61, -72]


def test_each_ten_n_decibels_is_ten_times_the_distance():
    assert distance_m([0, -20, -40, 20], 2) == pytest.approx([1, 10, 100, 0.1])
    assert distance_m(-15, 3) == pytest.approx(3.16228, abs=1e-5)


@pytest.mark.parametrize(
    ("radios", "level_db"),
    [
        ({}, -11),
        ({"site": {"power_1m_dbm": -65}}, -5),
        ({"site": {"tx_power_dbm": 4}}, -33.5994),
        ({"site": {"tx_power_dbm": 0, "tx_gain_dbi": -3, "rx_gain_dbi": 1}}, -27.5994),
        ({"site": {"tx_power_dbm": 0, "wavelength_m": 1.2}}, -49.5994),
        ({"site": {"rx_gain_dbi": 2}}, -31.5994),
        ({"anchor": {"offset_db": 18}}, -29),
        ({"anchor": {"power_1m_dbm": -62}}, -8),
        ({"device": {"power_1m_dbm": -75}}, 5),
        ({"device": {"tx_power_dbm": -20}}, -9.5994),
        ({"anchor": {"power_1m_dbm": -62}, "device": {"power_1m_dbm": -64}}, -3),
        ({"site": {"tx_power_dbm": 0, "rx_gain_dbi": 1}, "anchor": {"rx_gain_dbi": 5}}, -34.5994),
        ({"site": {"tx_power_dbm": 0, "tx_gain_dbi": 1}, "device": {"tx_gain_dbi": -2}}, -27.5994),
    ],
)
def test_a_reading_of_minus_70_has_the_level_that_the_radio_terms_give(radios, level_db):
    assert levels([-70], **radios).level_db == pytest.approx([level_db], abs=1e-4)


def test_the_exponent_is_the_devices_or_else_the_anchors_or_else_the_sites():
    site, anchor, device = {"exponent": 2.5}, {"exponent": 3}, {"exponent": 4}
    given = [(), (site,), (site, anchor), (site, anchor, device)]
    assert [levels([-70], *radios).exponent[0] for radios in given] == [2, 2.5, 3, 4]


def test_a_readings_own_power_is_used_unless_it_is_absurd():
    result = levels(
        [-70] * 5,
        tx_power_dbm=[-12, 58, np.nan, np.nan, -12],
        power_1m_dbm=[np.nan, np.nan, -66, -3, -66],
    )
    assert result.level_db == pytest.approx([-17.5994, -11, -4, -11, -4], abs=1e-4)
    assert result.stated_db == pytest.approx(
        [6.5994, np.nan, -7, np.nan, -7], abs=1e-4, nan_ok=True
    )


def test_a_power_measured_on_the_site_overrules_an_advertised_one():
    assert levels([-70], device={"power_1m_dbm": -72}, power_1m_dbm=-50).level_db == pytest.approx(
        [2]
    )


def test_golden_readings_use_their_anchors_thresholds_and_zero_is_an_interval():
    golden = [True, True, True, False]
    default = levels([0, -5, 3, 0], golden=golden)
    assert default.level_db == pytest.approx([9, -6, 22, 59])
    assert default.half_width_db == pytest.approx([10, 0, 0, 0])
    own = levels([0, -5, 3, 0], anchor={"golden_range_dbm": [-70, -62]}, golden=golden)
    assert own.level_db == pytest.approx([-7, -16, 0, 59])
    assert own.half_width_db == pytest.approx([4, 0, 0, 0])
