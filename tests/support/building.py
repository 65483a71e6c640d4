"""A simulated building that its site file describes badly, so that a survey has much to mend."""

import math

import numpy as np

from positioning.core.readings import Readings
from tests.support.room import ANCHORS, send

OFFSETS_DB = np.array([9, -7, 6, -8])
ZIGZAG = [(1, 1), (9, 1), (9, 3), (1, 3), (1, 5), (9, 5), (9, 7), (1, 7)]


def heard_along(device, times, xy, seed=0):
    """What each anchor reads at each time, of a tag at each point."""
    tags = np.column_stack([np.broadcast_to(xy, (len(times), 2)), np.ones(len(times))])
    distance_m = np.linalg.norm(tags[:, None] - np.array(list(ANCHORS.values())), axis=2)
    noise_db = np.random.default_rng(seed).normal(0, 1.5, distance_m.shape)
    rssi = (-55 - 25 * np.log10(distance_m) + OFFSETS_DB + noise_db).round().ravel()
    anchors = list(ANCHORS) * len(times)
    return Readings.named(np.repeat(times, len(ANCHORS)), anchors, [device] * len(rssi), rssi)


def walk(device, corners, start, speed_m_per_s=0.8):
    """The readings of a walk, and its corners as a survey's points."""
    legs_m = np.linalg.norm(np.diff(corners, axis=0), axis=1)
    passed = start + np.append(0, np.cumsum(legs_m)) / speed_m_per_s
    times = np.arange(start, passed[-1], 0.25)
    xy = np.column_stack([np.interp(times, passed, axis) for axis in np.transpose(corners)])
    points = [{"x": x, "y": y, "time": t} for (x, y), t in zip(corners, passed, strict=True)]
    return heard_along(device, times, xy), points


async def error_of_a_probe_m(server, start):
    """The mean error of a tag that no survey carries, standing at five places."""
    errors = []
    for i, xy in enumerate([(2, 2), (8, 6), (5, 4), (7, 2), (3, 6)]):
        times = start + 200 * i + np.arange(0, 20, 0.25)
        await send(server, heard_along("probe", times, xy, seed=i + 1))
        errors.append(math.dist((await server.service.queries.get_position("probe")).point[:2], xy))
    return np.mean(errors)
