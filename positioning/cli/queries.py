"""`where`, `why`, `watch`, `history`, `events` and `export`."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from positioning.cli import printing
from positioning.cli.connecting import client_for, connected
from positioning.cli.options import Json
from positioning.cli.progress import counter, warn
from positioning.cli.times import age, moment
from positioning.core.errors import NotFoundError
from positioning.core.records import Event

if TYPE_CHECKING:
    from positioning.client import Client
    from positioning.core.records import Position
    from positioning.rpc.channels import Connection

T = TypeVar("T")

app = typer.Typer()
export = typer.Typer(help="Export stored data.", no_args_is_help=True)
app.add_typer(export, name="export")

_TIME_HELP = "15m (ago), ISO 8601 or Unix seconds"
Device = Annotated[str | None, typer.Argument(help="An id or a name; all devices if left out.")]
Since = Annotated[
    float | None, typer.Option(parser=moment, metavar="TIME", help=f"From: {_TIME_HELP}.")
]
Until = Annotated[float | None, typer.Option(parser=moment, metavar="TIME", help="Before.")]
Zone = Annotated[str | None, typer.Option(metavar="ID", help="Only this zone, by its id or name.")]
Csv = Annotated[bool, typer.Option("--csv", help="Print CSV.")]
JsonLines = Annotated[bool, typer.Option("--json", help="Print a JSON object per line.")]


@app.command()
@connected
def where(connection: "Connection", device: Device = None, json: Json = False) -> None:
    """Show the latest positions."""
    with client_for(connection) as client:
        positions = [client.get_position(device)] if device else client.list_positions()
    if json:
        printing.print_json(positions)
    elif positions:
        header = [
            "device",
            "name",
            "x",
            "y",
            "z",
            "95%",
            "floor",
            "zone",
            "anchors",
            "seen",
            "state",
        ]
        printing.print_table(header, [_row(position) for position in positions])
    else:
        warn(["no positions yet; `positioning anchor list` shows whether anchors are reporting"])


def _row(position: "Position") -> list[str]:
    xyz = (position.x, position.y, position.z)
    return [
        position.device,
        position.name or "",
        *(f"{value:.2f}" if value is not None else "" for value in xyz),
        f"±{position.radius_m:.1f} m" if position.point else "",
        position.floor or "",
        f"{position.zone} ({position.zone_probability:.0%})" if position.zone else "",
        str(len(position.anchors)),
        age(position.time),
        "away" if position.away else "stale" if position.stale else "",
    ]


@app.command()
@connected
def why(
    connection: "Connection",
    device: Annotated[str, typer.Argument(help="An id or a name.")],
    json: Json = False,
) -> None:
    """Show what each anchor hears of a device, and the zones that are likeliest."""
    with client_for(connection) as client:
        found = client.explain(device)
    if json:
        print(printing.json_line(found))
    elif found.signals:
        rows = [
            [s.anchor, f"{s.rssi_dbm:.0f} dBm", f"{s.readings_per_s:.1f}", f"{s.age_s:.0f} s ago"]
            for s in found.signals
        ]
        printing.print_table(["anchor", "signal", "readings/s", "last heard"], rows)
        if zones := [f"{z.zone or 'no zone'} {z.probability:.0%}" for z in found.zones]:
            print(f"\nlikeliest: {', '.join(zones)}")
    else:
        warn([f"no anchor has heard {found.device} lately"])


@app.command()
@connected
def watch(
    connection: "Connection",
    devices: Annotated[
        list[str] | None, typer.Argument(help="Ids or names; all devices if left out.")
    ] = None,
    json: JsonLines = False,
) -> None:
    """Print positions as they come."""
    line = printing.json_line if json else printing.position_line
    with client_for(connection) as client:
        for device in devices or ():
            _warn_of_unknown(client, device)
        for position in client.watch_positions(*devices or ()):
            print(line(position), flush=True)


@app.command()
@connected
def history(
    connection: "Connection",
    device: Device = None,
    since: Since = None,
    until: Until = None,
    csv: Annotated[bool, typer.Option("--csv", help="Print a positions CSV.")] = False,
    json: JsonLines = False,
) -> None:
    """Print past positions."""
    from positioning.core.files import text_output
    from positioning.recordings.write import write_positions

    with client_for(connection) as client, text_output(None) as out:
        positions = _explained(client.history(device, since=since, until=until), client, device)
        if csv:
            write_positions(out, counter(positions, "positions"))
            return
        for position in positions:
            print(printing.json_line(position) if json else printing.position_line(position))


@app.command()
@connected
def events(
    connection: "Connection",
    device: Device = None,
    since: Since = None,
    until: Until = None,
    after: Annotated[
        int | None, typer.Option(metavar="ID", min=0, max=2**63 - 1, help="After this event.")
    ] = None,
    zone: Zone = None,
    follow: Annotated[bool, typer.Option("--follow", help="Print events as they come.")] = False,
    csv: Csv = False,
    json: JsonLines = False,
) -> None:
    """Print enter, leave, away and back events."""
    if follow and since is not None:
        raise typer.BadParameter("--follow resumes with --after, not --since")
    if follow and (csv or until is not None):
        raise typer.BadParameter("--follow has no end, so it takes neither --until nor --csv")
    with client_for(connection) as client:
        if follow:
            _warn_of_unknown(client, device, zone)
            found = client.watch_events(device, after_id=after, zone=zone)
        else:
            stored = client.events(device, after_id=after or 0, since=since, until=until, zone=zone)
            found = _explained(stored, client, device, zone)
        if csv:
            printing.print_csv(Event, found)
            return
        for event in found:
            print(printing.json_line(event) if json else printing.event_line(event), flush=follow)


@export.command()
@connected
def readings(
    connection: "Connection",
    device: Annotated[str | None, typer.Option(help="Only this device.")] = None,
    anchor: Annotated[str | None, typer.Option(help="Only this anchor.")] = None,
    since: Since = None,
    until: Until = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write to this file.")
    ] = None,
) -> None:
    """Print the reading log as a readings CSV."""
    from positioning.core.files import text_output
    from positioning.recordings.write import write_readings

    with client_for(connection) as client, text_output(output) as out:
        pieces = client.export_readings(device, anchor=anchor, since=since, until=until)
        write_readings(out, counter(_explained(pieces, client, device), "readings", len))


def _explained(
    found: Iterator[T], client: "Client", device: str | None, zone: str | None = None
) -> Iterator[T]:
    """`found`; or an error, if it is empty because there is no such device or zone."""
    for first in found:
        return chain([first], found)
    check_known(client, device, zone)
    return found


def _warn_of_unknown(client: "Client", device: str | None, zone: str | None = None) -> None:
    """One that is watched for may yet turn up."""
    try:
        check_known(client, device, zone)
    except NotFoundError as error:
        warn([str(error)])


def check_known(client: "Client", device: str | None, zone: str | None) -> None:
    from positioning.client.editing import fetch_site
    from positioning.site.identity import Identities
    from positioning.site.layout import doubt_of_zone

    if zone and (doubt := doubt_of_zone(fetch_site(client)[0].site.zones, zone)):
        raise NotFoundError(doubt)
    if not device:
        return
    try:
        client.get_position(device)
    except NotFoundError:
        site = fetch_site(client)[0].site
        if Identities(site).device(device) not in {*site.devices_by_id, *site.anchors_by_id}:
            raise
