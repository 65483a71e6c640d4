"""The distance of each link of a recording."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from positioning.core.arrays import Floats, Selection
from positioning.core.errors import InputError
from positioning.core.limits import MAX_RSSI_DBM, MIN_RSSI_DBM
from positioning.recordings.noise_file import read_noise_model
from positioning.signal.noise_model import NoiseModel
from positioning.signal.parameters import configured
from positioning.signal.propagation import distance_m
from positioning.signal.range_noise import (
    ColouredNoiseRange,
    NoiseRangeFilter,
    VaryingNoiseRange,
    WhiteNoiseRange,
)
from positioning.signal.range_speed import AdaptiveRange, RangeAndSpeed
from positioning.signal.ranging import RangeFilter
from positioning.signal.series import Progress, no_progress
from positioning.single_link.links import Link, Links
from positioning.single_link.noise import survey_noise

RANGE_FILTERS: Mapping[str, type[RangeFilter]] = {
    "speed": RangeAndSpeed,
    "adaptive": AdaptiveRange,
    "white": WhiteNoiseRange,
    "coloured": ColouredNoiseRange,
    "varying": VaryingNoiseRange,
}

# The best on real recordings (docs/accuracy.md), at the process noise that `speed` has: 1 m²/s.
DEFAULT_FILTER = "white"
DEFAULT_SETTINGS = ("sigma_d=0.3",)

# 5 dB a reading, as the other range filters assume.
_TYPICAL_NOISE = NoiseModel(interval_s=1.0, h0=50.0)


@dataclass(frozen=True)
class LinkRanges:
    """Columns that are parallel to the recording's readings."""

    unfiltered_m: Floats
    distance_m: Floats
    variance_m2: Floats
    speed_m_s: Floats
    exponent: Floats
    warnings: list[str]

    def columns(self, rows: Selection) -> dict[str, Floats]:
        return {
            "distance": self.distance_m[rows].round(4),
            "var_distance": self.variance_m2[rows],
            "speed": self.speed_m_s[rows].round(4) + 0.0,  # no −0
            "exponent": self.exponent[rows].round(4),
        }


def range_filter(name: str | None, settings: Iterable[str], noise_file: Path | None) -> RangeFilter:
    if name is None:
        name, settings = DEFAULT_FILTER, (*DEFAULT_SETTINGS, *settings)
    model = configured(RANGE_FILTERS[name], settings)
    if noise_file is None:
        return model
    if not isinstance(model, NoiseRangeFilter):
        raise InputError(f"the {name} filter takes no --noise; white, coloured and varying do")
    return replace(model, noise=read_noise_model(noise_file))


def range_links(
    links: Links,
    model: RangeFilter,
    power_1m_dbm: float | None = None,
    exponent: float | None = None,
    progress: Progress = no_progress,
) -> LinkRanges:
    """`power_1m_dbm` and `exponent` overrule what the site and the readings say."""
    if power_1m_dbm is not None and not MIN_RSSI_DBM <= power_1m_dbm <= MAX_RSSI_DBM:
        raise InputError(
            f"the strength at 1 m must be from {MIN_RSSI_DBM:g} to {MAX_RSSI_DBM:g} dBm"
        )
    models, warnings = _with_noise(links, model)
    table = np.empty((5, len(links.readings)))
    done = 0

    def within_link(share: float) -> None:
        progress((done + share * len(link.rows)) / len(links.readings))

    for link, own in zip(links.each, models, strict=True):
        rows = link.rows
        level_db = (
            _level_db(links, link) if power_1m_dbm is None else links.dbm[rows] - power_1m_dbm
        )
        n = float(links.levels.exponent[rows[0]]) if exponent is None else exponent
        found = own.track(
            links.readings.time[rows], level_db, power_1m_dbm=0, exponent=n, on_progress=within_link
        )
        table[0, rows] = distance_m(level_db, n)
        table[1:, rows] = found.distance_m, found.variance_m2, found.speed_m_s, found.exponent
        done += len(rows)
    return LinkRanges(table[0], table[1], table[2], table[3], table[4], warnings)


def _level_db(links: Links, link: Link) -> Floats:
    """A beacon states its power in some frames only. As in the tracker, it holds for the others."""
    level_db, stated_db = links.levels.level_db[link.rows], links.levels.stated_db[link.rows]
    silent, device = np.isnan(stated_db), links.site.devices_by_id.get(link.device)
    if silent.all() or links.site.radio.states_power or (device and device.radio.states_power):
        return level_db
    return np.where(silent, level_db - np.nanmean(stated_db), level_db)


def _with_noise(links: Links, model: RangeFilter) -> tuple[list[RangeFilter], list[str]]:
    """Each link's filter, with the link's own noise model if the filter needs one and has none."""
    if not isinstance(model, NoiseRangeFilter) or model.noise:
        return [model] * len(links.each), []
    survey = survey_noise(links)
    own = {(link.anchor, link.device): report.model for link, report in survey.reports}
    shared = survey.model if own else _TYPICAL_NOISE
    warnings = survey.refusals()
    if warnings:
        assumed = "the other links' noise" if own else "white noise of 5 dB"
        warnings.append(f"assuming {assumed} there; --noise gives a model")
    noises = (own.get((link.anchor, link.device), shared) for link in links.each)
    return [replace(model, noise=noise) for noise in noises], warnings
