import csv
import io
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from positioning.core.ids import id_fault
from positioning.core.readings import Readings
from positioning.recordings.locate import locate
from positioning.recordings.read import read_readings, read_truth
from positioning.recordings.simulate import Simulation
from positioning.recordings.write import write_positions, write_readings, write_truth
from positioning.site.file import load_site
from tests.support.environment import ROOT

SITE = load_site(ROOT / "anchors.yaml").site


def written(write, *arguments):
    write(out := io.StringIO(), *arguments)
    return out.getvalue()


@given(
    st.text("=+-@'\",;#a1é ", min_size=1, max_size=5)
    .map(str.strip)
    .filter(lambda n: not id_fault(n))
)
@example('=HYPERLINK("x")')
@example("'=a")
@example("anchor")
def test_a_name_is_no_formula_and_reads_back_the_same(tmp_path_factory, name):
    text = written(write_readings, Readings.named([1.0], [name], [name], [-60]))
    cells = list(csv.reader(io.StringIO(text)))[1][1:3]
    assert not any(cell.startswith(("=", "+", "-", "@")) for cell in cells)
    path = tmp_path_factory.getbasetemp() / "name.csv"
    path.write_text(text)
    readings = read_readings(path)
    assert readings.anchors() == readings.devices() == [name]


def test_readings_read_back_exactly(tmp_path):
    readings = Readings.named(
        [1700000000.4999998, 1700000000.5],
        "ab",
        "cd",
        [-61.3, 0],
        [0, 1],
        [np.nan, 4],
        [-59, np.nan],
    )
    (tmp_path / "r.csv").write_text(written(write_readings, [readings[:1], readings[1:]]))
    np.testing.assert_equal(vars(read_readings(tmp_path / "r.csv")), vars(readings))


def test_extra_columns_follow_and_unused_optional_ones_are_left_out():
    readings = Readings.named([1, 2], "aa", "bb", [-60, -61.3])
    assert written(write_readings, readings, {"filtered": np.array([-60.25, np.nan])}) == (
        "time,anchor,device,rssi,filtered\n1.0,a,b,-60,-60.25\n2.0,a,b,-61.3,\n"
    )


def test_truth_reads_back_to_a_tenth_of_a_millimetre(tmp_path):
    _, truth = Simulation(SITE).run(3)
    (tmp_path / "t.csv").write_text(written(write_truth, truth))
    read = read_truth(tmp_path / "t.csv")
    assert (read.time.tolist(), list(read.device)) == (truth.time.tolist(), list(truth.device))
    np.testing.assert_allclose(read.xyz, truth.xyz, atol=1e-4)


def test_positions_are_written_alike_from_columns_and_records():
    positions = locate(Simulation(SITE, ["=tag"]).run(2)[0], SITE)
    positions = replace(positions, cov=positions.cov * 1e-12)
    text = written(write_positions, positions, {"=tag": "@Ann, B"})
    records = [replace(record, name="@Ann, B") for record in positions.records()]
    assert written(write_positions, records) == text
    assert text.startswith("time,device,x,y,z,var_x,cov_xy,var_y,var_z,")
    row = next(csv.DictReader(io.StringIO(text)))
    assert (row["device"], row["name"], row["stale"]) == ("'=tag", "'@Ann, B", "false")
    assert tuple(row["anchors"].split("|")) == positions.anchors[0]
    assert float(row["x"]) == pytest.approx(positions.xyz[0, 0], abs=1e-4)
    assert float(row["var_y"]) == pytest.approx(positions.cov[0, 1, 1], rel=1e-6, abs=0)
