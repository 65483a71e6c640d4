"""Our records as protobuf messages, and back."""

from collections.abc import Iterable, Sequence
from typing import Any, cast

from positioning.core.readings import Readings
from positioning.core.records import AnchorState, AnchorStatus, Event, EventKind, Point, Position
from positioning.v1 import admin_pb2, positions_pb2

_N = float | None
_Estimate = tuple[_N, _N, _N, _N, _N, _N, _N, _N, _N]  # a point and its covariance
_NO_POINT = (None, None, None, None, None, None, None, None, None)


def vector(point: Sequence[float]) -> positions_pb2.Vector:
    x, y, z = point
    return positions_pb2.Vector(x=x, y=y, z=z)


def point(message: positions_pb2.Vector) -> Point:
    return message.x, message.y, message.z


def fill_position(message: positions_pb2.Position, position: Position) -> None:
    """Setting fields in place is twice as fast as building messages and copying them in."""
    message.device, message.time = position.device, position.time
    if position.x is not None:
        _fill_point(message, position)
    message.anchors.extend(position.anchors)
    if position.vx is not None:
        message.velocity.CopyFrom(vector((position.vx, position.vy or 0.0, position.vz or 0.0)))
    if position.name:
        message.name = position.name
    if position.floor:
        message.floor = position.floor
    if position.zone:
        message.zone, message.zone_probability = position.zone, position.zone_probability or 0.0
    if position.stale or position.away:
        message.stale, message.away = position.stale, position.away


def _fill_point(message: positions_pb2.Position, position: Any) -> None:
    xyz, cov = message.point, message.covariance
    xyz.x, xyz.y, xyz.z = position.x, position.y, position.z
    cov.xx, cov.xy, cov.xz = position.var_x, position.cov_xy, position.cov_xz
    cov.yy, cov.yz, cov.zz = position.var_y, position.cov_yz, position.var_z


def add_positions(field: Any, positions: Iterable[Position]) -> None:
    """Appends to a repeated Position field."""
    for position in positions:
        fill_position(field.add(), position)


def to_position(message: positions_pb2.Position) -> Position:
    cov = message.covariance
    vx, vy, vz = point(message.velocity) if message.HasField("velocity") else (None, None, None)
    estimate = (*point(message.point), cov.xx, cov.xy, cov.yy, cov.zz, cov.xz, cov.yz)
    numbers: _Estimate = estimate if message.HasField("point") else _NO_POINT
    return Position(
        message.time,
        message.device,
        *numbers,
        vx=vx,
        vy=vy,
        vz=vz,
        anchors=tuple(message.anchors),
        floor=message.floor or None,
        zone=message.zone or None,
        zone_probability=message.zone_probability if message.zone else None,
        name=message.name or None,
        stale=message.stale,
        away=message.away,
    )


def from_event(event: Event) -> positions_pb2.Event:
    return positions_pb2.Event(
        id=event.id,
        time=event.time,
        device=event.device,
        name=event.name or "",
        kind=positions_pb2.EventKind.Value(f"EVENT_KIND_{event.kind.upper()}"),
        zone=event.zone or "",
    )


def to_event(message: positions_pb2.Event) -> Event:
    kind = positions_pb2.EventKind.Name(message.kind).removeprefix("EVENT_KIND_").lower()
    return Event(
        message.time,
        message.device,
        cast(EventKind, kind),
        message.zone or None,
        message.id,
        message.name or None,
    )


def from_anchor(anchor: AnchorStatus) -> admin_pb2.Anchor:
    return admin_pb2.Anchor(
        id=anchor.id,
        position=vector(anchor.position) if anchor.position else None,
        in_site=anchor.in_site,
        state=admin_pb2.AnchorState.Value(f"ANCHOR_STATE_{anchor.state.upper()}"),
        readings_per_s=anchor.readings_per_s,
        last_heard=anchor.last_heard,
        dropped_readings=anchor.dropped_readings,
        impossible_readings=anchor.impossible_readings,
        problem=anchor.problem or "",
        zone=anchor.zone or "",
        lateness_s=anchor.lateness_s,
        offset_db=anchor.offset_db,
        surveyed=anchor.surveyed,
    )


def to_anchor(message: admin_pb2.Anchor) -> AnchorStatus:
    state = admin_pb2.AnchorState.Name(message.state).removeprefix("ANCHOR_STATE_").lower()
    return AnchorStatus(
        id=message.id,
        position=point(message.position) if message.HasField("position") else None,
        in_site=message.in_site,
        state=cast(AnchorState, state),
        readings_per_s=message.readings_per_s,
        last_heard=message.last_heard if message.HasField("last_heard") else None,
        dropped_readings=message.dropped_readings,
        impossible_readings=message.impossible_readings,
        problem=message.problem or None,
        lateness_s=message.lateness_s,
        offset_db=message.offset_db,
        surveyed=message.surveyed,
        zone=message.zone or None,
    )


def from_readings(readings: Readings) -> admin_pb2.ExportReadingsResponse:
    return admin_pb2.ExportReadingsResponse(
        anchors=readings.anchor_ids,
        devices=readings.device_ids,
        anchor_index=readings.anchor.tolist(),
        device_index=readings.device.tolist(),
        time=readings.time.tolist(),
        rssi=readings.rssi.tolist(),
        golden=readings.golden.tolist(),
        tx_power_dbm=readings.tx_power_dbm.tolist(),
        power_1m_dbm=readings.power_1m_dbm.tolist(),
    )


def to_readings(message: admin_pb2.ExportReadingsResponse) -> Readings:
    return Readings.indexed(
        list(message.anchors),
        list(message.devices),
        message.time,
        message.anchor_index,
        message.device_index,
        message.rssi,
        message.golden,
        message.tx_power_dbm,
        message.power_1m_dbm,
    )
