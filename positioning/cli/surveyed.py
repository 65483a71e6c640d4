"""`surveyed`: the survey that the server stores."""

import time
from dataclasses import asdict
from json import dumps
from typing import TYPE_CHECKING, Annotated

import typer

from positioning.cli import printing
from positioning.cli.connecting import client_for, connected
from positioning.cli.options import Json
from positioning.cli.progress import progress, warn
from positioning.cli.times import clock_time
from positioning.core.errors import ConflictError, InputError

if TYPE_CHECKING:
    from positioning.core.administration import SurveyPart
    from positioning.rpc.channels import Connection

app = typer.Typer()
surveyed = typer.Typer(help="List, edit or calibrate by the stored survey.", no_args_is_help=True)
app.add_typer(surveyed, name="surveyed")

_POLL_S = 0.3


@surveyed.command("list")
@connected
def list_parts(connection: "Connection", json: Json = False) -> None:
    """List the survey's parts, and the rooms where it is thin."""
    with client_for(connection) as client:
        survey = client.survey()
    if json:
        print(dumps(asdict(survey), indent=2))
    elif survey.parts:
        header = ["id", "recorded", "device", "where", "seconds", "readings"]
        printing.print_table(header, list(map(_row, survey.parts)))
        if thin := [zone.zone for zone in survey.zones if zone.thin]:
            typer.echo(f"still thin: {', '.join(thin)}", err=True)
    else:
        warn(["there is no survey; record one on the web page, or with `positioning survey`"])


def _row(part: "SurveyPart") -> list[str]:
    where = part.zone or f"{part.points[0].x:g} {part.points[0].y:g}"
    if len(part.points) > 1:
        where = f"a path of {len(part.points)} points from {where}"
    readings = "to come" if part.readings is None else f"{part.readings:,}"
    recorded, seconds = clock_time(part.since or 0)[:19], f"{part.seconds:.0f}"
    return [part.id, recorded, part.device, where, seconds, readings]


@surveyed.command()
@connected
def remove(
    connection: "Connection",
    ids: Annotated[list[str] | None, typer.Argument(metavar="[ID]...")] = None,
    all_: Annotated[bool, typer.Option("--all", help="Every part.")] = False,
) -> None:
    """Remove parts of the survey. The site keeps its calibration."""
    if all_ == bool(ids):
        raise typer.BadParameter("give either ids from `surveyed list`, or --all")
    with client_for(connection) as client:
        for id_ in ids or ():
            client.remove_survey_part(id_)
        typer.echo(
            f"parts removed: {client.clear_survey() if all_ else len(ids or ()):,}", err=True
        )


@surveyed.command()
@connected
def calibrate(
    connection: "Connection",
    apply: Annotated[bool, typer.Option("--apply", help="Put the result into effect.")] = False,
    json: Json = False,
) -> None:
    """Have the server fit its site to the survey, and show the error before and after."""
    with client_for(connection) as client:
        client.start_calibration()
        with progress("Calibrating") as bar:
            while (result := client.calibration()).state == "running":
                bar(result.progress)
                time.sleep(_POLL_S)
        if result.state == "none":
            raise ConflictError("somebody else has applied or discarded the calibration")
        warn(result.warnings)
        if result.state == "failed":
            client.discard_calibration()
            raise InputError(result.report)
        print(dumps(asdict(result)) if json else result.report)
        if apply:
            typer.echo(f"site revision {client.apply_calibration()} is in effect", err=True)
        else:
            typer.echo("nothing was changed; add --apply, or apply it on the web page", err=True)
