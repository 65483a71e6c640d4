"""Luo's experiment: power-law coefficients from the Allan variance, and from the periodogram.

Each is fitted by plain non-negative least squares, as in the paper, and with the weights that
`noise` uses. The argument is the number of runs.
"""

import numpy as np
from scipy.optimize import nnls
from scipy.signal import periodogram

from positioning.core.arrays import Floats
from positioning.signal import NoiseModel, analyse_noise, synthesise_noise
from positioning.signal.noise import fit_power_laws
from positioning.signal.noise_model import ALPHAS, allan_basis, coefficients

TRUE = NoiseModel(interval_s=1.0, h_minus2=0.01, h_minus1=1.0, h0=100.0)
SAMPLES = 16_384
RUNS = 1_000


def main(arguments: list[str]) -> None:
    runs = [_fits(seed) for seed in range(int(arguments[0]) if arguments else RUNS)]
    print(f"| Relative error over {len(runs):,} runs: median (quartiles) | h₋₂ | h₋₁ | h₀ |")
    print("|---|---|---|---|")
    for method in runs[0]:
        errors = np.array([run[method][:3] for run in runs]) / coefficients(TRUE)[:3] - 1
        quartiles = np.rint(100 * np.quantile(errors, [0.5, 0.25, 0.75], axis=0).T) + 0.0
        cells = ("{:+.0f} % ({:+.0f} to {:+.0f})".format(*each) for each in quartiles)
        print(f"| {method} | {' | '.join(cells).replace('-', '−')} |")


def _fits(seed: int) -> dict[str, Floats]:
    noise = synthesise_noise(TRUE, SAMPLES, seed=seed)
    report = analyse_noise(TRUE.interval_s * np.arange(SAMPLES), noise)
    allan = allan_basis(report.allan.tau_s, TRUE.interval_s)
    frequency, density = (values[1:-1] for values in periodogram(noise, 1 / TRUE.interval_s))
    spectrum = frequency[:, None] ** np.array(ALPHAS)
    return {
        "Allan variance, plain": nnls(allan, report.allan.variance)[0],
        "Periodogram, plain": nnls(spectrum, density)[0],
        "Allan variance, weighted (`noise`)": coefficients(report.model),
        "Periodogram, weighted": fit_power_laws(spectrum, density, np.full(len(density), 2.0)),
    }
