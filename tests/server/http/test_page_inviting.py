"""Inviting an anchor from the page, in Chromium."""

import pytest
from playwright.async_api import expect

from positioning.rpc.invitation import Invitation
from tests.support.browser import button, open_tab, row, visit
from tests.support.installing import redeemed, secured

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest.mark.slow
async def test_the_button_gives_an_invitation_that_works(browser, tmp_path):
    options = {"ignore_https_errors": True, "permissions": ["clipboard-read", "clipboard-write"]}
    async with (
        secured(tmp_path, http="127.0.0.1:0") as (server, admin),
        visit(browser, server.url, **options) as page,
    ):
        await page.get_by_role("dialog").get_by_label("Token").fill(admin.token)
        await page.keyboard.press("Enter")
        await button(page, "Edit").click()
        await open_tab(page, "Anchors")
        await button(page, "Invite an anchor").click()
        await page.get_by_role("dialog").get_by_label("Id").fill("<b>den")
        await button(page, "Invite").click()
        await expect(page.get_by_role("heading", name="Invitation for <b>den")).to_be_visible()
        await button(page, "Copy").click()
        await expect(page.get_by_role("dialog")).to_have_count(0)
        await expect(row(page, "<b>den")).to_be_visible()
        await redeemed(
            Invitation.parse(await page.evaluate("navigator.clipboard.readText()")), admin
        )
