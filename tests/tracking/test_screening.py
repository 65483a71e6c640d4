from positioning.core.readings import Readings
from positioning.site.identity import Identities
from positioning.tracking.screening import screen
from tests.support.room import START, room, rows


def test_each_bad_reading_is_counted_once_and_the_rest_are_kept():
    nan = float("nan")
    table = [
        (START, "a", "AA-BB-CC-DD-EE-FF", -70, False),
        (START, "a", "keys", 30, True),
        (START, "a", "keys", 127, True),
        (START, "a", "keys", 127, False),
        (START, "a", "keys", 42, False),
        (START, "a", "keys", nan, False),
        (START, "a", "keys", 1e300, False),
        (nan, "a", "keys", -70, False),
        (-1, "a", "keys", -70, False),
        (START + 99, "a", "keys", -70, False),
        (START, "hal\x1b", "keys", 127, False),
        (START, "a", "stranger", -70, False),
        (START, "a", "x" * 200, -70, False),
    ]
    site = room("devices: [{id: keys, aliases: ['aa:bb:cc:dd:ee:ff']}]")
    kept, skipped = screen(
        Readings.named(*zip(*table, strict=True)), Identities(site), (), START + 60
    )
    assert rows(kept) == [(START, "a", "keys", -70), (START, "a", "keys", 30)]
    assert set(kept.device_ids) == {"keys"}
    assert skipped.counts == {
        "impossible_rssi": 5,
        "impossible_time": 3,
        "unknown_anchor": 1,
        "unlisted_device": 1,
        "bad_id": 1,
    }
    assert r"skipped 1 reading from anchors that are not in the site: 'hal\x1b'" in skipped.lines()
