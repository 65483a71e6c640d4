"""The settings of each estimator, under `tracking` in the site file."""

from positioning.site.fields import Point3, Positive, Section


class StationarySettings(Section):
    """Table 1 of Kotanen et al."""

    x0: Point3 = (0.0, 0.0, 0.0)
    p0: Positive = 25.0
    var_min: Positive = 0.001


class EkfSettings(Section):
    var_min: Positive = 0.001


class GridSettings(Section):
    cell_m: Positive = 0.5
