"""The settings of each estimator, under `tracking` in the site file."""

from typing import Annotated, Literal

from pydantic import Field

from positioning.site.fields import Point3, Section

Variance = Annotated[float, Field(ge=1e-9, le=1e6)]
Decibels = Annotated[float, Field(ge=0.5, le=30)]
Rate = Annotated[float, Field(ge=0, le=100)]


class StationarySettings(Section):
    """Table 1 of Kotanen et al."""

    x0: Point3 = (0.0, 0.0, 0.0)
    p0: Variance = 25.0
    var_min: Variance = 0.001


class LevelSettings(Section):
    """What `ekf` and `grid` have in common."""

    shadowing_db: Decibels = 3.5  # the part of a level's error that is fixed by position
    fading_db: Decibels = 4.0  # the part that changes from one reading to the next
    process_noise_m2_s: Rate = 0.2  # the random walk of a device that moves


class EkfSettings(LevelSettings):
    var_min: Variance = 0.001  # m², added to the variance of every range
    motion: Literal["random_walk", "constant_velocity"] = "random_walk"
    acceleration_noise_m2_s3: Rate = 0.05  # for constant_velocity
    # How far z strays from device_height. By default, further where the site gives no such height.
    height_sd_m: Annotated[float, Field(ge=0.01, le=100)] | None = None


class GridSettings(LevelSettings):
    cells: Annotated[int, Field(ge=8, le=64)] = 20  # along each side of a device's window
