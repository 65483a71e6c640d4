"""`calibrate`, `survey` and `coverage`."""

import json as json_
import re
import shlex
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from positioning.cli.connecting import client_for, connected
from positioning.cli.options import DEFAULT_SERVER, DEFAULT_SITE, Json, SitePath
from positioning.cli.printing import print_table
from positioning.cli.progress import progress, warn
from positioning.cli.queries import Since
from positioning.core.errors import InputError

if TYPE_CHECKING:
    from positioning.calibration.coverage import FloorCoverage
    from positioning.client import Client
    from positioning.core.readings import Readings
    from positioning.recordings.truth import Truth
    from positioning.rpc.channels import Connection
    from positioning.site.file import SiteFile

app = typer.Typer()

_READING_SHARE = 0.2  # of the progress bar
_AROUND_TRUTH_S = 60.0


@app.command()
@connected
def calibrate(
    connection: "Connection",
    context: typer.Context,
    readings: Annotated[
        Path | None,
        typer.Argument(metavar="[READINGS]", help="A readings CSV; else the server's log."),
    ] = None,
    site: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Else the server's if one is given or used; or anchors.yaml."
        ),
    ] = None,
    truth: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Known spots, a path or rooms; makes a radio map."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="The new site file.")
    ] = None,
    apply: Annotated[
        bool, typer.Option("--apply", help="Send the new site to the server.")
    ] = False,
    since: Since = None,
    json: Json = False,
) -> None:
    """Fit a site to its readings: offsets, path loss, a radio map and unknown positions."""
    from positioning.calibration import report
    from positioning.calibration.calibrate import calibrate as fit
    from positioning.client.editing import fetch_site
    from positioning.recordings.read import read_truth
    from positioning.site.file import save_site

    _check_output(output, [readings, truth])
    with client_for(connection) as client:  # it connects only if it is used
        from_server = site is None and (readings is None or apply or _names_a_server(context))
        file, revision = fetch_site(client) if from_server else (_load(site or DEFAULT_SITE), None)
        known = read_truth(truth) if truth else None
        with progress("Calibrating") as bar:
            chunks = _chunks(readings, client, since, known, lambda s: bar(s * _READING_SHARE))
            result = fit(
                file,
                chunks,
                known,
                _map_name(output),
                lambda share: bar(_READING_SHARE + share * (1 - _READING_SHARE)),
            )
        warn(result.warnings)
        typer.echo(json_.dumps(report.as_data(result)) if json else report.as_text(result))
        if output:
            save_site(result.file, output)
            beside = f" and {result.file.site.radio_map}" * result.surveyed
            typer.echo(f"wrote {output}{beside}", err=True)
        if apply:
            now = client.apply_site(result.file.text, result.file.site.assets, if_revision=revision)
            typer.echo(f"site revision {now} is in effect", err=True)
        elif not output:
            typer.echo("nothing was written; add -o NEW.yaml or --apply", err=True)


def _names_a_server(context: typer.Context) -> bool:
    """A variable that is set for every command does not outweigh a site file that is here."""
    source = context.get_parameter_source("server")
    given_by = source.name if source else None
    return given_by == "COMMANDLINE" or (given_by == "ENVIRONMENT" and not DEFAULT_SITE.exists())


def _check_output(output: Path | None, recordings: list[Path | None]) -> None:
    """Before the work is done. The site file itself may be replaced."""
    if output is None:
        return
    if str(output) == "-" or output.is_dir():
        raise InputError(f"cannot write {output}: -o takes the name of a file, such as new.yaml")
    if not output.parent.is_dir():
        raise InputError(f"cannot write {output}: there is no folder {output.parent}")
    if output.resolve() in [path.resolve() for path in recordings if path]:
        raise InputError(f"{output} is given twice, and would be overwritten")


def _map_name(output: Path | None) -> str:
    stem = re.sub(r"[\\\x00-\x1f]", "_", output.stem).lstrip(".")[:100] if output else ""
    return f"{stem or 'site'}.radiomap"


def _load(path: Path) -> "SiteFile":
    from positioning.site.file import load_site

    if path == DEFAULT_SITE and not path.exists():
        raise InputError(f"there is no {path} here; name the site file with --site")
    return load_site(path)


def _chunks(
    path: Path | None,
    client: "Client",
    since: float | None,
    truth: "Truth | None",
    report: Callable[[float], None],
) -> Iterator["Readings"]:
    from positioning.recordings.read import iter_readings

    if path:
        for chunk in iter_readings(path, report):
            yield chunk if since is None else chunk[chunk.time >= since]
        return
    until = None
    if truth:
        until = float(truth.time.max()) + _AROUND_TRUTH_S
        since = max(since or 0.0, float(truth.time.min()) - _AROUND_TRUTH_S)
    yield from client.export_readings(since=since, until=until)


@app.command()
@connected
def survey(
    connection: "Connection",
    device: Annotated[str, typer.Argument(help="The id or name of the tag that you carry.")],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FOLDER", help="For readings.csv and truth.csv."),
    ] = Path("survey"),
    seconds: Annotated[
        float | None, typer.Option(min=1, max=3600, help="At each spot; 20, or 60 in a room.")
    ] = None,
    rooms: Annotated[
        bool, typer.Option("--rooms", help="Teach rooms, as on a site with no coordinates.")
    ] = False,
) -> None:
    """Record known spots or rooms from a live server, prompting as you walk."""
    from positioning.cli.surveying import Guide
    from positioning.client.survey import Survey

    if seconds is not None and not seconds >= 1:
        raise InputError("--seconds must be a number")
    with client_for(connection) as client:
        guide = Guide(client, device, seconds)
        guide.walk(files := Survey(output), rooms)
    if not files.spots:
        raise InputError("no spot was recorded")
    typer.echo(f"Spots in {output}: {files.spots}. To calibrate the server with them:", err=True)
    paths = [str(files.readings_path), "--truth", str(files.truth_path)]
    server = ["--server", connection.server] * (connection.server != DEFAULT_SERVER)
    typer.echo(shlex.join(["positioning", "calibrate", *paths, *server, "--apply"]))


@app.command()
def coverage(
    site: SitePath = DEFAULT_SITE,
    plot: Annotated[
        Path, typer.Option("--plot", "--output", "-o", metavar="FILE", help=".png, .svg or .pdf.")
    ] = Path("coverage.png"),
    suggest: Annotated[int, typer.Option(min=0, max=20, help="New anchors per floor.")] = 1,
    noise_db: Annotated[
        float, typer.Option(min=0.5, max=20, help="How far walls put a link's level off.")
    ] = 4.5,
    json: Json = False,
) -> None:
    """Draw the error to expect across each floor, and suggest where the next anchor goes."""
    from positioning.calibration.coverage import floor_coverage
    from positioning.calibration.coverage_plot import coverage_figure
    from positioning.recordings.plotting import check_plot_path, save_figure
    from positioning.site.checks import site_warnings

    if not noise_db > 0:
        raise InputError("--noise-db must be a number")
    check_plot_path(plot)
    model = _load(site).site
    floors = floor_coverage(model, noise_db, suggest)
    if plot.name in model.asset_names and plot.resolve().parent == site.resolve().parent:
        raise InputError(f"{plot} is one of the site's own files, and would be overwritten")
    warn(site_warnings(model))
    save_figure(coverage_figure(model, floors, noise_db), plot)
    if json:
        typer.echo(json_.dumps(list(map(_coverage_data, floors))))
    else:
        _print_coverage(floors)
    typer.echo(f"wrote {plot}", err=True)


def _coverage_data(floor: "FloorCoverage") -> dict[str, object]:
    return {
        "floor": floor.floor,
        "anchors": floor.anchors,
        "mean_error_m": floor.error_m.mean,
        "p90_error_m": floor.error_m.percentile(90),
        "suggestions": list(map(asdict, floor.suggestions)),
    }


def _print_coverage(floors: list["FloorCoverage"]) -> None:
    rows = []
    for floor in floors:
        name, mean_m = floor.floor or "", floor.error_m.mean
        rows.append([name, f"the {floor.anchors} there now", f"{mean_m:.2f} m"])
        for suggestion in floor.suggestions:
            where = " ".join(f"{value:g}" for value in suggestion.position)
            rows.append([name, f"one more at {where}", f"{suggestion.mean_error_m:.2f} m"])
    print_table(["floor", "anchors", "error to expect"], rows)
