"""What a calibration found, for a person and for a program."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from positioning.calibration.calibrate import Calibrated
from positioning.calibration.corrections import Corrections
from positioning.calibration.validation import Validation
from positioning.recordings.evaluate import Score
from positioning.signal.propagation import Propagation


def as_data(result: Calibrated) -> dict[str, Any]:
    site, corrections = result.file.site, result.corrections
    held_out_db = corrections and corrections.held_out_db
    return {
        "estimator": site.tracking.estimator,
        "exponent": Propagation(site).exponent,
        "radio_map": site.radio_map,
        "offsets_db": {anchor.id: anchor.radio.offset_db for anchor in site.anchors},
        "problems": corrections.problems if corrections else {},
        "placed": {id_: asdict(placement) for id_, placement in result.layout.placed.items()},
        "held_out_db": held_out_db and {"before": held_out_db[0], "after": held_out_db[1]},
        "cross_validation": result.validation and asdict(result.validation),
        "warnings": result.warnings,
    }


def as_text(result: Calibrated) -> str:
    sections = [
        _changes(result),
        _placements(result),
        _held_out(result.corrections) if result.corrections else (),
        _cross_validation(result.validation, result) if result.validation else (),
    ]
    return "\n\n".join(filter(None, map("\n".join, sections)))


def _changes(result: Calibrated) -> Iterator[str]:
    old, new = result.given, result.file.site
    before, after = Propagation(old), Propagation(new)
    rows = [
        ("exponent", f"{before.exponent:.2f}", f"{after.exponent:.2f}"),
        ("power at 1 m", f"{before.power_1m_dbm:.1f} dBm", f"{after.power_1m_dbm:.1f} dBm"),
        *(
            (f"offset of {a.id}", f"{a.radio.offset_db:+.1f} dB", f"{b.radio.offset_db:+.1f} dB")
            for a, b in zip(old.anchors, new.anchors, strict=True)
        ),
        ("estimator", old.tracking.estimator, new.tracking.estimator),
        ("radio map", old.radio_map or "none", new.radio_map or "none"),
    ]
    if rows := [row for row in rows if row[1] != row[2]]:
        yield from _table([("", "before", "after"), *rows])
    elif result.corrections:
        yield "No offset, nor the exponent, is surely different from the site's."


def _placements(result: Calibrated) -> Iterator[str]:
    rows = [
        (id_, *(f"{value:.2f}" for value in each.position), f"±{each.sd_m:.1f} m")
        for id_, each in result.layout.placed.items()
    ]
    if rows:
        yield "Placed from their readings (z is assumed, ± is the RMS error to expect):"
        yield from _table([("", "x", "y", "z", ""), *rows])


def _held_out(corrections: Corrections) -> Iterator[str]:
    places, pairs = round(corrections.places), corrections.pairs
    sources = [f"traffic in about {places} distinct place{'s' * (places != 1)}"] * (places > 0)
    sources += [f"{pairs} pair{'s' * (pairs != 1)} of anchors"] * (pairs > 0)
    yield f"From {' and '.join(sources)}. With no truth, the error in metres is unknown."
    if corrections.held_out_db:
        before, after = corrections.held_out_db
        yield (
            "Cross-validated error in predicting one anchor's reading from the others' (RMS): "
            f"{before:.2f} dB before, {after:.2f} dB after."
        )


def _cross_validation(validation: Validation, result: Calibrated) -> Iterator[str]:
    counts = ((validation.spots, "whole spots"), (validation.stretches, "stretches of path"))
    held = " and ".join(f"{what} ({count})" for count, what in counts if count)
    yield f"Cross-validated error in {validation.folds} folds that hold out {held}:"
    if validation.before:
        yield from _distances(validation, validation.before, result)
    if validation.rooms_right and (validation.has_zones or len(result.given.floors) > 1):
        before, after = validation.rooms_right
        what = "Rooms" if validation.has_zones else "Floors"
        yield f"{what} right: {100 * before:.1f} % before, {100 * after:.1f} % after."


def _distances(validation: Validation, given: Score, result: Calibrated) -> Iterator[str]:
    before = f"before, {result.given.tracking.estimator}"
    rows = [_scores(before, given)]
    if validation.before_unmapped:
        rows.append(_scores(f"{before} without its map", validation.before_unmapped))
    for name, score in validation.after.items():
        rows.append(_scores(f"after, {name}" + " (chosen)" * (name == validation.best), score))
    yield from _table([("", "mean", "median", "90 %", "in 95 % ellipse"), *rows])
    if validation.before_unmapped:
        yield "If the old map was fitted to this same survey, the first row flatters it."


def _scores(name: str, score: Score) -> tuple[str, ...]:
    metres = (f"{value:.2f} m" for value in (score.mean, score.median, score.p90))
    return name, *metres, f"{100 * score.coverage:.0f} %"


def _table(rows: list[tuple[str, ...]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *values in rows:
        cells = map(str.rjust, values, widths[1:])
        yield "  ".join([name.ljust(widths[0]), *cells]).rstrip()
