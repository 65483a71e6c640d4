"""What admins give and get: surveys, webhooks and tokens. Times are Unix seconds."""

from dataclasses import dataclass
from typing import Literal

Role = Literal["agent", "reader", "admin"]
# How long a survey stays at a point, and in a room, unless it is told otherwise.
SPOT_S, ROOM_S = 20.0, 60.0


@dataclass(frozen=True)
class Waypoint:
    """Without `z`, it lies at the height at which the device is carried."""

    x: float
    y: float
    z: float | None = None
    time: float | None = None  # when a path passed it


@dataclass(frozen=True)
class SurveyPart:
    """Where a device was for a while: in a `zone`, at one of `points`, or on its way through them.

    A stay begins at `since`, or now, and lasts `seconds`.
    """

    device: str
    id: str = ""  # the server makes one up if none is given
    zone: str | None = None
    floor: str | None = None
    points: tuple[Waypoint, ...] = ()
    since: float | None = None
    seconds: float | None = None
    on_plan: bool = False  # the points were read off the floor's plan, and follow its scale
    readings: int | None = None  # how many the server has collected, once the part is over


@dataclass(frozen=True)
class ZoneCoverage:
    """How long a survey stayed in a zone, and whether it should go there again."""

    zone: str
    seconds: float
    thin: bool


@dataclass(frozen=True)
class SurveyGap:
    """The middle of a square that no point of the survey comes near."""

    floor: str | None
    x: float
    y: float
    size_m: float


@dataclass(frozen=True)
class Survey:
    """The survey that the server has stored, oldest part first, and where it is thin."""

    parts: tuple[SurveyPart, ...]
    zones: tuple[ZoneCoverage, ...]
    gaps: tuple[SurveyGap, ...]


@dataclass(frozen=True)
class SurveyCalibration:
    """A fit of the stored survey. Its errors are cross-validated: means, and shares of rooms."""

    state: Literal["none", "running", "ready", "failed"]
    progress: float = 0.0
    error_before_m: float | None = None
    error_after_m: float | None = None
    rooms_right_before: float | None = None
    rooms_right_after: float | None = None
    # "Before" leaves out the site's radio map, which has seen part of this very survey.
    before_is_unmapped: bool = False
    report: str = ""  # for people: what would change, or why it failed
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Webhook:
    """An address that rules may call. `secret` signs the calls."""

    name: str
    url: str
    secret: str


@dataclass(frozen=True)
class AccessToken:
    """A token, without its secret. An agent's is bound to `anchors`, or to mobile `devices`."""

    name: str
    role: Role
    anchors: tuple[str, ...]
    devices: tuple[str, ...]
    created_at: float
    revoked_at: float | None
