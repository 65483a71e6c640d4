"""Stands before every RPC: checks the token, and turns our errors into statuses."""

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager
from contextvars import ContextVar
from typing import Any

import grpc

from positioning.core.errors import PositioningError
from positioning.rpc.status import OWN_STATUS, status_code
from positioning.server.service.access import Caller, Gate, Need

Context = grpc.aio.ServicerContext[Any, Any]

# The caller of the RPC that is running.
current_caller: ContextVar[Caller] = ContextVar("current_caller")

# Load balancers ask this with no token, and learn only whether the server is up.
PUBLIC = "/grpc.health.v1.Health/Check"
# The invitation in its request stands in for a token.
REDEEM = "positioning.v1.InvitationService/RedeemInvitation"
# By method, or else by service. What is not here needs an admin.
NEEDS: dict[str, Need] = {
    "grpc.health.v1.Health": "token",
    "grpc.reflection.v1.ServerReflection": "token",
    "grpc.reflection.v1alpha.ServerReflection": "token",
    "positioning.v1.IngestService": "ingest",
    "positioning.v1.PositionService": "read",
    "positioning.v1.ReportService": "read",
    "positioning.v1.AlertService/ListAlerts": "read",
    "positioning.v1.AlertService/WatchAlerts": "read",
    "positioning.v1.SurveyService/GetSurvey": "read",
    "positioning.v1.SurveyService/GetCalibration": "read",
    "positioning.v1.AdminService/GetSite": "read",
    "positioning.v1.AdminService/ListSiteRevisions": "read",
    "positioning.v1.AdminService/ListAnchors": "read",
    "positioning.v1.AdminService/GetClusterStatus": "read",
    "positioning.v1.AdminService/ExportReadings": "read",
}


class Guard(grpc.aio.ServerInterceptor):
    def __init__(self, gate: Gate) -> None:
        self._gate = gate

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        handler = await continuation(handler_call_details)
        if handler is None or handler_call_details.method == PUBLIC:
            return handler
        method = handler_call_details.method.removeprefix("/")
        need = NEEDS.get(method) or NEEDS.get(method.partition("/")[0], "admin")
        header = dict(handler_call_details.invocation_metadata or ()).get("authorization", "")
        secret = str(header).partition(" ")[2].strip() or None
        codecs = handler.request_deserializer, handler.response_serializer

        try:
            # An agent that is bound to nothing can report nothing.
            caller = Caller("agent") if method == REDEEM else await self._gate.admit(secret, need)
        except PositioningError as error:
            # A handler for streams can answer before any of the request has been read.
            return grpc.stream_stream_rpc_method_handler(_refusing(error))
        if not handler.response_streaming:
            return grpc.unary_unary_rpc_method_handler(_unary(handler.unary_unary, caller), *codecs)
        if handler.request_streaming:
            streaming = self._streaming(handler.stream_stream, caller)
            return grpc.stream_stream_rpc_method_handler(streaming, *codecs)
        streaming = self._streaming(handler.unary_stream, caller)
        return grpc.unary_stream_rpc_method_handler(streaming, *codecs)

    def _streaming(self, behaviour: Callable[..., Any], caller: Caller) -> Callable[..., Any]:
        async def run(request: Any, context: Context) -> None:
            async with _answering(caller, context), self._gate.stream(caller):
                if not inspect.isasyncgenfunction(behaviour):
                    await behaviour(request, context)
                    return
                async with aclosing(behaviour(request, context)) as responses:
                    async for response in responses:
                        await context.write(response)

        return run


def _unary(behaviour: Callable[..., Any], caller: Caller) -> Callable[..., Any]:
    async def run(request: Any, context: Context) -> Any:
        async with _answering(caller, context):
            return await behaviour(request, context)

    return run


def _refusing(error: PositioningError) -> Callable[..., Any]:
    async def run(_: Any, context: Context) -> None:
        await _abort(context, error)

    return run


@asynccontextmanager
async def _answering(caller: Caller, context: Context) -> AsyncIterator[None]:
    current_caller.set(caller)
    try:
        yield
    except PositioningError as error:
        await _abort(context, error)


async def _abort(context: Context, error: PositioningError) -> None:
    # A status travels in a header, and clients drop the connection if that is large.
    await context.abort(status_code(error), str(error)[:2_000], (OWN_STATUS,))
