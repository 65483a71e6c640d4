"""Each call as data: what to send and how to read the answer. The two clients do the sending."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from positioning.core.errors import InputError
from positioning.core.limits import MAX_PAGE_SIZE
from positioning.core.readings import Readings
from positioning.core.records import (
    Alert,
    AnchorStatus,
    Dwell,
    Event,
    Explanation,
    Occupancy,
    Position,
    SiteRevision,
)
from positioning.rpc import messages
from positioning.rpc.records import to_record
from positioning.v1 import admin_pb2, alerts_pb2, positions_pb2, reports_pb2
from positioning.v1.admin_pb2_grpc import AdminServiceStub as Admin
from positioning.v1.alerts_pb2_grpc import AlertServiceStub as Alerts
from positioning.v1.positions_pb2_grpc import PositionServiceStub as Positions
from positioning.v1.reports_pb2_grpc import ReportServiceStub as Reports

T = TypeVar("T")
_PAGE_SIZE = MAX_PAGE_SIZE // 2


@dataclass(frozen=True)
class SiteExport:
    yaml: str  # with each key replaced by `redacted`
    revision: int
    assets: Mapping[str, bytes]


@dataclass(frozen=True)
class Call(Generic[T]):
    stub: Callable[[Any], Any]
    method: str
    request: Any
    read: Callable[[Any], T]
    # Changes the request so that it asks for what follows a response; False if nothing does.
    follow: Callable[[Any, Any], bool] = lambda request, response: True

    def on(self, channel: Any) -> Any:
        return getattr(self.stub(channel), self.method)


def get_position(device: str) -> Call[Position]:
    request = positions_pb2.GetPositionRequest(device=device)
    return Call(Positions, "GetPosition", request, lambda r: messages.to_position(r.position))


def list_positions() -> Call[Iterable[Position]]:
    request = positions_pb2.ListPositionsRequest(page_size=_PAGE_SIZE)
    return Call(Positions, "ListPositions", request, _positions, _next_page)


def watch_positions(devices: Sequence[str]) -> Call[Iterable[Position]]:
    request = positions_pb2.WatchPositionsRequest(devices=devices)
    return Call(Positions, "WatchPositions", request, _positions)


def history(
    device: str | None, since: float | None, until: float | None
) -> Call[Iterable[Position]]:
    request = positions_pb2.ListHistoryRequest(
        device=device or "", since=since, until=until, page_size=_PAGE_SIZE
    )
    return Call(Positions, "ListHistory", request, _positions, _next_page)


def events(
    device: str | None, after_id: int, since: float | None, until: float | None, zone: str | None
) -> Call[Iterable[Event]]:
    request = positions_pb2.ListEventsRequest(
        device=device or "",
        after_id=after_id,
        since=since,
        until=until,
        zone=zone or "",
        page_size=_PAGE_SIZE,
    )
    return Call(Positions, "ListEvents", request, _events, lambda q, r: _after_last(q, r.events))


def watch_events(
    device: str | None, after_id: int | None, zone: str | None
) -> Call[Iterable[Event]]:
    request = positions_pb2.WatchEventsRequest(
        device=device or "", after_id=after_id, zone=zone or ""
    )
    return Call(Positions, "WatchEvents", request, _events, _resume)


def explain(device: str) -> Call[Explanation]:
    request = positions_pb2.ExplainPositionRequest(device=device)
    return Call(Positions, "ExplainPosition", request, lambda r: to_record(r.explanation))


def dwell(
    device: str | None, zone: str | None, since: float | None, until: float | None
) -> Call[list[Dwell]]:
    request = reports_pb2.GetDwellRequest(
        device=device or "", zone=zone or "", since=since, until=until
    )
    return Call(Reports, "GetDwell", request, _rows)


def occupancy(
    device: str | None, zone: str | None, since: float | None, until: float | None, step_s: float
) -> Call[list[Occupancy]]:
    request = reports_pb2.GetOccupancyRequest(
        device=device or "", zone=zone or "", since=since, until=until, step_s=step_s
    )
    return Call(Reports, "GetOccupancy", request, _rows)


def alerts(after_id: int, since: float | None, until: float | None) -> Call[Iterable[Alert]]:
    request = alerts_pb2.ListAlertsRequest(
        after_id=after_id, since=since, until=until, page_size=_PAGE_SIZE
    )
    return Call(Alerts, "ListAlerts", request, _alerts, lambda q, r: _after_last(q, r.alerts))


def watch_alerts(after_id: int | None) -> Call[Iterable[Alert]]:
    request = alerts_pb2.WatchAlertsRequest(after_id=after_id)
    return Call(Alerts, "WatchAlerts", request, _alerts, _resume)


def list_anchors() -> Call[list[AnchorStatus]]:
    request = admin_pb2.ListAnchorsRequest()
    return Call(Admin, "ListAnchors", request, lambda r: list(map(messages.to_anchor, r.anchors)))


def add_anchor(anchor: str, position: Sequence[float]) -> Call[int]:
    request = admin_pb2.AddAnchorRequest(id=anchor, position=_vector(position))
    return Call(Admin, "AddAnchor", request, _revision)


def move_anchor(anchor: str, position: Sequence[float]) -> Call[int]:
    request = admin_pb2.MoveAnchorRequest(id=anchor, position=_vector(position))
    return Call(Admin, "MoveAnchor", request, _revision)


def remove_anchor(anchor: str) -> Call[int]:
    return Call(Admin, "RemoveAnchor", admin_pb2.RemoveAnchorRequest(id=anchor), _revision)


def get_site(with_assets: bool) -> Call[SiteExport]:
    request = admin_pb2.GetSiteRequest(with_assets=with_assets)
    return Call(Admin, "GetSite", request, lambda r: SiteExport(r.yaml, r.revision, dict(r.assets)))


def apply_site(yaml: str, assets: Mapping[str, bytes] | None, if_revision: int | None) -> Call[int]:
    request = admin_pb2.ApplySiteRequest(yaml=yaml, assets=assets, if_revision=if_revision)
    return Call(Admin, "ApplySite", request, _revision)


def site_history() -> Call[list[SiteRevision]]:
    def read(response: Any) -> list[SiteRevision]:
        return [SiteRevision(r.revision, r.time, r.summary) for r in response.revisions]

    return Call(Admin, "ListSiteRevisions", admin_pb2.ListSiteRevisionsRequest(), read)


def restore_site(revision: int) -> Call[int]:
    return Call(Admin, "RestoreSite", admin_pb2.RestoreSiteRequest(revision=revision), _revision)


def export_readings(
    device: str | None, anchor: str | None, since: float | None, until: float | None
) -> Call[Iterable[Readings]]:
    request = admin_pb2.ExportReadingsRequest(
        device=device or "", anchor=anchor or "", since=since, until=until
    )
    return Call(Admin, "ExportReadings", request, lambda r: [messages.to_readings(r)])


def forget_device(device: str) -> Call[None]:
    request = admin_pb2.ForgetDeviceRequest(device=device)
    return Call(Admin, "ForgetDevice", request, lambda _: None)


def forget_unlisted() -> Call[int]:
    return Call(Admin, "ForgetUnlisted", admin_pb2.ForgetUnlistedRequest(), lambda r: int(r.erased))


def _vector(position: Sequence[float]) -> positions_pb2.Vector:
    if len(position) != 3:
        raise InputError(f"a position is (x, y, z), but this has {len(position)} values")
    return messages.vector(position)


def _positions(response: Any) -> Iterable[Position]:
    return map(messages.to_position, response.positions)


def _events(response: Any) -> Iterable[Event]:
    return map(messages.to_event, response.events)


def _alerts(response: Any) -> Iterable[Alert]:
    return map(to_record, response.alerts)


def _rows(response: Any) -> list[Any]:
    return list(map(to_record, response.rows))


def _after_last(request: Any, page: Sequence[Any]) -> bool:
    if page:
        request.after_id = page[-1].id
    return len(page) == _PAGE_SIZE


def _resume(request: Any, response: Any) -> bool:
    request.after_id = response.last_id
    return True


def _revision(response: Any) -> int:
    return int(response.revision)


def _next_page(request: Any, response: Any) -> bool:
    request.page_token = response.next_page_token
    return bool(request.page_token)
