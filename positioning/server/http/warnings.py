"""Tells a client what of its request was ignored, where refusing it would break a program."""

import difflib
import json
from urllib.parse import quote

from fastapi import Request
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from positioning.core.errors import InputError, NotFoundError
from positioning.server.service.service import Service
from positioning.site.keys import without_keys
from positioning.site.layout import doubt_of_zone

_HEADER = "positioning-warning"
_MOST_NAMED = 10
# `devices`, `zome` and `after` are this near to a parameter; `token` is not to `page_token`.
_NEAR = 0.75


def warn(request: Request, warning: str) -> None:
    request.scope["warnings"].append(without_keys(warning))


async def warn_of_unknown(
    service: Service, request: Request, device: str | None, zone: str | None = None
) -> None:
    try:
        if device:
            await service.queries.check_known(device)
    except NotFoundError as error:
        warn(request, str(error))
    if zone and (doubt := doubt_of_zone(service.site.file.site.zones, zone)):
        warn(request, doubt)


async def check_parameters(request: Request) -> None:
    """Refuses a slip in a parameter's name, since ignoring it would widen the answer."""
    own = request.scope["route"].dependant
    known = [p.alias for dependant in (own, *own.dependencies) for p in dependant.query_params]
    unknown = [name[:40] for name in request.query_params if name not in known][:_MOST_NAMED]
    spellings = {_plain(name): name for name in known}
    for name in unknown:
        if near := difflib.get_close_matches(_plain(name), spellings, 1, _NEAR):
            meant = spellings[near[0]]
            raise InputError(f"there is no parameter {name!r}; did you mean {meant!r}?")
        takes = ", ".join(known) or "none"
        warn(request, f"the parameter {name!r} was ignored; this route takes {takes}")


def _plain(name: str) -> str:
    return name.casefold().replace("_", "").replace("-", "")


class WithWarnings:
    """Adds `warnings` to an answer that is a JSON object, and a header for each to any answer."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        warnings: list[str] = []
        ending = b""

        async def sending(message: Message) -> None:
            nonlocal ending
            if warnings and message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for warning in warnings:
                    headers.append(_HEADER, quote(warning, safe=" ',;:?"))
                if headers.get("content-type") == "application/json" and message["status"] != 204:
                    ending = b',"warnings":%s}' % json.dumps(warnings).encode()
                    size = int(headers["content-length"]) - len(b"}") + len(ending)
                    headers["content-length"] = str(size)
            elif ending:
                message["body"] = message["body"].removesuffix(b"}") + ending
            await send(message)

        await self._app({**scope, "warnings": warnings}, receive, sending)
