import json
import shlex
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

from benchmarks._faults import misread
from positioning.cli.main import app
from positioning.cli.surveying import parse_spot
from positioning.client.sender import Sender
from positioning.core.errors import InputError, UnavailableError
from positioning.core.readings import Readings
from positioning.recordings.read import read_readings, read_truth
from positioning.recordings.write import write_readings, write_truth
from positioning.rpc.channels import Connection
from positioning.site.edit import put, set_value
from positioning.site.file import load_site, parse_site
from positioning.site.geometry import Geometry
from tests.support.environment import free_port
from tests.support.servers import ServerProcess
from tests.support.sites_to_calibrate import HALL, offsets, walks


def call(command, input=None):
    result = CliRunner().invoke(app, command, input=input, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def comments(path):
    return [line.partition("#")[2] for line in Path(path).read_text().splitlines() if "#" in line]


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.fixture(autouse=True)
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("anchors.yaml").write_text(HALL.text)
    readings, truth = walks(seconds=40)
    with open("r.csv", "w") as levels, open("t.csv", "w") as labels:
        write_readings(levels, misread(readings, "g", 18))
        write_truth(labels, truth)


def test_without_truth_it_writes_the_offset_and_says_what_was_held_out():
    report = call("calibrate r.csv -o new.yaml").stdout
    assert offsets(load_site("new.yaml").site) == {"g": pytest.approx(18, abs=3)}
    assert comments("new.yaml") == comments("anchors.yaml")
    assert "offset of g" in report
    assert "dB before" in report
    call("calibrate r.csv --site new.yaml -o again.yaml")
    assert Path("again.yaml").read_text() == Path("new.yaml").read_text()


@pytest.mark.slow
def test_with_truth_it_writes_a_map_and_the_best_estimator_and_can_do_so_again_in_place():
    Path("out").mkdir()
    report = json.loads(call("calibrate r.csv --truth t.csv -o out/new.yaml --json").stdout)
    first, scores = load_site("out/new.yaml").site, report["cross_validation"]
    best = min(scores["after"], key=lambda name: scores["after"][name]["mean"])
    assert (first.tracking.estimator, first.radio_map) == (best, "new.radiomap")
    assert scores["after"][best]["mean"] < 0.8 * scores["before"]["mean"]

    text = call("calibrate r.csv --truth t.csv --site out/new.yaml -o out/new.yaml").stdout
    assert "without its map" in text
    assert comments("out/new.yaml") == comments("anchors.yaml")
    assert offsets(load_site("out/new.yaml").site) == pytest.approx(offsets(first), abs=0.35)

    call("calibrate r.csv --site out/new.yaml -o unlabelled.yaml")
    assert load_site("unlabelled.yaml").site == load_site("out/new.yaml").site


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("r.csv --since 1700000039.9 -o anchors.yaml", "distinct places|no device was heard"),
        ("r.csv --since 1800000000 -o new.yaml", "no usable readings"),
        ("r.csv --truth short.csv -o new.yaml", "place"),
        ("r.csv -o r.csv", "would be overwritten"),
        ("r.csv -o nowhere/new.yaml", "no folder"),
        ("r.csv -o .", "name of a file"),
        ("missing.csv -o new.yaml", "cannot read"),
    ],
)
def test_a_refusal_gives_its_reason_and_writes_nothing(command, reason):
    Path("short.csv").write_text("time,device,x,y,z\n1700000001,tag1,2,2,1\n1700000009,tag1,2,2,1")
    before = files()
    with pytest.raises(InputError, match=reason):
        call(f"calibrate {command}")
    assert files() == before


def test_without_readings_it_needs_a_server():
    with pytest.raises(UnavailableError):
        call(f"calibrate --server 127.0.0.1:{free_port()} -o new.yaml")


def test_coverage_draws_a_plot_and_suggests_anchors():
    (floor,) = json.loads(call("coverage --suggest 2 --json").stdout)
    means = [floor["mean_error_m"], *(each["mean_error_m"] for each in floor["suggestions"])]
    assert means[0] > means[1] > means[2]
    assert Image.open("coverage.png").width > 1000


@pytest.mark.parametrize(
    "text", ["3.5 2", "3.5,2", "3.5, 2", "(3.5, 2, 1)", "3,5 2", "3,5; 2,0", " 3.5\t2 1.0"]
)
def test_a_spot_is_read_however_it_is_typed(text):
    assert parse_spot(text, HALL.site, "tag") == (3.5, 2, 1)


@pytest.mark.parametrize("text", ["3", "nan 2", "1 2 3 4", "here", "350 200", "1 2 inf"])
def test_what_is_no_spot_on_the_site_is_refused(text):
    with pytest.raises(InputError):
        parse_spot(text, HALL.site, "tag")


def send(server, readings):
    with Sender(Connection(server.address)) as sender:
        sender.send(readings)
        sender.drain()


@pytest.mark.slow
def test_a_server_is_calibrated_from_its_own_log_and_site(tmp_path):
    with ServerProcess(tmp_path, "--site", "anchors.yaml") as server, server.client() as client:
        send(server, read_readings("r.csv"))
        call(f"calibrate --server {server.address} -o new.yaml")
        assert client.get_site().revision == 1
        call("calibrate r.csv -o from_file.yaml")
        assert load_site("new.yaml").text == load_site("from_file.yaml").text

        call(f"calibrate --server {server.address} --truth t.csv --apply")
        exported = client.get_site(with_assets=True)
        site = parse_site(exported.yaml, exported.assets).site
        assert site.radio_map == "site.radiomap"
        assert offsets(site)["g"] > 12


class Tag(threading.Thread):
    """Advertises from wherever it is told to be."""

    def __init__(self, server):
        super().__init__(daemon=True)
        self.server, self.position, self.done = server, None, threading.Event()

    def run(self):
        anchors = Geometry.of(HALL.site).anchors
        with Sender(Connection(self.server.address), clock=time.time) as sender:
            while not self.done.wait(0.05):
                if position := self.position:
                    rssi = -65 - 25 * np.log10(np.linalg.norm(anchors - position, axis=1))
                    heard = Readings.named(np.zeros(8), "abcdefgh", ["tag"] * 8, rssi.round())
                    sender.send(replace(heard, time=heard.time + time.time()))


@pytest.mark.slow
def test_a_survey_is_saved_as_it_goes_resumes_and_calibrates_the_server(tmp_path, monkeypatch):
    spots = {"door": (1, 1, 1), "desk": (12, 2, 1), "sofa": (5, 6, 1)}
    site = set_value(HALL, ["survey_spots"], [{"id": k, "position": v} for k, v in spots.items()])
    Path("anchors.yaml").write_text(put(site, "devices", "tag", {"name": "Keys"}).text)

    def walk(*steps):
        """Each step is where the tag then is, and what the user types."""
        steps, prompts = iter(steps), []

        def ask(prompt):
            prompts.append(prompt)
            tag.position, answer = next(steps)
            time.sleep(0.3)  # the walk, during which the last spot's adverts arrive
            if answer == "^C":
                raise KeyboardInterrupt
            return answer

        monkeypatch.setattr("positioning.cli.surveying._ask", ask)
        return prompts, call(f"survey keys --seconds 1.5 --server {server.address}")

    with ServerProcess(tmp_path, "--site", "anchors.yaml") as server:
        with pytest.raises(InputError, match="not among the site's devices"):
            call(f"survey stranger --server {server.address}")
        (tag := Tag(server)).start()
        try:
            _, first = walk((None, ""), (spots["door"], ""), (None, "s"), (None, "^C"))
            assert "no anchor heard tag" in first.stderr
            assert set(map(tuple, read_truth("survey/truth.csv").xyz)) == {spots["door"]}
            typed = [((13, 9, 1), "13 9"), (None, "far away"), ((2, 9, 1), "2, 9"), (None, "^C")]
            prompts, second = walk((spots["desk"], ""), (spots["sofa"], ""), *typed)
        finally:
            tag.done.set()
            tag.join()
        assert "Spot 2 of 3: go to desk" in prompts[0]
        assert len(set(map(tuple, read_truth("survey/truth.csv").xyz))) == 5
        call(shlex.split(second.stdout)[1:])
        with server.client() as client:
            from_files = client.get_site(with_assets=True)
            client.restore_site(1)
            call(f"surveyed calibrate --apply --server {server.address}")
            from_store = client.get_site(with_assets=True)
        first, *_ = json.loads(call(f"surveyed list --json --server {server.address}").stdout)[
            "parts"
        ]
        call(f"surveyed remove {first['id']} --server {server.address}")
        assert "12 2" in call(f"surveyed list --server {server.address}").stdout
        assert "removed: 4" in call(f"surveyed remove --all --server {server.address}").stderr
    for exported in (from_files, from_store):
        fitted = parse_site(exported.yaml, exported.assets).site
        assert fitted.radio.exponent == pytest.approx(2.5, abs=0.3)
        assert fitted.radio.power_1m_dbm == pytest.approx(-65, abs=3)


@pytest.mark.slow
def test_a_survey_of_a_site_with_no_coordinates_teaches_rooms(tmp_path, monkeypatch):
    zones = {"a": "west", "b": "east", "c": "east", "d": "west"}
    anchors = ", ".join(f"{{id: {id_}, zone: {zone}}}" for id_, zone in zones.items())
    Path("anchors.yaml").write_text(f"anchors: [{anchors}]\n")
    steps = iter([((1, 5, 1), ""), (None, "s"), (None, "Pantry"), ((7, 5, 1), "y"), (None, None)])

    def ask(prompt):
        tag.position, answer = next(steps)
        time.sleep(0.3)
        if answer is None:
            raise EOFError
        return answer

    monkeypatch.setattr("positioning.cli.surveying._ask", ask)
    with ServerProcess(tmp_path, "--site", "anchors.yaml") as server:
        (tag := Tag(server)).start()
        try:
            call(f"survey tag --seconds 1.5 --server {server.address}")
        finally:
            tag.done.set()
            tag.join()
        truth = read_truth("survey/truth.csv")
        assert (set(truth.zone), truth.has_point.any()) == ({"west", "Pantry"}, False)
        taught = "survey/readings.csv --truth survey/truth.csv"
        call(f"calibrate {taught} --server {server.address} --apply")
        with server.client() as client:
            assert "id: Pantry" in client.get_site().yaml
