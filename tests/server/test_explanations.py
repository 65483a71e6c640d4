import time

import numpy as np
import pytest

from positioning.client import NotFoundError
from positioning.core.readings import Readings
from positioning.site import edit
from tests.support.room import ANCHORS, ROOM, client_of, rssi_at, send, standing, until
from tests.support.servers import in_process


def heard(anchor, rssi, per_s, since, until):
    times = np.arange(since, until, 1 / per_s)
    return Readings.named(times, [anchor] * len(times), ["tag"] * len(times), [rssi] * len(times))


async def test_each_anchors_signal_rate_and_age_are_what_it_reported(either_server):
    # The readings fill their last epoch. One that is cut short lowers the rate by up to a tenth.
    now, levels = int(time.time()) - 0.95, dict(zip(ANCHORS, rssi_at(2, 1), strict=True))
    rates, silent_s = {"a": 10, "b": 2, "c": 0.5, "d": 2}, {"a": 0, "b": 0, "c": 0, "d": 20}
    parts = [heard(a, levels[a], rates[a], now - 40, now - silent_s[a]) for a in ANCHORS]
    async with either_server(ROOM) as server, client_of(server) as client:
        await send(server, Readings.concatenate(parts))
        found, late_s = await client.explain("tag"), time.time() - now
        position = await client.get_position("tag")
    assert [signal.anchor for signal in found.signals] == ["a", "d", "b", "c"]
    for signal in found.signals:
        assert signal.rssi_dbm == pytest.approx(levels[signal.anchor], abs=0.1)
        assert signal.age_s == pytest.approx(late_s + silent_s[signal.anchor], abs=2.5)
    a, d, *_ = found.signals
    assert d.readings_per_s < 0.4
    assert a.readings_per_s == pytest.approx(10 / max(1, a.age_s / 1.5), rel=0.1)
    assert found.zones[0].zone == position.zone == "west"
    assert found.zones[0].probability == pytest.approx(position.zone_probability, abs=1e-3)


async def test_the_likeliest_zones_of_a_tag_between_three_outlast_an_edit(tmp_path):
    site = "anchors: [{id: a, zone: hall}, {id: b, zone: den}, {id: c, zone: bath}]\n"
    parts = [heard(a, rssi, 2, 100, 130) for a, rssi in (("a", -72), ("b", -70), ("c", -74))]
    async with in_process(tmp_path, site) as server, client_of(server) as client:
        await send(server, Readings.concatenate(parts))
        zones = (await client.explain("tag")).zones
        assert [each.zone for each in zones] == ["den", "hall", "bath"]
        assert sum(each.probability for each in zones) == pytest.approx(1, abs=0.01)
        reordered = site + "zones: [{id: attic}, {id: bath}, {id: hall}, {id: den}]\n"
        await client.apply_site(reordered)
        await server.service.pipeline.logged()
        assert (await client.explain("tag")).zones == zones


async def test_an_unheard_device_has_nothing_to_show_and_an_anchor_shows_its_offset(tmp_path):
    async with in_process(tmp_path, ROOM + "devices: [{id: new}, {id: tag}]\n") as server:
        path = ["anchors", "b", "radio", "offset_db"]
        await server.service.edit_site(lambda file: edit.set_value(file, path, 4.5))
        async with client_of(server) as client:
            await send(server, standing("tag", 2, 2))
            await until(lambda: client.list_positions())
            assert (await client.explain("new")).signals == ()
            with pytest.raises(NotFoundError, match="did you mean 'tag'"):
                await client.explain("tags")
            anchors = await client.list_anchors()
    assert [(a.offset_db, a.surveyed) for a in anchors[:2]] == [(0, False), (4.5, False)]
