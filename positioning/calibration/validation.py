"""Level 2's verdict: the position error on pieces of a survey that the fit did not see."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from positioning.calibration.corrections import Progress
from positioning.calibration.folds import FOLDS, Fold, Pieces
from positioning.calibration.surveyed import fit_survey
from positioning.core.errors import InputError
from positioning.core.positions import Positions
from positioning.core.readings import Readings
from positioning.recordings.evaluate import Errors, Score, compare
from positioning.recordings.locate import locate
from positioning.recordings.truth import Truth
from positioning.site.model import Site

# The first wins a tie.
_CANDIDATES = ("grid", "ekf")


@dataclass(frozen=True)
class Validation:
    spots: int
    stretches: int
    folds: int  # those that could be fitted and scored
    before: Score  # the site as it was given
    # The same without its radio map, which may well have been fitted to this very survey.
    before_unmapped: Score | None
    after: dict[str, Score]  # by estimator

    @property
    def best(self) -> str:
        return min(self.after, key=lambda name: self.after[name].mean)


def cross_validate(
    site: Site, readings: Readings, truth: Truth, progress: Progress = lambda _: None
) -> Validation | None:
    """None if the survey is too small for any part of it to be spared."""
    pieces = Pieces(truth)
    errors: dict[str, list[Errors]] = defaultdict(list)
    for number, fold in enumerate(pieces.folds(readings)):
        progress(number / FOLDS)
        try:
            fitted = fit_survey(site, fold.readings, fold.truth).applied(site, "fold")
        except InputError:
            continue
        if not len((before := _errors(site, fold)).truth):
            continue
        errors["before"].append(before)
        if site.radio_map:
            errors["unmapped"].append(_errors(site.replace(radio_map=None), fold))
        for name in _CANDIDATES:
            errors[name].append(_errors(fitted.with_tracking(estimator=name), fold))
    if not errors:
        return None
    scores = {name: _pooled(parts) for name, parts in errors.items()}
    before_scores = scores.pop("before"), scores.pop("unmapped", None)
    return Validation(pieces.spots, pieces.stretches, len(errors["before"]), *before_scores, scores)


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


def _pooled(parts: list[Errors]) -> Score:
    return Errors(
        Truth.concatenate([part.truth for part in parts]),
        Positions.concatenate([part.positions for part in parts]),
        sum(part.missing for part in parts),
    ).score()
