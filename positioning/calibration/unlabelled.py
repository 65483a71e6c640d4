"""Anchors' offsets and the path-loss exponent, from readings with no truth.

The fit is the posterior mode over ordinary traffic (`traffic`) and readings between anchors:

    level = power(sender) + offset(receiver) − 10 n log10(distance) + shadow(pair) + noise

Offsets have a Student-t prior, so most stay near 0 and a faulty one is free to be large. The fit
starts from the raw readings and not from the site's last fit, so repeating it cannot drift.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from positioning.calibration.anchor_links import SHADOW_DB, AnchorLinks, shadowing_db
from positioning.calibration.descent import descend
from positioning.calibration.snapshots import (
    Snapshots,
    current_offsets_db,
    jitter_db,
    take_snapshots,
)
from positioning.calibration.traffic import Terms, Traffic
from positioning.core.arrays import Bools, Floats
from positioning.core.readings import Readings
from positioning.signal.propagation import DEFAULT_EXPONENT, Propagation
from positioning.site.geometry import Geometry
from positioning.site.model import Site

# Beyond this, an offset is a fault or another kind of hardware, and no longer a tolerance.
GROSS_OFFSET_DB = 8.0
EXPONENT_RANGE = (0.9, 6.5)  # no building lies outside it
# What differs between the two directions of a link between anchors.
DIRECTION_DB = 2.0

_TOLERANCE_DB = 2.0
_TAIL = 2.0
# The Gaussian priors of: the exponent over its default, the devices' power, the logarithms of noise
# and of the spread in power, and the anchors' power.
_PRIOR_MEAN = np.array([1.0, 0.0, np.log(SHADOW_DB), np.log(4.0), 0.0])
_PRIOR_SD = np.array([0.25, 50.0, 0.4, 0.7, 50.0])
# Steps of about equal effect, which the optimiser needs.
_STEP = np.array([0.05, 1.0, 0.1, 0.3, 1.0])


@dataclass(frozen=True)
class Evidence:
    site: Site
    snapshots: Snapshots
    links: AnchorLinks
    jitter_db: Floats

    @classmethod
    def of(cls, readings: Readings, site: Site) -> Self:
        snapshots, links = take_snapshots(readings, site), AnchorLinks.of(readings, site)
        if not exponent_is_fixed(site):
            snapshots = replace(snapshots, exponent=snapshots.heard * DEFAULT_EXPONENT)
            links = replace(links, exponent=np.full(len(links), DEFAULT_EXPONENT))
        return cls(site, snapshots, links, jitter_db(readings, site))

    def without(self, anchor: int) -> Self:
        jitter = self.jitter_db * (np.arange(len(self.jitter_db)) != anchor)
        rest = self.snapshots.without(anchor), self.links.without(anchor), jitter
        return type(self)(self.site, *rest)

    @cached_property
    def traffic(self) -> Traffic:
        return Traffic(self.snapshots, Geometry.of(self.site))

    @property
    def places(self) -> Floats:
        """From how many distinct places each anchor has heard something."""
        anchors = len(self.site.placed_anchors)
        heard = self.snapshots.per_anchor(np.ones(self.snapshots.heard.shape), anchors)
        return heard + np.bincount(self.links.receiver, minlength=anchors)


def exponent_is_fixed(site: Site) -> bool:
    """A radio map builds on the site's exponent, and overrides are the user's own knowledge."""
    radios = [a.radio for a in site.anchors] + [d.radio for d in site.devices or ()]
    return bool(site.radio_map) or any(radio.exponent for radio in radios)


@dataclass(frozen=True)
class Fit:
    terms: Terms
    sender_db: Floats  # each anchor's power
    offset_sd_db: Floats
    exponent_sd: float
    converged: bool
    log_density: float

    def link_residuals_db(self, links: AnchorLinks, anchors: Floats) -> Floats:
        return _link_residuals_db(links, links.loss_db(anchors), self.terms, self.sender_db)


def _link_residuals_db(
    links: AnchorLinks, loss_db: Floats, terms: Terms, sender_db: Floats
) -> Floats:
    own_db = terms.offsets_db[links.receiver] + sender_db[links.sender]
    return links.level_db - own_db - terms.exponent * loss_db


def site_terms(site: Site) -> tuple[Floats, float]:
    """The site's own offsets and exponent, as `Terms` has them."""
    scale = 1.0 if exponent_is_fixed(site) else Propagation(site).exponent / DEFAULT_EXPONENT
    return current_offsets_db(site), scale


def fit_unlabelled(
    evidence: Evidence, given: tuple[Floats, float] | None = None, loose: Bools | None = None
) -> Fit:
    """Offsets and an exponent that are `given` stay, but for the `loose` offsets.

    Those are known to be unusual, so no prior pulls them toward 0.
    """
    posterior = _Posterior(evidence, with_offset_prior=not given)
    anchors = posterior.anchors
    step = np.concatenate([np.ones(2 * anchors), _STEP])
    start = posterior.start()
    if given:
        start[:anchors], start[2 * anchors] = given
        step[:anchors] = 0 if loose is None else loose
    if given or exponent_is_fixed(evidence.site):
        step[2 * anchors] = 0

    def cost(moves: Floats) -> tuple[float, Floats]:
        value, gradient = posterior.log_density(start + moves * step)
        return -value, -gradient * step

    moves: Floats = np.zeros(len(step))
    for _ in range(2 if len(evidence.links) else 1):
        moves, settled = descend(cost, moves, tolerance=1e-7)
        best = start + moves * step
        posterior.refit_shadowing(best)
    terms, sender_db = posterior.unpack(best)
    converged = settled and bool(np.isfinite(best).all())
    return Fit(
        terms, sender_db, *posterior.uncertainty(best), converged, posterior.log_density(best)[0]
    )


class _Posterior:
    """Over one vector: offsets, each anchor's power above their mean, and the five of `_STEP`."""

    def __init__(self, evidence: Evidence, with_offset_prior: bool) -> None:
        geometry = Geometry.of(evidence.site)
        self.anchors = len(geometry.anchors)
        self._snapshots, self._links = evidence.snapshots, evidence.links
        self._traffic = evidence.traffic
        self._loss_db = evidence.links.loss_db(geometry.anchors)
        self._pair, self._shadow_db = evidence.links.pair, SHADOW_DB
        self._has_prior = np.repeat([with_offset_prior, True], self.anchors)
        # An offset that is known to be gross should not need proving again from scarce traffic.
        current_db = current_offsets_db(evidence.site)
        common_db = np.median(current_db)
        gross = np.abs(current_db - common_db) >= GROSS_OFFSET_DB
        self._usual_db = np.where(gross, current_db, common_db)

    def unpack(self, x: Floats) -> tuple[Terms, Floats]:
        offsets_db, sender_db, rest = np.split(x, [self.anchors, 2 * self.anchors])
        return Terms(offsets_db, *rest[:4].tolist()), sender_db + rest[4]

    def start(self) -> Floats:
        """A receiver that reads high everywhere must not start out as everyone being near it."""
        snapshots = self._snapshots
        level_db = np.where(snapshots.heard, snapshots.level_db, np.nan)
        middle_db = np.nanmedian(level_db, axis=1, keepdims=True) if len(snapshots) else 0.0
        above_db = snapshots.per_anchor(snapshots.level_db - middle_db, self.anchors)
        places = snapshots.per_anchor(np.ones(level_db.shape), self.anchors)
        common_db = np.median(self._usual_db)
        offsets_db = common_db + (above_db + self._usual_db - common_db) / (places + 1)
        return np.concatenate([offsets_db, np.zeros(self.anchors), _PRIOR_MEAN])

    def log_density(self, x: Floats) -> tuple[float, Floats]:
        terms, _ = self.unpack(x)
        links, weight, anchors = self._links, self._snapshots.weight, self.anchors
        likelihood, by_offset, by_rest = self._traffic.log_likelihood(terms)

        residual_db = self._link_residuals_db(x)
        pull = self._link_precision(residual_db)

        unusual_db = x[: 2 * anchors] - np.append(self._usual_db, np.zeros(anchors))
        own, by_own = _student(unusual_db * self._has_prior)
        z = (x[2 * anchors :] - _PRIOR_MEAN) / _PRIOR_SD
        gradient = np.concatenate(
            [
                self._snapshots.per_anchor(by_offset, anchors)
                + np.bincount(links.receiver, pull, anchors),
                np.bincount(links.sender, pull, anchors),
                np.append(weight @ by_rest + [pull @ self._loss_db, 0, 0, 0], pull.sum()),
            ]
        )
        gradient += np.append(by_own, -z / _PRIOR_SD)
        log_determinant = np.log(
            DIRECTION_DB**2 + np.bincount(self._pair) * self._shadow_db**2
        ).sum()
        misfit = pull @ residual_db + log_determinant + z @ z
        return float(weight @ likelihood + own - misfit / 2), gradient

    def uncertainty(self, x: Floats) -> tuple[Floats, float]:
        """Of each offset if all else were known, and of the exponent, from the readings alone."""
        terms, _ = self.unpack(x)
        _, by_offset, by_rest = self._traffic.log_likelihood(terms)
        # A few wild snapshots must not seem to say more than labelled ones could.
        labelled = np.full(by_offset.shape, np.exp(-2 * terms.log_noise))
        offsets = np.minimum(
            self._snapshots.per_anchor(by_offset**2, self.anchors),
            self._snapshots.per_anchor(labelled, self.anchors),
        )
        heard = np.bincount(self._links.receiver, minlength=self.anchors)
        offsets += heard / (self._shadow_db**2 + DIRECTION_DB**2)

        rest = (by_rest.T * self._snapshots.weight) @ by_rest + np.diag(_PRIOR_SD[:4] ** -2)
        exponent = 1 / np.linalg.inv(rest)[0, 0] - _PRIOR_SD[0] ** -2
        if len(self._links):
            contrast_db = self._loss_db - self._loss_db.mean()
            exponent += contrast_db @ self._link_precision(contrast_db)
        return 1 / np.sqrt(offsets + 1e-4), float(1 / np.sqrt(exponent + 1e-4))

    def refit_shadowing(self, x: Floats) -> None:
        """Of the links between anchors, which are often clearer than those to devices."""
        pair_db = np.bincount(self._pair, self._link_residuals_db(x)) / np.bincount(self._pair)
        spare = len(pair_db) - len(np.unique(self._links.receiver)) - 1
        self._shadow_db = shadowing_db(float(pair_db @ pair_db), spare)

    def _link_residuals_db(self, x: Floats) -> Floats:
        return _link_residuals_db(self._links, self._loss_db, *self.unpack(x))

    def _link_precision(self, residual_db: Floats) -> Floats:
        """The inverse of the links' covariance, times their residuals."""
        total_db, directions = np.bincount(self._pair, residual_db), np.bincount(self._pair)
        shadow_db = total_db / (directions + (DIRECTION_DB / self._shadow_db) ** 2)
        return np.asarray((residual_db - shadow_db[self._pair]) / DIRECTION_DB**2)


def _student(db: Floats) -> tuple[float, Floats]:
    width = _TAIL * _TOLERANCE_DB**2
    log_density = -(_TAIL + 1) / 2 * np.log1p(db**2 / width).sum()
    return float(log_density), -(_TAIL + 1) * db / (width + db**2)
