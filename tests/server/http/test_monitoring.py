import sqlite3
from contextlib import closing

from prometheus_client.parser import text_string_to_metric_families

from tests.support.room import ROOM, until
from tests.support.web import bearer, heard_at, new_token, served
from tests.support.wire import batch, ingest_stub


async def test_health_fails_while_the_database_is_locked_and_tells_only_readers_why(tmp_path):
    async with served(tmp_path) as (server, http), ingest_stub(server) as stub:
        admin = bearer(await new_token(server, "admin"))
        assert (await http.get("/healthz")).json() == {"status": "ok"}
        with closing(sqlite3.connect(tmp_path / "store.db", timeout=30)) as other:
            other.execute("BEGIN IMMEDIATE")
            sending = stub.StreamReadings(iter([batch()]), metadata=list(admin.items()))
            await until(lambda: server.service.fault)
            for headers in ({}, bearer("pos_wrong")):
                failing = await http.get("/healthz", headers=headers)
                assert (failing.status_code, failing.json()) == (503, {"status": "failing"})
            assert "locked" in (await http.get("/healthz", headers=admin)).json()["reason"]
        await sending.read()
        await until(lambda: not server.service.fault)
        assert (await http.head("/healthz")).status_code == 200


async def test_metrics_parse_and_count_what_happened(tmp_path):
    odd = 'e"}\\'
    site = ROOM + f"  - {{id: '{odd}', position: [5, 5, 2]}}\n"
    stray = {"anchor": "typo", "device": "secret-tag", "rssi": -60}
    async with served(tmp_path, site) as (server, http), http.stream("GET", "/v1/watch/positions"):
        server.service.pipeline.labelled_gauges = lambda: {"lag": [({"partition": "3"}, 12)]}
        await http.post("/v1/readings", json={"readings": [*heard_at("secret-tag", 2, 2), stray]})
        text = (await http.get("/metrics")).text
    families = list(text_string_to_metric_families(text))
    samples = {
        (sample.name.removeprefix("positioning_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }
    expected = {
        ("healthy",): 1,
        ("readings_stored_total",): 4,
        ("readings_skipped_total", "unknown_anchor"): 1,
        ("anchors", "online"): 4,
        ("anchors", "offline"): 1,
        ("anchors", "unknown"): 1,
        ("anchor_up", "a"): 1,
        ("anchor_up", odd): 0,
        ("streams",): 1,
        ("watchers",): 1,
        ("backlog_readings",): 0,
        ("lag", "3"): 12,
    }
    assert {key: samples[key] for key in expected} == expected
    assert len({family.name for family in families}) == len(families)
    assert "secret-tag" not in text
