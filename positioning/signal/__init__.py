"""One radio link: RSSI filters, range filters and noise analysis. docs/filters.md describes them.

The names in `__all__` are the public API. The tracker imports this package, so SciPy is imported
only inside the functions that need it.
"""

from positioning.core.errors import InputError
from positioning.signal.allan import AllanVariance, LjungBox, allan_variance, ljung_box
from positioning.signal.noise import NoiseReport, analyse_noise
from positioning.signal.noise_model import NoiseModel
from positioning.signal.range_noise import ColouredNoiseRange, VaryingNoiseRange, WhiteNoiseRange
from positioning.signal.range_speed import AdaptiveRange, RangeAndSpeed
from positioning.signal.ranging import RangeFilter, Ranges
from positioning.signal.rssi_filters import (
    GaussMarkov,
    GaussMarkovBias,
    IntegratedGaussMarkov,
    RssiFilter,
    RssiRate,
    Smoothed,
)
from positioning.signal.synthesis import NoiseSource, synthesise_noise

__all__ = [
    "AdaptiveRange",
    "AllanVariance",
    "ColouredNoiseRange",
    "GaussMarkov",
    "GaussMarkovBias",
    "InputError",
    "IntegratedGaussMarkov",
    "LjungBox",
    "NoiseModel",
    "NoiseReport",
    "NoiseSource",
    "RangeAndSpeed",
    "RangeFilter",
    "Ranges",
    "RssiFilter",
    "RssiRate",
    "Smoothed",
    "VaryingNoiseRange",
    "WhiteNoiseRange",
    "allan_variance",
    "analyse_noise",
    "ljung_box",
    "synthesise_noise",
]
