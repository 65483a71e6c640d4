"""`demo`."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def demo(
    site: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A site file, in place of the built-in flat."),
    ] = None,
    tags: Annotated[int, typer.Option(min=1, max=10_000, help="How many tags walk about.")] = 4,
    seconds: Annotated[
        float | None, typer.Option(min=0.5, metavar="N", help="End after this long.")
    ] = None,
    http: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where to serve the live map.")
    ] = None,
) -> None:
    """Walk simulated tags through a real server, with no hardware."""
    import asyncio

    from positioning.demo.run import run

    asyncio.run(run(site, tags, seconds, http))
