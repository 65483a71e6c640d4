from dataclasses import replace

import allantools
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import acorr_ljungbox

from positioning.signal import (
    InputError,
    NoiseModel,
    allan_variance,
    analyse_noise,
    ljung_box,
    synthesise_noise,
)

LUO = NoiseModel(interval_s=1, h_minus2=0.01, h_minus1=1, h0=100)


def white(count, seed=0):
    return np.random.default_rng(seed).normal(-70, 4, count)


def analysed(samples, interval_s=1.0, **options):
    return analyse_noise(1.7e9 + interval_s * np.arange(len(samples)), samples, **options)


@pytest.mark.parametrize(
    ("overlapping", "oracle"), [(True, allantools.oadev), (False, allantools.adev)]
)
@pytest.mark.parametrize("count", [32, 1_001, 50_000])
def test_allan_variance_matches_allantools(overlapping, oracle, count):
    samples = synthesise_noise(LUO, count, seed=1) - 70
    ours = allan_variance(samples, 0.125, overlapping=overlapping)
    tau_s, deviation, _, _ = oracle(samples, rate=8, data_type="freq", taus=ours.tau_s)
    assert_allclose(ours.tau_s, tau_s)
    assert_allclose(ours.variance, deviation**2, rtol=1e-9)
    from_readings = analysed(samples, 0.125, overlapping=overlapping).allan
    assert_allclose(from_readings.variance, deviation**2, rtol=1e-9)


@pytest.mark.parametrize("overlapping", [True, False])
@pytest.mark.parametrize("kind", ["white", "walk"])
def test_the_95_percent_interval_holds_the_true_variance_about_that_often(kind, overlapping):
    m = 2 ** np.arange(7)
    truth = 1 / m if kind == "white" else (2 * m**2 + 1) / (6 * m)
    held = []
    for steps in np.random.default_rng(3).normal(size=(300, 256)):
        samples = steps if kind == "white" else steps.cumsum()
        allan = allan_variance(samples, 1, overlapping=overlapping)
        held.append((allan.low <= truth) & (truth <= allan.high))
    assert np.mean(held, axis=0).min() > 0.92
    assert np.mean(held) < 0.99


@pytest.mark.parametrize("samples", [white(800), synthesise_noise(LUO, 800, seed=2)])
@pytest.mark.parametrize("lags", [1, 20, None])
def test_ljung_box_matches_statsmodels(samples, lags):
    ours = ljung_box(samples, lags)
    theirs = acorr_ljungbox(samples, lags=[lags or 100]).iloc[0]
    assert_allclose([ours.statistic, ours.p_value], [theirs.lb_stat, theirs.lb_pvalue], rtol=1e-9)


def test_the_fit_recovers_the_coefficients_of_luos_experiment():
    fits = [analysed(synthesise_noise(LUO, 16_384, seed=seed)).model for seed in range(40)]
    for name, tolerance in [("h_minus2", 0.2), ("h_minus1", 0.4), ("h0", 0.05)]:
        median = np.median([getattr(fit, name) for fit in fits])
        assert median == pytest.approx(getattr(LUO, name), rel=tolerance)


@pytest.mark.parametrize(
    ("term", "name"),
    [("h_minus2", "random walk"), ("h_minus1", "flicker"), ("h0", "white"), ("h2", "violet")],
)
def test_the_verdict_names_the_noise_that_was_made(term, name):
    samples = synthesise_noise(NoiseModel(interval_s=0.5, **{term: 2.0}), 20_000, seed=4)
    report = analysed(samples, 0.5)
    assert report.dominant == name
    assert report.verdict.startswith(f"{name.capitalize()} noise dominates")
    assert getattr(report.model, term) == pytest.approx(2, rel=0.15)
    assert (report.averaging_limit_s is None) == (name in ("white", "violet"))


def test_the_averaging_limit_is_where_drift_overtakes_white_noise():
    # 50 / τ + 0.066 τ is least at 27.6 s, and its root is within a tenth of that from 14.6 s.
    report = analysed(synthesise_noise(replace(LUO, h_minus1=0), 100_000, seed=5))
    assert report.averaging_limit_s == pytest.approx(14.6, rel=0.15)
    assert "White noise dominates at first, then random walk noise from" in report.verdict
    assert "beyond that nothing is gained" in report.verdict


@pytest.mark.parametrize("count", [60, 2_000])
def test_white_noise_is_seldom_mistaken_for_anything_else(count):
    reports = [analysed(white(count, seed)) for seed in range(100)]
    assert sum(r.dominant == "white" and r.averaging_limit_s is None for r in reports) >= 93
    assert sum(r.ljung_box.p_value < 0.05 for r in reports) <= 12


def test_a_periodic_bump_does_not_pull_the_fit_away_from_the_long_averaging_times():
    cycling = 8 * np.sin(2 * np.pi * np.arange(8_000) / 4.3)
    model = analysed(white(8_000) + cycling).model
    assert model.allan_variance(64) == pytest.approx(16 / 64, rel=0.4)


@pytest.mark.parametrize("interval_s", [0.001, 86_400])
def test_the_analysis_does_not_depend_on_the_scale_of_time(interval_s):
    samples = np.diff(white(501))
    each_second = analysed(samples).model.allan_variance([1, 16])
    scaled = analysed(samples, interval_s).model.allan_variance([interval_s, 16 * interval_s])
    assert_allclose(scaled, each_second, rtol=1e-3)


def test_random_arrivals_and_lost_packets_leave_white_noise_white():
    rng = np.random.default_rng(6)
    time = np.cumsum(rng.exponential(0.5, 20_000))
    report = analyse_noise(time, white(len(time)))
    assert (report.dominant, report.averaging_limit_s) == ("white", None)
    assert report.ljung_box.p_value > 0.01
    # 16 dB² at two readings a second, averaged for 10 s.
    assert report.model.allan_variance(10) == pytest.approx(16 / 20, rel=0.12)


@pytest.mark.parametrize("spacing_s", [0, 0.002])
def test_a_packet_that_is_reported_three_times_counts_once(spacing_s):
    samples = white(500)
    time = np.arange(500)[:, None] + spacing_s * np.arange(3)
    report = analyse_noise(time.ravel(), samples.repeat(3))
    assert (report.samples, report.model.interval_s) == (500, 1)
    assert_allclose(report.allan.variance, allan_variance(samples, 1).variance)


def test_a_change_of_level_across_a_long_gap_is_not_noise():
    first, second = white(1_000, 1), white(1_000, 2) - 30
    time = np.concatenate([np.arange(1_000), 1e7 + np.arange(1_000)])
    report = analyse_noise(time, np.concatenate([first, second]))
    apart = [allan_variance(part, 1).variance for part in (first, second)]
    assert_allclose(report.allan.variance, np.mean(apart, axis=0))
    assert report.model.interval_s == 1
    assert report.ljung_box.p_value > 0.01


@pytest.mark.parametrize("samples", [[-60, -70] * 50, [-60] * 99 + [-61], np.arange(100.0)])
def test_a_degenerate_series_still_gets_a_finite_model(samples):
    model = analysed(samples).model
    assert 0 < model.allan_variance(1) < 100


@pytest.mark.parametrize(
    ("time", "rssi", "message"),
    [
        ([], [], "too short"),
        ([5] * 100, white(100), "too short"),
        (range(31), white(31), "too short: 31 samples in a row, where 32"),
        (np.arange(90) + np.arange(90) // 30 * 1e4, white(90), "too short: 30 samples in a row"),
        (range(100), [-70.1] * 100, "constant"),
        (range(100), [0] * 100, "constant"),
    ],
)
def test_a_series_that_is_too_short_or_constant_is_told_so(time, rssi, message):
    with pytest.raises(InputError, match=message):
        analyse_noise(time, rssi)
