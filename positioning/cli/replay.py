"""`replay`."""

from typing import TYPE_CHECKING, Annotated

import typer

from positioning.cli.connecting import connected
from positioning.cli.options import ReadingsPath
from positioning.cli.progress import progress, warn
from positioning.core.errors import InputError

if TYPE_CHECKING:
    from positioning.rpc.channels import Connection

app = typer.Typer()


@app.command()
@connected
def replay(
    connection: "Connection",
    readings: ReadingsPath,
    keep_times: Annotated[
        bool,
        typer.Option(
            "--keep-times",
            help="Send at full speed with the recording's own times, and wait until it is tracked.",
        ),
    ] = False,
) -> None:
    """Stream a recording to a server, as if it were live."""
    from positioning.client.replay import Playback, replay_live, replay_with_times
    from positioning.client.sender import Sender
    from positioning.recordings.read import iter_readings

    playback = Playback()
    sender = Sender(connection, None if keep_times else playback.now, lambda line: warn([line]))
    with sender, progress("Replaying") as done:
        if keep_times:
            replay_with_times(iter_readings(readings, done), sender)
        else:
            replay_live(iter_readings(readings, done), sender, playback)
    if not sender.stored:
        raise InputError(
            "; ".join(["the server used none of the readings", *sender.skipped.lines()])
        )
    warn(sender.skipped.lines())
    typer.echo(f"stored {sender.stored:,} readings", err=True)
