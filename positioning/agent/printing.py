"""Readings as a readings CSV, without the NumPy that `positioning.recordings` needs."""

from collections.abc import Callable, Sequence
from typing import TextIO

from positioning.agent.batches import Observer
from positioning.agent.btsnoop import Capture
from positioning.agent.decoder import Reading
from positioning.core.cells import text_cell

_CELLS: dict[str, Callable[[Reading], str | int | None]] = {
    "kind": lambda reading: "golden" if reading.golden else "dbm",
    "tx_power": lambda reading: reading.tx_power_dbm,
    "power_1m": lambda reading: reading.power_1m_dbm,
}
OPTIONAL_COLUMNS = tuple(_CELLS)


class Printer:
    def __init__(self, output: TextIO, observer: Observer, optional: Sequence[str]) -> None:
        self._output = output
        self._observer = text_cell(observer.id)
        self._mobile = observer.mobile
        self._cells = [_CELLS[name] for name in optional]
        output.write(",".join(["time", "anchor", "device", "rssi", *optional]) + "\n")

    def write(self, time_s: float, reading: Reading) -> None:
        ends = (reading.heard, self._observer) if self._mobile else (self._observer, reading.heard)
        more = ("" if (value := cell(reading)) is None else str(value) for cell in self._cells)
        self._output.write(",".join([f"{time_s:.6f}", *ends, str(reading.rssi), *more]) + "\n")


def print_capture(output: TextIO, observer: Observer, capture: Capture) -> None:
    """Leaves out optional columns that would say nothing. That takes two passes, so a file."""
    used = set(OPTIONAL_COLUMNS)
    if capture.path.is_file():
        used = {
            name
            for _, reading in capture
            for name, cell in _CELLS.items()
            if cell(reading) not in (None, "dbm")
        }
    printer = Printer(output, observer, [name for name in OPTIONAL_COLUMNS if name in used])
    for time_s, reading in capture:
        printer.write(time_s, reading)
