"""`report dwell` and `report occupancy`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from positioning.cli import printing
from positioning.cli.connecting import client_for, connected
from positioning.cli.options import Json
from positioning.cli.progress import warn
from positioning.cli.queries import Csv, Since, Until, Zone, check_known
from positioning.cli.times import clock_time, duration_s
from positioning.core.records import Dwell, Occupancy

if TYPE_CHECKING:
    from positioning.rpc.channels import Connection

app = typer.Typer()
report = typer.Typer(help="How long devices stayed where, and how many.", no_args_is_help=True)
app.add_typer(report, name="report")

OnlyDevice = Annotated[str | None, typer.Option(help="Only this device.")]


@report.command()
@connected
def dwell(
    connection: "Connection",
    since: Since = None,
    until: Until = None,
    device: OnlyDevice = None,
    zone: Zone = None,
    csv: Csv = False,
    json: Json = False,
) -> None:
    """How often and how long each device was in each zone."""
    with client_for(connection) as client:
        if not (rows := client.dwell(device, zone=zone, since=since, until=until)):
            check_known(client, device, zone)
    cells = [[r.device, r.name or "", r.zone, f"{r.visits:,}", f"{r.seconds:.0f}"] for r in rows]
    _print(Dwell, rows, csv, json, ["device", "name", "zone", "visits", "seconds"], cells)


@report.command()
@connected
def occupancy(
    connection: "Connection",
    since: Since = None,
    until: Until = None,
    step: Annotated[
        float | None,
        typer.Option(metavar="TIME", parser=duration_s, help="Such as 1h; else at most 200 steps."),
    ] = None,
    device: OnlyDevice = None,
    zone: Zone = None,
    csv: Csv = False,
    json: Json = False,
) -> None:
    """How many devices were in each zone over time: on average, and at most."""
    with client_for(connection) as client:
        rows = client.occupancy(device, zone=zone, since=since, until=until, step_s=step or 0)
        if not any(row.peak for row in rows):
            check_known(client, device, zone)
    cells = [[clock_time(r.time), r.zone, f"{r.mean:.2f}", f"{r.peak:,}"] for r in rows]
    _print(Occupancy, rows, csv, json, ["from", "zone", "mean", "peak"], cells)


def _print(
    kind: type[Any],
    rows: Sequence[object],
    csv: bool,
    json: bool,
    header: list[str],
    cells: list[list[str]],
) -> None:
    if csv:
        printing.print_csv(kind, rows)
    elif json:
        printing.print_json(rows)
    elif rows:
        printing.print_table(header, cells)
    else:
        warn(["no device was in a zone in that time"])
