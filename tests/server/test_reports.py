import csv
import io
import random
import time
from collections import Counter

import pytest

from positioning.client import Dwell, InputError
from positioning.core.records import Event
from positioning.store import events, tables
from tests.support.room import ROOM, START, client_of, collect, send, touring
from tests.support.servers import in_process
from tests.support.web import served

ZONES = ["west", "east", "gone"]


def store(server, happened):
    with server.service.database.write() as connection:
        events.write(connection, happened, time.time())


def diary(seed):
    """Where each of five devices is in each of 300 seconds, and the events that say so."""
    chance, places, happened = random.Random(seed), {}, []
    for device in "abcde":
        zone = None
        for second in range(301):
            new = chance.choice([*ZONES, None]) if chance.random() < 0.1 else zone
            new = new if second < 300 else None
            if new != zone:
                happened += [Event(START + second, f"tag-{device}", "leave", zone)] * bool(zone)
                happened += [Event(START + second, f"tag-{device}", "enter", new)] * bool(new)
            places[f"tag-{device}", second] = zone = new
    return places, sorted(happened, key=lambda event: event.time)


async def test_reports_agree_with_counting_second_by_second(tmp_path, db_url):
    places, happened = diary(seed=1)
    async with in_process(tmp_path, ROOM, db=db_url) as server, client_of(server) as client:
        store(server, happened)
        for first, last, step in [(0, 300, 60), (17, 203, 7), (100, 101, 1), (250, 400, 50)]:
            period = {"since": START + first, "until": START + last}
            inside = [(d, s, z) for (d, s), z in places.items() if z and first <= s < last]
            seconds = Counter((d, z) for d, _, z in inside)
            visits = Counter((d, z) for d, s, z in inside if s == first or places[d, s - 1] != z)
            assert await client.dwell(**period) == [
                Dwell(d, None, z, visits[d, z], seconds[d, z]) for d, z in sorted(seconds)
            ]

            present = Counter((s, z) for _, s, z in inside)
            rows = await client.occupancy(**period, step_s=step)
            assert {row.time - START for row in rows} == set(range(first, last, step))
            assert sum(row.peak for row in rows) > 0
            for row in rows:
                begins = int(row.time - START)
                counts = [present[s, row.zone] for s in range(begins, min(begins + step, last))]
                assert row.peak == max(counts)
                assert row.mean == pytest.approx(sum(counts) / len(counts), abs=1e-4)
        everything = await client.dwell()
        assert sum(row.seconds for row in everything) == sum(map(bool, places.values()))
        only = [row for row in everything if (row.device, row.zone) == ("tag-b", "east")]
        assert await client.dwell("tag-b", zone="east") == only != []


async def test_a_visit_that_goes_on_counts_up_to_the_latest_position(either_server):
    site = ROOM + "devices: [{id: keys, name: Keys}]\n"
    async with either_server(site) as server, client_of(server) as client:
        await send(server, touring("keys", (1, 30), (9, 20), (1, 40)))
        east, west = await client.dwell()
        assert (east.name, east.zone, east.visits, west.visits) == ("Keys", "east", 1, 2)
        came, _, there, _, back = [event.time for event in await collect(client.events())]
        last = (await client.get_position("keys")).time
        assert (east.seconds, west.seconds) == (back - there, there - came + last - back)
        rows = await client.occupancy()
        assert [row.time % 60 for row in rows] == [0] * 4
        assert {row.zone for row in rows if row.peak} == {"west", "east"}


async def test_a_stay_counts_after_retention_has_deleted_its_beginning(tmp_path):
    async with in_process(tmp_path, ROOM) as server, client_of(server) as client:
        await send(server, touring("shelved", (1, 60)), touring("moved", (1, 40), (9, 20)))
        with server.service.database.write() as connection:
            connection.execute(tables.events.delete().where(tables.events.c.time < START + 10))
            connection.execute(tables.history_buckets.update().values(stored_at=START + 10))
        found = {(row.device, row.zone): row.seconds for row in await client.dwell()}
        moved_s = (await collect(client.events()))[0].time - START
    west_s, east_s = moved_s - 10, 60 - moved_s
    assert found == {("shelved", "west"): 50, ("moved", "west"): west_s, ("moved", "east"): east_s}


async def test_a_device_is_counted_once_under_its_aliases_and_a_visit_may_have_no_length(tmp_path):
    site = ROOM + "devices: [{id: new, aliases: [old]}]\n"
    crossings = [(0, "old", 50), (40, "new", 90), (200, "new", 200), (300, "new", 310)]
    async with in_process(tmp_path, site) as server, client_of(server) as client:
        for came, device, went in crossings:
            store(server, [Event(START + came, device, "enter", "west")])
            store(server, [Event(START + went, device, "leave", "west")])
        assert await client.dwell() == [Dwell("new", None, "west", 3, 100)]
        assert max(row.peak for row in await client.occupancy(step_s=10)) == 1


async def test_an_empty_store_gives_empty_reports_and_a_bad_period_its_reason(tmp_path):
    async with in_process(tmp_path, ROOM) as server, client_of(server) as client:
        assert (await client.dwell(), await client.occupancy()) == ([], [])
        for wrong, reason in [
            ({"since": 2, "until": 1}, "until is before since"),
            ({"since": float("nan")}, "Unix seconds"),
            ({"step_s": 0.1}, "at least a second"),
            ({"since": 0, "until": START, "step_s": 1}, "the limit is 200,000"),
        ]:
            with pytest.raises(InputError, match=reason):
                await client.occupancy(**wrong)
        early = await client.occupancy(since=-9e14, until=1e5)
        assert min(row.time for row in early) == 0
        ahead = await client.occupancy(since=time.time() - 100, until=time.time() + 1e6)
        assert max(row.time for row in ahead) < time.time()


async def test_downloads_hold_every_page_and_keep_names_as_text(tmp_path, monkeypatch):
    monkeypatch.setattr("positioning.server.http.reports.MAX_PAGE_SIZE", 2)
    site = ROOM + """devices: [{id: keys, name: '=1+1, "ü"'}]\n"""
    async with served(tmp_path, site) as (server, http), client_of(server) as client:
        await send(server, touring("keys", (1, 20), (9, 20), (1, 20)))

        async def table(path):
            response = await http.get(f"/v1/{path}")
            assert response.headers["content-type"].startswith("text/csv")
            return list(csv.DictReader(io.StringIO(response.text)))

        east, _ = await table("reports/dwell.csv")
        assert list(east) == ["device", "name", "zone", "visits", "seconds"]
        assert east["name"] == """'=1+1, "ü\""""
        history = await collect(client.history())
        assert [float(row["time"]) for row in await table("history.csv")] == [
            position.time for position in history
        ]
        assert [row["id"] for row in await table("events.csv")] == list("12345")
        assert [row["kind"] for row in await table("events.csv?zone=east")] == ["enter", "leave"]
        first, *_ = await table(f"reports/occupancy.csv?zone=west&since={START}&step_s=10")
        assert (first["utc"], first["peak"]) == ("2023-11-14 22:13:20", "1")
        assert (await http.get("/v1/reports/dwell.csv?zome=west")).status_code == 400
        unknown = (await http.get("/v1/reports/dwell?zone=wst")).json()
        assert unknown == {
            "rows": [],
            "warnings": ["the site has no zone 'wst'; did you mean 'west'?"],
        }
