"""What the page asks of the server, without a browser."""

import re

import pytest

from positioning.server.http.page import live
from tests.support.environment import ROOT
from tests.support.room import ROOM, START, send, standing
from tests.support.web import KEY, heard_at, png, served, server_sent

STATIC = ROOT / "positioning/web"
BOW_TIE = [[0, 0], [4, 4], [4, 0], [0, 4]]


def test_the_page_makes_no_markup_from_text_and_names_no_other_host():
    own = [path for path in STATIC.rglob("*.*") if "leaflet" not in path.parts]
    assert len(own) > 20
    for path in own:
        text = path.read_text().replace("http://www.w3.org/2000/svg", "")
        unsafe = r"innerHTML|outerHTML|insertAdjacentHTML|bindTooltip|bindPopup|html:|https?://"
        assert not re.search(unsafe, text), path


async def test_files_are_sent_again_only_when_they_have_changed(tmp_path):
    async with served(tmp_path) as (_, http):
        script = await http.get("/static/main.js")
        assert script.headers["content-type"].startswith("text/javascript")
        again = await http.get("/static/main.js", headers={"if-none-match": script.headers["etag"]})
        assert again.status_code == 304
        assert "BSD 2-Clause" in (await http.get("/static/leaflet/LICENSE")).text


async def test_a_bad_edit_gets_its_cause_and_changes_nothing(tmp_path):
    fine = {"section": "anchors", "id": "a", "fields": {"position": [1, 1, 1]}}
    faults = [
        ({"section": "zones", "id": "west", "fields": {"polygon": BOW_TIE}}, "crosses itself"),
        ({"section": "zones", "id": "gone", "fields": {"name": "x"}}, "no longer in the site"),
        ({"section": "zones", "id": "west", "fields": {}, "new": True}, "is taken"),
        ({"section": "zones", "id": "gone"}, "no zone 'gone'"),
        ({"section": "radio", "id": "x", "fields": {}}, "is not one of"),
        ({"section": "anchors", "id": "a", "fields": {"position": {"x": [None]}}}, "position"),
        ({"section": "bounds", "fields": {"min": [9, 9, 0], "max": [0, 0, 0]}}, "greater than"),
    ]
    plans = [
        (b"<svg onload='alert(1)'/>", 10, "'flat.png' is not a PNG"),
        (png()[:-40], 10, "damaged"),
        (png(16_384, 1), 10, "Scale it down"),
        (bytes(10 * 2**20 + 1), 10, "the limit is 10 MiB"),
        (png(), "nan", "width_m"),
    ]
    async with served(tmp_path) as (server, http):
        for edit, cause in faults:
            response = await http.post("/page/edits", json={"edits": [fine, edit]})
            assert cause in response.json()["message"]
        for content, width_m, cause in plans:
            params = {"floor": "g", "name": "flat.png", "width_m": width_m}
            response = await http.put("/page/plan", params=params, content=content)
            assert cause in response.json()["message"]
        assert server.service.site.file.text == ROOM


async def test_naming_the_first_device_leaves_the_others_tracked_and_hides_a_key(tmp_path):
    async with served(tmp_path) as (server, http):
        await http.post("/page/name", json={"device": f"irk:{KEY}", "name": "Phone"})
        stored = await http.post("/v1/readings", json={"readings": heard_at("other", 2, 2)})
        assert stored.json()["stored"] == 4
        (phone,) = server.service.site.file.site.devices
        assert (phone.name, phone.key and phone.key.hex()) == ("Phone", KEY)
        assert server.service.site.file.text.startswith("# Two zones side by side.")
        for path in ("/page/site", "/v1/site"):
            assert KEY not in (await http.get(path)).text


async def test_passers_by_do_not_crowd_listed_devices_off_the_page(tmp_path, monkeypatch):
    monkeypatch.setattr(live, "MOST_TAGS", 2)
    site = ROOM + "tracking: {track_unlisted: true}\ndevices: [{id: keys}]\n"
    async with served(tmp_path, site) as (server, http):
        for i, device in enumerate(("keys", "p1", "p2", "p3")):
            await send(server, standing(device, 2, 2, START + 10 * i))
        async with http.stream("GET", "/page/live") as response:
            lists = (
                e["data"]["everyone"]
                async for e in server_sent(response)
                if "everyone" in e["data"]
            )
            assert sorted((await anext(lists))["device"]) == ["keys", "p2", "p3"]


async def test_the_heat_map_adds_up_to_the_time_that_a_tag_was_there(tmp_path):
    async with served(tmp_path) as (server, http):
        await send(server, standing("tag", 2, 2, seconds=100))
        heat = (await http.get("/page/heat", params={"since": START, "until": START + 999})).json()
        assert sum(seconds for *_, seconds in heat["cells"]) == pytest.approx(99.5)
        too_long = await http.get("/page/heat", params={"since": 0, "until": START})
        assert "at most 31 days" in too_long.json()["message"]


async def test_bounds_follow_the_rooms_once_those_span_the_anchors_unless_they_are_set(tmp_path):
    async def bounds_after(**one):
        assert (await http.post("/page/edits", json={"edits": [one]})).status_code == 200
        bounds = server.service.site.file.site.bounds
        return bounds and (bounds.min, bounds.max)

    def room(id_, left, right, new=False):
        polygon = [[left, 0], [right, 0], [right, 8], [left, 8]]
        return {"section": "zones", "id": id_, "fields": {"polygon": polygon}, "new": new}

    site = "anchors: [{id: a, position: [1, 1, 2]}, {id: b, position: [9, 7, 4]}]\n"
    async with served(tmp_path, site) as (server, http):
        assert await bounds_after(**room("west", 0, 4, new=True)) is None
        assert await bounds_after(**room("east", 4, 10, new=True)) == ((0, 0, 0), (10, 8, 4))
        assert await bounds_after(**room("east", 4, 12)) == ((0, 0, 0), (12, 8, 4))
        own = (-5, -5, 0), (20, 20, 5)
        assert await bounds_after(section="bounds", fields={"min": own[0], "max": own[1]}) == own
        assert await bounds_after(**room("east", 4, 11)) == own
        assert await bounds_after(section="bounds") == ((0, 0, 0), (11, 8, 4))
        assert await bounds_after(section="zones", id="east") is None
