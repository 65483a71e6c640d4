"""The options of every command that talks to a server."""

import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Concatenate, ParamSpec

import typer

from positioning.cli.options import DEFAULT_SERVER

if TYPE_CHECKING:
    from positioning.client.admin import AdminClient
    from positioning.rpc.channels import Connection

P = ParamSpec("P")


def _file(variable: str, help_: str) -> Any:
    return typer.Option(metavar="FILE", envvar=f"POSITIONING_{variable}", help=help_)


def _connection(
    server: Annotated[
        str,
        typer.Option(
            metavar="HOST:PORT",
            envvar="POSITIONING_SERVER",
            help="The server, or several with commas between.",
        ),
    ] = DEFAULT_SERVER,
    token_file: Annotated[
        Path | None, _file("TOKEN_FILE", "A file with the token; or set POSITIONING_TOKEN.")
    ] = None,
    ca: Annotated[Path | None, _file("CA", "Use TLS, and trust this authority.")] = None,
    cert: Annotated[Path | None, _file("CERT", "A client certificate.")] = None,
    key: Annotated[Path | None, _file("KEY", "The client certificate's key.")] = None,
) -> "Connection":
    from positioning.install.machine import CONFIG
    from positioning.rpc.channels import Connection

    # There is no --token: any user of the machine could read it in the process list.
    token = os.environ.get("POSITIONING_TOKEN", "")
    own_token = CONFIG / "admin.token"  # which `setup` leaves for root on the server
    if (
        server == DEFAULT_SERVER
        and not (token or token_file or ca)
        and os.access(own_token, os.R_OK)
    ):
        token_file, ca = own_token, CONFIG / "tls" / "ca.pem"
    if token_file:
        token = token_file.read_text(encoding="utf-8-sig", errors="replace")
    return Connection(server, token.strip() or None, ca, cert, key)


def connected(command: Callable[Concatenate["Connection", P], None]) -> Callable[..., None]:
    """Replaces a command's first parameter, a `Connection`, by the options that describe one."""
    own = list(inspect.signature(command).parameters.values())[1:]
    added = inspect.signature(_connection).parameters

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        command(_connection(**{name: options.pop(name) for name in added}), *arguments, **options)

    parameters = [*own, *added.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def client_for(connection: "Connection") -> "AdminClient":
    from positioning.client.admin import AdminClient

    return AdminClient(
        connection.server,
        token=connection.token,
        ca=connection.ca,
        cert=connection.cert,
        key=connection.key,
    )
