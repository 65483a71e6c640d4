"""Level 2: path loss, offsets, filter parameters and a radio map from readings at known places.

It follows section 6 of Kotanen et al.: first the propagation model is fitted to the mean level at
each known distance, and then the recording is replayed to tune the filter. The model is fitted in
dB, where errors are even, rather than in metres, where the farthest spots would decide alone.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel

from positioning.calibration.shadows import Field, draw_map, fit_kernel
from positioning.calibration.spots import Spots, located, spots_of
from positioning.calibration.stationary_tuning import tune_stationary
from positioning.core.arrays import Floats, Ints, run_starts
from positioning.core.errors import InputError
from positioning.core.readings import Readings
from positioning.estimators.evidence import NEAR_M
from positioning.recordings.truth import Truth
from positioning.signal.propagation import Propagation
from positioning.site.geometry import Geometry
from positioning.site.model import Site
from positioning.site.tuning import LevelSettings

MIN_PLACES = 4
_PLACE_M = 1.0
_MIN_SPOTS_PER_ANCHOR = 3
_FURTHEST_M = 300.0
_EXPONENT_RANGE = (0.7, 6.5)
_MAX_EXPONENT_SD = 0.6
_POWER_RANGE_DBM = (-120.0, 10.0)
_MAX_OFFSET_DB = 45.0
_MAX_NOISE_DB = 20.0
# The default noise counts as this many observations, so that no fit of it comes to nothing.
_PRIOR_OBSERVATIONS = 10
_LEAST_NOISE_DB = 1.0
# Offsets are drawn toward their mean as if it had been seen at this many spots.
_OFFSET_PRIOR_SPOTS = 0.5


@dataclass(frozen=True)
class SurveyFit:
    power_1m_dbm: float
    exponent: float
    offsets_db: dict[str, float]  # of the anchors that the survey measured
    tracking: dict[str, dict[str, Any]]  # settings, by estimator
    radio_map: bytes
    notes: list[str]

    def applied(self, site: Site, map_name: str) -> Site:
        """`site` with all that was fitted, and the estimator that makes most of it."""
        site = _with_terms(site, self.power_1m_dbm, self.exponent, self.offsets_db)
        settings = {
            name: _given(getattr(site.tracking, name)) | values
            for name, values in self.tracking.items()
        }
        assets = {name: data for name, data in site.assets.items() if name != site.radio_map}
        site = site.replace(assets | {map_name: self.radio_map}, radio_map=map_name)
        return site.with_tracking(estimator="grid", **settings)


def fit_survey(site: Site, readings: Readings, truth: Truth) -> SurveyFit:
    """Takes screened readings. Raises InputError, with the reason, if they cannot support a fit."""
    readings, anchor, xyz = located(readings, truth, site)
    spots = spots_of(readings, anchor, xyz, site)
    spots = spots[np.bincount(spots.anchor)[spots.anchor] >= _MIN_SPOTS_PER_ANCHOR]
    _require_places(xyz, spots)
    anchors = Geometry.of(site).anchors
    _require_nearby(spots, anchors)
    square_m2 = ((spots.xyz - anchors[spots.anchor]) ** 2).sum(axis=1) + NEAR_M**2
    spread_db = 5 * np.log10(square_m2)

    exponent, link_exponent = _fit_exponent(site, spots, spread_db)
    excess_db = spots.mean_db + link_exponent * spread_db
    common_db = float(excess_db.mean())
    own_db = _by_anchor(spots.anchor, excess_db - common_db, len(anchors))
    residual_db = excess_db - common_db - own_db[spots.anchor]
    power_1m_dbm, offsets_db = _terms(site, readings, anchor, spots, common_db, own_db)

    usual = LevelSettings()
    shadowing_db = _noise_db(residual_db @ residual_db, len(spots), usual.shadowing_db)
    fading_db = _noise_db(spots.squares_db2.sum(), (spots.samples - 1).sum(), usual.fading_db)
    noise = {"shadowing_db": shadowing_db, "fading_db": fading_db}
    tracking: dict[str, dict[str, Any]] = {"ekf": noise, "grid": noise}
    fitted = _with_terms(site, power_1m_dbm, exponent, offsets_db)
    if stationary := tune_stationary(fitted, readings, xyz):
        tracking["stationary"] = stationary

    # Averaging in milliwatts raises all levels a little, which is the same as a stronger device.
    raised_db = spots.power_mean_db - spots.mean_db
    fields = _fields(spots, anchors, residual_db + raised_db - raised_db.mean(), fading_db)
    radio_map = draw_map(site, fields, fit_kernel(fields)).to_bytes()
    missed = [a.id for a in site.placed_anchors if a.id not in offsets_db]
    notes = [f"too few spots were heard by {', '.join(missed)}, so the survey leaves them out"]
    return SurveyFit(power_1m_dbm, exponent, offsets_db, tracking, radio_map, notes * bool(missed))


def _require_places(xyz: Floats, spots: Spots) -> None:
    places = len(np.unique(np.floor((xyz - xyz[0]) / _PLACE_M + 0.5) @ (1, 1e5, 1e10)))
    if places < MIN_PLACES:
        raise InputError(
            f"the truth covers {places} distinct place{'s' * (places != 1)}, and a fit takes at "
            f"least {MIN_PLACES}, a metre or more apart; survey spots all over the site"
        )
    if not len(spots):
        raise InputError(
            f"no anchor heard the device at {_MIN_SPOTS_PER_ANCHOR} places; survey more spots"
        )


def _require_nearby(spots: Spots, anchors: Floats) -> None:
    apart_m = float(np.median(np.linalg.norm(spots.xyz - anchors[spots.anchor], axis=1)))
    if apart_m > _FURTHEST_M:
        raise InputError(
            f"the truth lies about {apart_m:,.0f} m from the anchors that heard the device; check "
            "that both are in metres and on the same axes"
        )


def _by_anchor(anchor: Ints, values: Floats, count: int) -> Floats:
    spots = np.bincount(anchor, minlength=count)
    return np.asarray(np.bincount(anchor, values, count) / (spots + _OFFSET_PRIOR_SPOTS))


def _fit_exponent(site: Site, spots: Spots, spread_db: Floats) -> tuple[float, Floats]:
    """The site's exponent, and each spot's: an anchor or device with its own keeps it."""
    present = Propagation(site).exponent
    own = np.array([anchor.radio.exponent is not None for anchor in site.placed_anchors])
    free = np.isclose(spots.exponent, present) & ~own[spots.anchor]
    if not free.any():
        return present, spots.exponent
    anchor = np.unique(spots.anchor[free], return_inverse=True)[1]
    # About each anchor's own means, so that its offset does not pass for a slope.
    x, y = (
        values - (np.bincount(anchor, values) / np.bincount(anchor))[anchor]
        for values in (spread_db[free], spots.mean_db[free])
    )
    leverage = max(float(x @ x), 1e-9)
    exponent = -float(x @ y) / leverage
    misfit = y + exponent * x
    noise_db2 = max(misfit @ misfit / max(len(x) - anchor.max() - 2, 1), _LEAST_NOISE_DB**2)
    if (sd := math.sqrt(noise_db2 / leverage)) > _MAX_EXPONENT_SD:
        raise InputError(
            f"the survey fixes the path-loss exponent only to ±{min(sd, 99):.1f}; add spots both "
            "near to the anchors and far from them"
        )
    if not _EXPONENT_RANGE[0] < exponent < _EXPONENT_RANGE[1]:
        raise InputError(
            f"the survey gives a path-loss exponent of {exponent:.1f}, which no building has; "
            "check that the truth and the anchors are in metres, on the same axes and rightly named"
        )
    exponent = round(exponent, 2)
    return exponent, np.where(free, exponent, spots.exponent)


def _terms(
    site: Site, readings: Readings, anchor: Ints, spots: Spots, common_db: float, own_db: Floats
) -> tuple[float, dict[str, float]]:
    """The power at 1 m and the offsets that take the given excess off the levels."""
    model = Propagation(site)
    # A link whose power is stated by its anchor, device or readings ignores the site's.
    probe_db = 1.0 if model.power_1m_dbm < -50 else -1.0
    probed = Propagation(_with_terms(site, model.power_1m_dbm + probe_db, model.exponent, {}))
    moved = (
        model.levels(readings, anchor).level_db - probed.levels(readings, anchor).level_db
    ) / probe_db
    follows = np.bincount(anchor, moved) / np.maximum(np.bincount(anchor), 1)
    power_1m_dbm = round(model.power_1m_dbm + common_db * bool(moved.mean() > 0.5), 1)
    if not _POWER_RANGE_DBM[0] < power_1m_dbm < _POWER_RANGE_DBM[1]:
        raise InputError(
            f"the survey gives a strength of {power_1m_dbm:.0f} dBm at 1 m, which no device has; "
            "check that the truth and the anchors are in metres and on the same axes"
        )
    offsets_db = {}
    for index in np.unique(spots.anchor).tolist():
        placed = site.placed_anchors[index]
        left_db = common_db - follows[index] * (power_1m_dbm - model.power_1m_dbm)
        offset_db = round(float(placed.radio.offset_db + own_db[index] + left_db), 1) + 0.0
        if abs(offset_db) > _MAX_OFFSET_DB:
            raise InputError(
                f"anchor {placed.id} reads {offset_db:+.0f} dB from the others, which no working "
                "receiver does; check it and its position, or take it out of the site"
            )
        offsets_db[placed.id] = offset_db
    return power_1m_dbm, offsets_db


def _noise_db(squares_db2: float, observations: int, usual_db: float) -> float:
    variance = (squares_db2 + _PRIOR_OBSERVATIONS * usual_db**2) / (
        observations + _PRIOR_OBSERVATIONS
    )
    if variance > _MAX_NOISE_DB**2:
        raise InputError(
            f"the levels scatter by {math.sqrt(variance):.0f} dB about the fit, far more than in "
            "any building; check the truth's times and places"
        )
    # Readings come in whole dB, and no model of a room is better than that.
    return round(math.hypot(math.sqrt(variance), _LEAST_NOISE_DB), 1)


def _fields(spots: Spots, anchors: Floats, residual_db: Floats, fading_db: float) -> list[Field]:
    noise_db2 = fading_db**2 / spots.samples
    fields = []
    for rows in np.split(np.arange(len(spots)), run_starts(spots.anchor, spots.floor)[1:]):
        anchor, floor = int(spots.anchor[rows[0]]), int(spots.floor[rows[0]])
        values = spots.xyz[rows, :2], residual_db[rows], noise_db2[rows]
        fields.append(Field(anchor, floor, anchors[anchor, :2], *values))
    return fields


def _with_terms(
    site: Site, power_1m_dbm: float, exponent: float, offsets_db: dict[str, float]
) -> Site:
    radio = _given(site.radio) | {"power_1m_dbm": power_1m_dbm, "exponent": exponent}
    radio.pop("tx_power_dbm", None)
    anchors = [
        _given(anchor) | {"radio": _given(anchor.radio) | {"offset_db": offsets_db[anchor.id]}}
        if anchor.id in offsets_db
        else anchor
        for anchor in site.anchors
    ]
    return site.replace(radio=radio, anchors=anchors)


def _given(section: BaseModel) -> dict[str, Any]:
    return {name: getattr(section, name) for name in section.model_fields_set}
