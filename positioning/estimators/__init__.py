"""Estimators: from a device's links to its position. `base` has the interface."""

from positioning.estimators.base import Estimator
from positioning.estimators.nearest import Nearest
from positioning.site.model import Site


def make_estimator(site: Site) -> Estimator:
    return Nearest(site)
