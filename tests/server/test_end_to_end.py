"""From readings over gRPC to positions out of SQL, on either database."""

import asyncio
import csv
import io
import json

import pytest

from positioning.core.readings import Readings
from positioning.recordings.locate import locate
from tests.support.environment import real_data, run
from tests.support.room import (
    ROOM,
    START,
    assert_history_matches,
    client_of,
    collect,
    room,
    rows,
    send,
    standing,
    walking,
)
from tests.support.servers import ServerProcess, in_process


async def test_history_matches_locate_across_a_restart(tmp_path, db_url):
    readings = walking(5, 40)
    for half in (readings.time < START + 20, readings.time >= START + 20):
        async with in_process(tmp_path, ROOM, db=db_url) as server:
            await send(server, readings[half])
    async with in_process(tmp_path, ROOM, db=db_url) as server, client_of(server) as client:
        located = locate(readings, room())
        assert_history_matches(await collect(client.history()), located)
        latest = await client.list_positions()
        assert [p.time for p in latest] == located.newest().time.tolist()
        assert all(p.stale and not p.away and p.anchors for p in latest)
        exported = Readings.concatenate(await collect(client.export_readings()))
        assert rows(exported) == rows(readings)


async def test_a_moved_anchor_counts_at_once_and_outlasts_a_restart(tmp_path, db_url):
    site = ROOM + "tracking: {estimator: nearest}"
    async with in_process(tmp_path, site, db=db_url) as server, client_of(server) as client:
        await client.move_anchor("a", (1, 2, 2))
        await send(server, standing("tag", 0.5, 0.5))
        position = await client.get_position("tag")
        assert (position.x, position.y) == (1, 2)
    for comment in ("# Two zones side by side.", "# changed"):
        text = site.replace("# Two zones side by side.", comment)
        async with in_process(tmp_path, text, db=db_url) as server, client_of(server) as client:
            assert (await client.list_anchors())[0].position == (1, 2, 2)
            assert comment in (await client.get_site()).yaml


async def test_a_client_that_reconnects_misses_no_event(tmp_path, db_url):
    async with in_process(tmp_path, ROOM, db=db_url) as server:
        client = client_of(server)
        watch = client.watch_events(after_id=0)
        await send(server, standing("tag", 1, 4))
        seen = [await anext(watch)]
    async with in_process(tmp_path, ROOM, db=db_url) as elsewhere:
        await send(elsewhere, standing("tag", 9, 4, START + 5, 20))
    async with in_process(tmp_path, ROOM, db=db_url, listen=server.address), client:
        async with asyncio.timeout(30):
            seen += [await anext(watch), await anext(watch)]
        await watch.aclose()
        assert seen == await collect(client.events())
    assert [(e.kind, e.zone) for e in seen] == [
        ("enter", "west"),
        ("leave", "west"),
        ("enter", "east"),
    ]


@pytest.mark.slow
def test_a_real_recording_gives_the_same_positions_through_the_commands(tmp_path):
    site, recording = real_data("office/anchors.yaml"), real_data("office/walks/readings.csv")

    def table(*arguments):
        return list(csv.DictReader(io.StringIO(run(*arguments).stdout)))

    located = {(r["time"], r["device"]): r for r in table("locate", recording, "--site", site)}
    with ServerProcess(tmp_path, "--site", site) as server:
        replayed = run("replay", "--keep-times", recording, "--server", server.address)
        assert "skipped 2 readings with an impossible strength" in replayed.stderr
        history = table("history", "--csv", "--server", server.address)
        server.kill()
        server.start()
        assert table("history", "--csv", "--server", server.address) == history
        latest = json.loads(run("where", "--json", "--server", server.address).stdout)
    assert len(history) > len(located) / 4
    assert [list(position) for position in latest] == [list(history[0])] * 5
    for row in history:
        for axis in "xyz":
            expected = float(located[row["time"], row["device"]][axis])
            assert float(row[axis]) == pytest.approx(expected, abs=1e-3)
