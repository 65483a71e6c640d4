"""Exactly once, and at the right time, against a model of the server's deduplication."""

import math
import random
from collections import deque

import pytest

from positioning.agent.batches import Observer
from positioning.agent.decoder import Reading
from positioning.agent.outbox import WINDOW, Outbox
from positioning.agent.spool import Spool
from positioning.agent.state import Remembered


def outbox_in(folder, boot=b"1" * 16, server_offset_s=math.nan):
    remembered = Remembered(None)
    remembered.boot, remembered.server_offset_s = boot, server_offset_s
    return Outbox(Observer("hall"), Spool(folder, 40_000_000), remembered)


def add(outbox, time_s):
    outbox.add(time_s, [Reading(str(time_s), "", -60)])


@pytest.mark.parametrize("seed", range(12))
def test_every_reading_is_stored_once_at_its_own_time_whatever_breaks(tmp_path, seed):
    chance, outbox = random.Random(seed), outbox_in(tmp_path)
    added, stored, highest = [], [], {}
    on_the_way, answers = deque(), 0

    def deliver():
        sent_s, request = on_the_way.popleft()
        if request.sequence > highest.get(request.run_id, 0):
            highest[request.run_id] = request.sequence
            for index, age_s in zip(request.heard_index, request.age_s, strict=True):
                stored.append((int(request.heard[index]), round(sent_s - age_s)))

    actions = ["add", "live", "backlog", "shelve", "deliver", "answer", "break", "restart"]
    weights = [30, 30, 10, 5, chance.choice([3, 30]), 20, 1, 0.5]
    for now_s, action in enumerate(chance.choices(actions, weights, k=1500)):
        if action == "add":
            add(outbox, now_s)
            added.append((now_s, now_s))
        elif action in ("live", "backlog") and (request := getattr(outbox, action)(now_s)):
            on_the_way.append((now_s, request))
        elif action == "deliver" and on_the_way:
            deliver()
            answers += 1
        elif action == "answer" and answers:
            outbox.answered()
            answers -= 1
        elif action in ("break", "restart"):
            outbox.disconnected()
            on_the_way, answers = deque(), 0
        if action in ("shelve", "restart"):
            outbox.shelve(now_s)
        if action == "restart":
            outbox = outbox_in(tmp_path)
        assert len(on_the_way) + answers <= WINDOW["live"] + WINDOW["backlog"]
    outbox.disconnected()
    outbox.shelve(2000)
    while request := outbox.backlog(2000):
        on_the_way = deque([(2000, request)])
        deliver()
        outbox.answered()
    assert sorted(stored) == added


def test_readings_that_the_server_takes_never_touch_the_disk(tmp_path):
    outbox = outbox_in(tmp_path)
    for now_s in range(100):
        add(outbox, now_s)
        assert outbox.live(now_s)
        outbox.answered()
    assert not list(tmp_path.iterdir())


def spooled_at_500(folder, server_offset_s):
    outbox = outbox_in(folder, server_offset_s=server_offset_s)
    add(outbox, 500)
    outbox.shelve(501)


def test_after_a_reboot_the_servers_clock_gives_the_age(tmp_path):
    spooled_at_500(tmp_path, server_offset_s=1e9)
    # It was off for a day, from 600 s after the first boot.
    rebooted = outbox_in(tmp_path, b"2" * 16, server_offset_s=1e9 + 600 + 86_400)
    assert rebooted.backlog(30).age_s == [100 + 86_400 + 30]


def test_a_reading_from_before_the_boot_is_never_dated_after_it(tmp_path):
    spooled_at_500(tmp_path, server_offset_s=1e9)
    assert outbox_in(tmp_path, b"2" * 16, server_offset_s=0.0).backlog(30).age_s == [31]


def test_readings_that_nothing_can_date_are_dropped_and_counted(tmp_path):
    spooled_at_500(tmp_path, server_offset_s=math.nan)
    rebooted = outbox_in(tmp_path, b"2" * 16, server_offset_s=1e9)
    assert (rebooted.backlog(30), rebooted.dropped_readings) == (None, 1)
    assert not list(tmp_path.iterdir())


def test_a_batch_that_the_server_refuses_does_not_block_the_rest(tmp_path):
    outbox = outbox_in(tmp_path)
    for now_s in (1, 2):
        add(outbox, now_s)
        outbox.live(now_s)
    outbox.refused()
    outbox.disconnected()
    assert (outbox.backlog(3).heard, outbox.dropped_readings) == (["2"], 1)
