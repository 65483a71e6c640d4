"""The site's settings for calibration."""

from typing import Annotated

from pydantic import Field

from positioning.site.fields import Id, Point3, Section


class Calibration(Section):
    auto: bool = False  # whether the server writes the offsets that it finds into the site
    interval_s: Annotated[float, Field(ge=1, le=86_400)] = 300.0  # between the server's checks


class SurveySpot(Section):
    """A marked place at which `positioning survey` asks the user to stand."""

    id: Id
    position: Point3
