"""The page's reports and settings, in Chromium."""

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
