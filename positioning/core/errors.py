"""Failures that a user can act on. Each message names the cause and, where there is one, the fix.

The command line prints them as one line, and the server maps them to gRPC and HTTP statuses.
"""


class PositioningError(Exception):
    """The base of every expected failure."""


class InputError(PositioningError, ValueError):
    """A file, argument or request is wrong, or past a limit."""


class NotFoundError(PositioningError):
    """No device, anchor or file has that id."""


class AlreadyExistsError(PositioningError):
    """The id is taken."""


class ConflictError(PositioningError):
    """Somebody else changed the thing first."""


class UnavailableError(PositioningError):
    """The server, or something that it needs, cannot be reached. Trying again may work."""


class ExhaustedError(PositioningError):
    """The server has as many streams as it allows. Trying again may work."""


class UnauthenticatedError(PositioningError):
    """The token is missing, unknown or revoked."""


class PermissionDeniedError(PositioningError):
    """The token's role does not allow this."""
