"""The typed Python client. docs/api.md describes it.

with Client("127.0.0.1:50051") as client:
    for position in client.list_positions():
        print(position.device, position.x, position.y)
"""

from positioning.client.aio import AsyncClient
from positioning.client.calls import SiteExport
from positioning.client.sync import Client
from positioning.core.errors import (
    AlreadyExistsError,
    ConflictError,
    ExhaustedError,
    InputError,
    NotFoundError,
    PermissionDeniedError,
    PositioningError,
    UnauthenticatedError,
    UnavailableError,
)
from positioning.core.readings import Readings
from positioning.core.records import (
    Alert,
    AnchorStatus,
    Dwell,
    Event,
    Explanation,
    LikelyZone,
    Occupancy,
    Position,
    Signal,
    SiteRevision,
)

__all__ = [
    "Alert",
    "AlreadyExistsError",
    "AnchorStatus",
    "AsyncClient",
    "Client",
    "ConflictError",
    "Dwell",
    "Event",
    "ExhaustedError",
    "Explanation",
    "InputError",
    "LikelyZone",
    "NotFoundError",
    "Occupancy",
    "PermissionDeniedError",
    "Position",
    "PositioningError",
    "Readings",
    "Signal",
    "SiteExport",
    "SiteRevision",
    "UnauthenticatedError",
    "UnavailableError",
]
