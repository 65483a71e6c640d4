"""Setting a site up through the page, in Chromium."""

import asyncio
import math

import numpy as np
import pytest
from playwright.async_api import expect

from positioning.server.mqtt.settings import MqttSettings
from positioning.server.tasks import background
from positioning.site import edit
from tests.support.brokers import Broker, Peer
from tests.support.browser import (
    PHONE,
    answer,
    button,
    click_at,
    drag,
    open_tab,
    row,
    tags_at,
    visit,
)
from tests.support.room import ANCHORS, ROOM, client_of, until
from tests.support.web import png, served, server_sent
from tests.support.wire import batch, stream

pytestmark = pytest.mark.asyncio(loop_scope="module")

TAG = "aa:bb:cc:dd:ee:01"


def site_of(server):
    return server.service.site.file.site


def near(found, expected, metres=0.06):
    return np.shape(found) == np.shape(expected) and np.allclose(found, expected, atol=metres)


async def upload(page, name, content):
    async with page.expect_file_chooser() as choosing:
        await button(page, "Upload a plan").click()
    file = {"name": name, "mimeType": "image/png", "buffer": content}
    await (await choosing.value).set_files(file)


async def draw_zone(page, *corners):
    await button(page, "Draw a zone").click()
    await click_at(page, *corners, corners[0])


async def set_up_two_rooms(page):
    await button(page, "Start with a plan").click()
    await upload(page, "My flat.png", png(500, 400))
    await expect(page.locator("#picker")).to_contain_text("Set the scale")
    await click_at(page, (0, 6), (15, 6))  # the plan's edges, at the width that it starts with
    await answer(page, {"Length (m)": 10})

    await open_tab(page, "Anchors")
    for id_, (x, y, _) in ANCHORS.items():
        await row(page, "not in the site").filter(has=page.get_by_text(id_, exact=True)).click()
        await click_at(page, (x, y))
        await answer(page, {})

    await open_tab(page, "Zones")
    for name, x in (("Living room", 0), ("Kitchen", 5)):
        await draw_zone(page, (x, 0), (x + 5, 0), (x + 5, 8), (x, 8))
        await answer(page, {"Name": name})

    await open_tab(page, "Devices")
    await row(page, TAG).click()
    await answer(page, {"Name": "Keys"})
    await button(page, "Done").click()


@pytest.mark.slow
async def test_from_an_empty_site_to_a_named_tag_whose_events_reach_grpc_http_and_mqtt(
    browser, tmp_path
):
    tag_at, seen = [2, 4], {"grpc": [], "http": []}

    async def agents():
        for sequence in range(1, 10_000):
            await stream(server, batch(sequence, TAG, tag_at))
            await asyncio.sleep(0.1)

    async def watch_grpc():
        async for event in grpc.watch_events(after_id=0):
            seen["grpc"].append((event.name, event.kind, event.zone))

    async def watch_http():
        async with http.stream("GET", "/v1/watch/events?after_id=0") as response:
            async for event in (e["data"] async for e in server_sent(response) if "data" in e):
                seen["http"].append((event["name"], event["kind"], event["zone"]))

    def everywhere():
        mqtt = [(e["name"], e["kind"], e["zone"]) for e in peer.objects("positioning/events")]
        return [events[-2:] for events in (*seen.values(), mqtt)]

    with Broker(tmp_path) as broker, Peer(broker, "positioning/#") as peer:
        mqtt = MqttSettings.parse(broker.url, None, None, "positioning", "homeassistant")
        async with (
            served(tmp_path, None, mqtt=mqtt) as (server, http),
            client_of(server) as grpc,
            background(agents(), watch_grpc(), watch_http()),
            visit(browser, server.url) as page,
        ):
            await set_up_two_rooms(page)
            site = site_of(server)
            assert near(site.floors[0].plan.width_m, 10)
            assert near([anchor.position for anchor in site.anchors], list(ANCHORS.values()))
            assert site.zones[0].polygon[1] == site.zones[1].polygon[0]  # the rooms meet
            assert near([site.bounds.min, site.bounds.max], [(0, 0, 0), (10, 8, 3)])
            assert site.tracks_unlisted
            await expect(row(page, "Keys")).to_contain_text("Living room")

            tag_at[0] = 8
            await expect(row(page, "Keys")).to_contain_text("Kitchen")
            await open_tab(page, "Events")
            await expect(row(page, "Keys entered Kitchen")).to_be_visible()
            moved = [("Keys", "leave", "living-room"), ("Keys", "enter", "kitchen")]
            await until(lambda: everywhere() == [moved] * 3)


@pytest.mark.slow
async def test_anchors_and_corners_are_dragged_and_a_bad_edit_changes_nothing(browser, tmp_path):
    async with served(tmp_path) as (server, _), visit(browser, server.url) as page:
        await button(page, "Edit").click()
        await upload(page, "plan.pdf", b"%PDF-1.7")
        await expect(page.locator("#toast")).to_contain_text("'plan.pdf' is not a PNG")
        await open_tab(page, "Zones")
        await draw_zone(page, (1, 1), (4, 4), (4, 1), (1, 4))
        await page.keyboard.type("Bow tie\n")
        await expect(page.get_by_role("dialog")).to_contain_text("crosses itself")
        await button(page, "Cancel").click()
        await row(page, "west").click()
        await drag(page, (5, 8), (3, -0.4))
        await expect(page.locator("#toast")).to_contain_text("crosses itself")
        assert server.service.site.file.text == ROOM

        await drag(page, (5, 8), (4, 6))
        await expect(page.locator("#toast")).to_contain_text("Reshaped west")
        await drag(page, (0, 4), (1, 4))
        reshaped = [(0, 0), (5, 0), (4, 6), (0, 8), (1, 4)]
        await until(lambda: near(site_of(server).zones[0].polygon, reshaped))
        await button(page, "Delete").click()
        await answer(page, {})
        assert [zone.id for zone in site_of(server).zones] == ["east"]

        await drag(page, (10, 8), (7, 5))
        await expect(page.locator("#toast")).to_contain_text("Moved c")
        assert near(site_of(server).anchors[2].position, (7, 5, 2))
        await button(page, "Undo").click()
        await until(lambda: site_of(server).anchors[2].position == (10, 8, 2))
        assert server.service.site.file.text.startswith("# Two zones side by side.")


@pytest.mark.slow
async def test_floors_keep_what_is_on_them(browser, tmp_path):
    async with served(tmp_path) as (server, _), visit(browser, server.url) as page:
        await button(page, "Edit").click()
        for name in ("Ground", "Attic"):
            await button(page, "Add a floor").click()
            await answer(page, {"Name": name})
        assert {zone.floor for zone in site_of(server).zones} == {"ground"}

        await open_tab(page, "Anchors")
        await button(page, "Add an anchor by its id").click()
        await click_at(page, (3, 3))
        await answer(page, {"Id, as its agent reports it": "01"})
        await open_tab(page, "Spots")
        await button(page, "Mark spots").click()
        await click_at(page, (1, 2), (6, 2))
        await expect(row(page, "spot-")).to_have_count(2)
        await page.keyboard.press("Escape")

        await open_tab(page, "Plan")
        await button(page, "Edit this floor").click()
        await answer(page, {"Height of its ground (m)": 7})
        site = site_of(server)
        assert near(site.anchors_by_id["01"].position, (3, 3, 9))
        assert near([spot.position for spot in site.survey_spots], [(1, 2, 8), (6, 2, 8)])

        await button(page, "Delete this floor").click()
        await answer(page, {})
        site = site_of(server)
        assert (site.anchors_by_id["01"].position, site.survey_spots) == (None, ())
        assert (len(site.placed_anchors), len(site.zones)) == (4, 2)


@pytest.mark.slow
async def test_a_plan_that_is_scaled_late_takes_along_what_is_on_it(browser, tmp_path):
    (tmp_path / "g.png").write_bytes(png(500, 400))
    site = ROOM.replace("bounds", "# bounds")
    site += "floors: [{id: g, plan: {image: g.png, width_m: 10}}]\n"
    async with served(tmp_path, site) as (server, _), visit(browser, server.url) as page:
        await button(page, "Edit").click()
        await button(page, "Set the scale").click()
        await click_at(page, (0, 4), (10, 4))
        await answer(page, {"Length (m)": 5})
        site = site_of(server)
        assert near(site.anchors_by_id["c"].position, (5, 4, 2))
        assert near(site.zones[0].polygon, [(0, 0), (2.5, 0), (2.5, 4), (0, 4)])
        assert near([site.bounds.min, site.bounds.max], [(0, 0, 0), (5, 4, 3)])

        await button(page, "Edit this floor").click()
        await answer(page, {"Plan's width (m)": 20, "Plan's left edge (m)": 1})
        site = site_of(server)
        assert near(site.anchors_by_id["c"].position, (21, 16, 2), 0.2)
        assert near([site.bounds.min, site.bounds.max], [(1, 0, 0), (21, 16, 3)], 0.2)


@pytest.mark.slow
async def test_every_edit_is_undone_and_redone_and_what_others_did_stays(browser, tmp_path):
    async def step(keys):
        revision = server.service.site.revision
        await page.keyboard.press(keys)
        await until(lambda: server.service.site.revision > revision)
        return server.service.site.file.text

    async with (
        served(tmp_path) as (server, _),
        tags_at(server, tag=(2, 2)),
        visit(browser, server.url) as page,
    ):
        texts = [ROOM]

        async def done(values):
            await answer(page, values)
            texts.append(server.service.site.file.text)

        await button(page, "Edit").click()
        await button(page, "Add a floor").click()
        await done({})
        await open_tab(page, "Devices")
        await row(page, "tag").click()
        await done({"Name": "Keys"})
        await open_tab(page, "Zones")
        await row(page, "east").click()
        await button(page, "Delete").click()
        await done({})
        assert len(set(texts)) == 4
        assert [await step("Control+z") for _ in range(3)] == texts[2::-1]
        await expect(button(page, "Undo")).to_be_disabled()
        assert [await step("Control+Shift+z") for _ in range(3)] == texts[1:]

        await server.service.edit_site(lambda file: edit.move_anchor(file, "a", (1, 1, 1)))
        await step("Control+z")
        site = site_of(server)
        assert (len(site.zones), site.anchors[0].position) == (2, (1, 1, 1))
        await server.service.edit_site(lambda f: edit.put(f, "devices", "tag", {"name": "Cat"}))
        await page.keyboard.press("Control+z")
        await expect(page.locator("#toast")).to_contain_text("devices.tag has changed since")


@pytest.mark.slow
async def test_the_first_screen_leads_to_rooms_with_no_plan(browser, tmp_path):
    async with (
        served(tmp_path, None) as (server, _),
        tags_at(server, tag=(1, 1)),
        visit(browser, server.url, PHONE) as page,
    ):
        await expect(page.locator("#next-step")).to_contain_text("Already reporting: 4 anchors")
        await expect(button(page, "Start with rooms")).to_be_in_viewport(ratio=1)
        await button(page, "Start with rooms").tap()
        await answer(page, {"a": "Café", "b": "Hall", "c": "hall", "d": ""})
        await expect(page.locator("#rooms li").filter(has_text="Café")).to_contain_text("tag")
        assert {a.id: a.zone for a in site_of(server).anchors} == {
            "a": "café",
            "b": "hall",
            "c": "hall",
        }

        await button(page, "Edit").tap()
        await open_tab(page, "Zones")
        await row(page, "Café").tap()
        await button(page, "Delete").tap()
        await answer(page, {})
        assert [anchor.id for anchor in site_of(server).tracked_anchors] == ["b", "c"]


@pytest.mark.slow
async def test_a_site_is_edited_by_keyboard_alone(browser, tmp_path):
    async def press(*keys):
        for key in keys:
            await page.keyboard.press(key)

    async def tab_to(target):
        for _ in range(40):
            if await target.evaluate("(element) => element === document.activeElement"):
                return
            await press("Tab")
        pytest.fail(f"Tab never reaches {target}")

    async def use(target):
        await tab_to(target)
        await press("Enter")

    async with (
        served(tmp_path, ROOM + "devices: []\n") as (server, _),
        tags_at(server, stranger=(1, 1)),
        visit(browser, server.url) as page,
    ):
        await use(button(page, "Name a device"))
        await expect(row(page, "stranger")).to_contain_text("dBm at a")
        await use(row(page, "stranger"))
        await page.keyboard.type("Cat\n")
        await expect(row(page, "Cat")).to_contain_text("west")
        assert not site_of(server).tracks_unlisted

        await tab_to(page.get_by_role("radio", name="Devices"))
        await press("ArrowLeft")
        await use(button(page, "Draw a zone"))
        await press("Enter", "Shift+ArrowRight", "Enter", "Shift+ArrowUp", "Enter", "Enter")
        await page.keyboard.type("Desk\n")
        await use(row(page, "Desk"))
        corners = site_of(server).zones[2].polygon
        assert math.dist(*corners[:2]) == pytest.approx(math.dist(*corners[1:]))
        await use(button(page, "Reshape"))
        await press("ArrowDown", "Tab", "Enter")
        await until(lambda: len(site_of(server).zones[2].polygon) == 4)
        assert site_of(server).zones[2].polygon[0][1] < corners[0][1]

        await tab_to(button(page, "Anchor a"))
        await press("ArrowRight", "ArrowRight", "ArrowUp")
        await until(lambda: near(site_of(server).anchors[0].position, (0.2, 0.1, 2), 1e-9))
