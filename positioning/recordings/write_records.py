"""Writes events, alerts and reports as CSV for a spreadsheet."""

from collections.abc import Iterable, Iterator
from dataclasses import fields
from datetime import UTC, datetime
from typing import Any

from positioning.core.cells import text_cell


def csv_lines(kind: type[Any], records: Iterable[Any], header: bool = True) -> Iterator[str]:
    """A column for each field. A `time` also stands last as `utc`, which spreadsheets can read."""
    names = [field.name for field in fields(kind)]
    has_time = "time" in names
    if header:
        yield ",".join(names + ["utc"] * has_time) + "\n"
    for record in records:
        cells = [_cell(getattr(record, name)) for name in names]
        if has_time:
            cells.append(f"{datetime.fromtimestamp(record.time, UTC):%Y-%m-%d %H:%M:%S}")
        yield ",".join(cells) + "\n"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.4f}".rstrip("0").removesuffix(".")
    return text_cell(value) if isinstance(value, str) else "" if value is None else str(value)
