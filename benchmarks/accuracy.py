"""Position error and the honesty of the ellipses, for every estimator beside the usual baselines.

`python -m benchmarks accuracy [--more] [--plots FOLDER]`. `--more` adds harder cuts of the real
recordings, and simulated sites. `--plots` draws the figures of docs/accuracy.md.
"""

import argparse
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from statistics import fmean

from benchmarks import _baselines, real_data
from benchmarks._accuracy_plots import draw
from benchmarks._baselines import Windows
from benchmarks._recordings import SCORED, Recording, real, simulated
from positioning.recordings.evaluate import Errors, Score, compare

Method = Callable[[Recording], Errors | None]
Results = dict[str, list[Errors | None]]


def _baseline(locate: Callable) -> Method:
    def method(recording: Recording) -> Errors:
        windows = Windows.of(recording.readings, recording.site)
        return compare(windows.positions(locate(windows, recording.site)), recording.truth)

    return method


def _fingerprints(recording: Recording) -> Errors | None:
    if not (survey := recording.survey):
        return None
    windows, prints = (Windows.of(r.readings, r.site) for r in (recording, survey))
    xy = _baselines.fingerprints(windows, prints, survey.truth)
    return compare(windows.positions(xy), recording.truth)


def _surveyed(recording: Recording, smooth: bool = False) -> Errors | None:
    calibrated = recording.calibrated()
    return calibrated and calibrated.errors("grid", smooth)


METHODS: dict[str, Method] = {
    "Trilateration": _baseline(_baselines.trilateration),
    "Weighted centroid": _baseline(_baselines.centroid),
    "Nearest fingerprints, surveyed": _fingerprints,
    "`stationary`": lambda r: r.errors("stationary"),
    "`nearest`": lambda r: r.errors("nearest"),
    "`ekf`": lambda r: r.errors("ekf"),
    "`ekf`, constant velocity": lambda r: r.errors("ekf", ekf={"motion": "constant_velocity"}),
    "`ekf --smooth`": lambda r: r.errors("ekf", smooth=True),
    "`grid`": lambda r: r.errors("grid"),
    "`grid --smooth`": lambda r: r.errors("grid", smooth=True),
    "`grid`, surveyed": _surveyed,
    "`grid --smooth`, surveyed": lambda r: _surveyed(r, smooth=True),
}
_BRIEF = ("Weighted centroid", "`ekf`", "`grid`")


def _table(
    title: str, recordings: list[Recording], results: Results, cell: Callable[[Score], str]
) -> None:
    print(f"| {title} | {' | '.join(recording.name for recording in recordings)} |")
    print("|---" * (len(recordings) + 1) + "|")
    for name, row in results.items():
        cells = [cell(errors.score()) if errors else "" for errors in row]
        if any(cells):
            print(f"| {name} | {' | '.join(cells)} |")
    print(flush=True)


def _honesty(score: Score) -> str:
    if score.ellipse_radius is None:
        return ""
    return f"{100 * score.coverage:.0f} %, {score.ellipse_radius / score.mean:.1f}"


def _report(heading: str, recordings: list[Recording]) -> Results:
    print(f"## Accuracy: {heading}\n")
    results = {name: [METHODS[name](recording) for recording in recordings] for name in METHODS}
    _table("Mean error, m", recordings, results, lambda score: f"{score.mean:.2f}")
    _table("Inside the 95 % ellipse, its radius ÷ mean error", recordings, results, _honesty)
    missing = max(errors.score().missing for row in results.values() for errors in row if errors)
    print(f"At most {100 * missing:.1f} % of a recording's truth rows had no position.\n")
    return results


def _cuts(folder: Path) -> Iterator[tuple[str, list[Recording]]]:
    for name in ("office/survey", "office/long", "flat/survey"):
        yield name, [real(folder, name)]
    scored = [real(folder, name) for name in SCORED]
    for count in (3, 4, 6):
        larger = [r for r in scored if len(r.site.anchors) > count]
        subsets = [r.with_anchors(count, 3 * i + n) for i, r in enumerate(larger) for n in range(3)]
        yield f"{count} anchors drawn at random", subsets
    yield "no `bounds`", [r.without("bounds") for r in scored]
    yield "no `device_height`", [r.without("tracking") for r in scored]
    yield "each anchor reports every 5 s", [r.reported_every(5) for r in scored]


def _simulations() -> Iterator[tuple[str, list[Recording]]]:
    usual = simulated()
    for recording in usual:
        yield f"simulated {recording.name}", [recording]
    for exponent in (1.5, 3.0):
        yield f"the four simulated, exponent {exponent:g}", simulated(exponent)
    yield "the first three, 5 dB walls every 4 m", [r.behind_walls(4, 5) for r in usual[:3]]


def _report_carry_over(cases: Iterable[tuple[str, list[Recording]]]) -> None:
    print("## Accuracy: other conditions, uncalibrated\n")
    print(f"| Mean error in m, and coverage | {' | '.join(_BRIEF)} |")
    print("|---" * (len(_BRIEF) + 1) + "|")
    for name, recordings in cases:
        cells = []
        for method in _BRIEF:
            scores = [METHODS[method](recording).score() for recording in recordings]
            coverage = f", {100 * fmean(score.coverage for score in scores):.0f} %"
            cell = f"{fmean(score.mean for score in scores):.2f}"
            cells.append(cell + coverage * bool(scores[0].ellipse_radius))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print()


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks accuracy", description=__doc__)
    parser.add_argument("--more", action="store_true")
    parser.add_argument("--plots", type=Path, metavar="FOLDER")
    options = parser.parse_args(arguments)
    if folder := real_data():
        recordings = [real(folder, name) for name in SCORED]
        results = _report("real recordings", recordings)
        if options.plots:
            draw(options.plots, recordings, results)
    else:
        _report("SIMULATED sites, with tags that walk and pause", simulated())
    if options.more:
        _report_carry_over(chain(_cuts(folder) if folder else (), _simulations()))
