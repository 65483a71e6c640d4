"""`anchor invite`."""

from typing import TYPE_CHECKING, Annotated

import typer

from positioning.cli.connecting import client_for, connected
from positioning.cli.times import clock_time, duration_s

if TYPE_CHECKING:
    from positioning.rpc.channels import Connection


@connected
def invite(
    connection: "Connection",
    ids: Annotated[list[str], typer.Argument(metavar="ID...")],
    zone: Annotated[
        str, typer.Option(metavar="ID", help="Its room.  [default: one of the anchor's name]")
    ] = "",
    address: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST:PORT", help="Where the anchor finds the server, if elsewhere."),
    ] = None,
    expires: Annotated[
        float, typer.Option(metavar="TIME", parser=duration_s, help="How long it lasts.")
    ] = "1h",  # type: ignore[assignment]
) -> None:
    """Print a one-time invitation for each anchor, which `positioning join` takes."""
    for id_ in ids:
        with client_for(connection) as client:
            invited = client.invite(id_, zone, address or (), expires)
        until = clock_time(invited.expires_at)[:16]
        typer.echo(f"{invited.placement}. Its invitation works once, until {until}:", err=True)
        typer.echo(invited.invitation)
