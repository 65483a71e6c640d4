"""Small sites, and what their anchors read of tags on given paths, by the log-distance model."""

import numpy as np

from positioning.core.readings import Readings
from positioning.recordings.truth import Truth
from positioning.site.model import Site

START = 1_700_000_000.0
RING = [(x, y, 2.4) for x in (0, 8, 16) for y in (0, 6, 12) if (x, y) != (8, 6)]
BOUNDS = {"min": (0, 0, 0), "max": (16, 12, 3)}


def site_of(places=RING, estimator="ekf", bounds=BOUNDS, tracking=None, **more):
    anchors = [{"id": f"a{i}", "position": tuple(map(float, p))} for i, p in enumerate(places)]
    tracking = {"estimator": estimator} | ({"device_height": 1} if tracking is None else tracking)
    return Site.model_validate({"anchors": anchors, "bounds": bounds, "tracking": tracking, **more})


def stay(place, seconds, period_s=0.5):
    return np.tile(np.array([*place, 1.0][:3], float), (round(seconds / period_s), 1))


def walk(start, end, seconds, period_s=0.5):
    return np.linspace([*start, 1.0], [*end, 1.0], round(seconds / period_s))


def hear(
    site, *paths, period_s=0.5, noise_db=0, range_m=np.inf, in_turn=False, seed=0, shadow=None
):
    """Tag i is on paths[i], one row for each period. `shadow(xyz, anchor)` adds dB."""
    anchors = np.array([anchor.position for anchor in site.anchors])
    beat, tag, anchor = np.indices((len(paths[0]), len(paths), len(anchors))).reshape(3, -1)
    xyz = np.array(paths)[tag, beat]
    distance_m = np.maximum(np.linalg.norm(xyz - anchors[anchor], axis=1), 0.1)
    rssi = (
        -59 - 20 * np.log10(distance_m) + np.random.default_rng(seed).normal(0, noise_db, len(tag))
    )
    if shadow:
        rssi += shadow(xyz, anchor)
    time = START + (beat + in_turn * anchor / len(anchors)) * period_s
    ids = [a.id for a in site.anchors], [f"tag{i}" for i in range(len(paths))]
    return Readings.indexed(*ids, time, anchor, tag, rssi)[distance_m <= range_m]


def truth_of(*paths, period_s=0.5):
    beat, tag = np.indices((len(paths[0]), len(paths))).reshape(2, -1)
    devices = np.array([f"tag{i}" for i in tag], object)
    return Truth(START + beat * period_s, devices, np.array(paths)[tag, beat])


def off_m(positions, place):
    return np.linalg.norm(positions.xyz[:, :2] - np.asarray(place)[..., :2], axis=1)


def sigmas(positions, place):
    """How far `place` is from each position, by its covariance. The 95 % ellipse is at 2.45."""
    error = positions.xyz[:, :2] - np.asarray(place)[..., :2]
    return np.sqrt(np.einsum("ni,nij,nj->n", error, np.linalg.inv(positions.cov[:, :2, :2]), error))
