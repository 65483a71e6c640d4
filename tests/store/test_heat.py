import numpy as np
import pytest

from positioning.store import heat
from positioning.store.heat import HeatQuery
from tests.support.history import write_history
from tests.support.room import START


def seconds_by_x(database, since, until, floor=None, sampled=False):
    query = HeatQuery(START + since, START + until, 30, 120, floor)
    found = heat.measure(database, query)
    assert found.sampled is sampled
    assert len(found.seconds) <= heat.MOST_ROWS
    centres, seconds = found.cells(1.0)
    return dict(zip(centres[:, 0].tolist(), seconds.tolist(), strict=True))


def test_a_place_counts_by_the_time_spent_there_not_by_its_rows(database):
    write_history(database, START + np.arange(0, 600, 30), "tag", -0.5)
    write_history(database, START + np.arange(600, 660, 0.5), "tag", 1.5)
    write_history(database, [START + 670], "tag", 1.5, keep=False)
    assert seconds_by_x(database, -99, 999) == {-0.5: 600, 1.5: 70}
    assert seconds_by_x(database, 575, 610) == {-0.5: 25, 1.5: 10}
    assert seconds_by_x(database, 40, 50) == {-0.5: 10}
    assert seconds_by_x(database, 700, 999) == {}


def test_time_away_or_on_another_floor_does_not_count(database):
    times = START + np.array([0, 100, 110, 5_000, 5_020])
    write_history(database, times, "tag", np.arange(5) + 0.5, floor=["g", "up", "g", "g", "g"])
    assert seconds_by_x(database, 0, 9_999, "g") == {0.5: 100, 2.5: 15, 3.5: 20}
    assert seconds_by_x(database, 0, 9_999, "up") == {1.5: 10}


@pytest.fixture
def few_rows(monkeypatch):
    monkeypatch.setattr(heat, "MOST_ROWS", 2_000)
    monkeypatch.setattr(heat, "_PARTS", 100)


def test_a_sample_weighs_resting_and_moving_alike_and_finds_a_burst(database, few_rows):
    resting = np.arange(0, 1_801, 30)
    for n in range(60):
        write_history(database, START + resting + n / 2, f"rests{n}", 0.5)
    for n in range(2):
        write_history(database, START + np.arange(0, 1_800.1, 0.5), f"moves{n}", 1.5)
    write_history(database, START + 2e6 + np.arange(0, 300.1, 0.5), "weeks later", 2.5)
    found = seconds_by_x(database, 0, 2.5e6, sampled=True)
    assert found == pytest.approx({0.5: 60 * 1_800, 1.5: 2 * 1_800, 2.5: 300}, rel=0.1)


def test_a_sample_of_a_crowd_does_not_favour_the_first_ids(database, few_rows):
    ids, x = [f"{n:03}" for n in range(100)], np.repeat([0.5, 1.5], 50)
    for step in range(121):
        write_history(database, [START + step / 2] * 100, ids, x)
    found = seconds_by_x(database, 0, 60, sampled=True)
    assert found == pytest.approx({0.5: 3_000, 1.5: 3_000}, rel=0.25)
