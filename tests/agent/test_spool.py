import errno
import math
import os
import random
from pathlib import Path

import pytest

from positioning.agent.batches import Observer
from positioning.agent.hci import Peer
from positioning.agent.spool import Batch, Spool
from positioning.agent.state import Remembered, claim, default_folder
from positioning.core.errors import InputError

PHONE = Peer("00:11:22:33:44:55", "classic")


def batch(number):
    return Batch(b"b" * 16, float(number), 1e9, 10, random.Random(number).randbytes(200))


def filled(folder, numbers, max_bytes=100_000):
    spool = Spool(folder, max_bytes)
    for number in numbers:
        spool.append(batch(number))
    return spool


def drained(spool):
    batches = []
    while taken := spool.take():
        batches.append(taken)
        spool.acknowledge(taken)
    return batches


def test_batches_outlive_the_process_in_order_and_leave_no_file(tmp_path):
    filled(tmp_path, range(100))  # never closed, as after kill -9
    assert drained(filled(tmp_path, range(100, 120))) == [batch(n) for n in range(120)]
    assert not list(tmp_path.iterdir())


def test_a_full_spool_drops_the_oldest_and_counts_them(tmp_path):
    spool = Spool(tmp_path, 20_000)
    for number in range(500):
        spool.append(batch(number))
        assert sum(path.stat().st_size for path in tmp_path.iterdir()) <= 20_000
    kept = drained(spool)
    assert kept == [batch(n) for n in range(500 - len(kept), 500)]
    assert len(kept) > 60
    assert spool.dropped_readings == 10 * (500 - len(kept))


def test_what_was_not_acknowledged_is_handed_out_again(tmp_path):
    spool = filled(tmp_path, range(4))
    first, _, _ = (spool.take() for _ in range(3))
    spool.acknowledge(first)
    spool.rewind()
    assert drained(spool) == [batch(1), batch(2), batch(3)]


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:-7], lambda data: data[:-90] + bytes(4096), lambda data: data[:-1] + b"?"],
    ids=["cut", "zeros", "changed"],
)
def test_a_power_cut_spoils_only_the_tail(tmp_path, damage, caplog):
    filled(tmp_path, range(5)).close()
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert drained(filled(tmp_path, [9])) == [batch(n) for n in (0, 1, 2, 3, 9)]
    assert "is damaged" in caplog.text


def test_a_full_disk_costs_only_the_batches_that_met_it(tmp_path, monkeypatch):
    spool, write, room = filled(tmp_path, [0]), os.write, [20]

    def write_until_full(file, data):
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(file, data[: room.pop()])

    with monkeypatch.context() as patch:
        patch.setattr(os, "write", write_until_full)
        for number in range(1, 50):
            spool.append(batch(number))
    assert len(list(tmp_path.iterdir())) == 1
    spool.append(batch(50))
    assert drained(spool) == [batch(0), batch(50)]
    assert spool.dropped_readings == 490


def test_without_a_folder_everything_is_counted_as_dropped():
    spool = filled(None, range(3))
    assert (drained(spool), spool.dropped_readings) == ([], 30)


def test_a_version_1_spool_keeps_opening(tmp_path):
    stored = (
        "706f736974696f6e696e672073706f6f6c0a013300000033ff55ab62626262626262626262626262"
        "62626200000000000029400000000065cdcd410300000078012b4a2d2c4d2d2e01000c15030a"
    )
    (tmp_path / "000000000000.spool").write_bytes(bytes.fromhex(stored))
    assert drained(Spool(tmp_path, 1000)) == [Batch(b"b" * 16, 12.5, 1e9, 3, b"request")]


def test_a_newer_releases_spool_is_refused_untouched(tmp_path):
    path = tmp_path / "000000000000.spool"
    path.write_bytes(b"positioning spool\n\x02whatever")
    with pytest.raises(InputError, match="newer release"):
        Spool(tmp_path, 1000)
    assert path.read_bytes().endswith(b"whatever")


def test_two_agents_cannot_share_a_folder(tmp_path):
    with claim(tmp_path), pytest.raises(InputError, match="another agent"), claim(tmp_path):
        pass


def test_a_folder_that_cannot_be_made_does_not_stop_the_agent(tmp_path, caplog):
    (tmp_path / "file").touch()
    with claim(tmp_path / "file" / "spool") as folder:
        assert folder is None
    assert "without a spool" in caplog.text


def test_each_id_and_adapter_has_a_default_folder_of_its_own(monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", "/state")
    observers = [Observer("a/b"), Observer("a b"), Observer("a b", True), Observer("../" * 40)]
    folders = {default_folder(who, adapter) for who in observers for adapter in ("hci0", "hci1")}
    assert len(folders) == 8
    assert {folder.parent for folder in folders} == {Path("/state")}


def test_links_are_remembered_across_a_reboot_but_the_clocks_offset_is_not(tmp_path, monkeypatch):
    Remembered(tmp_path).update(frozenset([PHONE]), 1e9)
    assert Remembered(tmp_path).server_offset_s == 1e9
    monkeypatch.setattr("positioning.agent.state.boot_id", lambda: bytes(16))
    assert Remembered(tmp_path).peers == {PHONE}
    assert math.isnan(Remembered(tmp_path).server_offset_s)


def test_an_unchanged_configuration_is_not_written_again(tmp_path):
    remembered = Remembered(tmp_path)
    remembered.update(frozenset([PHONE]), 1e9)
    (tmp_path / "server.json").unlink()
    remembered.update(frozenset([PHONE]), 1e9 + 0.2)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1, "classic": [5], "le": []}', "\0\0"])
def test_a_damaged_memory_is_as_good_as_none(tmp_path, text):
    (tmp_path / "server.json").write_text(text)
    assert Remembered(tmp_path).peers == set()
