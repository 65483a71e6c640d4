"""Surveying from a phone, in Chromium."""

import asyncio
import math
import re
import time
from contextlib import asynccontextmanager
from itertools import count, pairwise

import numpy as np
import pytest
from playwright.async_api import expect
from standardwebhooks import Webhook

from positioning.server.pipeline.intake import Batch
from positioning.server.tasks import background
from tests.support.browser import PHONE, answer, button, open_tab, painted, pixel, row, visit
from tests.support.building import ZIGZAG, error_of_a_probe_m, heard_along
from tests.support.environment import free_port
from tests.support.receivers import Receiver
from tests.support.room import ROOM, START, until
from tests.support.web import served

pytestmark = [pytest.mark.asyncio(loop_scope="module"), pytest.mark.slow]

SITE = ROOM + "devices: [{id: tag, name: Keys}, {id: probe}]\n"
SPEED_M_PER_S = 1.3


class Walker:
    def __init__(self, at):
        self._leg = at, at, 0.0, 1.0

    @property
    def at(self):
        start, end, *times = self._leg
        return [np.interp(time.time(), times, axis) for axis in zip(start, end, strict=True)]

    async def go(self, to):
        seconds = math.dist(self.at, to) / SPEED_M_PER_S
        self._leg = self.at, to, time.time(), time.time() + seconds
        await asyncio.sleep(seconds)


@asynccontextmanager
async def carried(server, at):
    async def report():
        for seed in count():
            await server.service.ingest(Batch(heard_along("tag", np.zeros(1), walker.at, seed)))
            await asyncio.sleep(0.15)

    walker = Walker(at)
    async with background(report()):
        yield walker


async def tap(page, point):
    await page.touchscreen.tap(*await pixel(page, *point))


async def begin(page, way):
    await button(page, "Survey").tap()
    await page.get_by_label("The tag that you carry").select_option("Keys")
    await open_tab(page, way)


async def parts(http):
    return (await http.get("/v1/survey")).json()["parts"]


@pytest.mark.timeout(400)
async def test_from_an_uncalibrated_site_through_a_walk_to_a_smaller_error_and_a_webhook(
    browser, tmp_path
):
    async with (
        served(tmp_path, SITE) as (server, http),
        carried(server, ZIGZAG[0]) as walker,
        visit(browser, server.url, PHONE) as page,
    ):
        before_m = await error_of_a_probe_m(server, START)
        await begin(page, "Walk")
        await expect(page.locator("#survey-signals tr").first).to_contain_text(
            re.compile(r"^a−\d+ dBm")
        )
        await expect(button(page, "Calibrate")).to_be_disabled()
        assert (await painted(page, "survey", 3, 2))[3]
        await tap(page, ZIGZAG[0])
        for _, corner in pairwise(ZIGZAG):
            await walker.go(corner)
            await tap(page, corner)
            if corner == ZIGZAG[1]:
                await expect(page.locator("#survey-summary")).to_contain_text("Still thin: west")
        await button(page, "Finish").tap()
        await expect(page.locator("#survey-summary")).to_contain_text("No room is thin")
        assert not (await painted(page, "survey", 3, 2))[3]

        await button(page, "Calibrate").tap()
        await expect(page.locator("#survey-prompt")).to_contain_text("Calibrating")
        await page.reload()
        figure = page.locator("#survey-result .figure")
        await expect(figure).to_be_in_viewport(timeout=200_000)
        was_m, is_m = map(float, re.findall(r"[\d.]+(?= m)", await figure.inner_text()))
        assert is_m < was_m
        assert server.service.site.revision == 1
        await button(page, "Apply").tap()
        await expect(page.locator("#toast")).to_contain_text("in effect")
        assert await error_of_a_probe_m(server, START + 5_000) < 0.7 * before_m

        with Receiver() as receiver:
            await button(page, "Settings").tap()
            await button(page, "Add a webhook").tap()
            await answer(page, {"Name": "Desk", "Address": receiver.url})
            await button(page, "Add a rule").tap()
            for label, choice in {
                "Which tag": "Keys",
                "Which zone": "east",
                "Also call": "Desk",
            }.items():
                await page.get_by_label(label).select_option(choice)
            await answer(page, {})
            await expect(page.locator("#settings")).to_contain_text("Keys enters east")
            await walker.go((9, 7))
            await until(lambda: receiver.calls)
            await button(page, "Secret").tap()
            secret = await page.get_by_role("textbox", name="Secret").input_value()
            await button(page, "Close").tap()
            call = receiver.calls[0]
            assert Webhook(secret).verify(call.body, call.headers)["text"] == "Keys entered east"
            await button(page, "Map").tap()
            await open_tab(page, "Alerts")
            await expect(row(page, "Keys entered east").first).to_contain_text("sent to Desk")
        assert len(await parts(http)) == 1


async def test_a_spot_is_recorded_with_the_page_closed_and_taps_outlast_an_outage(
    browser, tmp_path
):
    address = f"127.0.0.1:{free_port()}"
    first = served(tmp_path, SITE, http=address)
    server, http = await first.__aenter__()
    async with visit(browser, server.url, PHONE) as page:
        try:
            await begin(page, "Spot")
            await tap(page, (2, 3))
            (spot,) = await until(lambda: parts(http))
            await page.goto(f"{server.url}/healthz")
            since, times = spot["since"], np.linspace(0.01, 19, 40)
            await server.service.ingest(
                Batch(heard_along("tag", since + times, (2, 3)), live=False)
            )
            await page.go_back()
            await expect(page.locator("#survey-prompt")).to_contain_text("Stand still")
            await open_tab(page, "Walk")
        finally:
            await first.__aexit__(None, None, None)
        await expect(page.get_by_role("alert")).to_contain_text("Lost the server")
        for corner in ((1, 1), (5, 1), (5, 4), (9, 4)):
            await tap(page, corner)
            await asyncio.sleep(0.6)
        await button(page, "Undo").tap()
        await expect(page.locator("#survey-summary")).to_contain_text("Kept on this device")

        async with served(tmp_path, SITE, http=address) as (server, http):

            async def both():
                found = await parts(http)
                return len(found) == 2 and found[0]["readings"] and found

            spot, walk = await until(both)
    assert (spot["points"][0]["x"], spot["points"][0]["y"]) == pytest.approx((2, 3), abs=0.1)
    corners = [(point["x"], point["y"]) for point in walk["points"]]
    np.testing.assert_allclose(corners, [(1, 1), (5, 1), (5, 4)], atol=0.1)


async def test_a_room_is_taught_by_choosing_it_or_by_correcting_a_tag(browser, tmp_path):
    site = "anchors: [{id: a, zone: west}, {id: b, zone: east}]\ndevices: [{id: tag, name: Keys}]\n"
    async with (
        served(tmp_path, site) as (server, http),
        carried(server, (1, 1)),
        visit(browser, server.url, PHONE) as page,
    ):
        await row(page, "Keys").tap()
        await button(page, "Wrong room? I am in…").tap()
        await page.get_by_label("It is in").select_option("east")
        await answer(page, {})
        await button(page, "Go to the survey").tap()
        await expect(page.locator("#survey-prompt")).to_contain_text("Move about in east")
        await button(page, "Another room…").tap()
        await answer(page, {"Name": "Pantry"})
        await page.locator("#survey-rooms").get_by_text("Pantry").tap()
        await asyncio.sleep(1)  # a shorter stay could fall between two readings
        await button(page, "Stop").tap()

        async def taught():
            found = await parts(http)
            return len(found) == 2 and all(part["readings"] for part in found) and found

        corrected, chosen = await until(taught)
        assert (corrected["zone"], chosen["zone"]) == ("east", "pantry")
        assert corrected["since"] + corrected["seconds"] == pytest.approx(chosen["since"], abs=0.01)
        await page.get_by_text("What is recorded").tap()
        await button(page, "Delete the whole survey").tap()
        await answer(page, {})
        assert await parts(http) == []
