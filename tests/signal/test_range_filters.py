"""The oracles are FilterPy's filters, with the matrices as the source texts print them."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from positioning.signal import (
    AdaptiveRange,
    ColouredNoiseRange,
    InputError,
    NoiseModel,
    RangeAndSpeed,
    VaryingNoiseRange,
    WhiteNoiseRange,
    analyse_noise,
    synthesise_noise,
)

NOISE = NoiseModel(interval_s=0.1, h_minus2=0.002, h_minus1=0.3, h0=0.8)
FILTERS = [
    RangeAndSpeed(),
    RangeAndSpeed(learn_exponent=True),
    AdaptiveRange(),
    WhiteNoiseRange(noise=NOISE),
    ColouredNoiseRange(noise=NOISE),
    VaryingNoiseRange(noise=NOISE),
]
each_filter = pytest.mark.parametrize("model", FILTERS, ids=lambda model: type(model).__name__)
TIME = np.arange(300) / 10


def rssi_at(distance_m):
    return -59 - 20 * np.log10(distance_m)


def distance_at(rssi):
    return 10 ** ((-59 - rssi) / 20)


def noisy(distance_m, deviation_db=2):
    return rssi_at(distance_m) + np.random.default_rng(1).normal(0, deviation_db, len(TIME))


def ekf(x, p):
    kalman = ExtendedKalmanFilter(len(x), 1)
    kalman.x, kalman.P = np.array(x, float), np.diag(np.array(p, float))
    return kalman


@pytest.mark.parametrize("learn", [False, True])
def test_range_and_speed_agrees_with_filterpy(learn):
    rssi = noisy(4 + 0.2 * TIME)
    rssi[[50, 120, 121]] -= 30
    kalman = ekf([distance_at(rssi[0]), 0, 2], [100, 10, 0.04 * learn])
    kalman.F[0, 1], kalman.Q = 0.1, np.diag([0.1, 0.01, 1e-6 * learn])
    r, expected, rejected = 25.0, [], []
    for i, z in enumerate(rssi):
        if i:
            kalman.predict()
        d, _, n = kalman.x
        h = np.array([[-10 * n / (d * np.log(10)), 0, -10 * np.log10(d)]])
        predicted = -59 - 10 * n * np.log10(d)
        if abs(z - predicted) > 3 * np.sqrt((h @ kalman.P @ h.T).item() + r):
            rejected.append(i)
        else:
            kalman.update(np.array([z]), lambda _, h=h: h, lambda _, p=predicted: p, R=r)
            r = 0.95 * r + 0.05 * (z - predicted) ** 2
        expected.append([*kalman.x, kalman.P[0, 0]])
    assert {50, 120, 121} <= set(rejected)
    ours = RangeAndSpeed(learn_exponent=learn, exponent_span=0.9).track(TIME, rssi)
    columns = [ours.distance_m, ours.speed_m_s, ours.exponent, ours.variance_m2]
    assert_allclose(np.transpose(columns), expected, rtol=1e-7, atol=1e-9)


def test_the_gate_cannot_lock_the_filter_out():
    ranges = RangeAndSpeed().track(TIME, rssi_at(np.where(TIME < 20, 30.0, 1.0)))
    assert_allclose(ranges.distance_m[200:204], 30)
    assert_allclose(ranges.distance_m[204:], 1)


def test_a_steady_walk_moves_the_exponent_toward_the_true_one():
    rssi = -59 - 23 * np.log10(1 + 0.5 * TIME)
    steady = RangeAndSpeed(learn_exponent=True, q=0, q_speed=0, r=0.01, r_min=0.01)
    assert steady.track(TIME, rssi).exponent[-1] == pytest.approx(2.3, abs=0.1)


def test_the_exponent_of_a_still_tag_cannot_run_away():
    rssi = rssi_at(6) + np.random.default_rng(4).normal(0, 3, 3_000)
    ranges = RangeAndSpeed(learn_exponent=True).track(np.arange(3_000) / 2, rssi)
    assert ranges.exponent.min() == pytest.approx(1.6)
    assert np.median(ranges.distance_m) < 10


def test_adaptive_agrees_with_filterpy():
    rssi = noisy(4 + 0.2 * TIME)
    kalman = KalmanFilter(2, 1)
    kalman.x, kalman.P = np.array([distance_at(rssi[0]), 0]), 100 * np.eye(2)
    kalman.F[0, 1], kalman.H = 0.1, np.array([[1.0, 0]])
    innovations, expected = [], []
    for i, z in enumerate(distance_at(rssi)):
        if i:
            kalman.predict()
        innovations.append(z - kalman.x[0])
        moved = abs(kalman.x[1]) * 0.1
        kalman.Q = np.diag([0.1 * moved**2 + 0.001, 0.1 * moved + 0.001])
        kalman.update(z, R=max(0.1, np.mean(np.square(innovations[-10:])) - kalman.P[0, 0]))
        expected.append([*kalman.x, kalman.P[0, 0]])
    ours = AdaptiveRange().track(TIME, rssi)
    columns = [ours.distance_m, ours.speed_m_s, ours.variance_m2]
    assert_allclose(np.transpose(columns), expected, rtol=1e-7, atol=1e-9)


def luo(rssi, noise, vary):
    """The state is the text's: d, w₋₁(t), w₋₁(t − 1), w₋₂, a₁, a₂."""
    flicker, walk = noise.h_minus1 * np.pi, noise.h_minus2 * (2 * np.pi * 0.1) ** 2 / 0.2
    kalman = ekf(
        [distance_at(rssi[0]), 0, 0, 0, -1 / 2, -1 / 8],
        [100, flicker, flicker, 0, 0.001 * vary, 0.001 * vary],
    )
    kalman.Q = np.diag([0.003**2, flicker, 0, walk, 1e-6 * vary, 1e-6 * vary])
    distances = []
    for i, z in enumerate(rssi):
        if i:
            d, now, before, drift, a1, a2 = kalman.x
            kalman.F[1:3] = [[0, -a1, -a2, 0, -now, -before], [0, 1, 0, 0, 0, 0]]
            kalman.predict()
            kalman.x = np.array([d, -a1 * now - a2 * before, now, drift, a1, a2])
        kalman.update(
            np.array([z]),
            lambda x: np.array([[-20 / (np.log(10) * x[0]), 1, 0, 1, 0, 0]]),
            lambda x: rssi_at(x[0]) + x[1] + x[3],
            R=noise.h0 / 0.2,
        )
        distances.append(kalman.x[0])
    return distances


@pytest.mark.parametrize(
    "model",
    [
        WhiteNoiseRange(noise=NoiseModel(interval_s=0.1, h0=0.8)),
        ColouredNoiseRange(noise=NOISE, order=2),
        VaryingNoiseRange(noise=NOISE, order=2, p0_a=0.001),
    ],
    ids=["white", "coloured", "varying"],
)
def test_luos_filters_agree_with_filterpy(model):
    rssi = rssi_at(5) + synthesise_noise(NOISE, len(TIME), seed=2)
    expected = luo(rssi, model.noise, vary=isinstance(model, VaryingNoiseRange))
    assert_allclose(model.track(TIME, rssi).distance_m, expected, rtol=1e-8)


def test_on_coloured_noise_only_the_coloured_filter_knows_how_wrong_it_is():
    series = [rssi_at(5) + synthesise_noise(NOISE, len(TIME), seed=seed) for seed in range(30)]

    def error_in_deviations(model):
        tracks = [model.track(TIME, rssi) for rssi in series]
        return np.sqrt(np.mean([(t.distance_m[-1] - 5) ** 2 / t.variance_m2[-1] for t in tracks]))

    assert error_in_deviations(ColouredNoiseRange(noise=NOISE)) < 2
    assert error_in_deviations(WhiteNoiseRange(noise=NOISE)) > 4


def test_without_a_noise_model_one_is_fitted_to_the_series():
    rssi = noisy(5)
    fitted = ColouredNoiseRange(noise=analyse_noise(TIME, rssi).model).track(TIME, rssi)
    assert_allclose(ColouredNoiseRange().track(TIME, rssi).distance_m, fitted.distance_m)
    with pytest.raises(InputError, match="too short"):
        ColouredNoiseRange().track(TIME[:5], rssi[:5])


@pytest.mark.parametrize("model", [FILTERS[0], *FILTERS[2:]])
def test_finds_a_still_tag_from_uneven_and_equal_times(model):
    time = np.cumsum(np.random.default_rng(3).choice([0, 0.02, 0.1, 0.3], len(TIME)))
    rssi = noisy(6) - 10 * np.log10(6) - 6
    ranges = model.track(time, rssi, power_1m_dbm=-65, exponent=3)
    assert np.median(ranges.distance_m[100:]) == pytest.approx(6, rel=0.15)


@pytest.mark.parametrize("model", [RangeAndSpeed(), AdaptiveRange()])
@pytest.mark.parametrize("interval_s", [0.1, 1.0])
def test_speed_is_in_metres_a_second_at_any_rate(model, interval_s):
    time = np.arange(0, 60, interval_s)
    ranges = model.track(time, rssi_at(2 + 0.3 * time))
    assert (ranges.distance_m[-1], ranges.speed_m_s[-1]) == pytest.approx((19.8, 0.3), rel=0.02)


@each_filter
def test_starts_afresh_after_a_long_gap(model):
    ranges = model.track([0, 1, 1e7, 1e7 + 1], [-60, -62, -80, -78])
    assert_allclose(ranges.distance_m[2:], model.track([0, 1], [-80, -78]).distance_m)


@each_filter
def test_a_tag_on_top_of_the_anchor_is_held_at_the_near_field_limit(model):
    assert_allclose(model.track(TIME, np.full(len(TIME), -20)).distance_m, 0.3)


@each_filter
@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.floats(0, 12), st.floats(-127, 20)), max_size=25),
    st.sampled_from([0.5, 2, 8]),
)
def test_any_series_gives_a_bounded_distance_and_a_variance(model, rows, exponent):
    gaps, rssi = np.reshape(rows, (-1, 2)).T
    ranges = model.track(np.cumsum(gaps), rssi, exponent=exponent)
    assert len(ranges.distance_m) == len(rows)
    assert ((ranges.distance_m >= 0.3) & (ranges.distance_m <= 1e4)).all()
    assert (np.isfinite(ranges.variance_m2) & (ranges.variance_m2 > 0)).all()


@pytest.mark.parametrize(
    ("kind", "bad"),
    [
        (RangeAndSpeed, {"alpha": 1.5}),
        (RangeAndSpeed, {"nearest_m": 0}),
        (AdaptiveRange, {"window": 0}),
        (ColouredNoiseRange, {"order": 10_000}),
    ],
)
def test_a_bad_parameter_is_refused_by_name(kind, bad):
    with pytest.raises(InputError, match=f"{next(iter(bad))} must be from"):
        kind(**bad)
