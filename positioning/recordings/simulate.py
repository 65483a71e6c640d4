"""Simulated tags that walk about a site, and what its anchors would read.

    RSSI = P(1 m) + tag's offset − 10 n log10(d) − slabs × floor loss + shadowing + fast noise

Shadowing is fixed to the place: a tag that stands still keeps the same error, as in a building.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from positioning.core.arrays import Floats, Ints, objects
from positioning.core.errors import InputError
from positioning.core.limits import MAX_RSSI_DBM
from positioning.core.readings import Readings
from positioning.recordings.truth import Truth
from positioning.recordings.walkers import Walkers
from positioning.signal.noise_model import NoiseModel
from positioning.signal.propagation import Propagation
from positioning.signal.synthesis import NoiseSource
from positioning.site.geometry import Geometry, floor_at
from positioning.site.model import Site

START = 1_700_000_000.0  # November 2023
SENSITIVITY_DBM = -100.0
SHADOWING_DISTANCE_M = 2.0  # its correlation falls to 1/√e over this distance
# Only so many of the nearest anchors hear a tag, which keeps the cost flat on a large site.
MOST_ANCHORS_HEARING = 24
_WAVES = 12


class Simulation:
    """The same seed gives the same readings, however the time is divided among calls of `run`."""

    def __init__(
        self,
        site: Site,
        devices: int | Sequence[str] = 3,
        seed: int = 0,
        start: float = START,
        *,
        interval_s: float = 0.5,
        noise_db: float = 4.0,
        shadowing_db: float = 3.0,
        power_spread_db: float = 3.0,
        loss: float = 0.15,
        noise: NoiseModel | None = None,
    ) -> None:
        """`noise` takes the place of white noise of `noise_db`. `loss` is a share of packets."""
        if not site.placed_anchors:
            raise InputError("the site has no anchor with a position, so nothing would be heard")
        self.devices = _device_ids(site, devices) if isinstance(devices, int) else list(devices)
        self.time = self._start = start
        self._steps = 0
        self._site, self._geometry = site, Geometry.of(site)
        self._interval_s, self._loss, self._shadowing_db = interval_s, loss, shadowing_db
        self._anchor_ids = [anchor.id for anchor in site.placed_anchors]
        self._propagation = Propagation(site)

        self._random, walking, noisy = np.random.default_rng(seed).spawn(3)
        count, anchors = len(self.devices), len(self._anchor_ids)
        self._walkers = Walkers(site, self.devices, walking)
        self._offset_db = self._random.normal(0, power_spread_db, count)
        self._delay_s = self._random.uniform(0, interval_s, count)
        # Random Fourier features of a Gaussian field (Rahimi and Recht, 2007), one per anchor.
        self._waves = self._random.normal(0, 1 / SHADOWING_DISTANCE_M, (anchors, _WAVES, 2))
        self._phases = self._random.uniform(0, 2 * np.pi, (anchors, _WAVES))
        links = count * min(anchors, MOST_ANCHORS_HEARING)
        self._noise = _noise(noise and noise.at_interval(interval_s), noise_db, links, noisy)

    def run(self, seconds: float) -> tuple[Readings, Truth]:
        """The whole advertising intervals that end in the next `seconds`, in order of time."""
        self.time += seconds
        due = math.floor((self.time - self._start) / self._interval_s + 1e-4)
        steps = [self._step() for _ in range(due - self._steps)]
        readings = Readings.concatenate([readings for readings, _ in steps])
        return readings, Truth.concatenate([truth for _, truth in steps])

    def _step(self) -> tuple[Readings, Truth]:
        now = self._start + self._steps * self._interval_s
        self._steps += 1
        truth_xyz = self._walkers.at(np.full(len(self.devices), now - self._start))
        xyz = self._walkers.at(now - self._start + self._delay_s)
        anchor = self._hearing(xyz)
        device = np.repeat(np.arange(len(xyz)), anchor.shape[1])
        anchor = anchor.ravel()
        rssi = np.round(self._mean_dbm(xyz[device], device, anchor) + next(self._noise))
        heard = (self._random.random(len(rssi)) >= self._loss) & (rssi >= SENSITIVITY_DBM)
        time = np.round(now + self._delay_s[device], 3)
        readings = Readings.indexed(
            self._anchor_ids, self.devices, time, anchor, device, np.minimum(rssi, MAX_RSSI_DBM)
        )[heard]
        truth = Truth(np.full(len(xyz), round(now, 3)), objects(self.devices), truth_xyz)
        return readings[np.argsort(readings.time, kind="stable")], truth

    def _hearing(self, xyz: Floats) -> Ints:
        anchors = self._geometry.anchors
        if len(anchors) <= MOST_ANCHORS_HEARING:
            return np.tile(np.arange(len(anchors)), (len(xyz), 1))
        from scipy.spatial import KDTree  # slow to import, and small sites do without

        return np.sort(KDTree(anchors).query(xyz, MOST_ANCHORS_HEARING)[1], axis=1)

    def _mean_dbm(self, xyz: Floats, device: Ints, anchor: Ints) -> Floats:
        geometry = self._geometry
        # The level of a reading of 0 dBm is minus the strength that the site expects at 1 m.
        probe = Readings.indexed(
            self._anchor_ids, self.devices, np.zeros(len(device)), anchor, device, 0.0
        )
        model = self._propagation.levels(probe, anchor)
        distance_m = np.maximum(np.linalg.norm(xyz - geometry.anchors[anchor], axis=1), 0.1)
        slabs = np.abs(floor_at(geometry.elevations, xyz[:, 2]) - geometry.anchor_floor[anchor])
        angles = np.einsum("lwk,lk->lw", self._waves[anchor], xyz[:, :2]) + self._phases[anchor]
        return np.asarray(
            self._offset_db[device]
            - model.level_db
            - 10 * model.exponent * np.log10(distance_m)
            - slabs * self._site.radio.floor_loss_db
            + self._shadowing_db * math.sqrt(2 / _WAVES) * np.cos(angles).sum(axis=1)
        )


def _noise(
    model: NoiseModel | None, white_db: float, links: int, random: np.random.Generator
) -> Iterator[Floats]:
    """Each step's fast noise, for every link."""
    source = NoiseSource(model, links=links, seed=random) if model else None
    steps = max(1, 2**16 // links)
    while True:
        yield from source.draw(steps) if source else random.normal(0, white_db, (steps, links))


def _device_ids(site: Site, count: int) -> list[str]:
    """The site's own devices first, since it may track no others."""
    listed = list(site.devices_by_id)[:count]
    taken = {*site.devices_by_id, *site.anchors_by_id}
    made_up = (f"tag{number}" for number in range(1, count + len(taken) + 1))
    return [*listed, *(id_ for id_ in made_up if id_ not in taken)][:count]
