import asyncio
import time
from contextlib import aclosing

import grpc
import numpy as np
import pytest

from positioning.core.ids import anchor_beacon, beacon_id
from positioning.core.limits import MAX_BATCH_READINGS
from positioning.recordings.locate import locate
from positioning.v1 import ingest_pb2 as pb
from tests.support.room import ROOM, client_of, room, walking
from tests.support.servers import in_process
from tests.support.wire import batch, ingest_stub, logged, single, stream

KEY, PRIVATE = "ec0234a357c8ad05341010a60a397d9b", "70:81:94:0d:fb:aa"
ANCHOR_E, WATCH = "e0:00:00:00:00:01", "d0:00:00:00:00:01"
LISTING = f"""{ROOM}\
  - {{id: hall, position: [5, 4, 2], aliases: ['{ANCHOR_E}'], link: classic}}
devices:
  - {{id: phone, name: Phone, irk: {KEY}}}
  - {{id: '{WATCH}', link: le}}
"""


async def test_live_readings_are_placed_on_the_servers_clock_and_reach_a_watcher(tmp_path):
    async with (
        in_process(tmp_path, ROOM) as server,
        aclosing(server.service.queries.watch_positions(["tag"])) as watch,
    ):
        await anext(watch)
        before = time.time()
        await stream(server, batch(1, "other"), batch(2, "tag", (2, 2), 3.0))
        after = time.time()
        (position,) = await anext(watch)
    assert before - 3 <= position.time <= after - 3 + 0.5
    assert (position.device, position.anchors) == ("tag", ("a", "b", "c", "d"))
    assert max(position.x, position.y) < 4


async def test_a_resend_is_called_one_and_not_stored_again_even_after_a_restart(tmp_path, db_url):
    for sequences, stored in [([1, 2, 2, 1], [4, 4, 0, 0]), ([2, 3], [0, 4])]:
        async with in_process(tmp_path, ROOM, db=db_url) as server:
            answers = await stream(server, *map(batch, sequences))
            assert [(a.sequence, a.stored, a.skipped.get("resent", 0)) for a in answers] == [
                (n, new, 4 - new) for n, new in zip(sequences, stored, strict=True)
            ]
            assert server.service.counts["stored"] == sum(stored)
            assert not any(answer.warning for answer in answers)
            assert len(await logged(server)) == 4 * max(sequences)


async def test_a_backlog_is_stored_but_leaves_the_live_position_alone(tmp_path):
    async with in_process(tmp_path, ROOM) as server, client_of(server) as client:
        await stream(server, batch(1, "tag", (2, 2), 1.0))
        await server.service.pipeline.tracked()
        live = await client.get_position("tag")
        await stream(server, batch(1, "tag", (9, 7), 600.0, run_id="backlog"))
        await server.service.pipeline.tracked()
        now = await client.get_position("tag")
        assert (now.time, now.x) == (live.time, live.x)
        assert len(await logged(server)) == 8


async def test_a_batch_that_was_held_up_on_its_way_is_dated_by_when_it_was_sent(tmp_path):
    async with in_process(tmp_path, ROOM) as server:
        # Both arrive now, though one was sent a minute before the other.
        await stream(server, batch(1, sent_s=5e8), batch(2, sent_s=5e8 - 60))
        times = (await logged(server)).time
    assert times[0] - times[-1] == pytest.approx(60, abs=0.5)


async def test_bad_readings_are_reported_and_the_rest_of_the_batch_is_kept(tmp_path):
    async with in_process(tmp_path, ROOM) as server, client_of(server) as client:
        wrong = batch(observers=["a", "b", "c", "kitchn"], rssi=[-60, 127, float("nan"), -60])
        answers = await stream(server, wrong, batch(2, "tag", (2, 2), -1e9))
        assert [(a.stored, dict(a.skipped), list(a.unknown_anchors)) for a in answers] == [
            (1, {"impossible_rssi": 2, "unknown_anchor": 1}, ["kitchn"]),
            (0, {"impossible_time": 4}, []),
        ]
        anchors = {anchor.id: anchor for anchor in await client.list_anchors()}
        assert [id_ for id_, anchor in anchors.items() if not anchor.in_site] == ["kitchn"]
        assert anchors["b"].impossible_readings == 1


async def test_a_batch_that_breaks_the_protocol_is_refused_with_its_fault(tmp_path):
    many = MAX_BATCH_READINGS + 1
    faults = {
        "but 3 of age_s": batch(age_s=[0] * 3),
        "but 0 of heard_index": batch(heard_index=[]),
        "either age_s or time": batch(time=[1.0] * 4),
        "heard_index holds 7": batch(heard_index=[0, 0, 0, 7]),
        "needs a single observer": batch(observer_index=[]),
        "heard_addresses": batch(heard_addresses=["", ""]),
        "run_id is empty": batch(run_id=""),
        "sequence counts from 1": batch(0),
        "at most 65,536": batch(rssi=[-60] * many),
    }
    async with in_process(tmp_path, ROOM) as server:
        for cause, wrong in faults.items():
            with pytest.raises(grpc.aio.AioRpcError) as error:
                await stream(server, wrong)
            assert error.value.code() == grpc.StatusCode.INVALID_ARGUMENT
            assert cause in error.value.details()
        assert not len(await logged(server))


async def test_where_devices_are_listed_passers_by_are_not_stored_but_anchors_are(tmp_path):
    advertised = beacon_id("ibeacon", anchor_beacon("b"), 0, 0)
    heard = [PRIVATE, "55:55:55:55:55:55", advertised, f"irk:{KEY}"]
    async with in_process(tmp_path, LISTING) as server, client_of(server) as client:
        (answer,) = await stream(server, batch(heard=heard, heard_index=range(4), age_s=[2] * 4))
        await server.service.pipeline.tracked()
        assert answer.skipped == {"unlisted_device": 1}
        assert (await logged(server)).devices() == ["phone", "b", "phone"]
        assert [(p.device, p.name) for p in await client.list_positions()] == [("phone", "Phone")]
    assert not any(b"55:55:55" in file.read_bytes() for file in tmp_path.iterdir())


async def test_a_mobile_agent_measures_anchors_and_each_end_lends_its_power(tmp_path):
    def powers(peer, dbm):
        return {"golden": [True], "link_powers": [pb.LinkPower(peer=peer, tx_power_dbm=dbm)]}

    async with in_process(tmp_path, LISTING) as server, client_of(server) as client:
        await stream(
            server,
            single(WATCH, "55:55:55:55:55:55", run_id="0", mobile=True, **powers(ANCHOR_E, 4)),
            single("hall", WATCH, -3, **powers(WATCH, -8)),
            single(WATCH, ANCHOR_E, -5, mobile=True, golden=[True]),
            single("a", WATCH, -7, golden=[True]),
        )
        readings = await logged(server)
        assert all(anchor.in_site for anchor in await client.list_anchors())
    assert (readings.anchors(), readings.devices()) == (["hall", "hall", "a"], [WATCH] * 3)
    np.testing.assert_array_equal(readings.tx_power_dbm, [4, -8, np.nan])


async def test_a_sender_learns_its_links_and_what_its_mistyped_id_resembles(tmp_path):
    async with in_process(tmp_path, LISTING) as server, ingest_stub(server) as stub:
        anchor = await stub.GetSenderConfig(pb.GetSenderConfigRequest(observer="hal"))
        mobile = await stub.GetSenderConfig(pb.GetSenderConfigRequest(observer=WATCH, mobile=True))
    assert (anchor.known, anchor.similar_ids[0], anchor.le_addresses) == (False, "hall", [WATCH])
    assert (mobile.known, mobile.classic_addresses) == (True, [ANCHOR_E])


async def test_anchors_are_online_deaf_or_offline(tmp_path):
    heartbeat = pb.StreamReadingsRequest(observers=["b"])
    faulty = single("c", "tag", status=pb.RadioStatus(fault="no\nadapter", dropped_readings=7))
    async with in_process(tmp_path, ROOM) as server, client_of(server) as client:
        await stream(server, single("a", "tag"), heartbeat, faulty)
        a, b, c, d = await client.list_anchors()
        later = server.service.anchor_health.statuses(server.service.site, time.time() + 60)
    assert [x.state for x in (a, b, c, d)] == ["online", "deaf", "deaf", "offline"]
    assert (a.readings_per_s > 0, b.readings_per_s, d.last_heard) == (True, 0, None)
    assert (c.problem, c.dropped_readings) == ("no adapter", 7)
    assert {x.state for x in later} == {"offline"}


async def test_a_watcher_that_never_reads_stalls_nobody_and_then_gets_the_newest(tmp_path):
    positions = locate(walking(50, 10), room())
    async with in_process(tmp_path, ROOM) as server:
        with server.service.feeds.subscribe(()) as slow:
            for _ in range(500):
                server.service.feeds.publish(positions)
            assert len(await stream(server, batch())) == 1
            held = await asyncio.wait_for(slow.take(), 30)
    assert len(held) < 40 * len(positions)
    assert set(held.device) >= set(positions.device)
