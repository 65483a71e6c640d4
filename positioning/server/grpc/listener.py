"""The gRPC port."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from positioning.core.errors import InputError
from positioning.core.limits import MAX_MESSAGE_BYTES
from positioning.server.grpc.admin import Admin
from positioning.server.grpc.alerts import Alerts
from positioning.server.grpc.guard import Guard
from positioning.server.grpc.ingest import Ingest
from positioning.server.grpc.invitations import Inviting
from positioning.server.grpc.positions import PositionQueries
from positioning.server.grpc.reports import Reports
from positioning.server.grpc.surveys import Surveys
from positioning.server.grpc.tokens import Tokens
from positioning.server.ports import Tls, bind, with_port
from positioning.server.service.access import Gate
from positioning.server.service.service import Service
from positioning.v1 import (
    admin_pb2_grpc,
    alerts_pb2_grpc,
    ingest_pb2_grpc,
    invitations_pb2_grpc,
    positions_pb2_grpc,
    reports_pb2_grpc,
    surveys_pb2_grpc,
    tokens_pb2_grpc,
)

SERVICES = [
    f"positioning.v1.{name}Service"
    for name in ("Ingest", "Position", "Report", "Alert", "Survey", "Admin", "Invitation", "Token")
]
_OPTIONS = (
    ("grpc.so_reuseport", 0),  # or a second server would silently get half of the connections
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_timeout_ms", 30_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
)
_HEALTH_POLL_S = 1.0


@asynccontextmanager
async def listening(
    service: Service, gate: Gate, address: str, tls: Tls | None
) -> AsyncIterator[str]:
    """Serves until the block ends. Gives the address, with the real port if 0 was asked for."""
    server = grpc.aio.server(interceptors=[Guard(gate)], options=_OPTIONS)
    ingest_pb2_grpc.add_IngestServiceServicer_to_server(Ingest(service), server)
    positions_pb2_grpc.add_PositionServiceServicer_to_server(
        PositionQueries(service.queries), server
    )
    admin_pb2_grpc.add_AdminServiceServicer_to_server(Admin(service), server)
    invitations_pb2_grpc.add_InvitationServiceServicer_to_server(
        Inviting(service.invitations), server
    )
    reports_pb2_grpc.add_ReportServiceServicer_to_server(Reports(service), server)
    alerts_pb2_grpc.add_AlertServiceServicer_to_server(Alerts(service), server)
    surveys_pb2_grpc.add_SurveyServiceServicer_to_server(Surveys(service), server)
    tokens_pb2_grpc.add_TokenServiceServicer_to_server(Tokens(service, gate), server)
    checks = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    reflection.enable_server_reflection(
        [*SERVICES, health.SERVICE_NAME, reflection.SERVICE_NAME], server
    )

    port = _add_port(server, address, tls)
    reporting = asyncio.create_task(_report_health(service, checks))
    await server.start()
    try:
        yield with_port(address, port)
    finally:
        reporting.cancel()
        await server.stop(grace=0.3)


def _add_port(server: grpc.aio.Server, address: str, tls: Tls | None) -> int:
    bind(address, "--listen").close()  # gRPC would not say why it cannot
    try:
        if tls is None:
            return server.add_insecure_port(address)
        authority = tls.client_ca.read_bytes() if tls.client_ca else None
        credentials = grpc.ssl_server_credentials(
            [(tls.key.read_bytes(), tls.cert.read_bytes())], authority, bool(authority)
        )
        return server.add_secure_port(address, credentials)
    except RuntimeError:
        raise InputError(f"cannot listen on {address}; choose another --listen") from None


async def _report_health(service: Service, checks: "health.aio.HealthServicer") -> None:
    statuses, reported = health_pb2.HealthCheckResponse, None
    while True:
        status = statuses.NOT_SERVING if service.fault else statuses.SERVING
        for name in ("", *SERVICES) if status != reported else ():
            await checks.set(name, status)
        reported = status
        await asyncio.sleep(_HEALTH_POLL_S)
