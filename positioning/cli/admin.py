"""`anchor`, `site` and `device`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from positioning.cli import printing
from positioning.cli.connecting import client_for, connected
from positioning.cli.invite import invite
from positioning.cli.options import DEFAULT_SITE, Json
from positioning.cli.progress import warn
from positioning.cli.times import age, clock_time

if TYPE_CHECKING:
    from positioning.core.records import AnchorStatus
    from positioning.rpc.channels import Connection
    from positioning.site.file import SiteFile

app = typer.Typer()
anchor = typer.Typer(help="List and edit a server's anchors.", no_args_is_help=True)
site = typer.Typer(help="Check, apply, export, import or restore a site.", no_args_is_help=True)
device = typer.Typer(help="Name or erase a device.", no_args_is_help=True)
for _name, _group in (("anchor", anchor), ("site", site), ("device", device)):
    app.add_typer(_group, name=_name)

Id = Annotated[str, typer.Argument(metavar="ID")]
SiteArgument = Annotated[
    Path | None, typer.Argument(metavar="[FILE]", help="The site file; anchors.yaml by default.")
]
SiteOption = Annotated[Path, typer.Option("--site", metavar="FILE", help="The same as FILE.")]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="Write it here, with the files it names."),
]
# Lets a coordinate be negative.
_NUMBERS = {"ignore_unknown_options": True}


anchor.command()(invite)


@anchor.command("list")
@connected
def list_anchors(connection: "Connection", json: Json = False) -> None:
    """Show each anchor's state, and any that report but are not in the site."""
    with client_for(connection) as client:
        anchors = client.list_anchors()
    if json:
        printing.print_json(anchors)
    elif anchors:
        header = [
            "anchor",
            "position",
            "zone",
            "state",
            "readings/s",
            "lateness",
            "last heard",
            "calibration",
            "note",
        ]
        printing.print_table(header, [_row(status) for status in anchors])
    else:
        warn(["the site has no anchors; add one with `positioning anchor add ID X Y Z`"])


def _row(status: "AnchorStatus") -> list[str]:
    notes = (
        None if status.in_site else "NOT IN THE SITE: a typo, or add it",
        status.problem,
        status.dropped_readings and f"{status.dropped_readings:,} dropped",
        status.impossible_readings and f"{status.impossible_readings:,} impossible",
    )
    offset = f"{status.offset_db:+.1f} dB" if status.offset_db else ""
    position = " ".join(f"{value:.2f}" for value in status.position or ())
    return [
        status.id,
        position or ("" if status.zone else "?"),
        status.zone or "",
        status.state,
        f"{status.readings_per_s:.1f}",
        f"{status.lateness_s:.1f} s" if status.lateness_s else "",
        age(status.last_heard),
        ", ".join(filter(None, (offset, "surveyed" * status.surveyed))),
        "; ".join(str(note) for note in notes if note),
    ]


@anchor.command(context_settings=_NUMBERS)
@connected
def add(connection: "Connection", id_: Id, x: float, y: float, z: float) -> None:
    """Add an anchor at X Y Z, in metres."""
    with client_for(connection) as client:
        _applied(client.add_anchor(id_, (x, y, z)))


@anchor.command(context_settings=_NUMBERS)
@connected
def move(connection: "Connection", id_: Id, x: float, y: float, z: float) -> None:
    """Move an anchor to X Y Z, in metres."""
    with client_for(connection) as client:
        _applied(client.move_anchor(id_, (x, y, z)))


@anchor.command()
@connected
def remove(connection: "Connection", id_: Id) -> None:
    """Remove an anchor."""
    with client_for(connection) as client:
        _applied(client.remove_anchor(id_))


@anchor.command("import")
@connected
def import_anchors(
    connection: "Connection",
    file: Annotated[Path, typer.Argument(help="A CSV with the columns id, x, y and z.")],
) -> None:
    """Add or move the anchors of a CSV, all or none."""
    from positioning.client.editing import editing
    from positioning.recordings.read import read_anchors

    anchors = read_anchors(file)
    with client_for(connection) as client, editing(client) as (_, editor):
        for id_, position in anchors:
            editor.put("anchors", id_, {"position": list(position)})
    typer.echo(f"imported {len(anchors):,} anchors", err=True)


@site.command()
def check(file: SiteArgument = None, site_: SiteOption = DEFAULT_SITE) -> None:
    """Check a site file, with no server."""
    from positioning.tracking.tracker import Tracker

    checked = _load(file or site_).site
    Tracker(checked)  # refuses what only the tracker can judge, such as a damaged radio map
    sections = (
        name for name in ("anchors", "floors", "zones", "devices") if getattr(checked, name)
    )
    counts = ", ".join(f"{name}: {len(getattr(checked, name)):,}" for name in sections)
    print(f"{file or site_} is valid ({counts or 'empty'})")


@site.command()
@connected
def apply(
    connection: "Connection", file: SiteArgument = None, site_: SiteOption = DEFAULT_SITE
) -> None:
    """Replace the server's site by a site file, with its radio map and plans."""
    from positioning.client.editing import fetch_site
    from positioning.site.merge import differences, in_words
    from positioning.site.secrets import redact

    loaded = _load(file or site_)
    with client_for(connection) as client:
        old, revision = fetch_site(client)
        _applied(client.apply_site(loaded.text, loaded.site.assets))
    changes = differences(old, replace(loaded, text=redact(loaded.text)))
    if changes.keys() - {"added"}:
        warn([f"this {in_words(changes)}. `positioning site restore {revision}` undoes it"])


@site.command()
@connected
def history(connection: "Connection", json: Json = False) -> None:
    """List the site's revisions, and what each changed."""
    with client_for(connection) as client:
        revisions = client.site_history()
    if json:
        printing.print_json(revisions)
    elif revisions:
        rows = [[str(r.revision), clock_time(r.time), r.summary] for r in revisions]
        printing.print_table(["revision", "stored", "changes"], rows)
    else:
        warn(["no site is stored yet"])


@site.command()
@connected
def restore(
    connection: "Connection",
    revision: Annotated[int, typer.Argument(min=1, max=2**63 - 1, help="From `site history`.")],
) -> None:
    """Bring a revision back as a new one, with its keys, plans and radio map."""
    with client_for(connection) as client:
        _applied(client.restore_site(revision))


@site.command()
@connected
def export(connection: "Connection", output: Output = None) -> None:
    """Print the server's site file, with its keys redacted."""
    from positioning.client.editing import save_export

    with client_for(connection) as client:
        exported = client.get_site(with_assets=output is not None)
    if output:
        save_export(exported, output)
    else:
        _print(exported.yaml)


@site.command("import")
def import_site(
    config: Annotated[Path, typer.Argument(help="An ESPresense-companion config.yaml.")],
    output: Output = None,
) -> None:
    """Convert an ESPresense-companion config, and list what could not be carried over."""
    from positioning.core.files import read_text
    from positioning.importers.espresense import import_companion
    from positioning.site.document import MAX_YAML_BYTES
    from positioning.site.file import save_site
    from positioning.site.secrets import redact

    file, left_behind = import_companion(read_text(config, MAX_YAML_BYTES), str(config))
    warn(left_behind)
    if output:
        save_site(file, output)
        return
    _print(text := redact(file.text))
    if text != file.text:
        warn(["keys are never printed; pass -o FILE to get a site file that has them"])


@device.command()
@connected
def name(
    connection: "Connection",
    id_: Id,
    name: Annotated[str, typer.Argument(metavar="NAME")],
    group: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Its groups, by which rules name it.")
    ] = None,
) -> None:
    """List a device in the site under a name."""
    from positioning.client.editing import editing
    from positioning.site.naming import STRANGERS_ARE_STORED, name_device

    with client_for(connection) as client, editing(client) as (file, editor):
        name_device(editor, file.site, id_, name, group)
    if file.site.tracks_unlisted:
        warn([STRANGERS_ARE_STORED])


@device.command()
@connected
def forget(
    connection: "Connection",
    device: Annotated[str | None, typer.Argument(help="An id or a name.")] = None,
    unlisted: Annotated[
        bool,
        typer.Option("--unlisted", help="All that the site does not list; and stop tracking them."),
    ] = False,
) -> None:
    """Erase a device for good: positions, events, readings and its entry in the site."""
    if unlisted == (device is not None):
        raise typer.BadParameter("give either a device or --unlisted")
    with client_for(connection) as client:
        if device is None:
            erased = client.forget_unlisted()
            typer.echo(f"only listed devices are tracked now; others erased: {erased:,}", err=True)
        else:
            client.forget_device(device)
            typer.echo("erased", err=True)


def _load(path: Path) -> "SiteFile":
    from positioning.site.checks import site_warnings
    from positioning.site.file import load_site

    file = load_site(path)
    warn(site_warnings(file.site))
    return file


def _print(text: str) -> None:
    from positioning.core.files import text_output

    with text_output(None) as out:
        out.write(text)


def _applied(revision: int) -> None:
    typer.echo(f"site revision {revision} is in effect", err=True)
