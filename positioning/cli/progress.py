"""Progress bars and warnings, on standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import TypeVar

T = TypeVar("T")


@contextmanager
def progress(description: str) -> Iterator[Callable[[float], None]]:
    """A bar, shown on a terminal only. Call the result with the fraction that is done."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=1.0)
        yield lambda fraction: bar.update(task, completed=fraction)


def warn(lines: Iterable[str]) -> None:
    for line in lines:
        print(f"warning: {line}", file=sys.stderr)


def counter(items: Iterable[T], unit: str, size: Callable[[T], int] = lambda _: 1) -> Iterator[T]:
    """Passes `items` on, with a running count on a terminal that they are not printed to.

    It fetches the first item at once, so that a failure comes before any header is printed.
    """
    rest = iter(items)
    items = chain(list(islice(rest, 1)), rest)
    if not sys.stderr.isatty() or sys.stdout.isatty():
        return items
    return _counted(items, unit, size)


def _counted(items: Iterable[T], unit: str, size: Callable[[T], int]) -> Iterator[T]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress

    columns = (BarColumn(), "{task.completed:,} " + unit)
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(unit, total=None)
        for item in items:
            bar.advance(task, size(item))
            yield item
