"""The web page: its frame rate with many simulated tags, and its queries on a large history."""

import argparse
import asyncio
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import sqlalchemy as sa
from playwright.async_api import expect

from benchmarks._load import Warehouse
from positioning.store import heat, snapshots
from positioning.store.opening import open_database
from positioning.store.positions import BUCKET_S
from tests.support.browser import chromium, visit
from tests.support.environment import POSITIONING, free_port
from tests.support.servers import Postgres

SCREEN = {"viewport": {"width": 1440, "height": 900}}
SECONDS = 8
START = 1_699_999_980  # the beginning of a bucket
# Each history's name, its tags, and the seconds between a tag's rows.
HISTORIES = [("116 resting tags", 116, 30.0), ("10,000 moving tags", 10_000, 0.5)]

# Gives the milliseconds between frames, and calls `window.eachFrame` in each.
FRAMES = """(seconds) => new Promise((done) => {
    const times = [];
    requestAnimationFrame(function frame(time) {
        times.push(time);
        window.eachFrame?.(time);
        if (time - times[0] < seconds * 1000) requestAnimationFrame(frame);
        else done(times.slice(1).map((time, i) => time - times[i]));
    });
})"""
PAN = """async () => {
    const { map } = await import("./static/map/view.js");
    window.eachFrame = (time) =>
        map.panBy([Math.sin(time / 300) < 0 ? -3 : 3, 0], { animate: false });
}"""
# The baseline: what a page would cost that gave each tag a Leaflet marker, and no more.
MARKERS = """async () => {
    const { map } = await import("./static/map/view.js");
    const { state, update } = await import("./static/state.js");
    const tags = [...state.tags.values()];
    update({ moment: 1, tags: new Map() });
    const icon = L.divIcon({ iconSize: [6, 6] });
    const markers = tags.map(({ x, y }) => L.marker([y, x], { icon }).addTo(map));
    window.eachFrame = (time) =>
        tags.forEach(({ x, y }, i) => markers[i].setLatLng([y, x + Math.sin(time / 300)]));
}"""


@contextmanager
def demo(folder, tags):
    Path(folder, "site.yaml").write_text(Warehouse(tags, 12).yaml)
    address = f"127.0.0.1:{free_port()}"
    command = [*POSITIONING, "demo", "--site", "site.yaml", "--tags", str(tags), "--http", address]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=folder, **pipes) as process:
        try:
            process.stderr.readline()
            yield f"http://{address}"
        finally:
            process.terminate()


async def frame_rates(url, tags):
    async with chromium() as browser, visit(browser, url, SCREEN, "no-preference") as page:
        await expect(page.locator("#tabs")).to_contain_text(f"{tags:,}")
        tools = await page.context.new_cdp_session(page)
        await tools.send("Performance.enable", {"timeDomain": "threadTicks"})

        async def cpu_s():
            metrics = (await tools.send("Performance.getMetrics"))["metrics"]
            return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")

        print(f"| {tags:,} moving tags | Frames/s | 99 % of frames within | CPU per frame |")
        print("|---|---|---|---|")
        scenes = [("The page", "0"), ("While panning", PAN), ("A Leaflet marker each", MARKERS)]
        for name, script in scenes:
            await page.evaluate(script)
            before_s = await cpu_s()
            gaps_ms = await page.evaluate(FRAMES, SECONDS)
            cpu_ms = (await cpu_s() - before_s) / len(gaps_ms) * 1e3
            print(
                f"| {name} | {1e3 / np.mean(gaps_ms):.0f} | {np.percentile(gaps_ms, 99):.0f} ms"
                f" | {cpu_ms:.1f} ms |"
            )


def fill(database, tags, steps, step_s):
    """In SQL, which is several times as fast as through the tracker. Tag n stays at x = n % 10."""
    rows = f"""
        WITH RECURSIVE
            steps(s) AS (SELECT 0 UNION ALL SELECT s + 1 FROM steps WHERE s < {steps - 1}),
            tags(n) AS (SELECT 100000 UNION ALL SELECT n + 1 FROM tags WHERE n < {99_999 + tags})
        SELECT {START} + s * {step_s}, 'tag-' || n, n % 10 + 0.5, 0.5, 1, 1, 0, 1, 1, 0, 0, '["a"]',
            {START // BUCKET_S} + s / {round(BUCKET_S / step_s)}, 0
        FROM steps CROSS JOIN tags"""
    columns = "time, device, x, y, z, var_x, cov_xy, var_y, var_z, cov_xz, cov_yz, anchors, bucket"
    with database.write() as connection:
        for statement in (
            f"INSERT INTO history ({columns}, stored_at) {rows}",
            "INSERT INTO history_buckets SELECT DISTINCT bucket, 0 FROM history",
        ):
            connection.execute(sa.text(statement))
    if database.path is None:  # now, or PostgreSQL would do it while it is being timed
        with database.read() as connection:
            connection.execution_options(isolation_level="AUTOCOMMIT")
            connection.exec_driver_sql("VACUUM ANALYZE")
            connection.exec_driver_sql("CHECKPOINT")


def cpu_with(postgres):
    """A clock of CPU seconds that also counts a PostgreSQL's processes, ended ones included."""
    parent = psutil.Process(int((postgres.folder / "data/postmaster.pid").read_text().split()[0]))

    def clock():
        while True:
            with suppress(psutil.NoSuchProcess):
                processes = [parent, *parent.children()]
                return time.process_time() + sum(sum(p.cpu_times()[:4]) for p in processes)

    return clock


def timed(query, clock):
    """The result, the median of three CPU times, and Python's peak memory in MB."""
    taken_ms = []
    for _ in range(3):
        started = clock()
        query()
        taken_ms.append((clock() - started) * 1e3)
    tracemalloc.start()
    result, peak_mb = query(), tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return result, f"{np.median(taken_ms):,.0f} ms, {peak_mb:.0f} MB"


def queries(url, clock, rows, tags, step_s):
    steps = rows // tags
    period_s = (steps - 1) * step_s
    with closing(open_database(url)) as database:
        fill(database, tags, steps, step_s)
        present, moment = timed(
            lambda: snapshots.at(database, START + period_s * 0.9, 150, tags), clock
        )
        assert len(present) == tags
        query = heat.HeatQuery(START, START + period_s, 30, 120)
        found, heat_map = timed(lambda: heat.measure(database, query), clock)
    errors = found.cells(1.0)[1] / (np.bincount(np.arange(tags) % 10) * period_s) - 1
    return f"{period_s / 3_600:.3g} h | {moment} | {heat_map} | {np.abs(errors).max():.1%}"


def histories(kind, new_database, clock, rows):
    for name, tags, step_s in HISTORIES:
        figures = queries(new_database(), clock, rows, tags, step_s)
        print(f"| {kind} | {name} | {figures} |", flush=True)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("web", description=__doc__)
    parser.add_argument("--tags", type=int, default=2_000, help="0 skips the page")
    parser.add_argument("--rows", type=int, default=10_000_000, help="0 skips the queries")
    parser.add_argument("--postgres", action="store_true", help="also on a PostgreSQL of its own")
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as folder:
        if options.tags and not shutil.which("chromium"):
            print("The page is skipped: chromium is not on the PATH.")
        elif options.tags:
            with demo(folder, options.tags) as url:
                asyncio.run(frame_rates(url, options.tags))
        if not options.rows:
            return
        print(
            f"\n| {options.rows:,} rows | Of | Over | A moment | The heat map | Its worst error |"
        )
        print("|---|---|---|---|---|---|")
        histories(
            "SQLite",
            lambda: f"{tempfile.mkdtemp(dir=folder)}/store.db",
            time.process_time,
            options.rows,
        )
    if options.postgres:
        with Postgres() as server:
            histories("PostgreSQL", server.new_database, cpu_with(server), options.rows)
