"""Level 1: which of a site's offsets, and whether its exponent, unlabelled readings overrule.

A value changes only if the fit is surely and usefully different. Short of a gross offset, the
changed site must also predict held-out readings better. So a site that is right stays as it is, and
a second run changes nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from positioning.calibration.faults import Fault, worst_fault
from positioning.calibration.traffic import Traffic
from positioning.calibration.unlabelled import (
    EXPONENT_RANGE,
    GROSS_OFFSET_DB,
    Evidence,
    Fit,
    exponent_is_fixed,
    fit_unlabelled,
    site_terms,
)
from positioning.core.arrays import Floats
from positioning.core.errors import InputError
from positioning.core.readings import Readings
from positioning.signal.propagation import DEFAULT_EXPONENT
from positioning.site.edit import Editor
from positioning.site.file import SiteFile
from positioning.site.geometry import Geometry
from positioning.site.model import Site

Progress = Callable[[float], None]

MIN_PLACES = 4.0
_MIN_PAIRS = 3
_FOLDS = 4
# Smaller changes do not matter to a position.
_MIN_CHANGE_DB = 2.5
_MIN_CHANGE_EXPONENT = 0.2
_MODERATE_TO_GROSS_DB = (GROSS_OFFSET_DB, GROSS_OFFSET_DB + 3)
_MAX_OFFSET_DB = 45.0  # no working receiver is this far off
_MOST_FAULTS = 5


@dataclass(frozen=True)
class Corrections:
    offsets_db: dict[str, float]  # those that change
    exponent: float | None  # None if it stays
    problems: dict[str, str]  # anchors that seem moved or faulty, which get no offset
    places: float
    pairs: int
    # The RMS error in predicting a held-out level from the others, before and after.
    held_out_db: tuple[float, float] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def changes_site(self) -> bool:
        return bool(self.offsets_db) or self.exponent is not None

    def applied(self, file: SiteFile) -> SiteFile:
        if not self.changes_site:
            return file
        editor = Editor(file)
        for anchor, offset_db in self.offsets_db.items():
            editor.set_value(["anchors", anchor, "radio", "offset_db"], offset_db)
        if self.exponent is not None:
            editor.set_value(["radio", "exponent"], self.exponent)
        return editor.finish()


def find_corrections(
    readings: Readings, site: Site, caution: float = 1.0, progress: Progress = lambda _: None
) -> Corrections:
    """Takes screened readings. Raises InputError if they cannot support a fit.

    `caution` multiplies the smallest change that is worth making.
    """
    ids = [anchor.id for anchor in site.placed_anchors]
    evidence = Evidence.of(readings, site)
    _require_enough(evidence)
    unheard = [id_ for id_, places in zip(ids, evidence.places, strict=True) if not places]
    notes = [f"no usable readings from {', '.join(unheard)}"] if unheard else []

    fit, faults = fit_unlabelled(evidence), list[Fault]()
    while len(faults) < _MOST_FAULTS and (fault := worst_fault(evidence, fit)):
        progress(0.1)
        faults.append(fault)
        evidence = evidence.without(fault.anchor)
        fit = fit_unlabelled(evidence)
    problems = {ids[fault.anchor]: fault.problem for fault in faults}
    _require_plausible(fit)
    for anchor in np.flatnonzero(np.abs(fit.terms.offsets_db) > _MAX_OFFSET_DB).tolist():
        reads = f"{fit.terms.offsets_db[anchor]:+.0f} dB"
        problems[ids[anchor]] = f"seems faulty: it reads {reads} from the others"

    (before_db, before), (after_db, after) = site_terms(site), _adopted(evidence, fit, caution)
    held_out_db = _held_out_db(evidence, caution, progress)
    changed = np.flatnonzero(after_db != before_db).tolist()
    gross = np.abs(after_db - before_db).max() >= GROSS_OFFSET_DB
    if (
        (changed or after != before)
        and not gross
        and held_out_db
        and held_out_db[1] >= held_out_db[0]
    ):
        notes.append("the fit predicts held-out readings no better, so it is not used")
        changed, after = [], before
    if held_out_db and not changed and after == before:
        held_out_db = held_out_db[0], held_out_db[0]
    return Corrections(
        {ids[anchor]: float(after_db[anchor]) for anchor in changed},
        None if after == before else round(after * DEFAULT_EXPONENT, 2),
        problems,
        evidence.snapshots.places,
        len(set(evidence.links.pair.tolist())),
        held_out_db,
        notes,
    )


def _require_enough(evidence: Evidence) -> None:
    if (placed := len(evidence.site.placed_anchors)) < 3:
        raise InputError(
            f"calibrating without truth takes 3 anchors with positions, and the site has {placed}"
        )
    snapshots = evidence.snapshots
    if snapshots.places >= MIN_PLACES or len(set(evidence.links.pair.tolist())) >= _MIN_PAIRS:
        return
    if not len(snapshots):
        raise InputError(
            "no device was heard by 3 anchors at once, and too few anchors hear one another; "
            "carry a tag around the site for a few minutes"
        )
    raise InputError(
        f"the readings show devices in only about {int(snapshots.places)} of the {MIN_PLACES:.0f} "
        "distinct places that it takes to tell an offset from a distance; carry a tag around the "
        "site for a few minutes"
    )


def _require_plausible(fit: Fit) -> None:
    exponent = fit.terms.exponent * DEFAULT_EXPONENT
    if not fit.converged:
        raise InputError("the fit does not settle; check the anchors' positions and ids")
    if not EXPONENT_RANGE[0] < exponent < EXPONENT_RANGE[1]:
        raise InputError(
            f"the readings give a path-loss exponent of {exponent:.1f}, which no building has; "
            "check that the anchors' positions are in metres and under the right ids"
        )


def _adopted(evidence: Evidence, fit: Fit, caution: float) -> tuple[Floats, float]:
    """The site's offsets and exponent, with new values where those are surely different."""
    site, judged = evidence.site, evidence.places > 0
    offsets_db, exponent = site_terms(site)
    # How many standard errors make a change sure. Like Student's t, more where places are few.
    errors = min(2.3 + 6 / max(evidence.places.max(), 1), 3.3)
    least = max(caution * _MIN_CHANGE_EXPONENT / DEFAULT_EXPONENT, errors * fit.exponent_sd)
    if not exponent_is_fixed(site) and abs(fit.terms.exponent - exponent) > least:
        exponent = fit.terms.exponent

    # A survey knows an anchor better than traffic can, unless the anchor has changed since.
    least_db = GROSS_OFFSET_DB if site.radio_map else caution * _MIN_CHANGE_DB
    sure_db = np.maximum(least_db, errors * fit.offset_sd_db)
    # Readings cannot tell a shift of every offset from a stronger device.
    change_db = fit.terms.offsets_db - offsets_db
    change_db -= np.median(change_db[judged]) if judged.any() else 0.0
    suspect = judged & (np.abs(change_db) > sure_db.clip(max=GROSS_OFFSET_DB))
    if not suspect.any():
        return offsets_db, exponent
    # The suspects are measured again beside the other anchors as those will stay.
    start = offsets_db + change_db * suspect, exponent
    found_db = fit_unlabelled(evidence, start, suspect).terms.offsets_db
    sure = (np.abs(found_db - offsets_db) > sure_db) & (np.abs(found_db) <= _MAX_OFFSET_DB)
    new_db = found_db if site.radio_map else _receivers_part_db(found_db, start[0], offsets_db)
    sure &= np.abs(new_db - offsets_db) >= least_db
    return np.where(sure, new_db.round(1), offsets_db), exponent


def _receivers_part_db(found_db: Floats, cautious_db: Floats, current_db: Floats) -> Floats:
    """All of a gross offset, and half of the cautious estimate of a moderate one.

    The rest of a moderate one is usually what stands in the anchor's long paths. Taking that off
    its near readings as well made positions worse on real recordings (docs/calibration.md).
    """
    common_db = np.median(current_db)
    gross = np.interp(np.abs(found_db - common_db), _MODERATE_TO_GROSS_DB, (0.0, 1.0))
    part_db = gross * found_db + (1 - gross) * (common_db + cautious_db) / 2
    return np.asarray(part_db.clip(*np.sort([found_db, current_db], axis=0)))


def _held_out_db(
    evidence: Evidence, caution: float, progress: Progress
) -> tuple[float, float] | None:
    """Whole places and whole pairs of anchors are held out in turn, and all is fitted afresh."""
    geometry = Geometry.of(evidence.site)
    snapshots, links = evidence.snapshots, evidence.links
    squares, count = np.zeros(2), 0.0
    for fold in range(_FOLDS):
        progress((fold + 1) / (_FOLDS + 1))
        places, pairs = snapshots.place % _FOLDS == fold, links.pair % _FOLDS == fold
        rest = replace(evidence, snapshots=snapshots[~places], links=links[~pairs])
        # The power of devices, or of anchors, can only come from the rest.
        held = snapshots[places & (not places.all())]
        held_links, traffic = links[pairs & (not pairs.all())], Traffic(held, geometry)
        count += held.weight @ held.heard.sum(axis=1) + len(held_links)
        adopted = _adopted(rest, fit_unlabelled(rest), caution)
        for i, given in enumerate([site_terms(rest.site), adopted]):
            fit = fit_unlabelled(rest, given)
            error_db = (held.level_db - traffic.witnesses(fit.terms).predicted_db) * held.heard
            squares[i] += held.weight @ (error_db**2).sum(axis=1)
            squares[i] += (fit.link_residuals_db(held_links, geometry.anchors) ** 2).sum()
    if not count:
        return None
    before, after = np.sqrt(squares / count).tolist()
    return before, after
