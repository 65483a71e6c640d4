"""Our errors as gRPC statuses, and back."""

from typing import cast

import grpc

from positioning.core import errors

_CODES: dict[type[errors.PositioningError], grpc.StatusCode] = {
    errors.InputError: grpc.StatusCode.INVALID_ARGUMENT,
    errors.NotFoundError: grpc.StatusCode.NOT_FOUND,
    errors.AlreadyExistsError: grpc.StatusCode.ALREADY_EXISTS,
    errors.ConflictError: grpc.StatusCode.ABORTED,
    errors.UnavailableError: grpc.StatusCode.UNAVAILABLE,
    errors.ExhaustedError: grpc.StatusCode.RESOURCE_EXHAUSTED,
    errors.UnauthenticatedError: grpc.StatusCode.UNAUTHENTICATED,
    errors.PermissionDeniedError: grpc.StatusCode.PERMISSION_DENIED,
}
# Marks a status as the server's own word, rather than gRPC's account of a failed connection.
OWN_STATUS = ("positioning-error", "1")


def status_code(error: errors.PositioningError) -> grpc.StatusCode:
    codes = (code for kind, code in _CODES.items() if isinstance(error, kind))
    return next(codes, grpc.StatusCode.FAILED_PRECONDITION)


def from_rpc_error(error: grpc.RpcError, address: str) -> errors.PositioningError:
    """One line that says what went wrong with a call to `address`."""
    call = cast(grpc.Call, error)
    code, details = call.code(), call.details() or ""
    if OWN_STATUS in [tuple(item) for item in call.trailing_metadata() or ()]:
        kinds = (kind for kind, known in _CODES.items() if known == code)
        return next(kinds, errors.PositioningError)(details)
    if code == grpc.StatusCode.RESOURCE_EXHAUSTED and "larger than max" in details:
        return errors.InputError(f"the message is too large for {address}: {details}")
    if code == grpc.StatusCode.UNIMPLEMENTED:
        return errors.PositioningError(f"{address} is no positioning server, or an older release")
    if code == grpc.StatusCode.DEADLINE_EXCEEDED:
        return errors.UnavailableError(f"no answer from a server at {address}")
    if code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED, grpc.StatusCode.INTERNAL):
        return errors.UnavailableError(_unreachable(details.lower(), address))
    return errors.PositioningError(f"the server at {address} failed: {details}")


def _unreachable(details: str, address: str) -> str:
    if "failed to connect" not in details and "resol" not in details:
        return f"lost the connection to the server at {address}"
    if any(word in details for word in ("ssl", "tls", "handshake", "certificate", "hostname")):
        return f"TLS with {address} failed: check --ca, and that its certificate names this host"
    if any(word in details for word in ("closed", "reset", "end of tcp", "broken pipe")):
        return f"{address} hung up: if it uses TLS, pass --ca, and --cert if it asks for one"
    return f"no server at {address}: start one with `positioning serve`, or check --server"
