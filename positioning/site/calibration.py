"""The site's settings for calibration."""

from positioning.site.fields import Id, Point3, Section


class Calibration(Section):
    auto: bool = False  # whether the server writes the offsets that it finds into the site


class SurveySpot(Section):
    """A marked place at which `positioning survey` asks the user to stand."""

    id: Id
    position: Point3
