"""The `positioning` program. Results go to standard output; all else to standard error."""

import logging
import os
import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from positioning.core.errors import PositioningError

# The agent's wheel holds only the commands of an anchor.
_IS_WHOLE = find_spec("positioning.server") is not None

app = typer.Typer(
    help="Bluetooth indoor positioning. "
    + ("Try `positioning demo` first." if _IS_WHOLE else "These are the commands of an anchor."),
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # importing Rich would double the time that --help takes
)

_MODULES = (
    *("demo", "setup", "serve", "agent", "queries", "reports", "alerts", "replay", "admin"),
    *("offline", "signals", "calibrate", "surveyed", "operations", "cluster"),
)
for _name in _MODULES if _IS_WHOLE else ["agent"]:
    app.add_typer(import_module(f"positioning.cli.{_name}").app)


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(version("positioning" if _IS_WHOLE else "positioning-agent"))
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_version, is_eager=True, help="Show the version and exit."
    ),
) -> None:
    pass


def main() -> None:
    # gRPC's own log lines would bury ours, and BLAS threads only slow down matrices this small.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # gRPC's own resolver knows nothing of mDNS, and so cannot find raspberrypi.local.
    os.environ.setdefault("GRPC_DNS_RESOLVER", "native")
    if logging.lastResort:  # what the library warns of, unless a command sets up its own log
        logging.lastResort.setFormatter(logging.Formatter("warning: %(message)s"))
    try:
        app(prog_name="positioning")
    except PositioningError as error:
        sys.exit(f"error: {error}")
    except UnicodeEncodeError as error:  # an argument in another code page, or an ASCII terminal
        text = error.object[max(error.start - 20, 0) : error.end + 20]
        sys.exit(f"error: {text!a} is not {error.encoding} text; check the terminal's encoding")
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        sys.exit(f"error: {where}{error.strerror or error}")
