"""Every failure as the same JSON object. No message repeats what might be a key."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.responses import Response

from positioning.core import errors
from positioning.site.keys import without_keys

_STATUSES: dict[type[Exception], tuple[int, str]] = {
    errors.InputError: (400, "invalid"),
    errors.UnauthenticatedError: (401, "unauthenticated"),
    errors.PermissionDeniedError: (403, "forbidden"),
    errors.NotFoundError: (404, "not_found"),
    errors.AlreadyExistsError: (409, "already_exists"),
    errors.ConflictError: (409, "conflict"),
    errors.ExhaustedError: (429, "exhausted"),
    errors.UnavailableError: (503, "unavailable"),
    errors.PositioningError: (400, "invalid"),
}
_ROUTING = {404: "not_found", 405: "method_not_allowed", 413: "too_large"}
_HEADERS = {
    401: {"www-authenticate": "Bearer"},
    429: {"retry-after": "5"},
    503: {"retry-after": "1"},
}
_LONGEST_MESSAGE = 2_000
_MOST_FAULTS = 3


@dataclass(frozen=True)
class Failure:
    """`error` is a fixed word for programs, and `message` is for people."""

    error: str
    message: str

    def json(self) -> str:
        return json.dumps(asdict(self))


def describe(error: Exception) -> tuple[int, Failure]:
    if isinstance(error, RequestValidationError):
        error = errors.InputError("; ".join(map(_fault, error.errors()[:_MOST_FAULTS])))
    if isinstance(error, HTTPException):
        status = error.status_code
        message = "no such route; /openapi.json lists them" if status == 404 else error.detail
        return status, Failure(_ROUTING.get(status, "invalid"), message)
    for kind, (status, word) in _STATUSES.items():
        if isinstance(error, kind):
            return status, Failure(word, without_keys(str(error)[:_LONGEST_MESSAGE]))
    return 500, Failure("internal", "the server failed; its log says why")


def error_response(error: Exception) -> Response:
    status, failure = describe(error)
    headers = getattr(error, "headers", None) or _HEADERS.get(status)
    return Response(failure.json(), status, headers, "application/json")


def _fault(fault: Mapping[str, Any]) -> str:
    if fault["type"] == "json_invalid":
        return f"the body is not valid JSON, at character {fault['loc'][-1]}"
    if isinstance(fault.get("input"), bytes):
        return "the body must be JSON, sent with `Content-Type: application/json`"
    where = ".".join(map(str, fault["loc"][1:])) or "the body"
    return f"{where}: {fault['msg'].removeprefix('Value error, ')}"
