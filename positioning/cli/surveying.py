"""The dialogue of `positioning survey`."""

import math
import re
import sys
from collections.abc import Iterator, Sequence
from typing import TypeVar

import typer

from positioning.calibration.survey_parts import truth_of
from positioning.cli.progress import progress, warn
from positioning.client.admin import AdminClient
from positioning.client.editing import editing, fetch_site
from positioning.client.survey import Survey, record_spot
from positioning.core.administration import ROOM_S, SPOT_S
from positioning.core.errors import ConflictError, InputError, PositioningError, UnavailableError
from positioning.core.ids import id_fault
from positioning.core.limits import MAX_COORDINATE_M
from positioning.core.records import Point
from positioning.core.spelling import suggestion
from positioning.site.fields import tidy
from positioning.site.geometry import Geometry
from positioning.site.identity import Identities
from positioning.site.layout import Floor, Zone
from positioning.site.model import Site

Item = TypeVar("Item", Zone, Floor)

# A tape measure errs, and bounds are often drawn a little tight.
_SLACK_M = 0.5


class Guide:
    """Leads the user from spot to spot, or from room to room."""

    def __init__(self, client: AdminClient, device: str, seconds: float | None) -> None:
        self._client = client
        self._site = site = fetch_site(client)[0].site
        self._spot_s, self._room_s = seconds or SPOT_S, seconds or ROOM_S
        identities = Identities(site)
        kind, self._device = identities.resolve(identities.device(device))
        if kind != "device":
            why = {"anchor": "is an anchor", "unlisted": "is not among the site's devices"}
            raise InputError(
                f"{device!r} {why.get(kind, 'is no device id')}; name the tag you carry"
            )

    def walk(self, survey: Survey, rooms: bool) -> None:
        """A site with no coordinates is always surveyed by its `rooms`."""
        site = self._site
        has_axes = site.placed_anchors or site.survey_spots or not site.tracked_anchors
        if survey.spots:
            _say(f"Adding to the {survey.spots} spots in {survey.truth_path}.")
        marked: list[tuple[str, Point | Zone]]
        if rooms or not has_axes:
            _say(f"In each room, move about with the tag for {self._room_s:g} s.")
            marked = [(zone.name or zone.id, zone) for zone in site.zones]
            kind, prompt = "Room", "Go to another room and type its name"
        else:
            _say(f"At each spot, hold the tag as it is usually carried, for {self._spot_s:g} s.")
            marked = [
                ("{} ({:g}, {:g}, {:g})".format(s.id, *s.position), s.position)
                for s in site.survey_spots
            ]
            kind, prompt = "Spot", "Stand at a spot and type its x y or x y z, or a room's name"
        try:
            for number, (name, place) in enumerate(marked, 1):
                self._visit(survey, f"{kind} {number} of {len(marked)}: go to {name}.", place)
            for place in self._typed_places(prompt, is_room=kind == "Room"):
                self._record(survey, place)
        except (EOFError, KeyboardInterrupt):
            _say("")

    def _visit(self, survey: Survey, where: str, place: Point | Zone) -> None:
        while not survey.has(place):
            answer = _ask(f"{where} Enter when there, s to skip, q to finish: ")
            if answer.lower() in ("s", "skip"):
                break
            if not answer:
                self._record(survey, place)

    def _typed_places(self, prompt: str, is_room: bool) -> Iterator[Point | Zone]:
        while True:
            if answer := _ask(f"{prompt}, or q to finish: "):
                try:
                    zone = _named(answer, self._site.zones)
                    if zone is None and is_room:
                        zone = self._new_zone(answer)
                    yield zone or parse_spot(answer, self._site, self._device)
                except (InputError, ConflictError, UnavailableError) as error:
                    warn([str(error)])

    def _new_zone(self, name: str) -> Zone:
        site, floor = self._site, None
        if fault := id_fault(name):
            raise InputError(f"that name {fault}")
        hint = suggestion(name, [zone.name or zone.id for zone in site.zones])
        if _ask(f"The site has no room {name!r}{hint or '.'} Add it? y or n: ").lower() not in (
            "y",
            "yes",
        ):
            raise InputError(f"{name!r} was not added")
        while len(site.floors) > 1 and floor is None:
            ids = ", ".join(each.id for each in site.floors_upward)
            floor = _named(_ask(f"On which floor ({ids})? "), site.floors)
        try:
            zone = Zone(id=name, floor=floor.id if floor else None)
        except ValueError:
            raise InputError("that cannot be the name of a room") from None
        with editing(self._client) as (_, editor):
            editor.put("zones", zone.id, {"floor": zone.floor})
        self._site = fetch_site(self._client)[0].site
        return zone

    def _record(self, survey: Survey, place: Point | Zone) -> None:
        seconds = self._room_s if isinstance(place, Zone) else self._spot_s
        try:
            with progress("Recording") as report:
                part, readings = record_spot(self._client, self._device, place, seconds, report)
        except UnavailableError as error:
            warn([f"{error}; this spot is not saved"])
            return
        if not len(readings):
            warn([f"no anchor heard {self._device}, so this spot is not saved; is the tag on?"])
            return
        survey.add(readings, truth_of(part, self._site))
        try:
            self._client.put_survey_part(part)
        except PositioningError as error:
            warn([f"{error}; this spot is in the files, but not in the server's own survey"])
        heard = f"{len(set(readings.anchors()))} of {len(self._site.anchors)} anchors"
        bell = "\a" * sys.stderr.isatty()
        _say(f"{bell}Saved {len(readings):,} readings from {heard}; spots so far: {survey.spots}.")


def _named(text: str, items: Sequence[Item]) -> Item | None:
    wanted = tidy(text).casefold()
    return next(
        (i for i in items if wanted and wanted in (i.id.casefold(), (i.name or "").casefold())),
        None,
    )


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
        height = geometry.height_of(site.devices_by_id.get(device))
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
    return line.strip()
