"""Shows estimates beside the true positions."""

import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from positioning.demo.walk import Comparison

_MOST_ROWS = 12


@contextmanager
def display() -> Iterator[Callable[[list[Comparison]], None]]:
    """One table that updates on a terminal, or else a table each time; then the mean error."""
    console = Console(highlight=False)
    means: list[float] = []
    with Live(console=console, auto_refresh=False) as live:

        def show(comparisons: list[Comparison]) -> None:
            if not comparisons:
                return
            means.append(statistics.fmean(comparison.error_m for comparison in comparisons))
            if console.is_terminal:
                live.update(_table(comparisons), refresh=True)
            else:
                console.print(_table(comparisons))

        yield show
    if means:
        console.print(f"Mean error on these simulated tags: {statistics.fmean(means):.2f} m")


def _table(comparisons: list[Comparison]) -> Table:
    table = Table("tag", "estimate (x, y)", "truth (x, y)", "error", "95 % within", "zone")
    table.box = box.SIMPLE_HEAD
    for comparison in comparisons[:_MOST_ROWS]:
        position, (x, y, _) = comparison.estimate, comparison.truth
        table.add_row(
            Text(position.name or position.device),
            f"{position.x:6.2f} {position.y:6.2f}",
            f"{x:6.2f} {y:6.2f}",
            f"{comparison.error_m:.2f} m",
            f"{position.radius_m:.1f} m",
            Text(position.zone or ""),
        )
    return table
