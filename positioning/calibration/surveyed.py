"""Level 2: path loss, offsets, filter parameters and a radio map from readings at known places.

It follows section 6 of Kotanen et al.: first the propagation model is fitted to the mean level at
each known distance, and then the recording is replayed to tune the filter. The model is fitted in
dB, where errors are even, rather than in metres, where the farthest spots would decide alone.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import BaseModel

from positioning.calibration.fingerprinting import take_fingerprints
from positioning.calibration.observations import completed, observe
from positioning.calibration.shadows import Field, draw_map, fit_kernel
from positioning.calibration.spots import Spots, located, spots_of_averages, spots_of_readings
from positioning.calibration.stationary_tuning import tune_stationary
from positioning.core.arrays import Floats, Ints, run_starts
from positioning.core.errors import InputError
from positioning.core.readings import Readings
from positioning.core.spelling import some
from positioning.estimators import model
from positioning.estimators.radio_map import RadioMap
from positioning.recordings.truth import Truth
from positioning.signal.propagation import Propagation
from positioning.site.geometry import Geometry
from positioning.site.model import Site
from positioning.site.tuning import LevelSettings

MIN_PLACES = 4
_PLACE_M = 1.0
_MIN_SPOTS_PER_ANCHOR = 3
_FURTHEST_M = 300.0
# Near the receivers' limit the packets that arrive all look alike, and the fit is flatter than the
# site file allows.
_EXPONENT_RANGE = (0.2, 6.5)
_LEAST_EXPONENT = 0.5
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
    """With rooms for labels and no points, there are fingerprints and nothing else."""

    site: Site  # with the fitted terms and settings, and no map
    radio_map: RadioMap
    notes: list[str]

    def applied(self, map_name: str, **trust: float) -> Site:
        """The site with its map. `trust` sets fields of the map's `Survey`."""
        radio_map, site = self.radio_map, self.site
        if prints := radio_map.fingerprints:
            prints = replace(prints, survey=prints.survey.model_copy(update=trust))
        content = replace(radio_map, fingerprints=prints).to_bytes()
        return site.replace({**site.assets, map_name: content}, radio_map=map_name)


def fit_survey(site: Site, readings: Readings, truth: Truth, tune: bool = True) -> SurveyFit:
    """Takes screened readings. Raises InputError, with the reason, if they cannot support a fit.

    Without `tune`, the `stationary` filter is left as it is.
    """
    assets = {name: data for name, data in site.assets.items() if name != site.radio_map}
    site, truth = site.replace(assets, radio_map=None), completed(truth, site)
    has_rooms = any(truth.zone) or (len(site.floors) > 1 and not truth.has_point.all())
    if has_rooms and not (site.placed_anchors and has_places(truth)):
        rooms_only = replace(truth, xyz=np.full_like(truth.xyz, np.nan))
        prints = take_fingerprints(site, observe(site, readings, rooms_only))
        zones = {anchor.zone for anchor in site.anchors} | {z.id for z in site.zones if z.polygon}
        untaught = [z.id for z in site.zones if z.id in zones and z.id not in prints.survey.zones]
        note = f"the survey leaves out {some(untaught)}; teach the rooms beside a taught one too"
        return SurveyFit(site, RadioMap(fingerprints=prints), [note] * bool(untaught))

    site, missed = _fit_path_loss(site, readings, truth, tune)
    seen = observe(site, readings, truth)
    fields = _fields(spots_of_averages(seen, site), site)
    radio_map = draw_map(site, fields, fit_kernel(fields))
    notes = [f"too few spots were heard by {some(missed)}, so the survey leaves them out"]
    radio_map = replace(radio_map, fingerprints=take_fingerprints(site, seen))
    return SurveyFit(site, radio_map, notes * bool(missed))


def _fit_path_loss(
    site: Site, readings: Readings, truth: Truth, tune: bool
) -> tuple[Site, list[str]]:
    """The site with its new terms and settings, and the anchors that could not be fitted."""
    readings, anchor, xyz = located(readings, truth, site)
    spots = spots_of_readings(readings, anchor, xyz, site)
    spots = spots[np.bincount(spots.anchor)[spots.anchor] >= _MIN_SPOTS_PER_ANCHOR]
    _require_places(xyz, spots)
    anchors = Geometry.of(site).anchors
    _require_nearby(spots, anchors)
    spread_db = model.path_loss_db(((spots.xyz - anchors[spots.anchor]) ** 2).sum(axis=1), 1)

    exponent, link_exponent = _fit_exponent(site, spots, spread_db)
    excess_db = spots.mean_db + link_exponent * spread_db
    common_db = float(excess_db.mean())
    own_db = _by_anchor(spots.anchor, excess_db - common_db, len(anchors))
    residual_db = excess_db - common_db - own_db[spots.anchor]
    power_1m_dbm, offsets_db = _terms(site, readings, anchor, spots, common_db, own_db)
    site = _with_terms(site, power_1m_dbm, exponent, offsets_db)

    usual = LevelSettings()
    shadowing_db = _noise_db(float(residual_db @ residual_db), len(spots), usual.shadowing_db)
    fading_db = _noise_db(spots.squares_db2.sum(), (spots.samples - 1).sum(), usual.fading_db)
    noise = {"shadowing_db": shadowing_db, "fading_db": fading_db}
    tracking: dict[str, dict[str, Any]] = {"ekf": noise, "grid": noise}
    if tune and (stationary := tune_stationary(site, readings, xyz)):
        tracking["stationary"] = stationary
    settings = {name: _given(getattr(site.tracking, name)) | new for name, new in tracking.items()}
    missed = [each.id for each in site.placed_anchors if each.id not in offsets_db]
    return site.with_tracking(estimator="grid", **settings), missed


def has_places(truth: Truth) -> bool:
    """Whether it has enough points for a fit of the path loss."""
    return _places(truth.xyz) >= MIN_PLACES


def _places(xyz: Floats) -> int:
    xyz = xyz[~np.isnan(xyz[:, 0])]
    return len(np.unique(np.floor((xyz - xyz[:1]) / _PLACE_M + 0.5) @ (1, 1e5, 1e10)))


def _require_places(xyz: Floats, spots: Spots) -> None:
    if (places := _places(xyz)) < MIN_PLACES:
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
            "check that this tag was the one carried, that no anchors are mixed up, and that all "
            "places are in metres on the same axes"
        )
    exponent = round(max(exponent, _LEAST_EXPONENT), 2)
    return exponent, np.where(free, exponent, spots.exponent)


def _terms(
    site: Site, readings: Readings, anchor: Ints, spots: Spots, common_db: float, own_db: Floats
) -> tuple[float, dict[str, float]]:
    """The power at 1 m and the offsets that take the given excess off the levels."""
    present = Propagation(site)
    # A link whose power is stated by its anchor, device or readings ignores the site's.
    probe_db = 1.0 if present.power_1m_dbm < -50 else -1.0
    probed = Propagation(_with_terms(site, present.power_1m_dbm + probe_db, present.exponent, {}))
    moved = (
        present.levels(readings, anchor).level_db - probed.levels(readings, anchor).level_db
    ) / probe_db
    follows = np.bincount(anchor, moved) / np.maximum(np.bincount(anchor), 1)
    power_1m_dbm = round(present.power_1m_dbm + common_db * bool(moved.mean() > 0.5), 1)
    if not _POWER_RANGE_DBM[0] < power_1m_dbm < _POWER_RANGE_DBM[1]:
        raise InputError(
            f"the survey gives a strength of {power_1m_dbm:.0f} dBm at 1 m, which no device has; "
            "check that the truth and the anchors are in metres and on the same axes"
        )
    offsets_db = {}
    for index in np.unique(spots.anchor).tolist():
        placed = site.placed_anchors[index]
        left_db = common_db - follows[index] * (power_1m_dbm - present.power_1m_dbm)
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


def _fields(spots: Spots, site: Site) -> list[Field]:
    anchors = Geometry.of(site).anchors
    square_m2 = ((spots.xyz - anchors[spots.anchor]) ** 2).sum(axis=1) + model.NEAR_M**2
    residual_db = spots.mean_db + model.path_loss_db(square_m2, spots.exponent)
    noise_db2 = site.tracking.grid.fading_db**2 / spots.samples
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
