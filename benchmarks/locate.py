"""Time and memory of `positioning locate` as the file grows, and of edits to a large site.

`python -m benchmarks locate [ROWS]`: the larger file has ROWS readings, 1,000,000 by default.
"""

import csv
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np

from positioning.recordings.read import iter_readings
from positioning.recordings.simulate import Simulation
from positioning.recordings.write import write_readings
from positioning.site.edit import move_anchor, site_from_data
from positioning.site.file import SiteFile, parse_site, save_site

DEVICES = 1_000

# A child's ru_maxrss starts at its parent's size, so the child reports its own high-water mark.
_MEASURED = """
import atexit, re, time
from positioning.cli.main import main
status = lambda: open("/proc/self/status").read()
atexit.register(lambda: print(time.process_time(), re.search(r"VmHWM:\\s+(\\d+)", status())[1]))
main()
"""


def main(arguments: list[str]) -> None:
    rows = int(float(arguments[0])) if arguments else 1_000_000
    print(f"## `locate`: simulated, {DEVICES:,} tags, 12 anchors, `ekf`\n")
    print("| Readings | Order | CPU s | Readings/s | Peak MB | Reading alone, s | `csv` loop, s |")
    print("|---:|---|---:|---:|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as name:
        folder, file = Path(name), _site(12)
        save_site(file, folder / "site.yaml")
        for count, order in ((rows // 10, "by time"), (rows, "by time"), (rows, "shuffled")):
            _record(file, folder / "readings.csv", count, shuffled=order == "shuffled")
            _measure(folder, count, order)
    _edits()


def _site(anchors: int, devices: int = 0) -> SiteFile:
    across = round(anchors**0.5 + 0.5)
    spots = [(i % across * 6, i // across * 6, 2.5) for i in range(anchors)]
    return site_from_data(
        {
            "anchors": [{"id": f"a{i}", "position": spot} for i, spot in enumerate(spots)],
            "devices": [{"id": f"tag{i}", "name": f"Tag {i}"} for i in range(devices)] or None,
        }
    )


def _record(file: SiteFile, path: Path, count: int, shuffled: bool) -> None:
    simulation = Simulation(file.site, DEVICES)
    readings = simulation.run(count / DEVICES / 19 + 1)[0][:count]
    assert len(readings) == count
    if shuffled:
        readings = readings[np.random.default_rng(0).permutation(count)]
    with open(path, "w") as out:
        write_readings(out, readings)


def _measure(folder: Path, count: int, order: str) -> None:
    command = ["locate", "readings.csv", "--site", "site.yaml", "-o", "positions.csv"]
    report = subprocess.check_output([sys.executable, "-c", _MEASURED, *command], cwd=folder)
    cpu_s, peak_kb = map(float, report.split())
    reading_s = _cpu_s(lambda: deque(iter_readings(folder / "readings.csv"), 0))
    plain_s = _cpu_s(lambda: _csv_loop(folder / "readings.csv"))
    print(
        f"| {count:,} | {order} | {cpu_s:.1f} | {count / cpu_s:,.0f} | {peak_kb / 1024:.0f} "
        f"| {reading_s:.1f} | {plain_s:.1f} |"
    )


def _csv_loop(path: Path) -> None:
    """The baseline: parses each row, and neither sorts nor keeps anything."""
    with open(path, newline="") as file:
        for row in csv.DictReader(file):
            float(row["time"]), float(row["rssi"])


def _edits() -> None:
    print("\n## Site files\n\n| Anchors | Devices | Load, CPU s | One edit, CPU s |")
    print("|---:|---:|---:|---:|")
    for anchors, devices in ((100, 1_000), (1_000, 10_000)):
        file = _site(anchors, devices)
        load_s = _cpu_s(lambda file=file: parse_site(file.text))
        edit_s = _cpu_s(lambda file=file: move_anchor(file, "a7", (1, 2, 3)))
        print(f"| {anchors:,} | {devices:,} | {load_s:.2f} | {edit_s:.2f} |")


def _cpu_s(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start
