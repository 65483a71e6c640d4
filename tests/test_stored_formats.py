"""What each version of a format holds still opens whole."""

import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from positioning.core.readings import Readings
from positioning.estimators.radio_map import RadioMap
from positioning.recordings.locate import locate
from positioning.recordings.read import read_readings
from positioning.site.file import load_site
from positioning.site.identity import Identities
from positioning.store import surveys, tokens
from positioning.store.retention import Retention
from tests.support.environment import ROOT
from tests.support.room import client_of, collect, rows, send
from tests.support.servers import in_process
from tests.support.web import served

V1, V2, V3 = (ROOT / f"tests/fixtures/v{number}" for number in (1, 2, 3))
FOR_EVER = Retention(1e12, 1e12)


def test_the_site_file_means_what_it_meant():
    site = load_site(V1 / "site.yaml").site
    assert [anchor.id for anchor in site.placed_anchors] == ["01", "b", "c", "d"]
    assert (site.radio.exponent, site.anchors[1].radio.offset_db) == (2.11, 1.1)
    assert [(zone.id, zone.floor) for zone in site.zones] == [
        ("west", "ground"),
        ("east", "ground"),
    ]
    assert Identities(site).resolve("70:81:94:0d:fb:aa") == ("device", "phone")


def test_the_radio_map_is_still_used():
    site, readings = load_site(V1 / "site.yaml").site, read_readings(V1 / "readings.csv")
    with_map, without = (locate(readings, s).xyz for s in (site, site.replace(radio_map=None)))
    assert np.abs(with_map - without).mean() > 0.02


async def test_the_database_opens_with_its_site_history_log_events_tokens_and_filter_state(
    tmp_path,
):
    shutil.copy(V1 / "positioning.db", tmp_path / "store.db")
    with (V1 / "history.csv").open() as file:
        expected = list(csv.DictReader(file))
    logged = read_readings(V1 / "readings.csv")

    async with in_process(tmp_path, V1 / "site.yaml", retention=FOR_EVER) as server:
        (wall,) = tokens.read_all(server.service.database)
        assert (wall.name, wall.role, wall.observers) == ("wall", "agent", ["b"])
        token = tokens.create(server.service.database, "test", "admin", [], 0.0)
        async with client_of(server, token=token) as client:
            site = await client.get_site(with_assets=True)
            assert site.assets == {"site.radiomap": (V1 / "site.radiomap").read_bytes()}
            assert (await client.list_anchors())[-1].position == (3, 2, 2)
            assert rows(Readings.concatenate(await collect(client.export_readings()))) == rows(
                logged
            )
            history = await collect(client.history())
            assert [(p.time, p.device) for p in history] == [
                (float(row["time"]), row["device"]) for row in expected
            ]
            assert [p.x for p in history] == pytest.approx(
                [float(r["x"]) for r in expected], abs=1e-4
            )

            # The trackers carry on: what they have seen is late, and no zone is entered again.
            await send(server, logged, token=token)
            assert await collect(client.history()) == history
            last = logged[logged.time > logged.time.max() - 1]
            await send(server, replace(last, time=last.time + 1), token=token)
            assert (await client.get_position("Keys")).time > logged.time.max() + 0.5
            assert len((await client.explain("Keys")).signals) == 4
            assert [(e.id, e.kind, e.zone) for e in await collect(client.events())] == [
                (1, "enter", "east"),
                (2, "enter", "west"),
                (3, "enter", "east"),
            ]


def test_the_fingerprints_of_a_radio_map_of_version_2_are_still_used():
    site, readings = load_site(V2 / "site.yaml").site, read_readings(V2 / "readings.csv")
    whole = RadioMap.from_bytes(site.assets["site.radiomap"])
    assert [id_ for id_, _ in whole.fingerprints.survey.anchors] == [*"abcd", "shed"]
    assert whole.fingerprints.levels.shape == (5, 75)
    bare = site.replace({"site.radiomap": replace(whole, fingerprints=None).to_bytes()})
    with_them, without = (locate(readings, s).zone_probability for s in (site, bare))
    assert np.nanmax(np.abs(with_them - without)) > 0.02


async def test_database_0004_opens_with_its_rooms_token_kinds_and_the_file_last_applied(tmp_path):
    shutil.copy(V2 / "positioning.db", tmp_path / "store.db")
    shutil.copy(V2 / "site.radiomap", tmp_path)
    edited = tmp_path / "site.yaml"
    edited.write_text((V2 / "site.yaml").read_text().replace("name: Keys", "name: Car keys"))
    with (V2 / "history.csv").open() as file:
        expected = [(float(r["time"]), r["zone"], r["x"] or None) for r in csv.DictReader(file)]
    logged = read_readings(V2 / "readings.csv")

    async with in_process(tmp_path, edited, retention=FOR_EVER) as server:
        (phone,) = tokens.read_all(server.service.database)
        assert (phone.observers, phone.mobile) == (["b", "keys"], ["keys"])
        assert [d.name for d in server.service.site.file.site.devices] == ["Car keys", "Mower"]
        token = tokens.create(server.service.database, "test", "admin", [], 0.0)
        async with client_of(server, token=token) as client:
            history = await collect(client.history())
            assert [(p.time, p.zone or "", p.x and f"{p.x:.4f}") for p in history] == expected
            exported = Readings.concatenate(await collect(client.export_readings()))
            assert rows(exported) == rows(logged)
            last = logged[logged.time > logged.time.max() - 1]
            await send(server, replace(last, time=last.time + 1), token=token)
            assert (await client.get_position("Mower")).time > logged.time.max() + 0.5
            events = await collect(client.events())
            assert [(e.id, e.kind, e.zone) for e in events] == [
                (1, "enter", "west"),
                (2, "enter", "shed"),
            ]


async def test_database_0005_opens_with_its_alerts_webhook_survey_and_fit(tmp_path):
    shutil.copy(V3 / "positioning.db", tmp_path / "store.db")
    async with served(tmp_path, None, retention=FOR_EVER) as (server, http):
        for route, expected in json.loads((V3 / "answers.json").read_text()).items():
            answer = (await http.get(f"/v1/{route}")).json()
            assert {key: answer[key] for key in expected} == expected
        (webhook,) = (await http.get("/v1/webhooks")).json()["webhooks"]
        assert (webhook["name"], webhook["url"]) == ("desk", "http://127.0.0.1:9/hook")
        assert len(surveys.readings_of(server.service.database, "room")) == 240
        assert (await http.post("/v1/survey/calibration/apply")).json() == {"revision": 2}
        assert [rule.id for rule in server.service.site.file.site.rules] == ["arrives", "lingers"]
        assert all(anchor.surveyed for anchor in server.service.list_anchors())
