"""Read_RSSI on Classic and LE links, against rootcanal through pybluez."""

from dataclasses import replace

import pytest

from positioning.agent.decoder import Reading
from positioning.agent.hci import Command, Peer
from positioning.agent.timing import backoff_s
from tests.support.environment import eventually
from tests.support.radio.air import Tag
from tests.support.radio.running import QUICK, measuring

PHONE = Peer("00:11:22:33:44:55", "classic")
WATCH = Peer("c0:11:22:33:44:66", "le")


def strengths(radio):
    return [reading.rssi for reading in radio.readings]


def test_a_classic_link_gives_golden_range_readings_and_our_own_power(air, host):
    phone = Tag(air, PHONE.address, -12).listen()
    with measuring(host, [PHONE]) as radio:
        eventually(lambda: len(radio.readings) >= 3)
        assert set(radio.readings) == {Reading(PHONE.address, PHONE.address, -12, golden=True)}
        phone.rssi = 5
        eventually(lambda: 5 in strengths(radio))
        assert eventually(lambda: radio.link_powers_dbm) == {PHONE.address: -20}
    assert phone.links_accepted == 1


@pytest.mark.parametrize("random", [False, True], ids=["public", "random"])
def test_an_le_link_gives_dbm_after_the_device_has_stopped_advertising(air, host, random):
    watch = Tag(air, WATCH.address, -63).advertise(connectable=True, random=random)
    with measuring(host, [WATCH]) as radio:
        eventually(lambda: watch.handles)
        watch.rssi = -75
        eventually(lambda: Reading(WATCH.address, WATCH.address, -75) in radio.readings)
    assert set(strengths(radio)) == {-63, -75}


def test_an_le_devices_own_requests_are_answered(air, host):
    watch = Tag(air, WATCH.address, -63).advertise(connectable=True)
    with measuring(host, [WATCH]):
        eventually(lambda: watch.att_received)
        watch.l2cap(*watch.handles, 4, b"\x02\xf7\x00")  # Exchange MTU
        eventually(lambda: b"\x01\x02\x00\x00\x06" in watch.att_received)


def test_an_le_device_that_is_not_heard_is_not_dialled(air, host):
    Tag(air, PHONE.address, -12).listen()
    with measuring(host, [WATCH, PHONE]) as radio:
        eventually(lambda: len(radio.readings) >= 5)
    assert host.dials == [PHONE]


@pytest.mark.slow
def test_seven_devices_keep_their_links_and_more_take_turns(air, host):
    tags = [Tag(air, f"00:11:22:33:44:{n:02x}", -n).listen() for n in range(1, 10)]
    peers = [Peer(tag.address, "classic") for tag in tags[:7]]
    with measuring(host, peers) as radio:
        eventually(lambda: strengths(radio).count(-7) >= 15, 60)  # three turns
        assert [tag.links_accepted for tag in tags[:7]] == [1] * 7
        peers += [Peer(tag.address, "classic") for tag in tags[7:]]
        eventually(lambda: tags[0].links_accepted == 2 and -9 in strengths(radio))
    assert host.most_links == 7
    assert {(r.address, r.rssi) for r in radio.readings} == {(t.address, t.rssi) for t in tags}


def test_an_absent_device_is_tried_less_and_less_often_and_found_when_it_comes(
    air, host, monkeypatch
):
    waits_s = []

    def recorded(*arguments):
        waits_s.append(backoff_s(*arguments))
        return 0.0

    monkeypatch.setattr("positioning.agent.links.backoff_s", recorded)
    phone = Tag(air, PHONE.address, None).listen()
    host.set_page_timeout(0.05)
    with measuring(host, [PHONE]) as radio:
        eventually(lambda: len(waits_s) >= 4)
        assert not radio.readings
        host.set_page_timeout(5.12)
        phone.rssi = -9
        eventually(lambda: -9 in strengths(radio))
    assert waits_s[0] <= waits_s[1] <= waits_s[2] <= waits_s[3] >= 4 * waits_s[0]


def test_a_link_that_the_device_ends_is_made_again(air, host):
    phone = Tag(air, PHONE.address, -12).listen()
    with measuring(host, [PHONE]) as radio:
        eventually(lambda: radio.readings)
        phone.hang_up()
        eventually(lambda: phone.links_accepted == 2)
        phone.rssi = -3
        eventually(lambda: -3 in strengths(radio))


def test_a_device_that_has_gone_quiet_gives_no_stale_readings(air, host):
    phone = Tag(air, PHONE.address, -12).listen()
    with measuring(host, [PHONE], replace(QUICK, unanswered_s=0.2)) as radio:
        eventually(lambda: radio.readings)
        phone.answers = False
        eventually(lambda: host.opcodes[-8:] == [Command.READ_TRANSMIT_POWER_LEVEL] * 8)
        assert phone.handles


def test_a_device_taken_off_the_list_is_let_go(air, host):
    phone, peers = Tag(air, PHONE.address, -12).listen(), [PHONE]
    with measuring(host, peers) as radio:
        eventually(lambda: radio.readings)
        peers.clear()
        eventually(lambda: not phone.handles)
