"""What `ekf` and `grid` report as a position's covariance.

A filter's own covariance shrinks with every reading, but most of the error is shadowing, which
stays for as long as the device does. So the covariance comes from one look at the links' averages,
weighted and widened as below. The constants were chosen for coverage on real recordings.
"""

import numpy as np

from positioning.core.arrays import Floats
from positioning.estimators.evidence import Evidence

# A device that moves averages over its shadows, and a still one sits in the same ones.
_MOVING_CONFIDENCE = 4.6
_STILL_CONFIDENCE = 0.55
# Links share errors, such as the body that carries the tag, so each one more tells less.
_LINK_CORRELATION = 0.09
_POWER_DOUBT_DB2 = 0.5
# An ellipse's direction is uncertain too: this share of its mean variance is added all round.
_ROUNDING = 0.18
_LEAST_M2 = 1.0


def confidence(evidence: Evidence) -> Floats:
    """The factor on the log-likelihood of one look."""
    alone = _STILL_CONFIDENCE + evidence.moving**2 * (_MOVING_CONFIDENCE - _STILL_CONFIDENCE)
    return alone / (1 + _LINK_CORRELATION * (evidence.links - 1))


def doubted(power_var: Floats) -> Floats:
    return power_var + _POWER_DOUBT_DB2


def widened(cov: Floats, least_share: Floats | float = 1.0) -> Floats:
    """(D, 3, 3) `cov`, changed in place by what no model of the levels accounts for."""
    more_m2 = _ROUNDING * (cov[:, 0, 0] + cov[:, 1, 1]) / 2 + least_share * _LEAST_M2
    for axis in range(2):
        cov[:, axis, axis] += more_m2
    return np.asarray(cov)
