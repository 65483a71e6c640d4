"""How long reports take on a month of simulated events, through a real server and its client."""

import argparse
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from benchmarks import header, row
from positioning.client import Client
from positioning.core.records import Event
from positioning.store import events
from positioning.store.opening import open_database
from tests.support.servers import Postgres, ServerProcess

DAY_S = 86_400.0
DAYS, ZONES, RUNS = 30, 20, 5


def fill(db: str, tags: int, moves_a_day: int, end: float) -> int:
    chance, happened = np.random.default_rng(0), []
    for tag in range(tags):
        times = np.sort(end - chance.uniform(0, DAYS * DAY_S, DAYS * moves_a_day + 1)).round(1)
        zones = np.cumsum(chance.integers(1, ZONES, len(times))) % ZONES
        device = f"c2:00:00:00:{tag // 256:02x}:{tag % 256:02x}"
        for came, went, zone in zip(times.tolist(), times[1:].tolist(), zones, strict=False):
            happened += [Event(came, device, "enter", f"room-{zone}")]
            happened += [Event(went, device, "leave", f"room-{zone}")]
    happened.sort(key=lambda event: event.time)
    with closing(open_database(db)) as database:
        with database.write() as connection:
            events.write(connection, happened, end)
        if not database.path:  # as autovacuum does in the course of a month
            with database.engine.execution_options(isolation_level="AUTOCOMMIT").connect() as own:
                own.exec_driver_sql("VACUUM ANALYZE events")
    return len(happened)


def by_hand(client: Client) -> float:
    """The simplest rival: list the events, and add them up."""
    seconds: Counter[tuple[str, str | None]] = Counter()
    for event in client.events():
        seconds[event.device, event.zone] += event.time * (1 if event.kind == "leave" else -1)
    return sum(seconds.values())


def timed(ask: Callable[[], object], runs: int = RUNS) -> str:
    took_s = []
    for _ in range(runs):
        started = time.perf_counter()
        ask()
        took_s.append(time.perf_counter() - started)
    return f"{statistics.median(took_s):.2f} s" + f" ({max(took_s):.2f})" * (runs > 1)


def measure(folder: Path, db: str, tags: int, moves_a_day: int) -> list[str]:
    count = fill(db, tags, moves_a_day, time.time())
    with ServerProcess(folder, db=db) as server, server.client() as client:
        totals_s = []
        figures = [timed(client.dwell), timed(lambda: client.occupancy(step_s=3_600))]
        rival = timed(lambda: totals_s.append(by_hand(client)), runs=1)
        assert np.isclose(sum(each.seconds for each in client.dwell()), totals_s[0])
    return [f"{count:,}", *figures, rival]


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks reports", description=__doc__)
    parser.add_argument("--tags", type=int, default=100)
    parser.add_argument("--moves", type=int, default=100, help="of each tag, a day")
    parser.add_argument("--postgres", action="store_true", help="on PostgreSQL too")
    options = parser.parse_args(arguments)
    title = f"{DAYS} days of {options.tags} tags in {ZONES} zones: the median of {RUNS} (the worst)"
    header(title, "Store", "Events", "Dwell", "Occupancy by the hour", "Adding up listed events")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        stores = {"SQLite": f"sqlite:///{folder}/store.db"}
        if options.postgres:
            stores["PostgreSQL"] = stack.enter_context(Postgres()).new_database()
        for name, db in stores.items():
            row(name, *measure(Path(folder), db, options.tags, options.moves))
