"""What users get back: positions, events, reports and the like. Times are Unix seconds."""

import math
from dataclasses import dataclass
from typing import Literal

# The 95 % point of χ² with two degrees of freedom.
CHI2_95 = 5.991

Point = tuple[float, float, float]
EventKind = Literal["enter", "leave", "away", "back"]
AnchorState = Literal["online", "deaf", "offline"]
RuleKind = Literal["enters", "leaves", "stays", "missing", "anchor_down"]
Delivery = Literal["pending", "delivered", "failed"]


@dataclass(slots=True)
class Position:
    """Where a device was at the end of one epoch, in metres. Fields are the CSV's columns.

    Where only its zone is known, the coordinates and their covariance are None.
    """

    time: float
    device: str
    x: float | None
    y: float | None
    z: float | None
    var_x: float | None
    cov_xy: float | None
    var_y: float | None
    var_z: float | None
    cov_xz: float | None = 0.0
    cov_yz: float | None = 0.0
    vx: float | None = None
    vy: float | None = None
    vz: float | None = None
    anchors: tuple[str, ...] = ()
    floor: str | None = None
    zone: str | None = None
    zone_probability: float | None = None
    name: str | None = None
    stale: bool = False
    away: bool = False

    @property
    def point(self) -> Point | None:
        if self.x is None or self.y is None or self.z is None:
            return None
        return self.x, self.y, self.z

    @property
    def radius_m(self) -> float | None:
        """The radius of a circle as large as the horizontal 95 % ellipse."""
        if self.var_x is None or self.var_y is None or self.cov_xy is None:
            return None
        return math.sqrt(CHI2_95 * math.sqrt(max(self.var_x * self.var_y - self.cov_xy**2, 0.0)))


@dataclass(frozen=True, slots=True)
class Event:
    """A device entered or left a zone, fell silent, or was heard again."""

    time: float
    device: str
    kind: EventKind
    zone: str | None = None
    id: int = 0  # given by the store; rises in the order of storing
    name: str | None = None


@dataclass(frozen=True, slots=True)
class AnchorStatus:
    """An anchor and its health."""

    id: str
    position: Point | None
    in_site: bool
    state: AnchorState
    readings_per_s: float = 0.0
    last_heard: float | None = None
    dropped_readings: int = 0
    impossible_readings: int = 0
    problem: str | None = None
    zone: str | None = None  # if the site states it
    lateness_s: float = 0.0  # the age of the oldest reading that it delivered in the last 30 s
    offset_db: float = 0.0  # how much too high it reads, by its calibration
    surveyed: bool = False  # the radio map knows it, where it hangs now


@dataclass(frozen=True)
class Signal:
    """What one anchor has lately heard of a device."""

    anchor: str
    rssi_dbm: float  # averaged over the last few readings
    readings_per_s: float
    age_s: float  # of its last reading


@dataclass(frozen=True)
class LikelyZone:
    """`zone` is None for outside every zone."""

    zone: str | None
    probability: float


@dataclass(frozen=True)
class Explanation:
    """Why a device is where it is said to be: the strongest signals and likeliest zones first."""

    device: str
    signals: tuple[Signal, ...]
    zones: tuple[LikelyZone, ...]


@dataclass(frozen=True)
class Dwell:
    """How often and how long a device was in a zone."""

    device: str
    name: str | None
    zone: str
    visits: int
    seconds: float


@dataclass(frozen=True)
class Occupancy:
    """How many devices were in a zone in the step from `time`: on average, and at most."""

    time: float
    zone: str
    mean: float
    peak: int


@dataclass(frozen=True)
class Alert:
    """What a rule has found."""

    id: int  # given by the store; rises in the order of storing
    time: float
    rule: str
    kind: RuleKind
    text: str  # a sentence for people
    device: str | None = None
    zone: str | None = None
    anchor: str | None = None
    ended_at: float | None = None  # None for as long as it lasts
    webhook: str | None = None
    delivery: Delivery | None = None
    delivery_fault: str | None = None  # why the last call of the webhook failed


@dataclass(frozen=True)
class SiteRevision:
    revision: int
    time: float  # when it was stored
    summary: str  # of what it changed, for people
