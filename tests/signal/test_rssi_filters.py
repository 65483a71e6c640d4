import subprocess
import sys
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from positioning.signal import GaussMarkov, InputError, IntegratedGaussMarkov, RssiRate
from positioning.signal.rssi_filters import RSSI_FILTERS
from tests.support.rssi_oracle import filterpy_smooth

each_filter = pytest.mark.parametrize("name", RSSI_FILTERS)


def test_gm_gives_the_reference_values_of_hustons_own_tests():
    result = GaussMarkov(p0=0.5, sigma=0.5, beta=0.1, r=2).smooth([1, 1.1], [0.2, 1])
    assert_allclose(result.rssi_dbm, [0.2, 0.357135], atol=1e-6)
    assert_allclose(result.covariance[:, 0, 0], [0.5, 0.396826], atol=1e-6)


def test_igm_gives_the_reference_values_of_hustons_own_tests():
    model = IntegratedGaussMarkov(p0=2, sigma=0.5, beta=0.1, r=2)
    result = model.smooth([1, 1.1, 1.9], [1, 1.5, 0.6])
    assert_allclose(result.state[-1], [0.910237, -0.208998], atol=1e-6)
    assert_allclose(result.covariance[-1], [[1.074054, 0.691389], [0.691389, 1.187224]], atol=1e-6)

    result = IntegratedGaussMarkov(r=5).smooth([1, 2], [-40, -41])
    assert_allclose(result.state[-1], [-40.276209, -0.125171], atol=1e-6)
    assert_allclose(result.covariance[-1, 0, 0], 1.381043, atol=1e-6)


@each_filter
def test_agrees_with_filterpy_on_uneven_and_equal_times(name):
    rng = np.random.default_rng(1)
    time = 1.7e9 + np.cumsum(rng.choice([0, 0.003, 0.1, 0.45, 2, 4.5], 300))
    rssi = rng.normal(-70, 6, 300).round()
    result = RSSI_FILTERS[name]().smooth(time, rssi)
    estimate, variance = filterpy_smooth(name, time, rssi)
    assert_allclose(result.rssi_dbm, estimate, rtol=1e-10)
    assert_allclose(result.covariance[:, 0, 0], variance, rtol=1e-8)


@pytest.mark.parametrize("beta", [1e-15, 1e-9, 1e-5, 1e-3, 0.0249, 0.0251, 0.5, 20, 1e4, 1e12])
def test_igm_is_accurate_for_very_small_and_very_large_beta_tau(beta):
    with localcontext(prec=90):
        b, tau, r = Decimal(beta), 2, 25
        once, twice = 1 - (-b * tau).exp(), 1 - (-2 * b * tau).exp()
        q00 = 18 / b * (tau - 2 / b * once + twice / (2 * b))
        q01 = 18 * (once / b - twice / (2 * b))
        expected = [q00 * r / (q00 + r), q01 * r / (q00 + r), 9 * twice - q01**2 / (q00 + r)]
    # With p0 = 0 the predicted covariance is Q itself.
    p = IntegratedGaussMarkov(p0=0, sigma=3, beta=beta).smooth([0, tau], [-60, -70]).covariance[-1]
    assert_allclose([p[0, 0], p[0, 1], p[1, 1]], [float(e) for e in expected], rtol=1e-11)


def test_igm_with_beta_zero_is_a_constant_rate_filter():
    series = [0, 1, 1.5, 2], [-60, -62, -61, -65]
    constant_rate = RssiRate(p0=1, q=0, r=25).smooth(*series)
    assert_allclose(IntegratedGaussMarkov(beta=0).smooth(*series).state, constant_rate.state)


@each_filter
@pytest.mark.parametrize("gap_s", [61, 1e7])
def test_starts_afresh_after_a_long_gap(name, gap_s):
    model = RSSI_FILTERS[name]()
    result = model.smooth([0, 1, 1 + gap_s, 2 + gap_s], [-50, -45, -80, -83])
    assert_allclose(result.state[2:], model.smooth([0, 1], [-80, -83]).state)


def test_rate_predicts_for_1_5_s_holds_until_5_s_and_is_then_off():
    time = np.arange(101) / 10
    result = RssiRate().smooth(time, -50 - 2 * time)
    asked = [-1, 10, 11, 11.5, 13, 15, 15.01]
    assert_allclose(result.at(asked), [np.nan, -70, -72, -73, -73, -73, np.nan], atol=1e-3)


def test_rate_resumes_from_the_held_value_and_resets_only_after_5_s():
    time = np.arange(101) / 10

    def after(gap_s, rssi):
        return RssiRate().smooth([*time, 10 + gap_s], [*(-50 - 2 * time), rssi]).state[-1]

    assert_allclose(after(5, -73), [-73, -2], atol=1e-3)
    assert_allclose(after(5.01, -40), [-40, 0])


def test_a_long_series_carries_its_state_from_block_to_block():
    rssi = np.random.default_rng(2).normal(-70, 5, 40_000)
    # With no process noise and p0 = r, the filter is a running mean.
    result = GaussMarkov(beta=0, p0=25).smooth(np.arange(len(rssi)), rssi)
    assert_allclose(result.rssi_dbm, np.cumsum(rssi) / np.arange(1, len(rssi) + 1))


@each_filter
@given(st.lists(st.tuples(st.floats(0, 100), st.floats(-127, 20)), max_size=30))
def test_any_series_gives_finite_estimates_and_positive_variances(name, rows):
    gaps, rssi = np.reshape(rows, (-1, 2)).T
    result = RSSI_FILTERS[name]().smooth(np.cumsum(gaps), rssi)
    assert np.isfinite(result.at(result.time_s)).sum() == len(rows)
    assert (result.covariance[:, 0, 0] > 0).all()


@pytest.mark.parametrize(
    ("time", "rssi", "message"),
    [
        ([1, 2], [-60], "2 times but 1 strengths"),
        ([2, 1], [-60, -60], r"time_s\[1\] is before"),
        ([1, 2], [-60, np.nan], r"rssi_dbm\[1\] is nan"),
        ([[1]], [[-60]], "flat list"),
        (["noon"], [-60], "list of numbers"),
    ],
)
def test_a_bad_series_is_refused_with_the_cause(time, rssi, message):
    with pytest.raises(InputError, match=message):
        GaussMarkov().smooth(time, rssi)


@pytest.mark.parametrize("bad", [{"r": 0}, {"sigma": -1}, {"beta": np.nan}, {"p0": 1e300}])
def test_a_bad_parameter_is_refused_by_name(bad):
    with pytest.raises(InputError, match=f"{next(iter(bad))} must be from"):
        GaussMarkov(**bad)


def test_importing_the_package_loads_neither_scipy_nor_matplotlib():
    code = "import sys, positioning.signal; print({'scipy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
