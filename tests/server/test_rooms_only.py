"""A site with no coordinates, from agents' readings to every face of the server."""

import asyncio
import json
import time

import httpx
import numpy as np
import pytest
from playwright.async_api import expect

from positioning.core.readings import Readings
from positioning.server.pipeline.intake import Batch
from tests.support.browser import chromium, visit
from tests.support.environment import run
from tests.support.room import client_of, collect, send, until
from tests.support.servers import in_process

SITE = """\
anchors:
  - {id: kitchen, zone: kitchen}
  - {id: study, zone: <b>study</b>}
devices: [{id: tag, name: Keys}]
"""


def from_kitchen_to_study(start):
    second = np.arange(0, 30, 0.5).repeat(2)
    near = np.tile([True, False], 60) == (second < 15)
    anchors = ["kitchen", "study"] * 60
    return Readings.named(start + second, anchors, ["tag"] * 120, np.where(near, -58, -80))


async def test_rooms_reach_every_client_and_the_point_is_absent_in_each(tmp_path):
    async with (
        in_process(tmp_path, SITE, http="127.0.0.1:0") as server,
        client_of(server) as client,
    ):
        await send(server, from_kitchen_to_study(time.time() - 32))
        assert [(event.kind, event.zone) for event in await collect(client.events())] == [
            ("enter", "kitchen"),
            ("leave", "kitchen"),
            ("enter", "<b>study</b>"),
        ]
        latest, history = await client.get_position("Keys"), await collect(client.history())
        assert (latest.zone, latest.point, latest.var_x) == ("<b>study</b>", None, None)
        assert {position.x for position in history} == {None}
        assert next((a.zone, a.position) for a in await client.list_anchors()) == ("kitchen", None)

        async with httpx.AsyncClient(base_url=server.url) as http:
            answer = (await http.get("/v1/positions/Keys")).json()
            assert (answer["zone"], answer["x"], answer["cov_xy"]) == (latest.zone, None, None)
            period = {"since": time.time() - 60, "until": time.time()}
            assert (await http.get("/page/heat", params=period)).json()["cells"] == []

        def command(*words):
            return asyncio.to_thread(lambda: run(*words, "--server", server.address).stdout)

        where, csv, lines = await asyncio.gather(
            command("where"), command("history", "--csv"), command("history", "--json")
        )
        assert where.split()[:3] == ["device", "name", "zone"]
        assert csv.splitlines()[-1].split(",")[1:11] == ["tag", *[""] * 9]
        assert json.loads(lines.splitlines()[-1])["x"] is None


@pytest.mark.slow
async def test_the_page_shows_the_rooms_as_tiles_and_a_tag_moves_between_them(tmp_path):
    async with (
        in_process(tmp_path, SITE, http="127.0.0.1:0") as server,
        chromium() as browser,
        visit(browser, server.url) as page,
    ):
        tiles = page.locator("#rooms li")
        await expect(tiles.locator(".room")).to_have_text(["kitchen", "<b>study</b>"])
        await expect(page.get_by_text("Set up your site")).to_have_count(0)
        for tile, rssi in enumerate([(-58, -80), (-80, -58)]):

            async def has_arrived(tile=tile, rssi=rssi):
                readings = Readings.named([0, 0], ["kitchen", "study"], ["tag"] * 2, rssi)
                await server.service.ingest(Batch(readings))
                await asyncio.sleep(0.2)
                return await tiles.nth(tile).locator(".chip").count()

            await until(has_arrived)
        await tiles.get_by_role("button", name="Keys").click()
        await expect(page.locator("#facts")).to_contain_text("<b>study</b>")
        await expect(page.locator("#facts")).not_to_contain_text("Position")
