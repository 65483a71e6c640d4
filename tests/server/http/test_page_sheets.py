"""The page's reports and settings, in Chromium."""

import asyncio
import csv
import re

import pytest
from playwright.async_api import expect

from positioning.store import tokens
from tests.support.browser import answer, button, visit
from tests.support.room import ROOM, client_of, send, touring, until
from tests.support.web import new_token, served

pytestmark = [pytest.mark.asyncio(loop_scope="module"), pytest.mark.slow]

SITE = ROOM + "devices: [{id: keys, name: Zoë}, {id: cat}]\n"


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


async def test_a_reader_sees_reports_and_downloads_them_but_gets_no_secret(browser, tmp_path):
    async def downloaded(control):
        async with page.expect_download() as download:
            await control.click()
        path = await (await download.value).path()
        assert path.read_bytes().startswith(b"\xef\xbb\xbf")
        return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))

    async with served(tmp_path, SITE) as (server, _), client_of(server) as client:
        await send(server, touring("keys", (1, 130), (9, 40)), touring("cat", (9, 30)))
        dwell = await client.dwell()
        reader = await new_token(server, "reader")
        async with visit(browser, server.url, timezone_id="UTC") as page:
            await answer(page, {"Token": reader})
            await button(page, "Reports").click()
            table = card(page, "Time in each zone")
            await expect(table.locator("tr").nth(1)).to_have_text(
                re.compile(r"Zoëwest12 min \d+ s")
            )
            await expect(page.get_by_role("img", name="east: at most 1 tag")).to_be_visible()
            # Four steps of a minute: the labels stand at the chart's edges and at its middle.
            await expect(page.locator(".axis span")).to_contain_text(["22:13", "22:15", "22:17"])
            rows = await downloaded(button(table, "CSV"))
            assert [(r["name"] or None, float(r["seconds"])) for r in rows] == [
                (r.name, r.seconds) for r in dwell
            ]
            await page.get_by_role("combobox", name="Tag", exact=True).select_option("cat")
            await expect(table.locator("tr")).to_have_count(2)
            for name in ("Events as CSV", "History as CSV"):
                assert {r["device"] for r in await downloaded(button(page, name))} == {"cat"}

            period = page.get_by_role("combobox", name="Period", exact=True)
            await period.select_option("Today")
            await expect(table).to_contain_text("No tag was in a zone")
            await period.select_option("Other days…")
            await answer(page, {"From": "2023-11-14", "To": "2023-11-14"})
            await expect(table).to_contain_text("cateast")

            await button(page, "Settings").click()
            await expect(button(page, "Sign in as an admin")).to_be_visible()
            await expect(page.locator("#settings button")).to_have_count(2)


async def test_settings_tokens_and_erasing_are_on_the_page(browser, tmp_path):
    async with served(tmp_path, SITE) as (server, _), visit(browser, server.url) as page:
        await send(server, touring("keys", (1, 10)))
        await button(page, "Settings").click()
        await button(card(page, "Tracking"), "Change").click()
        await page.get_by_label("Correct an anchor").check()
        await answer(page, {"A silent tag is away after (s)": 300})
        site = server.service.site.file.site
        assert (site.tracking.away_after_s, site.calibration.auto) == (300, True)
        assert site.tracking.model_fields_set == {"away_after_s"}
        await button(page, "Undo").click()
        await until(lambda: server.service.site.file.text == SITE)

        for name in ("Me", "Wall"):
            await button(page, "Make a token").click()
            await page.get_by_label("Name", exact=True).fill(name)
            await button(page, "Make it").click()
            secret = await page.get_by_role("textbox", name="Token").input_value()
            await button(page, "Close").click()
            await expect(card(page, "Tokens").locator("li").filter(has_text=name)).to_be_visible()
        me, wall = tokens.read_all(server.service.database)
        assert (me.role, wall.role, wall.digest) == ("admin", "reader", tokens.digest(secret))
        await button(card(page, "Tokens").locator("li").filter(has_text="Wall"), "Revoke").click()
        await answer(page, {})
        assert tokens.read_all(server.service.database)[1].revoked_at

        await button(page, "Erase a device").click()
        await page.get_by_label("Its name or id").fill("Zoë")
        async with page.expect_navigation():
            await button(page, "Erase").click()
        await expect(page.locator("#settings")).to_contain_text("Signed in as an admin")
        assert await server.service.queries.get_positions(["keys"]) == []


async def test_a_press_and_the_focus_outlast_a_change_of_the_site(browser, tmp_path):
    site = SITE + "rules: [{id: lost, when: missing}]\n"
    async with served(tmp_path, site) as (server, _), visit(browser, server.url) as page:
        await button(page, "Settings").click()
        controls = [button(page, "Make a token"), button(card(page, "Rules"), "Change")]
        for minutes, control in enumerate(controls, 5):
            await control.hover()
            await page.mouse.down()
            await server.service.apply_site(
                site + f"tracking: {{away_after_s: {60 * minutes}}}", {}
            )
            await expect(card(page, "Tracking")).to_contain_text(f"{minutes} min")
            await page.mouse.up()
            await button(page, "Cancel").click()
            await expect(control).to_be_focused()


async def test_a_press_on_a_download_outlasts_a_new_report(browser, tmp_path):
    async with served(tmp_path, SITE) as (server, _), visit(browser, server.url) as page:
        await send(server, touring("keys", (1, 30)), touring("cat", (9, 30)))
        await button(page, "Reports").click()
        table = card(page, "Time in each zone")
        await expect(table.locator("tr")).to_have_count(3)
        await button(card(page, "Occupancy"), "CSV").hover()
        await page.mouse.down()
        await page.get_by_role("combobox", name="Tag", exact=True).select_option("cat")
        await expect(table.locator("tr")).to_have_count(2)
        async with page.expect_download() as download:
            await page.mouse.up()
        assert (await download.value).suggested_filename == "occupancy.csv"


async def test_settings_opened_in_an_outage_are_whole_after_it(browser, tmp_path):
    async with served(tmp_path, SITE) as (server, _), visit(browser, server.url) as page:
        await expect(page.locator("#connection")).to_have_text("Connected")
        await page.route("**/v1/tokens", lambda route: route.abort(), times=1)
        await button(page, "Settings").click()
        await expect(page.locator("#toast")).to_contain_text("cannot be reached")
        await expect(button(page, "Make a token")).to_be_visible()


async def test_a_late_answer_does_not_bring_back_a_deleted_webhook(browser, tmp_path):
    async def hold(route):
        held.set_result((route, await route.fetch()))

    async with served(tmp_path, SITE) as (server, http), visit(browser, server.url) as page:
        await http.put("/v1/webhooks/door", json={"url": f"{server.url}/door"})
        await button(page, "Settings").click()
        webhooks = card(page, "Webhooks")
        await expect(webhooks).to_contain_text("door")
        held = asyncio.get_running_loop().create_future()
        await page.route("**/v1/webhooks", hold, times=1)
        await button(page, "Settings").click()
        route, old = await held
        await button(webhooks, "Delete").click()
        await answer(page, {})
        await expect(webhooks).not_to_contain_text("door")
        await route.fulfill(response=old)
        await server.service.apply_site(SITE + "tracking: {away_after_s: 300}", {})
        await expect(card(page, "Tracking")).to_contain_text("5 min")
        assert "door" not in await webhooks.inner_text()
