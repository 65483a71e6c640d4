"""Finds an anchor whose readings no offset can explain.

The other anchors say where each device was. If this anchor's readings of those devices, and its
links to other anchors, fit another place far better than its own, it seems moved. If they fit no
place, it seems faulty.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from positioning.calibration.traffic import even_points, log_distance
from positioning.calibration.unlabelled import Evidence, Fit, fit_unlabelled
from positioning.core.arrays import Floats
from positioning.site.geometry import MARGIN_M, Geometry

_MIN_PLACES = 5.0
# Walls alone can make an anchor seem this far from where it is.
_MIN_MOVE_M = 3.0
# To accuse an anchor takes a log likelihood ratio of this much, and more for each place, since the
# effect of walls never averages out: a little more if it stands out from the others, else a lot.
_PROOF = 6.0
_PROOF_PER_PLACE = (0.15, 0.5)
_STANDS_OUT = 2.0
_MANY_WITNESSES = 12  # among fewer anchors, one wall weighs more
# The rough figure that picks the suspects can fall short of the exact one by about this factor.
_ROUGH = 3.0
_SUSPECTS = 3
# Real receivers jitter by 3 to 7 dB, with fading and the three advertising channels.
_ERRATIC_DB = 10.0
# Real receivers' levels spread by 4 dB and more from place to place.
_STUCK_DB = 1.0
_CANDIDATES = even_points(512)


@dataclass(frozen=True)
class Fault:
    anchor: int
    problem: str


@dataclass(frozen=True)
class _Sightings:
    """One row per level that depends on where some anchor is, with known powers taken off."""

    anchor: np.ndarray
    xyz: Floats  # the other end of the link
    variance_m2: Floats
    level_db: Floats
    exponent: Floats
    weight: Floats


def worst_fault(evidence: Evidence, fit: Fit) -> Fault | None:
    """Only the worst, since one bad anchor casts suspicion on its neighbours."""
    return _erratic(evidence) or _stuck(evidence) or _moved(evidence, fit)


def _erratic(evidence: Evidence) -> Fault | None:
    jitter_db = evidence.jitter_db
    anchor = int(jitter_db.argmax())
    if jitter_db[anchor] < _ERRATIC_DB:
        return None
    usual_db = np.median(jitter_db[jitter_db > 0])
    if jitter_db[anchor] < 1.5 * usual_db:
        return None
    jumps = f"{jitter_db[anchor]:.0f} dB, where others' jump by {usual_db:.0f}"
    return Fault(anchor, f"seems faulty: its readings jump by {jumps}")


def _stuck(evidence: Evidence) -> Fault | None:
    snapshots, anchors = evidence.snapshots, len(evidence.site.placed_anchors)
    places, total, squares = (
        snapshots.per_anchor(snapshots.level_db**power, anchors) for power in range(3)
    )
    if not len(judged := np.flatnonzero(places >= _MIN_PLACES)):
        return None
    variance = squares[judged] / places[judged] - (total[judged] / places[judged]) ** 2
    if variance.min() > _STUCK_DB**2 or np.median(variance) < (3 * _STUCK_DB) ** 2:
        return None
    problem = "seems faulty: it reads the same wherever a device is"
    return Fault(int(judged[variance.argmin()]), problem)


def _moved(evidence: Evidence, fit: Fit) -> Fault | None:
    geometry = Geometry.of(evidence.site)
    seen = _sightings(evidence, fit, geometry)
    places = np.bincount(seen.anchor, seen.weight, len(geometry.anchors))
    if len(judged := np.flatnonzero(places >= _MIN_PLACES).tolist()) < 4:
        return None
    rough = [_best_place(seen, anchor, geometry) for anchor in judged]
    suspects = sorted(rough, key=lambda each: -each.proof)[:_SUSPECTS]
    if suspects[0].proof < _PROOF / _ROUGH:
        return None
    exact = [replace(each, proof=_proof(evidence, fit, each)) for each in suspects]
    worst, second, *_ = sorted(exact, key=lambda each: -each.proof)
    per_place = _PROOF_PER_PLACE[worst.proof < _STANDS_OUT * second.proof]
    per_place *= max(1.0, _MANY_WITNESSES / len(judged))
    move_m = float(np.linalg.norm(worst.xy - geometry.anchors[worst.anchor, :2]))
    if worst.proof < _PROOF + per_place * places[worst.anchor] or move_m < _MIN_MOVE_M:
        return None
    if worst.unrelated:
        return Fault(worst.anchor, "seems faulty, or moved far: its readings fit no place here")
    x, y = worst.xy.round() + 0.0
    return Fault(worst.anchor, f"seems moved: its readings fit ({x:g}, {y:g}), {move_m:.0f} m away")


@dataclass(frozen=True)
class _Suspect:
    anchor: int
    xy: Floats  # where its readings fit best
    unrelated: bool  # they fit better still with no regard to distance
    proof: float


def _best_place(seen: _Sightings, anchor: int, geometry: Geometry) -> _Suspect:
    """By least squares on the devices' estimated positions, which is quick and rough."""
    rows = seen.anchor == anchor
    xyz, level_db, weight = seen.xyz[rows], seen.level_db[rows], seen.weight[rows]
    stated = geometry.anchors[anchor]
    area = geometry.area_low[:2], geometry.area_high[:2]
    low = np.clip(xyz[:, :2].min(axis=0) - 2 * MARGIN_M, *area)
    high = np.clip(xyz[:, :2].max(axis=0) + 2 * MARGIN_M, *area)
    xy = np.vstack([stated[:2], low + _CANDIDATES * (high - low)])

    squared_m2 = (xy[:, :1] - xyz[:, 0]) ** 2 + (xy[:, 1:] - xyz[:, 1]) ** 2
    squared_m2 += (stated[2] - xyz[:, 2]) ** 2 + seen.variance_m2[rows] / 2
    residual_db = np.vstack([level_db - seen.exponent[rows] * log_distance(squared_m2), level_db])
    share = weight / weight.sum()
    variance = residual_db**2 @ share - (residual_db @ share) ** 2 + 1.0
    best = int(variance[:-1].argmin())
    proof = weight.sum() / 2 * np.log(variance[0] / variance.min())
    return _Suspect(anchor, xy[best], bool(variance[-1] < variance[best]), float(proof))


def _proof(evidence: Evidence, fit: Fit, suspect: _Suspect) -> float:
    """How much likelier all the readings become, fitted afresh with the anchor at its new place."""
    site = evidence.site
    anchor, z = site.placed_anchors[suspect.anchor], Geometry.of(site).anchors[suspect.anchor, 2]
    moved = anchor.model_copy(update={"position": tuple(np.append(suspect.xy, z).tolist())})
    site = site.replace(anchors=[moved if each is anchor else each for each in site.anchors])
    return fit_unlabelled(replace(evidence, site=site)).log_density - fit.log_density


def _sightings(evidence: Evidence, fit: Fit, geometry: Geometry) -> _Sightings:
    snapshots, links, terms = evidence.snapshots, evidence.links, fit.terms
    witnesses = evidence.traffic.witnesses(terms)
    # Fewer than three others cannot say where a device was.
    row, slot = np.nonzero(snapshots.heard & (snapshots.heard.sum(axis=1, keepdims=True) > 3))
    anchor = snapshots.anchor[row, slot]
    z = geometry.elevations[snapshots.floor[row]] + geometry.device_height
    traffic = (
        anchor,
        np.column_stack([witnesses.xy[row, slot], z]),
        witnesses.variance_m2[row, slot],
        (snapshots.level_db - witnesses.power_db)[row, slot] - terms.offsets_db[anchor],
        snapshots.exponent[row, slot] * terms.exponent,
        snapshots.weight[row],
    )
    level_db = links.level_db - terms.offsets_db[links.receiver] - fit.sender_db[links.sender]
    weight = 1 / np.bincount(links.pair)[links.pair]
    common = np.zeros(len(links)), level_db, links.exponent * terms.exponent, weight
    heard = links.receiver, geometry.anchors[links.sender], *common
    sent = links.sender, geometry.anchors[links.receiver], *common
    columns: list[Any] = [np.concatenate(each) for each in zip(traffic, heard, sent, strict=True)]
    return _Sightings(*columns)
