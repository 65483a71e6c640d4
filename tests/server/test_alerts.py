"""Rules, from readings to stored alerts."""

import asyncio
import time

import pytest

from positioning.server.mqtt.settings import MqttSettings
from positioning.server.service import alerting
from positioning.server.tasks import background
from positioning.site import edit
from positioning.store import retention
from positioning.store.retention import Retention
from tests.support.brokers import Broker, Peer
from tests.support.browser import tags_at
from tests.support.room import ROOM, START, client_of, collect, send, touring, until
from tests.support.servers import in_process
from tests.support.web import served, server_sent

DEVICES = """\
tracking: {track_unlisted: true}
devices:
  - {id: p1, name: Pump 1, groups: [pumps]}
  - {id: p2, groups: [pumps]}
  - {id: keys, name: Keys}
"""


def site(*rules, devices=DEVICES):
    return ROOM + devices + "rules:\n" + "".join(f"  - {{{rule}}}\n" for rule in rules)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(alerting, "POLL_S", 0.05)


async def reviewed(server):
    """The alerts, once the rules have seen every event and looked around again."""
    await server.service.pipeline.tracked()
    await alerting._Watch(server.service).review()
    async with client_of(server) as client:
        return await collect(client.alerts())


async def test_each_crossing_that_a_rule_names_raises_one_alert_across_restarts(either_server):
    rules = site(
        "id: in, when: enters, group: pumps, zone: east",
        "id: out, when: leaves, device: keys",
        "id: any, when: enters, zone: east",
    )
    tours = [touring(id_, (1, 20), (9, 20)) for id_ in ("p1", "keys", "passer-by")]
    async with either_server(rules) as server:
        await send(server, *tours)
        first = await reviewed(server)
    assert sorted((alert.rule, alert.text) for alert in first) == [
        ("any", "Keys entered east"),
        ("any", "Pump 1 entered east"),
        ("in", "Pump 1 entered east"),
        ("out", "Keys left west"),
    ]
    assert all(START + 20 < alert.time == alert.ended_at < START + 25 for alert in first)
    async with either_server(rules) as server:
        await send(server, touring("p2", (9, 10)))
        second = await reviewed(server)
    assert second[:4] == first
    assert [(alert.rule, alert.device) for alert in second[4:]] == [("in", "p2"), ("any", "p2")]


async def test_a_new_rule_is_not_about_the_past(tmp_path):
    async with in_process(tmp_path, ROOM) as server:
        await send(server, touring("old", (1, 10), (9, 10)))
        await asyncio.sleep(0.6)
        await server.service.edit_site(lambda f: edit.put(f, "rules", "r", {"when": "enters"}))
        await asyncio.sleep(0.6)
        await send(server, touring("new", (9, 10)))
        assert [alert.text for alert in await reviewed(server)] == ["new entered east"]


async def test_a_stay_is_too_long_by_the_time_that_the_device_was_heard(tmp_path, db_url):
    rules = site("id: long, when: stays, zone: west, for_s: 60")
    async with in_process(tmp_path, rules, db=db_url) as server:
        # A silence of 120 s ends with a `leave`, but does not count.
        await send(server, touring("p2", (1, 30)), touring("p2", (9, 10), start=START + 500))
        await send(server, touring("p1", (1, 50)))
        await send(server, touring("keys", (1, 90), (9, 10), (1, 30), (9, 70)))
        (over,) = await reviewed(server)
        assert over.text == "Keys has been in west for over 1 min"
        assert (over.time, over.ended_at) == pytest.approx((START + 60, START + 95), abs=5)

        await send(server, touring("p1", (1, 20), start=START + 50))
        _, lasting = await reviewed(server)
        assert (lasting.device, lasting.zone, lasting.ended_at) == ("p1", "west", None)
    async with in_process(tmp_path, rules, db=db_url) as server:
        await send(server, touring("p1", (1, 100), (9, 10), start=START + 70))
        _, ended = await reviewed(server)
        assert (ended.id, ended.ended_at) == (lasting.id, pytest.approx(START + 175, abs=5))


async def test_a_device_is_missing_until_it_is_back_and_erasing_it_takes_its_alerts(tmp_path):
    devices = "devices: [{id: keys, name: Keys, away_after_s: 1}, {id: p1}]\n"
    rules = site("id: lost, when: missing, device: keys", "id: in, when: enters", devices=devices)

    async def lost():
        return [alert for alert in await collect(client.alerts()) if alert.rule == "lost"]

    async with (
        in_process(tmp_path, rules) as server,
        client_of(server) as client,
        tags_at(server, keys=(1, 4), p1=(9, 4)) as places,
    ):
        await until(lambda: collect(client.alerts()))
        del places["keys"]
        (alert,) = await until(lost)
        assert (alert.text, alert.ended_at) == ("Keys is missing", None)
        places["keys"] = (1, 4)

        async def is_back():
            return (await lost())[0].ended_at

        await until(is_back)
        assert len(await lost()) == 1
        await client.forget_device("Keys")
        assert {alert.device for alert in await reviewed(server)} == {"p1"}
        assert [rule.id for rule in server.service.site.file.site.rules] == ["in"]
    assert b"keys" not in (tmp_path / "store.db").read_bytes().lower()


async def test_an_absence_in_a_backlog_counts_by_its_length(tmp_path):
    async with in_process(tmp_path, site("id: lost, when: missing, for_s: 300")) as server:
        for device, gap_s in (("p1", 400), ("p2", 500)):
            await send(
                server, touring(device, (1, 10)), touring(device, (1, 10), start=START + gap_s)
            )
        (alert,) = await reviewed(server)
    assert (alert.text, alert.ended_at) == ("p2 has been missing for over 5 min", START + 500.5)
    assert alert.time == START + 10 + 120 + 300


async def test_an_anchor_is_down_only_once_it_has_had_time_to_come_back(tmp_path, monkeypatch):
    monkeypatch.setattr(alerting, "SETTLE_S", 2.0)
    async with (
        in_process(tmp_path, site("id: down, when: anchor_down")) as server,
        client_of(server) as client,
    ):
        await asyncio.sleep(0.3)
        for anchor in "abc":
            server.service.set_connected(anchor, True)
        (alert,) = await until(lambda: collect(client.alerts()))
        assert (alert.text, alert.anchor, alert.ended_at) == ("Anchor d is down", "d", None)

        list(retention.prune(server.service.database, Retention(1, 1), time.time() + 10))
        assert await collect(client.alerts()) == [alert]
        server.service.set_connected("d", True)

        async def is_over():
            return (await collect(client.alerts()))[0].ended_at

        await until(is_over)
        list(retention.prune(server.service.database, Retention(1, 1), time.time() + 10))
        assert await collect(client.alerts()) == []


async def test_two_nodes_that_both_run_the_rules_raise_each_alert_once(tmp_path, db_url):
    rules = site("id: in, when: enters", "id: long, when: stays, for_s: 5", devices="")
    async with (
        in_process(tmp_path, rules, db=db_url) as server,
        background(*(alerting.run(server.service) for _ in range(3))),
    ):
        for number in range(3):
            await send(server, touring(f"tag{number}", (1, 10), (9, 10)))
        found = [(alert.rule, alert.device, alert.zone) for alert in await reviewed(server)]
    assert len(found) == len(set(found)) == 12


async def test_an_alert_is_streamed_over_grpc_and_http_and_published(tmp_path):
    seen = {"grpc": [], "http": []}

    async def watch_grpc():
        async for alert in client.watch_alerts(after_id=0):
            seen["grpc"].append(alert.text)

    async def watch_http():
        async with http.stream("GET", "/v1/watch/alerts?after_id=0") as response:
            async for event in server_sent(response):
                seen["http"] += [event["data"]["text"]] if "data" in event else []

    with Broker(tmp_path) as broker, Peer(broker, "positioning/#") as peer:
        mqtt = MqttSettings.parse(broker.url, None, None, "positioning", "homeassistant")
        async with (
            served(tmp_path, site("id: in, when: enters"), mqtt=mqtt) as (server, http),
            client_of(server) as client,
            background(watch_grpc(), watch_http()),
        ):
            await until(lambda: peer.messages)
            await send(server, touring("keys", (1, 10), (9, 10)))
            texts = ["Keys entered west", "Keys entered east"]
            await until(lambda: seen == {"grpc": texts, "http": texts})
            await until(lambda: [a["text"] for a in peer.objects("positioning/alerts")] == texts)
            (second,) = (await http.get("/v1/alerts?after_id=1")).json()["alerts"]
            assert second == peer.objects("positioning/alerts")[1]
