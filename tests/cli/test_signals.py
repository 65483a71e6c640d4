import csv
import io
import json
from pathlib import Path
from typing import get_args

import allantools
import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from positioning.cli import signals
from positioning.cli.main import app
from positioning.core.errors import PositioningError
from positioning.signal import NoiseModel, WhiteNoiseRange
from positioning.signal.rssi_filters import RSSI_FILTERS
from positioning.single_link.ranges import RANGE_FILTERS
from positioning.site.filters import RssiFilterSettings
from tests.support.environment import ROOT, real_data, run
from tests.support.rssi_oracle import filterpy_smooth
from tests.support.servers import ServerProcess

START = 1_700_000_000
SITE = """
radio: {power_1m_dbm: -50}
anchors:
  - {id: hall, position: [0, 0, 2], radio: {exponent: 3}}
  - {id: shed, position: unknown, radio: {golden_range_dbm: [-70, -62]}}
devices:
  - {id: "aa:bb:cc:dd:ee:ff", name: Keys, irk: ec0234a357c8ad05341010a60a397d9b}
"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site.yaml").write_text(SITE)


def save(rows, more_columns=""):
    lines = (",".join(map(str, row)) + "\n" for row in rows)
    Path("in.csv").write_text(f"time,anchor,device,rssi{more_columns}\n" + "".join(lines))


def still(anchor="hall", device="tag", count=200, seed=0):
    rssi = np.random.default_rng(seed).normal(-79, 3, count).round(1)
    return [(START + i / 2, anchor, device, value) for i, value in enumerate(rssi)]


def call(command):
    result = CliRunner().invoke(app, command, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def rows_of(result):
    return list(csv.DictReader(io.StringIO(result.stdout)))


def column(result, name, **where):
    rows = [row for row in rows_of(result) if where.items() <= row.items()]
    return np.array([float(row[name] or "nan") for row in rows])


@pytest.mark.parametrize(
    ("options", "series", "last"),
    [
        ("gm --set p0=0.5 --set sigma=0.5 --set beta=0.1 --set r=2", {1: 0.2, 1.1: 1}, 0.357135),
        ("igm --set P0=2 --set sigma=0.5 --set r=2", {1: 1, 1.1: 1.5, 1.9: 0.6}, 0.910237),
        ("igm --set r=5", {1: -40, 2: -41}, -40.276209),
    ],
)
def test_smooth_gives_hustons_reference_values(options, series, last):
    save((time, "a", "tag", rssi) for time, rssi in series.items())
    result = call(f"smooth in.csv --filter {options}")
    assert result.stdout.startswith("time,anchor,device,rssi,filtered\n")
    assert column(result, "rssi").tolist() == list(series.values())
    assert column(result, "filtered")[-1] == pytest.approx(last, abs=1e-6)


@pytest.mark.parametrize("name", RSSI_FILTERS)
def test_smooth_filters_each_link_apart_whatever_the_order_of_the_rows(name):
    links = [("hall", "one"), ("hall", "two"), ("shed", "one")]
    series = {link: still(*link, count=30, seed=seed) for seed, link in enumerate(links)}
    save([row for rows in series.values() for row in rows][::-1])
    result = call(f"smooth in.csv --filter {name}")
    for (anchor, device), rows in series.items():
        time, _, _, rssi = zip(*rows, strict=True)
        filtered = column(result, "filtered", anchor=anchor, device=device)
        assert_allclose(filtered, filterpy_smooth(name, time, rssi)[0], atol=1e-7)


@pytest.mark.parametrize("command", ["smooth", "range", "noise"])
def test_impossible_readings_are_counted_and_change_nothing(command):
    save(still())
    clean = call(f"{command} in.csv")
    save(still() + [(START + 9.1, "hall", "tag", rssi) for rssi in (127, 42, "nan")])
    dirty = call(f"{command} in.csv")
    assert dirty.stdout == clean.stdout
    assert dirty.stderr == "warning: skipped 3 readings with an impossible strength\n"


def test_smooth_turns_golden_readings_into_dbm_by_the_anchors_thresholds():
    save([(START, "shed", "AABBCCDDEEFF", -5, "golden")], ",kind")
    assert column(call("smooth in.csv"), "filtered") == [-65]
    assert column(call("smooth in.csv --site site.yaml"), "filtered") == [-75]


def test_fill_adds_lost_packets_that_are_predicted_then_held_then_left_out():
    ramp = [(START + i / 2, "hall", "tag", -50 - i) for i in range(21)]
    save([*ramp, (START + 30, "hall", "tag", -55), (START + 31, "hall", "other", -80)])
    result = call("smooth in.csv --filter rate --fill 0.5")
    assert_allclose(column(result, "time")[21:] - START, [*np.arange(10.5, 15.1, 0.5), 30, 31])
    assert np.isnan(column(result, "rssi")).tolist() == [False] * 21 + [True] * 10 + [False] * 2
    assert_allclose(column(result, "filtered")[21:], [-71, -72, *[-73] * 8, -55, -80], atol=0.01)


@pytest.mark.parametrize("name", RANGE_FILTERS)
def test_range_finds_a_tag_at_ten_metres_with_no_site(name):
    save(still())
    result = call(f"range in.csv --filter {name}")
    assert np.median(column(result, "distance")) == pytest.approx(10, rel=0.1)
    assert not result.stderr


@pytest.mark.parametrize(
    ("options", "expected_m"),
    [
        ("", [11.2202, 11.2202]),
        ("--site site.yaml", [10, 31.6228]),
        ("--site site.yaml --device keys --anchor shed", [31.6228]),
        ("--site site.yaml --power-1m -40 --exponent 4", [10, 10]),
    ],
)
def test_range_takes_the_path_loss_from_options_or_else_the_site(options, expected_m):
    save((START + i, a, "AA-BB-CC-DD-EE-FF", -80) for i in range(3) for a in ("hall", "shed"))
    result = call(f"range in.csv --filter speed --latest {options}")
    assert column(result, "distance").tolist() == expected_m
    assert set(column(result, "time")) == {START + 2}


def test_a_power_that_some_frames_state_holds_for_the_others():
    save([(START + i, "hall", "tag", -85, -65 if i % 2 else "") for i in range(6)], ",power_1m")
    assert_allclose(column(call("range in.csv --filter speed"), "distance"), 10)


def test_the_default_range_filter_follows_a_tag_that_walks_away():
    true_m = 2 + np.arange(120) / 10
    rssi = -59 - 20 * np.log10(true_m) + np.random.default_rng(1).normal(0, 2, 120)
    save((START + i / 2, "hall", "tag", value) for i, value in enumerate(rssi.round()))
    assert_allclose(column(call("range in.csv"), "distance")[-20:], true_m[-20:], rtol=0.2)


def test_range_says_what_it_assumes_of_a_link_too_short_to_fit():
    save(still(count=3))
    result = call("range in.csv --filter coloured")
    assert len(rows_of(result)) == 3
    assert "hall – tag: the series is too short" in result.stderr
    assert "assuming white noise of 5 dB" in result.stderr


def test_noise_json_has_each_links_allan_variance_and_the_links_that_it_skipped():
    flat = [(START + i, "shed", "tag", -70) for i in range(50)]
    save(still() + still(device="brief", count=5) + flat)
    result = call("noise in.csv --json")
    report = json.loads(result.stdout)
    (link,) = report["links"]
    tau_s = link["allan"]["tau_s"]
    _, deviation, _, _ = allantools.oadev([row[3] for row in still()], 2, "freq", tau_s)
    assert_allclose(link["allan"]["variance"], deviation**2, rtol=1e-9)
    assert report["model"] == pytest.approx(link["model"])
    assert [each["device"] for each in report["skipped"]] == ["brief", "tag"]
    assert "hall – brief: the series is too short" in result.stderr
    assert "shed – tag: the series is constant" in result.stderr


def test_noise_ends_with_a_verdict():
    save(still())
    assert call("noise in.csv").stdout.splitlines()[-1].startswith("  White noise dominates. Aver")
    save(still() + still("shed", seed=1))
    assert "White noise dominates on 2 of 2 links" in call("noise in.csv").stdout.splitlines()[-1]


def test_what_noise_prints_feeds_range_and_simulate():
    save(still(count=2_000))
    Path("model.json").write_text(call("noise in.csv --json").stdout)
    model = NoiseModel.from_json(Path("model.json").read_text())
    assert model.allan_variance(0.5) == pytest.approx(9, rel=0.1)

    save(still(count=5))
    time, _, _, rssi = zip(*still(count=5), strict=True)
    result = call("range in.csv --filter white --noise model.json")
    expected = WhiteNoiseRange(noise=model).track(time, rssi)
    assert_allclose(column(result, "var_distance"), expected.variance_m2, rtol=1e-5)

    def simulated(noise):
        Path("model.json").write_text(noise.to_json())
        result = call(["simulate", "--site", str(ROOT / "anchors.yaml"), "--noise", "model.json"])
        Path("in.csv").write_text(result.stdout)
        found = NoiseModel.from_json(call("noise in.csv --json").stdout)
        return found.allan_variance(found.interval_s)

    # The simulated tags walk, so there is some variance with no noise at all.
    assert simulated(model) - simulated(NoiseModel(interval_s=0.5)) == pytest.approx(9, rel=0.25)


@pytest.mark.parametrize("command", ["smooth", "range", "noise"])
def test_a_plot_shows_users_names_as_text(command):
    save(still(device="$\\oops$"))
    call(f"{command} in.csv --plot out.svg")
    assert "hall – $\\oops$" in Path("out.svg").read_text()


def test_on_the_yard_igm_is_smoother_than_gm_and_better_centred_as_huston_found():
    yard = str(real_data("yard/readings.csv"))
    roughness, bias = {}, {}
    for name in ("gm", "igm"):
        result = call(["smooth", yard, "--filter", name, "--device", "device03"])
        filtered = column(result, "filtered")
        roughness[name] = np.diff(filtered).std()
        bias[name] = abs(np.mean(filtered - column(result, "rssi")))
    assert roughness["igm"] < roughness["gm"] / 2
    assert bias["igm"] < bias["gm"] / 2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("smooth in.csv --filter igm --set sgima=1", "cannot set 'sgima=1'; .* sigma=0.2"),
        ("smooth in.csv --set r", "cannot set 'r'"),
        ("smooth in.csv --set r=loud", "r must be a number, not 'loud'"),
        ("smooth in.csv --set r=-1", "r must be from"),
        ("smooth in.csv --fill 0", "--fill is a tag's period"),
        ("smooth in.csv --anchor hal", "no readings from the anchor 'hal'; did you mean 'hall'"),
        ("smooth in.csv --device nobody", "no readings of the device 'nobody'"),
        ("smooth in.csv --site site.yaml", "no usable readings; skipped 5 .* does not list"),
        ("smooth in.csv --plot out.bmp", "ends in .png"),
        ("range", "give a readings file, or --anchor and --device"),
        ("range in.csv --filter adaptive --set window=2.5", "window must be a whole number"),
        ("range in.csv --filter speed --set learn_exponent=maybe", "must be true or false"),
        ("range in.csv --exponent 0", "exponent must be from 0.5 to 8"),
        ("range in.csv --power-1m nan", "strength at 1 m must be from"),
        ("range in.csv --filter speed --noise in.csv", "takes no --noise"),
        ("range in.csv --noise in.csv", "in.csv: not JSON"),
        ("range in.csv --since 1m", "no usable readings"),
        ("noise in.csv", "hall – tag: the series is too short: 5 samples"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(command, message):
    save(still(count=5))
    with pytest.raises(PositioningError, match=message):
        call(command)


def test_the_command_line_and_the_site_file_offer_every_filter():
    in_site = get_args(RssiFilterSettings.model_fields["name"].annotation)
    assert set(signals.RssiFilterName) == set(RSSI_FILTERS) == set(in_site)
    assert set(signals.RangeFilterName) == set(RANGE_FILTERS)


@pytest.mark.slow
def test_range_from_a_server_gives_what_the_file_does(tmp_path):
    save(still(device="aa:bb:cc:dd:ee:ff") + still("shed", "aa:bb:cc:dd:ee:ff", seed=1))
    link = "--anchor hall --device Keys"
    with ServerProcess(tmp_path, "--site", "site.yaml") as server:
        run("replay", "in.csv", "--keep-times", "--server", server.address)
        asked = f"range --server {server.address} {link}"
        assert call(asked).stdout == call(f"range in.csv --site site.yaml {link}").stdout
        assert len(rows_of(call(f"{asked} --since {START + 90}"))) == 20
        with pytest.raises(PositioningError, match="no readings of that device from 'hall' since"):
            call(f"{asked} --since 1m")
