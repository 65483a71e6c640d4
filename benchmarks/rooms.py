"""How steady and how quick zones and floors are, and what they cost."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import _scenes as scenes
from benchmarks import real_data
from benchmarks._scenes import Radio
from positioning.core.readings import Readings
from positioning.recordings.locate import locate
from positioning.recordings.read import read_readings, read_truth
from positioning.site.file import load_site
from positioning.site.model import Site
from positioning.tracking.tracker import Tracker

ESTIMATORS = ("ekf", "grid")
TAGS = 100
ROOMS = {
    "5 m, 6 anchors, 2 Hz": (5, 6, Radio()),
    "3 m, 6 anchors, 2 Hz": (3, 6, Radio()),
    "5 m, 4 anchors, 2 Hz": (5, 4, Radio()),
    "4 m, 4 anchors, 1 Hz": (4, 4, Radio(period_s=1)),
    "5 m, 6 nodes, every 5 s": (5, 6, Radio(period_s=5, in_turn=True)),
}
FLOORS = {
    "2 Hz": (Radio(), 60),
    "2 Hz, but the slab takes 6 dB": (Radio(slab_db=6), 60),
    "nodes, every 5 s": (Radio(period_s=5, in_turn=True), 200),
}


def main(arguments: list[str]) -> None:
    parts = {"zones": _zones, "floors": _floors, "real": _real, "cost": _cost}
    for name in arguments or parts:
        parts[name]()


def _header(title: str, *columns: str) -> None:
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def _zones() -> None:
    _header(
        f"Zones: {TAGS} simulated tags, 5 dB of noise",
        *("Rooms", "Estimator", "Changes in 10 min on the border: mean", "at most 2"),
        *("Delay from the middle of a room to the next: median", "within 5 s"),
    )
    for name, (side_m, anchors, radio) in ROOMS.items():
        for estimator in ESTIMATORS:
            site = scenes.two_rooms(estimator, side_m, anchors)
            changes = scenes.border_changes(site, radio, TAGS, seed=10)
            delays_s = scenes.crossing_delays_s(site, radio, TAGS, seed=11)
            print(
                f"| {name} | `{estimator}` | {changes.mean():.1f} | {np.mean(changes <= 2):.0%} "
                f"| {np.median(delays_s):.1f} s | {np.mean(delays_s <= 5):.0%} |"
            )


def _floors() -> None:
    _header(f"Floors: {TAGS} simulated tags", "Reports", "Floor right", "Delay after a change")
    site = scenes.storeys()
    for name, (radio, seconds) in FLOORS.items():
        path = scenes.roam(lambda time_s, tag, at_s=seconds: (tag + (time_s > at_s)) % 2)
        right, delays_s = [], []
        for i, track in enumerate(
            scenes.tracks(site, scenes.hear(site, path, TAGS, seconds + 30, radio))
        ):
            at_first = track.floor == f"f{i % 2}"
            right.append(at_first[track.time <= scenes.START + seconds])
            delays_s.append(scenes.delay_s(track, ~at_first, seconds))
        print(f"| {name} | {np.concatenate(right).mean():.1%} | {np.median(delays_s):.1f} s |")


def _squares(low: Any, high: Any, columns: int, rows: int) -> list[dict[str, Any]]:
    x, y = np.linspace(low[0], high[0], columns + 1), np.linspace(low[1], high[1], rows + 1)
    corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    return [
        {"id": str(i * rows + j), "polygon": [(x[i + a], y[j + b]) for a, b in corners]}
        for i, j in np.ndindex(columns, rows)
    ]


def _real() -> None:
    if not (data := real_data()):
        return
    _header(
        "Real recordings, with a grid of zones laid over the floor (`ekf`)",
        *("Recording", "Zones", "Zone right", "Mean probability", "Changes", "True changes"),
        *("With no hysteresis: right", "changes"),
    )
    for name, shape in {
        "office/walks": (4, 3),
        "office/still": (4, 3),
        "flat/walks": (2, 2),
    }.items():
        site = load_site((data / name).parent / "anchors.yaml").site
        assert site.bounds
        low, high = np.array(site.bounds.min[:2]), np.array(site.bounds.max[:2])
        positions = locate(
            read_readings(data / name / "readings.csv"),
            site.replace(zones=_squares(low, high, *shape)),
        )
        truth = read_truth(data / name / "truth.csv")
        counts: Counter[str] = Counter()
        for device in set(positions.device):
            track, known = positions[positions.device == device], truth.device == device
            true_xy = np.array(
                [np.interp(track.time, truth.time[known], v) for v in truth.xyz[known].T[:2]]
            ).T
            cells = (np.array([true_xy, track.xyz[:, :2]]) - low) / (high - low) * shape
            true, raw = cells.astype(int).clip(0, np.subtract(shape, 1)) @ (shape[1], 1)
            for kind, zone in ("ours", track.zone.astype(int)), ("raw", raw), ("true", true):
                counts[kind] += int(np.sum(zone == true))
                counts[f"{kind} changes"] += np.count_nonzero(np.diff(zone))
        print(
            f"| {name} | {shape[0]} × {shape[1]} | {counts['ours'] / counts['true']:.0%} "
            f"| {positions.zone_probability.mean():.0%} | {counts['ours changes']} "
            f"| {counts['true changes']} | {counts['raw'] / counts['true']:.0%} "
            f"| {counts['raw changes']} |"
        )


def _cost() -> None:
    _header(
        "CPU time of the whole tracker per epoch, 12 anchors (`ekf`)",
        *("Devices", "Neither", "200 zones", "200 zones and 2 floors"),
    )
    spots = [(x, y) for x in (0, 50, 100) for y in (0, 50)]
    anchors = [{"id": f"{x} {y} {z}", "position": [x, y, z]} for x, y in spots for z in (2, 5)]
    plain = Site.model_validate({"anchors": anchors})
    zones = _squares((0, 0), (100, 50), 20, 10)
    floors = [{"id": "0"}, {"id": "1", "elevation": 3}]
    upstairs = [zone | {"floor": str(i % 2)} for i, zone in enumerate(zones)]
    sites = plain, plain.replace(zones=zones), plain.replace(zones=upstairs, floors=floors)
    for devices, epochs in (1, 400), (10_000, 12):
        spot = np.random.default_rng(0).random((devices, 3)) * (100, 50, 0) + (0, 0, 1)
        readings = scenes.hear(
            plain, lambda _, tag, spot=spot: spot[tag], devices, epochs / 2, Radio()
        )
        steps = [_stepper(site, readings) for site in sites]
        times_s = np.array([[step(epoch) for step in steps] for epoch in range(epochs)])
        base, *others = np.median(times_s[2:], axis=0)
        ratios = " | ".join(f"{time_s / base:.2f} ×" for time_s in others)
        print(f"| {devices:,} | {base * 1e3:.2f} ms | {ratios} |")


def _stepper(site: Site, readings: Readings) -> Callable[[int], float]:
    tracker = Tracker(site)

    def step(epoch: int) -> float:
        tracker.add(readings[(readings.time - scenes.START) // 0.5 == epoch])
        began = time.process_time()
        tracker.advance(scenes.START + (epoch + 1) / 2)
        return time.process_time() - began

    return step
