"""Collects a survey from a live server, a spot at a time, into files that `calibrate` takes."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from positioning.client.admin import AdminClient
from positioning.core.administration import SurveyPart, Waypoint
from positioning.core.errors import InputError
from positioning.core.files import text_output
from positioning.core.readings import Readings
from positioning.core.records import Point
from positioning.recordings.read import read_readings, read_truth
from positioning.recordings.truth import Truth
from positioning.recordings.write import write_readings, write_truth
from positioning.site.layout import Zone

# Agents send in batches, so a spot's last readings reach the log a little later.
_ARRIVAL_S = 1.0
_SAME_SPOT_M = 0.01


class Survey:
    """The files in a folder. Those that are there already are added to."""

    def __init__(self, folder: Path) -> None:
        self.readings_path, self.truth_path = folder / "readings.csv", folder / "truth.csv"
        self._readings, self._truth = Readings.empty(), Truth.concatenate([])
        if self.readings_path.exists() != self.truth_path.exists():
            raise InputError(
                f"{folder} has only one of readings.csv and truth.csv; choose another folder"
            )
        if self.truth_path.exists():
            self._readings = read_readings(self.readings_path)
            self._truth = read_truth(self.truth_path)
        folder.mkdir(parents=True, exist_ok=True)

    @property
    def spots(self) -> int:
        """How many places it has: points, and rooms that were taught."""
        truth, has_point = self._truth, self._truth.has_point
        points = np.unique(np.nan_to_num(truth.xyz[has_point]), axis=0)
        return len(points) + len(set(truth.zone[~has_point].tolist()))

    def has(self, place: Point | Zone) -> bool:
        if isinstance(place, Zone):
            return place.id in self._truth.zone
        return bool((np.abs(self._truth.xyz - place).max(axis=1) < _SAME_SPOT_M).any())

    def add(self, readings: Readings, truth: Truth) -> None:
        """Saves at once. Both files are complete before either is replaced, the readings first."""
        readings = Readings.concatenate([self._readings, readings])
        truth = Truth.concatenate([self._truth, truth])
        with text_output(self.truth_path) as labels, text_output(self.readings_path) as levels:
            write_truth(labels, truth)
            write_readings(levels, readings)
        self._readings, self._truth = readings, truth


def record_spot(
    client: AdminClient,
    device: str,
    place: Point | Zone,
    seconds: float,
    progress: Callable[[float], None],
) -> tuple[SurveyPart, Readings]:
    """What the anchors hear of a device from now on."""
    start = round(client.server_time(), 3)
    began = time.monotonic()
    while (share := (time.monotonic() - began) / (seconds + _ARRIVAL_S)) < 1:
        progress(share)
        time.sleep(0.05)
    pieces = client.export_readings(device, since=start, until=start + seconds)
    readings = Readings.concatenate(list(pieces))
    zone, points = (place.id, ()) if isinstance(place, Zone) else (None, (Waypoint(*place),))
    part = SurveyPart(device, zone=zone, points=points, since=start, seconds=seconds)
    return part, readings[np.argsort(readings.time, kind="stable")]
