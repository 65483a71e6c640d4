"""Faults to put into recordings and sites. The tests of calibration use them too."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from positioning.core.readings import Readings
from positioning.recordings.truth import Truth
from positioning.site.edit import Editor
from positioning.site.file import SiteFile
from positioning.site.model import Site

_SENSITIVITY_DBM = -105.0


def misread(readings: Readings, anchor: str, db: float) -> Readings:
    """One receiver reads this much too high. One that reads low also loses its weakest packets."""
    rows = readings.from_anchor(anchor)
    shifted = replace(readings, rssi=readings.rssi + np.float32(db) * rows)
    return shifted[readings.possible() & ~(rows & (shifted.rssi < _SENSITIVITY_DBM))]


def stuck(readings: Readings, anchor: str) -> Readings:
    return replace(readings, rssi=np.where(readings.from_anchor(anchor), -70, readings.rssi))


def erratic(readings: Readings, anchor: str) -> Readings:
    noise = np.random.default_rng(0).integers(-95, -45, len(readings)).astype(np.float32)
    return replace(readings, rssi=np.where(readings.from_anchor(anchor), noise, readings.rssi))


def misplaced(file: SiteFile, anchor: str, distance_m: float, seed: int = 0) -> SiteFile:
    """The site lists one anchor this far from where it is, within the bounds."""
    site, editor = file.site, Editor(file)
    assert site.bounds
    angles = np.random.default_rng(seed).uniform(0, 2 * np.pi, 200)
    steps = distance_m * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    points = steps + np.array(site.anchors_by_id[anchor].position)
    inside = ((points >= site.bounds.min) & (points <= site.bounds.max)).all(axis=1)
    editor.move_anchor(anchor, points[inside][0].round(2).tolist())
    return editor.finish()


def unknown_but(file: SiteFile, known: Collection[str]) -> SiteFile:
    editor = Editor(file)
    for anchor in file.site.anchors_by_id.keys() - set(known):
        editor.move_anchor(anchor, None)
    return editor.finish()


def stand_in_links(site: Site, readings: Readings, truth: Truth) -> Readings:
    """Real readings between anchors, nearly: each anchor sends as the spot nearest to it did."""
    parts = []
    for anchor in site.placed_anchors:
        away_m = np.linalg.norm((truth.xyz - np.array(anchor.position))[:, :2], axis=1)
        heard = readings[readings.of_device(truth.device[away_m.argmin()]) & readings.possible()]
        parts.append(replace(heard.compact(), device_ids=[anchor.id]))
    return Readings.concatenate(parts)


def simulated_links(
    site: Site, shadowing_db: float, seed: int = 0, exponent: float = 2.3
) -> Readings:
    """Five readings each way. Each radio also has a gain of its own, sending and receiving."""
    random, ids = np.random.default_rng(seed), [anchor.id for anchor in site.placed_anchors]
    xyz = np.array([anchor.position for anchor in site.placed_anchors])
    receiver, sender = np.tile(np.nonzero(~np.eye(len(ids), dtype=bool)), 5)
    shadow_db = np.triu(random.normal(0, shadowing_db, (len(ids), len(ids))))
    gain_db = random.normal(0, shadowing_db / 2, (2, len(ids)))
    floor = np.searchsorted([floor.elevation for floor in site.floors_upward[1:]], xyz[:, 2])
    dbm = -55 - 10 * exponent * np.log10(np.linalg.norm(xyz[receiver] - xyz[sender], axis=1))
    dbm += (shadow_db + shadow_db.T)[receiver, sender] + gain_db[0, receiver] + gain_db[1, sender]
    dbm -= site.radio.floor_loss_db * np.abs(floor[receiver] - floor[sender])
    time = 1_700_000_000 + np.arange(len(dbm)) / 100
    return Readings.indexed(ids, ids, time, receiver, sender, dbm)[dbm > _SENSITIVITY_DBM]
