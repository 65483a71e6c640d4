import pytest
from playwright.async_api import expect

from tests.support.browser import answer, button, open_tab, row, tags_at, visit
from tests.support.web import served
from tests.support.wire import logged

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest.mark.slow
async def test_the_first_name_brings_the_offer_to_stop_and_erase_passers_by(browser, tmp_path):
    async with (
        served(tmp_path) as (server, _),
        tags_at(server, mine=(2, 2), stranger=(8, 6)),
        visit(browser, server.url) as page,
    ):
        await button(page, "Edit").click()
        await open_tab(page, "Devices")
        await row(page, "mine").click()
        await answer(page, {"Name": "Keys"})
        await expect(page.locator("#toast")).to_contain_text("Passers-by are still tracked")
        await button(page, "Track only named devices").click()
        async with page.expect_navigation():
            await button(page, "Stop and erase").click()
        await expect(row(page, "Keys")).to_be_visible()
        await expect(row(page, "stranger")).to_have_count(0)
        assert set((await logged(server)).device_ids) == {"mine"}
