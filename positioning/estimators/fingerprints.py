"""Finds the moments of a survey that a device's links resemble most.

A fingerprint is every anchor's level above silence, so an anchor that hears nothing counts too.

- The nearest fingerprints give a point, and votes for rooms. They count as far as they are as near
  as the survey's own were to one another, so a place that was not surveyed is left to the model.
- A tag may be stronger or weaker than the one that made the survey. Each device learns by how much,
  from the fingerprint whose pattern is most like its own.

Fingerprints are small whole numbers, so that sums are exact, and the same in any batch.
"""

from dataclasses import dataclass, replace

import numpy as np

from positioning.core.arrays import Bools, Floats, Ints, Records
from positioning.estimators import model
from positioning.estimators.base import LINK_MEMORY_S, Averages, Fixes
from positioning.estimators.columns import dot, total
from positioning.estimators.radio_map import Fingerprints, floor_index
from positioning.site.model import Site
from positioning.site.moves import has_moved
from positioning.site.rooms import Rooms

STEP_DB = 0.5
NEIGHBOURS = 20
_WORK_VALUES = 1_000_000
# Fingerprints this many times as unlike as the survey's own were count half. A room is the
# coarser answer, and takes less likeness.
_POINT_TOLERANCE, ROOM_TOLERANCE = 1.5, 2.0

# A sum of differences in power, in dB, and its weight.
POWER_DTYPE = np.dtype([("power", "<f4", (2,))])


def fingerprint(anchor: Ints, energy: Floats, anchors: int, silent_db: float) -> Floats:
    """(n, anchors) in steps, from (n, K) links. An anchor of −1 is left out."""
    above_db = 2 * model.DB_PER_LOG * np.log1p(np.sqrt(energy / 10 ** (silent_db / 10)))
    levels = np.zeros((len(anchor), anchors + 1), np.float32)
    levels[np.arange(len(anchor))[:, None], np.where(energy > 0, anchor, -1)] = above_db
    return np.asarray(np.minimum(np.rint(levels[:, :-1] / STEP_DB), 255))


@dataclass(frozen=True)
class Matches:
    """(n, D) the nearest fingerprints of each device."""

    weight: Floats
    xy: Floats  # (2, n, D); NaN for one that has only a room
    room: Ints  # −1 for one that is in none of today's
    power_db: Floats  # (D,) how much stronger it is than the survey's tag
    unlike: Floats  # (D,) the nearest one's distance, in those that were usual within the survey

    def familiarity(self, tolerance: Floats | float) -> Floats:
        return np.asarray(1 / (1 + (self.unlike / tolerance) ** 4))


class Matcher:
    def __init__(self, site: Site, rooms: Rooms, prints: Fingerprints) -> None:
        self.survey = survey = prints.survey
        now = site.anchors_by_id
        tracked = {anchor.id for anchor in site.tracked_anchors}
        kept = [
            i
            for i, (id_, position) in enumerate(survey.anchors)
            if id_ in tracked and not has_moved(position, now[id_].position)
        ]
        column = {survey.anchors[i][0]: number for number, i in enumerate(kept)}
        self._column = np.array([column.get(anchor.id, -1) for anchor in site.tracked_anchors])
        self._levels = prints.levels[kept].astype(np.float32)
        self._squares = (self._levels**2).sum(axis=0)
        self._lengths = np.sqrt(self._squares + 1)
        self._xy = np.ascontiguousarray(prints.places["xy"].T)
        self._room = _rooms_of(site, rooms, prints)
        self.is_taught: Bools = np.isin(np.arange(len(rooms)), self._room)
        # Where rooms were left out, a stronger tag and a nearer room would look alike.
        has_all_rooms = self.is_taught[rooms.of_anchor[rooms.of_anchor >= 0]].all()
        self._learns_power = has_all_rooms or not np.isnan(self._xy).all()

    def match(self, state: Records, dt_s: Floats, averages: Averages) -> Matches:
        """Updates `state` in place."""
        sums = state["power"] * np.exp(-dt_s / LINK_MEMORY_S)[:, None]
        mean_db = sums[:, 0] / (sums[:, 1] + 1)
        # A few decibels could as well be another place, so they are not taken off.
        power_db = mean_db * mean_db**4 / (mean_db**4 + (3 * model.POWER_SD_DB) ** 4)
        energy = averages.less(power_db).energy
        column = self._column[averages.anchor.T]
        levels = fingerprint(column, energy.T, len(self._levels), self.survey.silent_db)
        blocks = np.array_split(levels, len(levels) * len(self._squares) // _WORK_VALUES + 1)
        nearest, square, more_db = map(
            np.concatenate, zip(*map(self._nearest, blocks), strict=True)
        )
        if self._learns_power:
            news = np.column_stack([power_db + more_db, np.ones(len(sums))])
            state["power"] = sums + averages.renewed[:, None] * news

        square_db2 = np.ascontiguousarray(square.T) * STEP_DB**2 + 1
        weight = (square_db2[0] / square_db2) ** 2
        unlike = np.sqrt(square_db2[0]) / self.survey.unlike_db
        unlike[~levels.any(axis=1)] = 1e3
        return Matches(
            weight / total(weight), self._xy[:, nearest.T], self._room[nearest.T], power_db, unlike
        )

    def _nearest(self, levels: Floats) -> tuple[Ints, Floats, Floats]:
        """The nearest fingerprints in order, their squared distances, and the power in excess."""
        products, rows = levels @ self._levels, np.arange(len(levels))
        square = (levels**2).sum(axis=1)[:, None] + self._squares - 2 * products
        count = min(NEIGHBOURS, square.shape[1])
        nearest = np.argpartition(square, count - 1)[:, :count]
        nearest = np.take_along_axis(nearest, square[rows[:, None], nearest].argsort(), 1)

        alike = self._levels[:, (products / self._lengths).argmax(axis=1)].T
        # A level follows the power only as far as it stands above silence.
        weight = levels * alike
        excess = (weight * (levels - alike)).sum(axis=1, dtype=float) / (weight.sum(axis=1) + 1)
        return nearest, square[rows[:, None], nearest], excess * STEP_DB

    def blend(self, fixes: Fixes, matches: Matches) -> Fixes:
        """Draws each point toward the fingerprints', and its covariance toward their spread."""
        weight = matches.weight * ~np.isnan(matches.xy[0])
        xy, known = np.nan_to_num(matches.xy), total(weight)
        weight = weight / np.maximum(known, 1e-9)
        trust = known * matches.familiarity(_POINT_TOLERANCE)
        share = self.survey.point_share * trust
        mean = dot(weight, np.ascontiguousarray(xy))
        off = np.ascontiguousarray(xy - mean[:, None])
        spread = np.array([dot(weight * along, off) for along in off]).T

        xyz, cov = fixes.xyz.copy(), fixes.cov.copy()
        xyz[:, :2] += share[:, None] * (mean.T - xyz[:, :2])
        # The nearest fingerprints may all lie on one spot, so some of the model's doubt stays.
        cov[:, :2, :2] += (share * 2 / 3)[:, None, None] * (spread - cov[:, :2, :2])
        cov[:, :2, 2] = cov[:, 2, :2] = 0
        cov[:, :2, :2] *= (self.survey.variance_scale**trust)[:, None, None]
        return replace(fixes, xyz=xyz, cov=cov)


def _rooms_of(site: Site, rooms: Rooms, prints: Fingerprints) -> Ints:
    """By its label, or else by its place, so that zones may be drawn after the survey."""
    survey, places = prints.survey, prints.places
    floors = [floor_index(site, id_) for id_ in (*survey.floors, None)]
    floor = np.array([-1 if index is None else index for index in floors])[places["floor"]]
    room = np.array([rooms.index.get(id_, -1) for id_ in (*survey.zones, "")])[places["zone"]]
    unzoned = np.bincount(rooms.floor)[floor] == 1
    room = np.where(unzoned & (floor >= 0), rooms.zones + floor, room)
    if rooms.has_outlines:
        rows = np.flatnonzero((room < 0) & (floor >= 0) & ~np.isnan(places["xy"][:, 0]))
        room[rows] = rooms.at(floor[rows], places["xy"][rows])
    return np.asarray(room)
