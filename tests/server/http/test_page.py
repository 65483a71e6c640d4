"""Looking at the page, in Chromium."""

import asyncio
import json
import re
import time

import numpy as np
import pytest
from playwright.async_api import expect

from positioning.site import edit
from tests.support.browser import (
    PHONE,
    answer,
    button,
    click_at,
    open_tab,
    painted,
    pixel,
    row,
    tags_at,
    visit,
)
from tests.support.environment import free_port
from tests.support.history import write_history
from tests.support.room import ROOM, START, rssi_at, send, touring, until
from tests.support.web import new_token, png, revoke, served

pytestmark = [pytest.mark.asyncio(loop_scope="module"), pytest.mark.slow]

MARKUP = "<script>alert(1)</script><img src=x onerror=alert(1)>"


async def opacity(page, x, y, canvas="tags"):
    return (await painted(page, canvas, x, y))[3]


async def shows_dot(page, x, y):
    return await opacity(page, x, y) == 255


async def test_live_tags_are_drawn_listed_and_found(browser, tmp_path):
    site = ROOM + "tracking: {track_unlisted: true}\ndevices: [{id: t1, name: Keys}]\n"
    async with (
        served(tmp_path, site) as (server, _),
        tags_at(server, t1=(2, 2), t2=(8, 6)),
        visit(browser, server.url) as page,
    ):
        await expect(row(page, "Keys")).to_contain_text("west")
        await expect(row(page, "t2")).to_contain_text("east")
        await expect(page.get_by_role("radio", name="Anchors 4/4")).to_be_visible()

        async def click_selects_keys():
            keys = await server.service.queries.get_position("Keys")
            await click_at(page, (keys.x, keys.y))
            return await shows_dot(page, keys.x, keys.y) and "t1" in await page.inner_text("#facts")

        await until(click_selects_keys)
        await page.keyboard.press("Escape")
        await page.keyboard.type("/KEY")
        await expect(page.locator("#list b")).to_have_text(["Keys"])
        await page.keyboard.press("Enter")
        await expect(page.locator("#details")).to_contain_text(re.compile(r"west, \d+ % likely"))
        await expect(page.locator("#likely-zones tr").first).to_have_text(re.compile(r"west\d+ %"))
        heard = re.compile(rf"a−{-rssi_at(2, 2)[0]:.0f} dBm[\d.]+/snow")
        await expect(page.locator("#signals tr").first).to_have_text(heard)
        await page.get_by_label("Search").fill("")
        await open_tab(page, "Anchors")
        await page.locator("#list button").first.click()
        facts = re.compile(r"Latenessup to [\d.]+ sCalibrationnone yet")
        await expect(page.locator("#facts")).to_contain_text(facts)


async def test_an_ellipse_has_the_size_and_slant_of_its_covariance(browser, tmp_path):
    async with served(tmp_path) as (server, _):
        # Half-axes of 3 m and 1 m at 95 %, the longer one to the north-east.
        covariance = np.array([[5, 4, 0], [4, 5, 0], [0, 0, 1]]) / 5.991
        write_history(server.service.database, [time.time() + 50], "tag", 5, 4, cov=covariance)
        async with visit(browser, server.url) as page:
            await until(lambda: shows_dot(page, 5, 4))
            for (dx, dy), half_axis_m in (((1, 1), 3), ((1, -1), 1)):
                for share, inside in ((0.9, True), (1.1, False)):
                    reach = share * half_axis_m / 2**0.5
                    assert bool(await opacity(page, 5 + dx * reach, 4 + dy * reach)) is inside
            await button(page, "Ellipses").click()
            assert not await opacity(page, 6, 5)


async def test_markup_in_any_name_is_shown_as_text(browser, tmp_path):
    name = json.dumps(MARKUP)
    site = ROOM.replace("id: west,", f"id: west, name: {name},").replace(
        "id: a,", f"id: a, name: {name},"
    )
    site += f"devices: [{{id: t1, name: {name}}}]\nfloors: [{{id: g, name: {name}}}]\n"
    site = site.replace("id: t1,", f"id: t1, groups: [{name}],")
    site += f"rules: [{{id: {name}, when: enters, group: {name}, webhook: {name}}}]\n"
    async with (
        served(tmp_path, site) as (server, _),
        tags_at(server, t1=(2, 2)),
        # Without the content policy, which would hide a slip.
        visit(browser, server.url, bypass_csp=True) as page,
    ):
        for tab in ("Tags", "Zones", "Anchors", "Events", "Alerts"):
            await open_tab(page, tab)
            await row(page, "<script>al").first.click()
            await expect(page.locator("#details-title")).to_have_text(MARKUP)
        await expect(page.locator("#why")).to_contain_text(MARKUP)
        for screen in ("Survey", "Reports", "Settings"):
            await button(page, screen).click()
            await expect(page.locator(f"#{screen.lower()}")).to_contain_text(MARKUP)
            await expect(page.locator("body script, img[onerror]")).to_have_count(0)
        await button(page, "Edit").click()
        await button(page, "Edit this floor").click()
        await expect(page.get_by_role("dialog").get_by_role("heading")).to_have_text(MARKUP)
        await expect(page.locator("body script, img[onerror]")).to_have_count(0)


async def test_the_slider_the_heat_map_and_the_floor_switch_show_the_history(browser, tmp_path):
    site = ROOM.replace("polygon", "floor: g, polygon").replace("8, 3]", "8, 6]")
    site += "floors: [{id: g, name: Ground}, {id: up, name: Upstairs, elevation: 3}]\n"
    async with served(tmp_path, site) as (server, _):
        times = time.time() - np.arange(1_500, 299, -20)
        x = np.where(times < times[30], 2, 8)
        write_history(server.service.database, times, "tag", x, 2, floor="g")
        write_history(server.service.database, times, "cat", 5, 6, floor="up")
        async with visit(browser, server.url) as page:
            await expect(row(page, "tag")).to_contain_text("Away")
            for step, here, there in ((100, 2, 8), (400, 8, 2)):
                await page.get_by_role("slider").fill(str(step))
                await until(lambda here=here: shows_dot(page, here, 2))
                assert not await shows_dot(page, there, 2)
            assert not await shows_dot(page, 5, 6)
            await row(page, "cat").click()
            await expect(page.get_by_role("radio", name="Upstairs")).to_be_checked()
            assert (await shows_dot(page, 5, 6), await shows_dot(page, 8, 2)) == (True, False)

            await page.get_by_role("radio", name="Ground").check()
            await button(page, "Live").click()
            assert not await shows_dot(page, 8, 2)
            await button(page, "Heat map").click()
            await expect(page.locator("#legend")).to_contain_text("per m²")
            points = ((2.1, 2.1), (8.1, 2.1), (5.3, 6.1), (2.1, 6.1))
            first, second, upstairs, unvisited = [await painted(page, "site", *at) for at in points]
            assert max(first[1], second[1]) < 100 < 240 < min(upstairs[1], unvisited[1])  # green


async def test_playing_from_a_typed_time_draws_a_trail(browser, tmp_path):
    async with served(tmp_path) as (server, _):
        write_history(server.service.database, START + np.arange(0, 600), "tag", 8, 2)
        write_history(server.service.database, START + np.arange(-9, 0), "tag", 2, 2)
        async with visit(browser, server.url, timezone_id="Europe/Helsinki") as page:
            await button(page, "Ellipses").click()
            await page.get_by_role("combobox").select_option("10 min")
            await page.locator("#clock").click()
            await answer(page, {"Time": "2023-11-15T00:13:19"})  # a second before START
            await until(lambda: shows_dot(page, 2, 2))
            assert not await opacity(page, 6, 2)
            # From within the page, so that a slow machine cannot let the trail fade first.
            await page.evaluate("""async () => {
                const before = clock.textContent;
                play.click();
                while (clock.textContent === before) await new Promise(requestAnimationFrame);
                play.click();
            }""")
            await until(lambda: shows_dot(page, 8, 2))
            assert await opacity(page, 6, 2)
            await button(page, "Trails").click()
            assert not await opacity(page, 6, 2)


async def test_a_page_from_another_port_can_neither_read_nor_drive_nor_frame_it(browser, tmp_path):
    attempts = """async (url) => {
        const body = JSON.stringify({ id: "x", position: [1, 1, 1] });
        await fetch(`${url}/v1/anchors`, { method: "POST", mode: "no-cors", body }).catch(() => {});
        const frame = Object.assign(document.createElement("iframe"), { src: url });
        await new Promise((loaded) => (document.body.appendChild(frame).onload = loaded));
        return fetch(`${url}/v1/site`).then(() => "read", () => "refused");
    }"""

    async def other_site(reader, writer):
        await reader.readline()
        writer.write(b"HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n<p>Another site")
        writer.close()

    async with (
        served(tmp_path) as (server, _),
        await asyncio.start_server(other_site, "127.0.0.1", 0) as other,
        await browser.new_page() as page,
    ):
        await page.goto(f"http://127.0.0.1:{other.sockets[0].getsockname()[1]}")
        assert await page.evaluate(attempts, server.url) == "refused"
        assert await page.frames[1].locator("#map").count() == 0
        assert server.service.site.revision == 1


async def test_the_page_says_when_the_server_is_lost_and_takes_up_its_changes(browser, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    first = served(tmp_path, http=address)
    server, _ = await first.__aenter__()
    async with visit(browser, server.url) as page:
        try:
            await expect(page.locator("#next-step")).to_contain_text("positioning agent --anchor a")
        finally:
            await first.__aexit__(None, None, None)
        await expect(page.get_by_role("alert")).to_contain_text("Lost the server")
        async with served(tmp_path, http=address) as (server, _), tags_at(server, tag=(2, 2)):
            await expect(row(page, "tag")).to_contain_text("west")
            await expect(page.locator("#alarm, #next-step").filter(visible=True)).to_have_count(0)
            await server.service.edit_site(lambda f: edit.put(f, "zones", "west", {"name": "Den"}))
            await expect(row(page, "tag")).to_contain_text("Den")


async def test_the_page_asks_for_a_token_and_forgets_all_when_it_is_revoked(browser, tmp_path):
    (tmp_path / "g.png").write_bytes(png())
    site = ROOM + "floors: [{id: g, plan: {image: g.png, width_m: 10}}]\n"
    async with served(tmp_path, site) as (server, _), tags_at(server, tag=(2, 2)):
        reader, admin = [await new_token(server, role) for role in ("reader", "admin")]
        async with visit(browser, server.url) as page:
            urls = []
            page.on("request", lambda request: urls.append(request.url))

            async def refused(token, cause):
                await page.get_by_label("Token", exact=True).fill(token)
                await page.keyboard.press("Enter")
                await expect(page.get_by_role("alert")).to_contain_text(cause)

            await refused("pos_wrong", "unknown or revoked")
            await page.keyboard.press("Escape")
            await answer(page, {"Token": f" {reader} "})
            await page.reload()
            await expect(row(page, "tag")).to_be_visible()
            await expect(page.get_by_alt_text("Floor plan")).to_have_js_property(
                "naturalWidth", 400
            )

            await button(page, "Edit").click()
            await refused(reader, "role reader may not")
            await answer(page, {"Token": admin})
            await expect(button(page, "Done")).to_be_visible()

            await revoke(server, "admin")
            await expect(page.get_by_role("dialog")).to_contain_text("needs a token")
            await expect(page.locator("#list li, .plan")).to_have_count(0)
            assert not any("pos_" in url for url in urls)


async def test_on_a_phone_all_fits_and_a_zone_is_drawn_by_touch(browser, tmp_path):
    async with (
        served(tmp_path) as (server, _),
        tags_at(server, **{"ibeacon:" + "e" * 32 + "-1-1": (2, 2)}),
        visit(browser, server.url, PHONE) as page,
    ):
        await expect(row(page, "ibeacon")).to_be_in_viewport(ratio=1)
        for control in await page.locator("button:visible, input:visible, select:visible").all():
            await expect(control).to_be_in_viewport(ratio=0.99)
            assert (await control.bounding_box())["height"] >= 32
        await button(page, "Edit").tap()
        await open_tab(page, "Zones")
        await button(page, "Draw a zone").tap()
        for corner in ((1, 1), (4, 1), (4, 4)):
            await page.touchscreen.tap(*await pixel(page, *corner))
        await button(page, "Finish").tap()
        await answer(page, {"Name": "Nook"})
        nook = server.service.site.file.site.zones[-1]
        np.testing.assert_allclose(nook.polygon, [(1, 1), (4, 1), (4, 4)], atol=0.1)


async def test_a_tag_has_the_same_colour_in_every_browser(browser, tmp_path):
    async def colours(page):
        await expect(row(page, "early")).to_be_visible()
        marks = (row(page, id_).locator("i") for id_ in ("early", "a-late-one"))
        return [await mark.evaluate("(mark) => mark.style.color") for mark in marks]

    async with (
        served(tmp_path) as (server, _),
        tags_at(server, early=(2, 2)) as places,
        visit(browser, server.url) as first,
    ):
        await expect(row(first, "early")).to_be_visible()
        places["a-late-one"] = (8, 6)
        seen = await colours(first)
        async with visit(browser, server.url) as second:
            assert await colours(second) == seen
        assert all(seen)


async def test_the_events_follow_the_slider_and_a_zone_and_fit_a_phone(browser, tmp_path):
    beacon = "ibeacon:" + "e" * 32 + "-1-17"
    async with served(tmp_path) as (server, _):
        await send(server, touring(beacon, (1, 100), (9, 100)))
        async with visit(browser, server.url, PHONE) as page:
            await open_tab(page, "Events")
            titles = page.locator("#list b")
            await expect(titles).to_have_text(
                [
                    re.compile(f"-1-17 {what}$")
                    for what in ("entered east", "left west", "entered west")
                ]
            )
            assert await titles.evaluate_all(
                "(all) => all.every((b) => b.scrollWidth <= b.clientWidth)"
            )
            await page.get_by_label("Zone of the events").select_option("west")
            await expect(titles).to_have_count(2)
            await page.get_by_role("slider").fill("150")
            await expect(titles).to_have_text([re.compile("entered west$")])
