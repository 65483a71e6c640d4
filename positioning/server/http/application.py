"""Puts the routes together, behind the guard."""

import asyncio
from typing import Any

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import TypeAdapter
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp

from positioning.core.errors import PositioningError
from positioning.server.http import (
    admin,
    advertisements,
    alerts,
    home,
    monitoring,
    positions,
    readings,
    reports,
    surveys,
    tokens,
)
from positioning.server.http.errors import Failure, error_response
from positioning.server.http.guard import Guard
from positioning.server.http.hosts import Hosts
from positioning.server.http.page import editing, files, inviting, live, past
from positioning.server.http.warnings import WithWarnings, check_parameters
from positioning.server.service.access import Gate
from positioning.server.service.service import Service

API = [
    face.router
    for face in (positions, reports, alerts, admin, surveys, tokens, readings, advertisements, home)
]
_DESCRIPTION = (
    "Where Bluetooth devices are and were. Times are Unix seconds and lengths metres. A device may"
    " be given by its id, in any spelling of an address, or by its name. An answer has a"
    " list of `warnings` if there are any, such as for a parameter that was ignored."
)


def application(service: Service, gate: Gate, hosts: Hosts) -> ASGIApp:
    app = routes()
    app.state.service, app.state.gate = service, gate
    app.state.slow_queries = asyncio.Lock()
    return Guard(WithWarnings(app), gate, hosts)


def routes() -> FastAPI:
    app = _Api(
        title="positioning",
        description=_DESCRIPTION,
        version="1",
        docs_url=None,  # both of FastAPI's viewers load from the internet
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    for kind in (
        PositioningError,
        RequestValidationError,
        HTTPException,
        ClientDisconnect,
        Exception,
    ):
        app.add_exception_handler(kind, _answer)
    for router in API:
        app.include_router(
            router,
            prefix="/v1",
            responses={"default": _FAILURE},
            dependencies=[Depends(check_parameters)],
        )
    app.include_router(monitoring.router)
    app.include_router(files.router, include_in_schema=False)
    for router in (live.router, past.router, editing.router, inviting.router):
        app.include_router(router, prefix="/page", include_in_schema=False)
    return app


_FAILURE: dict[str, Any] = {
    "description": "A failure.",
    "content": {"application/json": {"schema": {"$ref": "#/components/schemas/Failure"}}},
}


class _Api(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Adds what the guard does, which FastAPI cannot see."""
        schema = super().openapi()
        schema["components"]["schemas"]["Failure"] = TypeAdapter(Failure).json_schema()
        schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        return schema | {"security": [{"token": []}]}


async def _answer(_: Request, error: Exception) -> Response:
    return error_response(error)
