"""What `ekf` and `grid` report as a position's covariance.

A filter's own covariance shrinks with every reading, but most of the error is shadowing, which
stays for as long as the device does. So the covariance comes from one look at the links' averages,
weighted and widened as below. The constants were chosen for coverage on real recordings.
"""

from dataclasses import dataclass

from positioning.core.arrays import Floats
from positioning.estimators.evidence import Evidence

_LEAST_M2 = 1.0


@dataclass(frozen=True)
class Caution:
    # The weight of one look. A device that moves averages over its shadows; a still one cannot.
    moving: float
    still: float
    # Links share errors, such as the body that carries the tag, so each one more tells less.
    correlation: float
    power_db2: float  # added to the variance of the power's prior
    # An ellipse's direction is uncertain too: this share of its mean variance is added all round.
    rounding: float

    def confidence(self, evidence: Evidence) -> Floats:
        """The factor on the log-likelihood."""
        alone = self.still + evidence.moving**2 * (self.moving - self.still)
        return alone / (1 + self.correlation * (evidence.links - 1))

    def doubted(self, power_var: Floats) -> Floats:
        return power_var + self.power_db2

    def widened(self, cov: Floats, least_share: Floats | float = 1.0) -> Floats:
        """(D, 3, 3) `cov`, changed in place by what no model of the levels accounts for."""
        more_m2 = self.rounding / 2 * (cov[:, 0, 0] + cov[:, 1, 1]) + least_share * _LEAST_M2
        cov[:, 0, 0] += more_m2
        cov[:, 1, 1] += more_m2
        return cov
