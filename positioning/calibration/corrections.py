"""Level 1: which of a site's offsets, and whether its exponent, unlabelled readings overrule.

A value changes only if the fit is surely and usefully different. Short of a gross offset, the
changed site must also predict held-out readings better. So a site that is right stays as it is, and
a second run changes nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from positioning.calibration.adoption import MAX_OFFSET_DB, adopted
from positioning.calibration.faults import Fault, worst_fault
from positioning.calibration.traffic import Traffic
from positioning.calibration.unlabelled import (
    EXPONENT_RANGE,
    GROSS_OFFSET_DB,
    Evidence,
    Fit,
    fit_unlabelled,
    site_terms,
)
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
    readings: Readings,
    site: Site,
    caution: float = 1.0,
    progress: Progress = lambda _: None,
    report: bool = True,
) -> Corrections:
    """Takes screened readings. Raises InputError if they cannot support a fit.

    `caution` multiplies the smallest change that is worth making. With no `report` to write,
    readings are held out only where that can decide something.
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
    for anchor in np.flatnonzero(np.abs(fit.terms.offsets_db) > MAX_OFFSET_DB).tolist():
        reads = f"{fit.terms.offsets_db[anchor]:+.0f} dB"
        problems[ids[anchor]] = f"seems faulty: it reads {reads} from the others"

    (before_db, before), (after_db, after) = site_terms(site), adopted(evidence, fit, caution)
    found = Corrections(
        {ids[i]: float(after_db[i]) for i in np.flatnonzero(after_db != before_db).tolist()},
        None if after == before else round(after * DEFAULT_EXPONENT, 2),
        problems,
        evidence.snapshots.places,
        len(set(evidence.links.pair.tolist())),
        notes=notes,
    )
    doubtful = found.changes_site and np.abs(after_db - before_db).max() < GROSS_OFFSET_DB
    if not (report or doubtful) or not (errors_db := _held_out_db(evidence, caution, progress)):
        return found
    if doubtful and errors_db[1] >= errors_db[0]:
        unused = "the fit predicts held-out readings no better, so it is not used"
        found = replace(found, offsets_db={}, exponent=None, notes=[*notes, unused])
    return replace(found, held_out_db=errors_db if found.changes_site else (errors_db[0],) * 2)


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
        after = adopted(rest, fit_unlabelled(rest), caution)
        for i, given in enumerate([site_terms(rest.site), after]):
            fit = fit_unlabelled(rest, given)
            error_db = (held.level_db - traffic.witnesses(fit.terms).predicted_db) * held.heard
            squares[i] += held.weight @ (error_db**2).sum(axis=1)
            squares[i] += (fit.link_residuals_db(held_links, geometry.anchors) ** 2).sum()
    if not count:
        return None
    before, after = np.sqrt(squares / count).tolist()
    return before, after
