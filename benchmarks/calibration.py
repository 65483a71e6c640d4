"""What each level of `positioning calibrate` achieves on the real recordings.

Arguments pick among `offsets`, `faults`, `survey` and `layout`. Faults go into three anchors of
each site, or with `--all` into every one.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks import _faults, real_data
from positioning.calibration.calibrate import calibrate
from positioning.calibration.corrections import find_corrections
from positioning.calibration.layout import lay_out
from positioning.core.readings import Readings
from positioning.recordings.evaluate import score
from positioning.recordings.locate import locate
from positioning.recordings.read import read_readings, read_truth
from positioning.recordings.truth import Truth
from positioning.site.file import SiteFile, load_site

# Fitted on the first, without its truth, and scored on the second. The flat's walks keep to one
# end of it, which is the hard case.
_UNLABELLED = [
    ("office/survey", "office/walks"),
    ("office/walks", "office/still"),
    ("flat/survey", "flat/walks"),
    ("flat/walks", "flat/walks"),
    ("lab/weak", "lab/strong"),
    ("lab/strong", "lab/weak"),
]
_PINS = {
    "office/survey": ["sensor11", "sensor21", "sensor31", "sensor41"],
    "lab/strong": ["B1", "B7", "B20", "B22"],
}
_FAULT_DB = 18.0
_MOVE_M = 7.0

Rows = Iterator[Sequence[str]]


@dataclass(frozen=True)
class Recording:
    file: SiteFile
    readings: Readings
    truth: Truth

    def anchors(self, every: bool) -> list[str]:
        ids = list(self.file.site.anchors_by_id)
        return ids if every else ids[:: -(-len(ids) // 3)]

    def error_m(self, file: SiteFile, readings: Readings | None = None) -> float:
        return score(locate(readings or self.readings, file.site), self.truth).mean


@cache
def _load(folder: Path) -> Recording:
    file, readings = (
        load_site(folder.parent / "anchors.yaml"),
        read_readings(folder / "readings.csv"),
    )
    return Recording(file, readings[readings.possible()], read_truth(folder / "truth.csv"))


def _offsets(data: Path, every: bool) -> Rows:
    """No labels: mean error of `ekf` in metres; with a fault, the median and worst anchor's"""
    faulty = [f"{sign}{_FAULT_DB:g} dB{how}" for sign in "+−" for how in ("", ", calibrated")]
    yield "fitted on", "scored on", "clean", "clean, calibrated", *faulty, "within 10 % of clean"
    for names in _UNLABELLED:
        fitted, scored = (_load(data / name) for name in names)
        clean_m = scored.error_m(scored.file)
        calibrated_m = scored.error_m(_corrected(fitted.file, fitted.readings))
        errors_m = np.array(
            [
                [_misread_m(fitted, scored, anchor, db) for anchor in fitted.anchors(every)]
                for db in (_FAULT_DB, -_FAULT_DB)
            ]
        )
        columns = errors_m.transpose(0, 2, 1).reshape(4, -1)
        cells = [f"{np.median(column):.2f}, {column.max():.2f}" for column in columns]
        within = _share(errors_m[..., 1].ravel() <= 1.1 * clean_m)
        yield *names, f"{clean_m:.2f}", f"{calibrated_m:.2f}", *cells, within


def _misread_m(fitted: Recording, scored: Recording, anchor: str, db: float) -> list[float]:
    corrected = _corrected(fitted.file, _faults.misread(fitted.readings, anchor, db))
    readings = _faults.misread(scored.readings, anchor, db)
    return [scored.error_m(file, readings) for file in (scored.file, corrected)]


def _corrected(file: SiteFile, readings: Readings) -> SiteFile:
    return find_corrections(readings, file.site, report=False).applied(file)


def _flags(data: Path, every: bool) -> Rows:
    """No labels: anchors flagged, of those given a fault"""
    yield "recording", f"moved {_MOVE_M:g} m", "stuck", "erratic", "healthy anchors flagged"
    for name in ("office/survey", "office/walks", "flat/survey", "lab/strong", "lab/weak"):
        real = _load(data / name)
        found, blamed = [], len(_flagged(real.file, real.readings))
        for seed, anchor in enumerate(real.anchors(every)):
            move_m = 4.0 if name.startswith("flat") else _MOVE_M
            cases = [
                _flagged(_faults.misplaced(real.file, anchor, move_m, seed), real.readings),
                _flagged(real.file, _faults.stuck(real.readings, anchor)),
                _flagged(real.file, _faults.erratic(real.readings, anchor)),
            ]
            found.append([anchor in flagged for flagged in cases])
            blamed += sum(len(flagged - {anchor}) for flagged in cases)
        runs = 1 + 3 * len(found)
        label = name + f" (moved {move_m:g} m)" * (move_m != _MOVE_M)
        yield label, *map(_share, np.transpose(found)), f"{blamed} in {runs} runs"


def _flagged(file: SiteFile, readings: Readings) -> set[str]:
    return set(find_corrections(readings, file.site, report=False).problems)


def _survey(data: Path, _: bool) -> Rows:
    """With truth: what `calibrate` reports, as mean error in metres"""
    yield "survey", "held out", "before", "after", "estimator", "CPU time"
    for name in ("office/survey", "flat/survey", "lab/strong"):
        real, started = _load(data / name), time.process_time()
        report = calibrate(real.file, [real.readings], real.truth).validation
        assert report
        cpu = f"{time.process_time() - started:.0f} s"
        means = (f"{each.mean:.2f}" for each in (report.before, report.after[report.best]))
        yield name, f"{report.spots} spots, {report.stretches} stretches", *means, report.best, cpu


def _layout(data: Path, _: bool) -> Rows:
    """Unknown positions, with four anchors known: RMS error in metres"""
    yield "links", "anchors placed", "error", "reported ±", "within twice the ±"
    for name, pins in _PINS.items():
        real = _load(data / name)
        site = real.file.site
        cases = {
            f"{name}, stand-ins": [_faults.stand_in_links(site, real.readings, real.truth)],
            f"{name.partition('/')[0]}, simulated with 4 dB of shadowing, 5 runs": [
                _faults.simulated_links(site, 4.0, seed) for seed in range(5)
            ],
        }
        for label, runs in cases.items():
            unknown = _faults.unknown_but(real.file, pins).site
            placed = [item for links in runs for item in lay_out(links, unknown).placed.items()]
            off_m = np.array([p.position for _, p in placed]) - [
                site.anchors_by_id[id_].position for id_, _ in placed
            ]
            error_m, sd_m = np.hypot(*off_m.T[:2]), np.array([p.sd_m for _, p in placed])
            rms = (f"{np.sqrt(np.mean(each**2)):.1f}" for each in (error_m, sd_m))
            yield label, str(len(placed)), *rms, _share(error_m < 2 * sd_m)


def _share(passed: np.ndarray) -> str:
    return f"{np.count_nonzero(passed)} of {len(passed)}"


def main(arguments: list[str]) -> None:
    tables = {"offsets": _offsets, "faults": _flags, "survey": _survey, "layout": _layout}
    if unknown := set(arguments) - {*tables, "--all"}:
        raise SystemExit(f"no table {unknown.pop()!r}; there are: {', '.join(tables)}")
    if not (data := real_data()):
        return
    for name in [name for name in tables if name in arguments] or tables:
        print(f"\n### {tables[name].__doc__}\n")
        for number, row in enumerate(tables[name](data, "--all" in arguments)):
            print(
                f"| {' | '.join(row)} |" + ("\n" + "|---" * len(row) + "|") * (number == 0),
                flush=True,
            )
