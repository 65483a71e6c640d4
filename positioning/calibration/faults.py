"""Finds an anchor whose readings no offset can explain.

The other anchors say where each device was. If this anchor's readings of those devices, and its
links to other anchors, fit another place far better than its own, it seems moved. If they fit no
place, it seems faulty.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from positioning.calibration.traffic import even_points, log_distance
from positioning.calibration.unlabelled import Evidence, Fit
from positioning.core.arrays import Floats
from positioning.site.geometry import MARGIN_M, Geometry

_MIN_PLACES = 5.0
# Walls alone can make an anchor seem this far from where it is.
_MIN_MOVE_M = 3.0
# Walls never average out, so no amount of traffic accuses an anchor unless its residual variance is
# this many times both the typical anchor's and what it would be at the other place.
_MISFIT = 1.5
_LEAST_DB = 2.0  # the typical anchor is taken to err by at least this
# The log likelihood ratio that it takes to accuse an anchor.
_PROOF = 7.0
# Real receivers jitter by 3 to 7 dB, with fading and the three advertising channels.
_ERRATIC_DB = 10.0
# Real receivers' levels spread by 4 dB and more from place to place.
_STUCK_DB = 1.0
_CANDIDATES = even_points(512)


@dataclass(frozen=True)
class Fault:
    anchor: int
    kind: Literal["moved", "faulty"]
    problem: str
    proof: float = np.inf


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
    if fault := _erratic(evidence) or _stuck(evidence):
        return fault
    geometry = Geometry.of(evidence.site)
    seen = _sightings(evidence, fit, geometry)
    places = np.bincount(seen.anchor, seen.weight, len(geometry.anchors))
    judged = np.flatnonzero(places >= _MIN_PLACES).tolist()
    if len(judged) < 4:
        return None
    misfits = {anchor: _misfit(seen, anchor, geometry) for anchor in judged}
    usual = max(float(np.median([misfit.stated for misfit in misfits.values()])), _LEAST_DB**2)
    faults = [_judge(a, misfit, usual, places[a], geometry) for a, misfit in misfits.items()]
    return max(filter(None, faults), key=lambda fault: fault.proof, default=None)


def _erratic(evidence: Evidence) -> Fault | None:
    jitter_db = evidence.jitter_db
    anchor = int(jitter_db.argmax())
    if jitter_db[anchor] < _ERRATIC_DB:
        return None
    usual_db = np.median(jitter_db[jitter_db > 0])
    if jitter_db[anchor] < 1.5 * usual_db:
        return None
    jumps = f"{jitter_db[anchor]:.0f} dB, where others' jump by {usual_db:.0f}"
    return Fault(anchor, "faulty", f"seems faulty: its readings jump by {jumps}")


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
    return Fault(int(judged[variance.argmin()]), "faulty", problem)


@dataclass(frozen=True)
class _Misfit:
    """The variance of an anchor's residuals in dB², under each account of it."""

    stated: float
    unrelated: float  # its levels have nothing to do with distance
    best: float
    best_xy: Floats


def _misfit(seen: _Sightings, anchor: int, geometry: Geometry) -> _Misfit:
    rows = seen.anchor == anchor
    xyz, level_db, weight = seen.xyz[rows], seen.level_db[rows], seen.weight[rows]
    stated = geometry.anchors[anchor]
    area = geometry.area_low[:2], geometry.area_high[:2]
    low = np.clip(xyz[:, :2].min(axis=0) - 2 * MARGIN_M, *area)
    high = np.clip(xyz[:, :2].max(axis=0) + 2 * MARGIN_M, *area)
    xy = np.vstack([stated[:2], low + _CANDIDATES * (high - low)])

    squared_m2 = (xy[:, :1] - xyz[:, 0]) ** 2 + (xy[:, 1:] - xyz[:, 1]) ** 2
    squared_m2 += (stated[2] - xyz[:, 2]) ** 2 + seen.variance_m2[rows] / 2
    residual_db = np.vstack([level_db, level_db - seen.exponent[rows] * log_distance(squared_m2)])
    share = weight / weight.sum()
    variance = residual_db**2 @ share - (residual_db @ share) ** 2
    best = int(variance[1:].argmin())
    return _Misfit(variance[1], variance[0], variance[1 + best], xy[best])


def _judge(
    anchor: int, misfit: _Misfit, usual: float, places: float, geometry: Geometry
) -> Fault | None:
    def proof(variance: float) -> float:
        # No account fits much better than healthy anchors do, except by chance.
        return float(places / 2 * np.log(misfit.stated / max(variance, usual / 2)))

    best = min(misfit.best, misfit.unrelated)
    if misfit.stated < _MISFIT * max(usual, best) or proof(best) < _PROOF:
        return None
    if proof(misfit.unrelated) > proof(misfit.best) - 1:
        problem = "seems faulty, or moved far: its readings do not change with distance"
        return Fault(anchor, "faulty", problem, proof(best))
    move_m = float(np.linalg.norm(misfit.best_xy - geometry.anchors[anchor, :2]))
    if move_m < _MIN_MOVE_M:
        return None
    x, y = misfit.best_xy
    problem = f"seems moved: its readings fit ({x:.0f}, {y:.0f}), about {move_m:.0f} m away"
    return Fault(anchor, "moved", problem, proof(best))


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
    return _Sightings(*map(np.concatenate, zip(traffic, heard, sent, strict=True)))
