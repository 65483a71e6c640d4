"""Estimators: from a device's links to its position. `base` has the interface."""

from positioning.estimators.base import Estimator
from positioning.estimators.ekf import Ekf
from positioning.estimators.grid import Grid
from positioning.estimators.nearest import Nearest
from positioning.estimators.radio_map import SiteMap
from positioning.estimators.stationary import Stationary
from positioning.site.model import Site


def make_estimator(site: Site) -> Estimator:
    """Raises InputError if the site's radio map is damaged, whether or not it would be used."""
    site_map = SiteMap.of(site)
    match site.tracking.estimator:
        case "ekf":
            return Ekf(site)
        case "grid":
            return Grid(site, site_map)
        case "stationary":
            return Stationary(site)
        case "nearest":
            return Nearest(site)
