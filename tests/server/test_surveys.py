"""The survey that the server stores, and calibrating by it."""

import math
import multiprocessing
import time

import numpy as np
import pytest

from positioning.calibration.observations import truth_at
from positioning.calibration.survey_parts import as_recording
from positioning.core.administration import SurveyPart, Waypoint
from positioning.core.arrays import objects
from positioning.server.service import survey_fit
from positioning.site import edit
from positioning.site.file import parse_site
from positioning.store import retention
from positioning.store.retention import Retention
from tests.support.building import ZIGZAG, error_of_a_probe_m, heard_along, walk
from tests.support.room import ROOM, START, room, send, standing, until
from tests.support.web import http_client, png, served

SITE = ROOM + "devices: [{id: tag, name: Keys}, {id: probe}]\n"
SITE += "rules: [{id: r, when: enters, device: tag, zone: east}]\nfloors: [{id: only}]\n"


async def put(http, id_, **part):
    return (await http.put(f"/v1/survey/parts/{id_}", json={"device": "Keys", **part})).json()


async def collected(http):
    async def survey():
        found = (await http.get("/v1/survey")).json()
        return None not in [part["readings"] for part in found["parts"]] and found

    return await until(survey)


async def finished(http):
    async def result():
        found = (await http.get("/v1/survey/calibration")).json()
        return found["state"] != "running" and found

    return await until(result, 150)


@pytest.mark.slow
async def test_a_survey_outlasts_its_log_and_restarts_and_makes_the_error_smaller(either_server):
    readings, points = walk("tag", ZIGZAG + ZIGZAG[-2::-1], START)
    async with either_server(SITE) as server, http_client(server.url) as http:
        before_m = await error_of_a_probe_m(server, START)
        await send(server, readings)
        await put(http, "there", points=points[:8])
        await put(http, "back", points=points[7:])
        kept = [part["readings"] for part in (await collected(http))["parts"]]
        assert sum(kept) == len(readings)
        list(retention.prune(server.service.database, Retention(0, 1e9), time.time() + 1))
        assert (await http.get("/v1/readings?device=tag")).text.count("\n") == 1
        assert (await http.post("/v1/survey/calibration")).json()["state"] == "running"

    async with either_server(SITE) as server, http_client(server.url) as http:
        result = await finished(http)
        assert result["error_after_m"] < 0.75 * result["error_before_m"]
        assert (result["rooms_right_after"], "right" in result["report"]) == (None, False)
        assert server.service.site.file.site.radio_map is None
        await server.service.edit_site(lambda f: edit.put(f, "devices", "probe", {"name": "Cat"}))
        assert (await http.post("/v1/survey/calibration/apply")).status_code == 200
        assert (await finished(http))["state"] == "none"
        assert server.service.site.file.site.devices_by_id["probe"].name == "Cat"
        a, b, *_ = server.service.list_anchors()
        assert (a.surveyed, a.offset_db - b.offset_db) == (True, pytest.approx(16, abs=2))
        assert await error_of_a_probe_m(server, START + 5_000) < before_m / 2

        await put(http, "more", zone="west", since=START + 5_000, device="probe", seconds=20)
        await http.post("/v1/survey/calibration")
        assert (await finished(http))["before_is_unmapped"]
        await http.patch("/v1/anchors/a", json={"position": [1, 1, 2]})
        refusal = (await http.post("/v1/survey/calibration/apply")).json()
        assert "has changed since (anchors.a); calibrate again" in refusal["message"]
        assert not server.service.list_anchors()[0].surveyed


@pytest.mark.slow
async def test_rooms_are_taught_and_a_fit_can_be_discarded_or_fail_with_its_reason(tmp_path):
    site = "anchors: [{id: a, zone: west}, {id: b, zone: east}]\ndevices: [{id: tag, name: Keys}]\n"
    site += "zones: [{id: west}, {id: east}, {id: hall}, {id: shed}]\n"
    async with served(tmp_path, site) as (server, http):
        assert "has no survey" in (await http.post("/v1/survey/calibration")).json()["message"]
        await put(http, "unheard", zone="west", since=START - 100)
        await http.post("/v1/survey/calibration")
        failed = await finished(http)
        assert failed["state"] == "failed"
        assert "no anchor heard the tag: 1" in failed["report"]
        assert (await http.post("/v1/survey/calibration/apply")).status_code == 409

        for i, (zone, x) in enumerate({"west": 1, "hall": 6, "east": 9, "shed": 3}.items()):
            await send(server, heard_along("tag", START + 70 * i + np.arange(0, 60, 0.5), (x, 1)))
            await put(http, zone, zone=zone, since=START + 70 * i)
        await server.service.edit_site(lambda file: edit.remove(file, "zones", "shed"))
        await http.post("/v1/survey/calibration")
        await until(multiprocessing.active_children)
        await http.delete("/v1/survey/calibration")
        await until(lambda: not multiprocessing.active_children())
        assert (await finished(http))["state"] == "none"

        await http.post("/v1/survey/calibration")
        result = await finished(http)
        assert result["rooms_right_before"] < 0.75 < 0.9 < result["rooms_right_after"]
        assert "no longer in the site: 1" in result["warnings"][1]
        await http.delete("/v1/devices/Keys")
        assert (await http.get("/v1/survey")).json()["parts"] == []
        assert (await finished(http))["state"] == "none"


async def test_the_server_records_a_stay_by_itself_and_a_next_part_cuts_it_short(tmp_path, db_url):
    async with served(tmp_path, SITE, db=db_url) as (server, http):
        now = time.time()
        stay = await put(http, "now", zone="west")
        assert (stay["device"], stay["seconds"]) == ("tag", 60)
        assert stay["since"] == pytest.approx(now, abs=5)
        await http.delete("/v1/survey/parts/now")

        await send(server, standing("tag", 1, 1, seconds=100), standing("probe", 9, 1, seconds=100))
        for _ in range(2):
            await put(http, "room", zone="west", since=START)
        await put(http, "spot", points=[{"x": 9, "y": 1}], since=START + 40)
        survey = await collected(http)
    assert [(p["id"], p["seconds"], p["readings"]) for p in survey["parts"]] == [
        ("room", 40, 60 * 8),
        ("spot", 20, 20 * 8),
    ]
    assert survey["zones"] == [
        {"zone": "west", "seconds": 40, "thin": False},
        {"zone": "east", "seconds": 20, "thin": True},
    ]
    nearest_m = min(math.dist((gap["x"], gap["y"]), (9, 1)) for gap in survey["gaps"])
    assert 1.5 < nearest_m < 2


async def test_points_that_were_tapped_on_a_plan_follow_its_scale(tmp_path):
    (tmp_path / "g.png").write_bytes(png())
    site = SITE.replace("id: only", "id: g, plan: {image: g.png, width_m: 10, origin: [1, 0]}")
    async with served(tmp_path, site) as (server, http):
        await put(http, "tapped", points=[{"x": 3, "y": 2}], floor="g", on_plan=True, since=START)
        await put(http, "taped", points=[{"x": 3, "y": 2}], since=START + 100)
        path = ["floors", "g", "plan", "width_m"]
        await server.service.edit_site(lambda file: edit.set_value(file, path, 15))
        parts = (await http.get("/v1/survey")).json()["parts"]
    assert [(p["points"][0]["x"], p["points"][0]["y"]) for p in parts] == [(4, 3), (3, 2)]


@pytest.mark.slow
async def test_calibrating_warns_of_parts_from_before_an_anchor_was_moved(tmp_path, db_url):
    async with served(tmp_path, SITE, db=db_url) as (_, http):
        await put(http, "before any revision", zone="west", since=START)
        await put(http, "before", zone="west")
        await http.patch("/v1/anchors/c", json={"position": [7, 8, 2]})
        await put(http, "after", zone="east")
        await http.post("/v1/survey/calibration")
        (warning,) = (await finished(http))["warnings"]
    assert "(2 of 3) from before these anchors changed place: c;" in warning


async def test_a_wrong_part_is_refused_with_its_cause(tmp_path):
    spot = {"x": 1, "y": 1}
    async with served(tmp_path, SITE) as (_, http):
        for part, reason in [
            ({}, "either a zone or points"),
            ({"zone": "wets"}, "did you mean 'west'"),
            ({"zone": "west", "device": "a"}, "is an anchor"),
            ({"zone": "west", "device": "stranger"}, "not among the site's devices"),
            ({"zone": "west", "seconds": 4000}, "up to 3,600 s"),
            ({"zone": "west", "since": time.time() * 1000}, "no past time"),
            ({"points": [spot], "floor": "attic"}, "no floor 'attic'"),
            ({"points": [spot, spot]}, "needs a time"),
            ({"points": [spot | {"time": 5}, spot | {"time": 5}]}, "later than the one before"),
            ({"points": [{"x": 1e9, "y": 0}]}, "give metres"),
            ({"points": [spot | {"hieght": 1}]}, "hieght"),
            ({"points": [spot] * 1001}, "at most 1,000"),
        ]:
            assert reason in (await put(http, "x", **part))["message"]
        assert (await http.delete("/v1/survey/parts/x")).status_code == 404
        assert (await http.get("/v1/survey")).json()["parts"] == []


def test_no_reading_takes_its_place_from_another_part():
    def part(since, **place):
        return SurveyPart("tag", since=since, seconds=10, **place), standing(
            "tag", 1, 1, since - 5, 20
        )

    corners = (Waypoint(0, 0, time=START), Waypoint(4, 0, time=START + 10))
    back = (Waypoint(4, 0, time=START + 30), Waypoint(0, 0, time=START + 40))
    parts = [
        part(START, points=corners),
        part(START + 15, zone="east"),
        part(START + 30, points=back),
    ]
    readings, truth = as_recording(parts, room())
    labels = truth_at(truth, objects(readings.devices()), readings.time)
    assert len(readings) == 3 * 10 * 8
    assert labels.has_point.tolist() == [True] * 160 + [False] * 80
    assert labels.zone.tolist() == [None] * 160 + ["east"] * 80
    assert labels.xyz[[0, 79, 80], 0] == pytest.approx([0.04, 3.84, 3.96])


def test_the_fit_runs_where_it_may_not_lower_its_priority_as_under_systemd(monkeypatch):
    def refuse(_):
        raise PermissionError

    monkeypatch.setattr("os.nice", refuse)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    ours, theirs = multiprocessing.Pipe()
    ours.send((parse_site(SITE), []))
    survey_fit._child(theirs)
    assert ours.recv().summary.report == "the survey has no readings"
