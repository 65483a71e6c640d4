import allantools
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import welch

from positioning.signal import InputError, NoiseModel, NoiseSource, synthesise_noise

TERMS = {"h_minus2": -2, "h_minus1": -1, "h0": 0, "h1": 1, "h2": 2}
ALL_FIVE = NoiseModel(interval_s=0.5, span_s=60, **dict.fromkeys(TERMS, 0.1))


@pytest.mark.parametrize("form", ["ma", "ar"])
@pytest.mark.parametrize("term", TERMS)
def test_each_term_has_its_spectrum_and_its_allan_variance(term, form):
    model = NoiseModel(interval_s=0.25, **{term: 3.0})
    noise = synthesise_noise(model, 2**17, form=form, seed=1)
    frequency, density = welch(noise, fs=4, nperseg=2048)
    band = (frequency > 0.04) & (frequency < 0.3)
    assert np.mean(density[band] / frequency[band] ** TERMS[term]) == pytest.approx(3, rel=0.06)
    tau_s, deviation, _, _ = allantools.oadev(noise, rate=4, data_type="freq", taus=[2, 8])
    # Equation 8 takes the spectrum to be a power law up to half the rate; sampled, blue's bends.
    assert_allclose(deviation**2, model.allan_variance(tau_s), rtol=0.15 if term == "h1" else 0.08)


def test_the_two_forms_make_the_same_series_while_the_order_covers_it():
    model = NoiseModel(interval_s=0.5, **dict.fromkeys(TERMS, 0.1))
    moving_average = synthesise_noise(model, 200, seed=2)
    assert_allclose(synthesise_noise(model, 200, form="ar", order=200, seed=2), moving_average)


def test_a_source_gives_the_same_noise_however_it_is_cut_into_pieces():
    source = NoiseSource(ALL_FIVE, 7, seed=3)
    pieces = [source.draw(steps) for steps in (1, 0, 30, 169)]
    assert_allclose(np.concatenate(pieces), NoiseSource(ALL_FIVE, 7, seed=3).draw(200))


def test_links_are_independent():
    noise = NoiseSource(ALL_FIVE, 2, seed=4).draw(20_000)
    assert abs(np.corrcoef(np.diff(noise, axis=0).T)[0, 1]) < 0.03


def test_a_random_walk_levels_off_beyond_the_span_that_it_was_fitted_to():
    # 2π² h₋₂ is 0.197 dB² a second: 14 dB after 1,000 s, or √(0.197 × 60 / 2) when it levels off.
    model = NoiseModel(interval_s=1, h_minus2=0.01, span_s=60)
    assert NoiseSource(model, 500, seed=5).draw(1_000)[-1].std() == pytest.approx(2.43, rel=0.1)


@pytest.mark.parametrize("term", ["h0", "h1", "h2"])
def test_at_another_rate_each_reading_is_as_noisy(term):
    model = NoiseModel(interval_s=0.5, **{term: 3.0})
    slower = synthesise_noise(model.at_interval(4), 100, seed=6)
    assert_allclose(slower, synthesise_noise(model, 100, seed=6))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_model_reads_back_from_json_however_it_was_saved(encoding):
    assert NoiseModel.from_json(ALL_FIVE.to_json().encode(encoding)) == ALL_FIVE


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,anchor", "not JSON"),
        ("[" * 100_000, "not JSON"),
        ("[]", 'no "model"'),
        ('{"version": 2, "model": {}}', "newer release"),
        ('{"model": {"h0": 1}}', "lacks interval_s"),
        ('{"model": {"interval_s": 1, "h3": 1}}', "no 'h3'"),
        ('{"model": {"interval_s": 1, "h0": "1"}}', "h0 must be a number"),
        ('{"model": {"interval_s": 1, "h0": -1}}', "h0 must be from 0"),
        ('{"model": {"interval_s": 1, "h0": NaN}}', "h0 must be from 0"),
        ('{"model": {"interval_s": 0}}', "interval_s must be from"),
    ],
    ids=lambda value: value[:30],
)
def test_a_wrong_model_is_refused_with_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        NoiseModel.from_json(text)
