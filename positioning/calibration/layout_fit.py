"""Positions in the plane from the levels between pairs of anchors, and how sure they are.

    level = power + gain(a) + gain(b) − 10 n log10(distance) + shadow

Classical scaling gives a start, and L-BFGS the posterior mode. The uncertainty comes from solving
again with fresh noise on the levels and priors (randomised maximum likelihood). Unlike a Hessian,
that sees an anchor that could as well be on the other side of its neighbours.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import Bounds
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from scipy.special import ndtr

from positioning.calibration.anchor_links import SHADOW_DB, shadowing_db
from positioning.calibration.descent import descend
from positioning.core.arrays import Bools, Floats, Ints
from positioning.signal.propagation import distance_m

# What the known anchors leave open. Each includes those before it.
Ambiguity = Literal["none", "mirror", "rotation", "shift"]

# Scaling crowds the outermost anchors, so a layout stretched to known corners starts too large.
_SIZES = np.linspace(1.0, 0.6, 12)
# Beyond this many anchors, a fresh start all but never beats the best mode so far.
_FEW_ANCHORS = 30
_REPLICATES = 40
_POWER_SD_DB = 8.0
_EXPONENT_SD = 0.4
_GAIN_SHARE = 1 / 3  # of the shadowing's standard deviation
# A mirror image is ruled out when it is 50 times less likely.
_RULED_OUT = np.log(50)
_NEAR_M = 0.2
_SILENT_ANYWAY = 0.1  # the chance that a pair within range is not heard


@dataclass(frozen=True)
class Network:
    """Connected anchors. `xyz` holds every height, and x and y where `known`."""

    xyz: Floats
    known: Bools
    first: Ints  # (P,) one end of each pair
    second: Ints
    level_db: Floats  # of the first pairs; those after them did not hear one another
    exponent: float
    low: Floats  # (2,) the bounds, which may be infinite
    high: Floats
    weakest_db: float  # the level below which a pair is not heard
    power_db: float = 0.0
    gain_db: Floats | float = 0.0
    shadow_db: float = SHADOW_DB


@dataclass(frozen=True)
class Solution:
    xy: Floats
    sd_m: Floats  # the RMS distance to expect from the truth, the ambiguity aside
    ambiguity: Ambiguity
    exponent: float


@dataclass(frozen=True)
class _Mode:
    cost: float
    xy: Floats
    exponent: float
    squares_db2: float


def solve(network: Network) -> Solution:
    random = np.random.default_rng(0)
    trials = (
        _scaled(_disturbed(network, random) if size < 1 else network, size) for size in _SIZES
    )
    best = _best(network, [start for starts in trials for start in starts])
    for _ in range(2):
        network = replace(network, shadow_db=_shadow_db(network, best))
        best = _best(network, [best.xy])

    ambiguity = _ambiguity(network, best)
    replicates = []
    for _ in range(_REPLICATES):
        disturbed = _disturbed(network, random)
        fresh = _scaled(disturbed) if len(network.xyz) <= _FEW_ANCHORS else []
        xy = _best(disturbed, [best.xy, *fresh]).xy
        replicates.append(_aligned(xy, best.xy, network, ambiguity))
    xy = np.mean(replicates, axis=0)
    sd_m = np.sqrt(((np.array(replicates) - xy) ** 2).sum(axis=2).mean(axis=0))
    return Solution(xy, sd_m, ambiguity, best.exponent)


def _disturbed(network: Network, random: np.random.Generator) -> Network:
    return replace(
        network,
        level_db=random.normal(network.level_db, network.shadow_db),
        exponent=max(random.normal(network.exponent, _EXPONENT_SD), 1.0),
        power_db=random.normal(0, _POWER_SD_DB),
        gain_db=random.normal(0, network.shadow_db * _GAIN_SHARE, len(network.xyz)),
    )


def _shadow_db(network: Network, mode: _Mode) -> float:
    # The power, the exponent and the gains have priors, and take about half a degree each.
    fitted = 2 * np.count_nonzero(~network.known) + 1 + len(network.xyz) / 2
    return shadowing_db(mode.squares_db2, len(network.level_db) - fitted)


def _scaled(network: Network, size: float = 1.0) -> list[Floats]:
    """Classical scaling of the shortest paths, laid on the known anchors in both handednesses."""
    count, known = len(network.xyz), network.known
    range_m = distance_m(network.level_db, network.exponent).clip(_NEAR_M, 1e3)
    ends = network.first[: len(range_m)], network.second[: len(range_m)]
    graph = coo_array((range_m, ends), (count, count)).tocsr()
    centring = np.eye(count) - 1 / count
    squares = shortest_path(graph, directed=False) ** 2
    values, vectors = np.linalg.eigh(-centring @ squares @ centring / 2)
    shape = (vectors[:, -2:] * np.sqrt(values[-2:].clip(_NEAR_M**2))) @ [1, 1j]

    pins = network.xyz[known, :2] @ [1, 1j]
    middle = (np.nan_to_num(network.low, neginf=0) + np.nan_to_num(network.high, posinf=0)) / 2
    starts = []
    for points in (shape, shape.conj()):
        points = points - (points[known].mean() if len(pins) else 0)
        if (spread := np.vdot(points[known], points[known]).real) > 1e-6:
            points = points * np.vdot(points[known], pins - pins.mean()) / spread
        points = size * points + (pins.mean() if len(pins) else middle @ [1, 1j])
        starts.append(np.column_stack([points.real, points.imag]))
    return starts


def _best(network: Network, starts: list[Floats]) -> _Mode:
    return min((_mode(network, xy) for xy in starts), key=lambda mode: mode.cost)


def _mode(network: Network, start: Floats) -> _Mode:
    """The variables are the unknown x and y, then power, exponent and gains in prior deviations."""
    first, second, free = network.first, network.second, ~network.known
    count, coordinates = len(free), 2 * np.count_nonzero(free)
    rise_m2 = (network.xyz[first, 2] - network.xyz[second, 2]) ** 2 + _NEAR_M**2
    gain_sd_db, xy = network.shadow_db * _GAIN_SHARE, network.xyz[:, :2].copy()

    def evaluate(x: Floats) -> tuple[float, Floats, float, Floats]:
        xy[free], z = x[:coordinates].reshape(-1, 2), x[coordinates:]
        exponent = network.exponent + _EXPONENT_SD * z[1]
        gain_db = network.gain_db + gain_sd_db * z[2:]
        apart = xy[first] - xy[second]
        squared_m2 = (apart**2).sum(axis=1) + rise_m2
        loss = -5 * np.log10(squared_m2)
        own_db = network.power_db + _POWER_SD_DB * z[0] + gain_db[first] + gain_db[second]
        heard_db, unheard_db = np.split(own_db + exponent * loss, [len(network.level_db)])
        excess_db = heard_db - network.level_db
        surprise, push = _silence(unheard_db - network.weakest_db, network.shadow_db)
        pull = np.append(excess_db / network.shadow_db**2, push)
        cost = (excess_db @ excess_db / network.shadow_db**2 + z @ z) / 2 + surprise
        force = apart.T * (pull * exponent * -10 / np.log(10) / squared_m2)
        by_xy = [np.bincount(first, f, count) - np.bincount(second, f, count) for f in force]
        by_gain = np.bincount(first, pull, count) + np.bincount(second, pull, count)
        by_z = np.append(
            [_POWER_SD_DB * pull.sum(), _EXPONENT_SD * pull @ loss], gain_sd_db * by_gain
        )
        gradient = np.append(np.transpose(by_xy)[free], by_z + z)
        return float(cost), gradient, exponent, excess_db

    open_ = np.full(count + 2, np.inf)
    low = np.append(np.tile(network.low, coordinates // 2), -open_)
    high = np.append(np.tile(network.high, coordinates // 2), open_)
    x0 = np.append(start[free], np.zeros(count + 2)).clip(low, high)
    best, _ = descend(lambda x: evaluate(x)[:2], x0, 1e-4 / len(first), Bounds(low, high))
    cost, _, exponent, excess_db = evaluate(best)
    return _Mode(cost, xy, float(exponent), float(excess_db @ excess_db))


def _silence(above_db: Floats, shadow_db: float) -> tuple[float, Floats]:
    """The cost, and its gradient, of pairs not being heard whose levels should be this far above
    the weakest. Without it, a large layout shrinks and folds: its long links are the lucky ones."""
    z = above_db / shadow_db
    chance = _SILENT_ANYWAY + (1 - _SILENT_ANYWAY) * ndtr(-z)
    density = (1 - _SILENT_ANYWAY) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return float(-np.log(chance).sum()), density / chance / shadow_db


def _mirrored(xy: Floats, network: Network) -> Floats:
    """In the line that the known anchors lie nearest to."""
    pins = network.xyz[network.known, :2]
    normal = np.linalg.svd(pins - pins.mean(axis=0))[2][1]
    image = xy - 2 * np.outer((xy - pins.mean(axis=0)) @ normal, normal)
    return np.where(network.known[:, None], xy, image)


def _ambiguity(network: Network, best: _Mode) -> Ambiguity:
    pins = network.xyz[network.known, :2]
    if not len(pins):
        return "shift"
    if np.ptp(pins, axis=0).max() < 1.0:
        return "rotation"
    image = _mirrored(best.xy, network)
    other = _mode(network, image)
    stays_mirrored = np.linalg.norm(other.xy - image) < np.linalg.norm(other.xy - best.xy) / 2
    return "mirror" if stays_mirrored and other.cost - best.cost < _RULED_OUT else "none"


def _aligned(xy: Floats, target: Floats, network: Network, ambiguity: Ambiguity) -> Floats:
    """`xy` brought as near to `target` as the ambiguity allows."""
    if ambiguity == "none":
        return xy
    if ambiguity == "mirror":
        return min(
            xy, _mirrored(xy, network), key=lambda each: float(np.linalg.norm(each - target))
        )
    held = network.known if ambiguity == "rotation" else slice(None)
    xy, centre = xy - xy[held].mean(axis=0), target[held].mean(axis=0)
    return np.asarray(xy @ orthogonal_procrustes(xy, target - centre)[0] + centre)
