"""The dialogue of `positioning survey`."""

import math
import re
import sys
from collections.abc import Iterator

import typer

from positioning.cli.progress import progress, warn
from positioning.client.survey import Survey, record_spot
from positioning.client.sync import Client
from positioning.core.errors import InputError, UnavailableError
from positioning.core.limits import MAX_COORDINATE_M
from positioning.core.records import Point
from positioning.rpc.channels import Connection
from positioning.site.geometry import Geometry
from positioning.site.identity import Identities
from positioning.site.model import Site

# A tape measure errs, and bounds are often drawn a little tight.
_SLACK_M = 0.5


class Guide:
    """Leads the user from spot to spot."""

    def __init__(
        self, connection: Connection, client: Client, site: Site, device: str, seconds: float
    ) -> None:
        self._connection, self._client = connection, client
        self._site, self._seconds = site, seconds
        identities = Identities(site)
        kind, self._device = identities.resolve(identities.device(device))
        if kind != "device":
            why = {"anchor": "is an anchor", "unlisted": "is not among the site's devices"}
            raise InputError(
                f"{device!r} {why.get(kind, 'is no device id')}; name the tag you carry"
            )

    def walk(self, survey: Survey) -> None:
        if survey.spots:
            _say(f"Adding to the {survey.spots} spots in {survey.truth_path}.")
        _say(f"At each spot, hold the tag as it is usually carried, for {self._seconds:g} s.")
        try:
            self._marked_spots(survey)
            for position in self._typed_spots():
                self._record(survey, position)
        except (EOFError, KeyboardInterrupt):
            _say("")

    def _marked_spots(self, survey: Survey) -> None:
        spots = self._site.survey_spots
        for number, spot in enumerate(spots, 1):
            x, y, z = spot.position
            where = f"Spot {number} of {len(spots)}: go to {spot.id} ({x:g}, {y:g}, {z:g})."
            while not survey.has(spot.position):
                answer = _ask(f"{where} Enter when there, s to skip, q to finish: ")
                if answer in ("s", "skip"):
                    break
                if not answer:
                    self._record(survey, spot.position)

    def _typed_spots(self) -> Iterator[Point]:
        while True:
            if answer := _ask("Stand at a spot and type its x y or x y z, or q to finish: "):
                try:
                    yield parse_spot(answer, self._site, self._device)
                except InputError as error:
                    warn([str(error)])

    def _record(self, survey: Survey, position: Point) -> None:
        try:
            with progress("Recording") as report:
                readings, truth = record_spot(
                    self._connection, self._client, self._device, position, self._seconds, report
                )
        except UnavailableError as error:
            warn([f"{error}; this spot is not saved"])
            return
        if not len(readings):
            warn([f"no anchor heard {self._device}, so this spot is not saved; is the tag on?"])
            return
        survey.add(readings, truth)
        heard = f"{len(set(readings.anchors()))} of {len(self._site.anchors)} anchors"
        bell = "\a" * sys.stderr.isatty()
        _say(f"{bell}Saved {len(readings):,} readings from {heard}; spots so far: {survey.spots}.")


def parse_spot(text: str, site: Site, device: str) -> Point:
    """`3.5 2`, `3.5, 2`, `(3.5,2,1)` or `3,5 2`. Without z, the height that the site assumes."""
    text = text.strip("()[] ")
    words = re.split(r"\s*;\s*|\s*,\s+|\s+", text)
    words = text.split(",") if len(words) == 1 else [word.replace(",", ".") for word in words]
    try:
        values = list(map(float, words))
    except ValueError:
        values = []
    if len(values) not in (2, 3) or not all(math.fabs(v) <= MAX_COORDINATE_M for v in values):
        raise InputError(f"{text[:40]!r} is no position; type metres, like 3.5 2")
    geometry = Geometry.of(site)
    if len(values) == 2:
        if len(site.floors) > 1:
            raise InputError(
                "the site has several floors, so type z too, with the floor's elevation"
            )
        listed = site.devices_by_id.get(device)
        height = (
            geometry.device_height if listed is None or listed.height is None else listed.height
        )
        values.append(float(geometry.elevations[0]) + height)
    x, y, z = values
    if ((geometry.low[:2] - _SLACK_M > (x, y)) | (geometry.high[:2] + _SLACK_M < (x, y))).any():
        raise InputError(f"({x:g}, {y:g}) is outside the site's bounds")
    return x, y, z


def _say(line: str) -> None:
    typer.echo(line, err=True)


def _ask(prompt: str) -> str:
    """Raises EOFError when the user is done."""
    typer.echo(prompt, err=True, nl=False)
    line = sys.stdin.readline()
    if not line or line.strip().lower() in ("q", "quit"):
        raise EOFError
    return line.strip().lower()
