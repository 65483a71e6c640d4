"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

DEFAULT_SERVER = "127.0.0.1:50051"
DEFAULT_DB = "sqlite:///positioning.db"
DEFAULT_SITE = Path("anchors.yaml")

Db = Annotated[
    str,
    typer.Option(
        metavar="URL",
        envvar="POSITIONING_DB",
        help="sqlite:///FILE or postgresql://USER@HOST/NAME.",
    ),
]
SitePath = Annotated[Path, typer.Option("--site", metavar="FILE", help="The site file.")]
ReadingsPath = Annotated[
    Path, typer.Argument(metavar="READINGS", help="A readings CSV, or - for standard input.")
]
Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also draw a plot (.png, .svg or .pdf).")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
