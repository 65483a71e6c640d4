"""Level 2's verdict: the errors on pieces of a survey that the fit did not see.

They also decide how far the survey's fingerprints are trusted beside the model.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from positioning.calibration.corrections import Progress
from positioning.calibration.folds import FOLDS, Fold, Pieces
from positioning.calibration.surveyed import fit_survey
from positioning.core.errors import InputError
from positioning.core.positions import Positions
from positioning.core.readings import Readings
from positioning.core.records import CHI2_95
from positioning.recordings.evaluate import Errors, LabelScore, Score, compare
from positioning.recordings.locate import locate
from positioning.recordings.truth import Truth
from positioning.site.model import Site

# The fingerprints' share in the point and in the room's votes. Each is judged by itself, so they
# are tried in pairs. Below a half, a room that only the survey knows could never win.
_SHARES = ((0.0, 0.3), (0.35, 0.55), (0.7, 0.75), (1.0, 0.95))
# Shares whose errors are within this of the least are tied. For rooms the lowest is taken, since a
# survey is more like itself than like another day. For points the nearest to a blend: the map and
# the fingerprints err in different ways, and the survey cannot tell where tags will go.
_POINT_TIE, _ROOM_TIE = 0.05, 0.03
_BLEND = 0.6


@dataclass(frozen=True)
class Validation:
    spots: int
    stretches: int
    folds: int  # those that could be fitted and scored
    # These three are None or empty where the truth has no points.
    before: Score | None  # the site as it was given
    # The same without its radio map, which may well have been fitted to this very survey.
    before_unmapped: Score | None
    after: dict[str, Score]  # by estimator
    rooms_right: tuple[float, float] | None  # before and after; floors if the truth has no zones
    trust: dict[str, float]  # for `SurveyFit.applied`
    has_zones: bool

    @property
    def best(self) -> str | None:
        return min(self.after, key=lambda name: self.after[name].mean, default=None)


def cross_validate(
    site: Site, readings: Readings, truth: Truth, progress: Progress = lambda _: None
) -> Validation | None:
    """None if the survey is too small for any part of it to be spared."""
    pieces = Pieces(truth)
    runs: dict[str | int, list[Errors]] = defaultdict(list)
    for number, fold in enumerate(pieces.folds(readings)):
        progress(number / FOLDS)
        try:
            fit = fit_survey(site, fold.readings, fold.truth, tune=False)
        except InputError:
            continue
        if not (len((before := _errors(site, fold)).truth) or before.labels):
            continue
        runs["before"].append(before)
        if site.radio_map:
            runs["unmapped"].append(_errors(site.replace(radio_map=None), fold))
        for i, (point_share, room_share) in enumerate(_SHARES):
            fitted = fit.applied("fold", point_share=point_share, room_share=room_share)
            runs[i].append(_errors(fitted, fold))
        if fit.radio_map.layers:
            fitted = fit.applied("fold", point_share=0).with_tracking(estimator="ekf")
            runs["ekf"].append(_errors(fitted, fold))
    if not runs:
        return None
    return _judged(pieces, len(runs["before"]), {name: _pooled(r) for name, r in runs.items()})


def _judged(pieces: Pieces, folds: int, runs: dict[str | int, Errors]) -> Validation:
    tried = [runs[i] for i in range(len(_SHARES))]
    trust: dict[str, float] = {}
    scores = {name: errors.score() for name, errors in runs.items() if len(errors.truth)}
    after, rooms_right = {}, None
    if "ekf" in scores:
        tied = _tied([errors.error_m.mean() for errors in tried], _POINT_TIE)
        best = min(tied, key=lambda i: abs(_SHARES[i][0] - _BLEND))
        chosen = {"grid": (_SHARES[best][0], tried[best]), "ekf": (0.0, runs["ekf"])}
        trust["point_share"], errors = min(chosen.values(), key=lambda c: c[1].error_m.mean())
        trust["variance_scale"] = _scale(errors)
        after = {name: _scaled(errors).score() for name, (_, errors) in chosen.items()}
    if key := next(iter(runs["before"].labels), None):
        best = _tied([1 - errors.labels[key].right for errors in tried], _ROOM_TIE)[0]
        trust["room_share"] = _SHARES[best][1]
        rooms_right = runs["before"].labels[key].right, tried[best].labels[key].right
    before = (scores.get(name) if after else None for name in ("before", "unmapped"))
    counts = pieces.spots, pieces.stretches, folds
    return Validation(*counts, next(before), next(before), after, rooms_right, trust, key == "zone")


def _tied(losses: list[float], within: float) -> list[int]:
    return [i for i, loss in enumerate(losses) if loss <= (1 + within) * min(losses)]


def _scale(errors: Errors) -> float:
    """The factor on the variance with which the ellipses hold 95 %."""
    return float(np.clip(np.percentile(errors.mahalanobis2, 95) / CHI2_95, 0.1, 4))


def _scaled(errors: Errors) -> Errors:
    cov = errors.positions.cov * _scale(errors)
    return replace(errors, positions=replace(errors.positions, cov=cov))


def _errors(site: Site, fold: Fold) -> Errors:
    listed = site.devices_by_id
    devices = [
        {"id": id_, "height": listed[real].height, "radio": listed[real].radio}
        for id_, real in fold.held_devices.items()
        if real in listed
    ]
    site = site.replace(devices=devices).with_tracking(
        track_unlisted=True, max_devices=len(fold.held_devices)
    )
    readings = fold.held_readings[np.argsort(fold.held_readings.time, kind="stable")]
    return compare(locate(readings, site), fold.held_truth)


def _pooled(parts: list[Errors]) -> Errors:
    labels = {}
    for key in ("zone", "floor"):
        if scores := [part.labels[key] for part in parts if key in part.labels]:
            labels[key] = LabelScore.pooled(scores)
    return Errors(
        Truth.concatenate([part.truth for part in parts]),
        Positions.concatenate([part.positions for part in parts]),
        sum(part.missing for part in parts),
        labels,
    )
