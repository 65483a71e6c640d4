"""Tables and JSON on standard output."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from positioning.cli.progress import counter
from positioning.cli.times import clock_time
from positioning.core.records import Alert, Event, Explanation, Position


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Aligned columns, without those that are empty throughout."""
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    widths = {i: max(len(row[i]) for row in (header, *rows)) for i in used}
    for row in (header, *rows):
        print("  ".join(row[i].ljust(widths[i]) for i in used).rstrip())


def print_json(records: Iterable[Any], without: str = "") -> None:
    objects = [{k: v for k, v in asdict(record).items() if k != without} for record in records]
    print(json.dumps(objects, indent=2))


def print_csv(kind: type[Any], records: Iterable[Any]) -> None:
    from positioning.core.files import text_output
    from positioning.recordings.write_records import csv_lines

    with text_output(None) as out:
        out.writelines(csv_lines(kind, counter(records, "rows")))


def json_line(record: Position | Event | Alert | Explanation) -> str:
    return json.dumps(asdict(record))


def position_line(position: Position) -> str:
    place = " ".join(filter(None, (position.floor, position.zone)))
    if position.point:
        point = f"{position.x:7.2f} {position.y:7.2f} {position.z:6.2f}"
        place = f"{point}  ±{position.radius_m:.1f} m  {place}"
    return f"{clock_time(position.time)}  {position.name or position.device:17}  {place}".rstrip()


def event_line(event: Event) -> str:
    who, what = event.name or event.device, f"{event.kind} {event.zone or ''}".rstrip()
    return f"{event.id:6}  {clock_time(event.time)}  {who:17}  {what}"
