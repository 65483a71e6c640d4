"""Which of an unlabelled fit's values are sure enough to replace the site's."""

from dataclasses import replace

import numpy as np

from positioning.calibration.unlabelled import (
    GROSS_OFFSET_DB,
    Evidence,
    Fit,
    exponent_is_fixed,
    fit_unlabelled,
    site_terms,
)
from positioning.core.arrays import Floats
from positioning.signal.propagation import DEFAULT_EXPONENT
from positioning.site.model import Site

MAX_OFFSET_DB = 45.0  # no working receiver is this far off
# Smaller changes do not matter to a position.
_MIN_CHANGE_DB = 2.5
_MIN_ALONG_DB = 0.5  # where another anchor's offset changes anyway
_MIN_CHANGE_EXPONENT = 0.2
_MODERATE_TO_GROSS_DB = (GROSS_OFFSET_DB, GROSS_OFFSET_DB + 2)


def adopted(evidence: Evidence, fit: Fit, caution: float) -> tuple[Floats, float]:
    """The site's offsets and exponent, as `site_terms` has them, after the changes."""
    current_db, _ = site_terms(evidence.site)
    offsets_db = _offsets_db(evidence, fit, caution, GROSS_OFFSET_DB)
    if (offsets_db != current_db).any():
        # A gross offset bends the rest of the fit, so the rest is judged once it is mended.
        evidence = replace(evidence, site=_with_offsets(evidence.site, offsets_db))
        fit = fit_unlabelled(evidence)
    return _offsets_db(evidence, fit, caution, 0.0), _exponent(evidence, fit, caution)


def _standard_errors(evidence: Evidence) -> float:
    """How many make a change sure. As with Student's t, more where places are few."""
    return float(min(2.3 + 6 / max(evidence.places.max(), 1), 3.3))


def _exponent(evidence: Evidence, fit: Fit, caution: float) -> float:
    _, current = site_terms(evidence.site)
    useful = caution * _MIN_CHANGE_EXPONENT / DEFAULT_EXPONENT
    sure = abs(fit.terms.exponent - current) > max(
        useful, _standard_errors(evidence) * fit.exponent_sd
    )
    return fit.terms.exponent if sure and not exponent_is_fixed(evidence.site) else current


def _offsets_db(evidence: Evidence, fit: Fit, caution: float, from_db: float) -> Floats:
    """Only anchors that the fit finds more than `from_db` off are considered."""
    site, judged = evidence.site, evidence.places > 0
    current_db, _ = site_terms(site)
    # A survey knows an anchor better than traffic can, unless the anchor has changed since.
    useful_db = GROSS_OFFSET_DB if site.radio_map else caution * _MIN_CHANGE_DB
    sure_db = np.maximum(useful_db, _standard_errors(evidence) * fit.offset_sd_db)
    # Readings cannot tell a shift of every offset from a stronger device.
    change_db = fit.terms.offsets_db - current_db
    change_db -= np.median(change_db[judged]) if judged.any() else 0.0
    suspect = judged & (np.abs(change_db) > sure_db.clip(from_db, GROSS_OFFSET_DB))
    if not suspect.any():
        return current_db

    # The suspects are measured again beside the other anchors as those will stay.
    cautious_db = current_db + change_db * suspect
    given = cautious_db, _exponent(evidence, fit, caution)
    found_db = fit_unlabelled(evidence, given, suspect).terms.offsets_db
    new_db = found_db if site.radio_map else _receivers_part_db(found_db, cautious_db, current_db)
    sure = (np.abs(found_db - current_db) > sure_db) & (np.abs(found_db) <= MAX_OFFSET_DB)
    sure &= np.abs(new_db - current_db) >= useful_db
    if sure.any() and not from_db and not site.radio_map:
        # Anchors differ here, then. Mending the surest alone would leave the site lopsided.
        all_db = current_db + change_db
        new_db = np.where(sure, new_db, _receivers_part_db(all_db, all_db, current_db))
        sure |= judged & (np.abs(new_db - current_db) >= _MIN_ALONG_DB)
        sure &= np.abs(new_db) <= MAX_OFFSET_DB
    return np.where(sure, new_db.round(1), current_db)


def _receivers_part_db(found_db: Floats, cautious_db: Floats, current_db: Floats) -> Floats:
    """All of a gross offset, and half of the cautious estimate of a moderate one.

    The rest of a moderate one is usually what stands in the anchor's long paths. Taking that off
    its near readings as well made positions worse on real recordings (docs/calibration.md).
    """
    common_db = np.median(current_db)
    gross = np.interp(np.abs(found_db - common_db), _MODERATE_TO_GROSS_DB, (0.0, 1.0))
    part_db = gross * found_db + (1 - gross) * (common_db + cautious_db) / 2
    return np.asarray(part_db.clip(*np.sort([found_db, current_db], axis=0)))


def _with_offsets(site: Site, offsets_db: Floats) -> Site:
    radios = {
        anchor.id: anchor.radio.model_copy(update={"offset_db": db})
        for anchor, db in zip(site.placed_anchors, offsets_db.tolist(), strict=True)
    }
    anchors = [a.model_copy(update={"radio": radios.get(a.id, a.radio)}) for a in site.anchors]
    return site.replace(anchors=anchors)
