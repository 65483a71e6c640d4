"""Stands before every route: checks where a request comes from, its token and its size.

It runs before routing and before any of the body is read, so a new route cannot be left open.
"""

from collections.abc import Sequence
from contextlib import suppress

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from positioning.core.errors import PositioningError, UnauthenticatedError
from positioning.core.limits import MAX_BATCH_BYTES, MAX_MESSAGE_BYTES
from positioning.server.http.errors import error_response
from positioning.server.http.hosts import Hosts
from positioning.server.service.access import Caller, Gate, Need
from positioning.site.plans import MAX_PLAN_BYTES

# What is not here needs a reader to GET it, unless it is a secret, and an admin for anything else.
NEEDS: dict[str, Need] = {
    "POST /v1/readings": "ingest",
    "POST /v1/advertisements": "ingest",
    "GET /openapi.json": "token",
}
# By their beginnings, since the router also takes a path with a line break at its end.
_SECRETS = ("GET /v1/tokens", "GET /v1/webhooks")
MAX_BODY_BYTES = 2**20
_LARGER_BODIES = {
    "POST /v1/readings": MAX_BATCH_BYTES,
    "POST /v1/advertisements": MAX_BATCH_BYTES,
    "PUT /v1/site": MAX_MESSAGE_BYTES,
    "PUT /page/plan": MAX_PLAN_BYTES,
}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' blob: data:;"
    " connect-src 'self'; base-uri 'none'; form-action 'none'"
)
_HEADERS = {
    "x-content-type-options": "nosniff",
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}


class Guard:
    def __init__(self, app: ASGIApp, gate: Gate, hosts: Hosts) -> None:
        self._app = app
        self._gate = gate
        self._hosts = hosts

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers, route = Headers(scope=scope), f"{scope['method']} {scope['path']}"
        limit = _LARGER_BODIES.get(route, MAX_BODY_BYTES)
        send = _with_headers(send, self._hosts.framers if route == "GET /" else ())
        try:
            self._hosts.check_host(headers)
            if route != "GET /":  # other sites may link to the page
                self._hosts.check_origin(headers)
            scope["auth"] = await self._caller(route, headers)
            _check_size(int(headers.get("content-length", 0)), limit)
        except (PositioningError, HTTPException) as error:
            await error_response(error)(scope, receive, send)
        else:
            await self._app(scope, _limited(receive, limit), send)

    async def _caller(self, route: str, headers: Headers) -> Caller | None:
        """None for a public route that was asked for without a reader's token."""
        scheme, _, secret = headers.get("authorization", "").partition(" ")
        secret = secret.strip() if scheme.lower() == "bearer" else ""
        if route in ("GET /healthz", "HEAD /healthz"):
            with suppress(PositioningError):
                return await self._gate.admit(secret, "read")
            return None
        if route == "GET /" or route.startswith("GET /static/"):
            return None
        if not secret and not self._gate.is_open:
            raise UnauthenticatedError(
                "this server needs a token, in the header `Authorization: Bearer TOKEN`"
            )
        is_reading = route.startswith("GET ") and not route.startswith(_SECRETS)
        need = NEEDS.get(route) or ("read" if is_reading else "admin")
        return await self._gate.admit(secret, need)


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise HTTPException(413, f"the request is too large: the limit is {limit // 2**20} MiB")


def _limited(receive: Receive, limit: int) -> Receive:
    """For a body that comes in chunks, with no stated length."""
    size = 0

    async def counting() -> Message:
        nonlocal size
        message = await receive()
        size += len(message.get("body", b""))
        _check_size(size, limit)
        return message

    return counting


def _with_headers(send: Send, framers: Sequence[str]) -> Send:
    ancestors = " ".join(framers) or "'none'"
    added = _HEADERS | {"content-security-policy": f"{_POLICY}; frame-ancestors {ancestors}"}
    if not framers:  # this header has no way to name an origin
        added["x-frame-options"] = "DENY"

    async def sending(message: Message) -> None:
        if message["type"] == "http.response.start":
            headers = MutableHeaders(scope=message)
            for name, value in added.items():
                headers.setdefault(name, value)
        await send(message)

    return sending
