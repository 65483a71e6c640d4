"""The commands that talk to a server, against a real one."""

import csv
import io
import json
import re
import shutil
import subprocess
import sys
import time

import pytest
from typer.testing import CliRunner

from positioning.cli.main import app
from positioning.client import (
    InputError,
    NotFoundError,
    PermissionDeniedError,
    UnauthenticatedError,
    UnavailableError,
)
from positioning.recordings.write import write_readings
from positioning.site.file import load_site
from tests.support.environment import POSITIONING, ROOT, eventually, free_port, run
from tests.support.receivers import Receiver
from tests.support.room import ROOM, START, standing, touring, walking
from tests.support.servers import ServerProcess

KEY = "ec0234a357c8ad05341010a60a397d9b"


def invoke(*arguments, **environment):
    return CliRunner().invoke(
        app, list(map(str, arguments)), env=environment, catch_exceptions=False
    )


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with ServerProcess(tmp_path_factory.mktemp("server")) as running:
        yield running
        running.stop()


@pytest.fixture
def command(server, tmp_path):
    def call(*arguments):
        result = invoke(*arguments, "--server", server.address)
        assert result.exit_code == 0, result.output
        return result

    (tmp_path / "site.yaml").write_text(ROOM)
    call("site", "apply", tmp_path / "site.yaml")
    return call


def recording(folder, readings):
    with (folder / "readings.csv").open("w") as file:
        write_readings(file, readings)
    return folder / "readings.csv"


def test_a_replayed_device_can_be_named_found_and_forgotten(command, tmp_path):
    file = recording(tmp_path, standing("AA-BB-CC-DD-EE-FF", 2, 2))
    assert "stored 40 readings" in command("replay", "--keep-times", file).stderr
    command("device", "name", "aabbccddeeff", "=Keys")
    header, row = command("where", "=keys").stdout.splitlines()
    assert header.split()[:5] == ["device", "name", "x", "y", "z"]
    assert row.split()[:2] == ["aa:bb:cc:dd:ee:ff", "=Keys"]
    assert row.endswith("stale")
    assert "enter west" in command("events", "=Keys").stdout
    assert "track_unlisted: true" in command("site", "export").stdout

    (first, *_) = csv.DictReader(io.StringIO(command("history", "=Keys", "--csv").stdout))
    assert (float(first["time"]), first["name"]) == (START + 0.5, "'=Keys")
    assert command("history", "=Keys", "--since", "1h").stdout == ""
    assert command("history", "=Keys", "--until", "2023-11-14T22:13:21Z").stdout.count("\n") == 1
    exported = command("export", "readings", "--device", "=Keys", "--anchor", "b").stdout
    assert exported.count(",b,aa:bb:cc:dd:ee:ff,") == 10

    command("device", "forget", "=Keys")
    assert "aa:bb" not in command("where").stdout


def test_a_live_replay_is_dated_now_and_reaches_watch(command, server, tmp_path):
    arguments = ["watch", "walker", "--json", "--server", server.address]
    file = recording(tmp_path, standing("walker", 8, 6, seconds=1))
    with (
        (tmp_path / "out").open("w") as out,
        subprocess.Popen([*POSITIONING, *arguments], stdout=out) as watch,
    ):
        try:
            before = time.time()
            eventually(lambda: command("replay", file) and (tmp_path / "out").read_text())
        finally:
            watch.kill()
    position = json.loads((tmp_path / "out").read_text().splitlines()[0])
    assert (position["device"], position["zone"]) == ("walker", "east")
    assert before < position["time"] < time.time()


def test_anchors_are_added_moved_imported_and_removed(command, tmp_path):
    command("anchor", "add", "e", 1, -2, 3)
    command("anchor", "move", "a", -0.5, 0, 2)
    command("anchor", "remove", "b")
    (tmp_path / "more.csv").write_text("ID;X;Y;Z\r\nc;1,5;2;3\r\n07;4;5;6\r\n", encoding="utf-16")
    command("anchor", "import", tmp_path / "more.csv")
    anchors = json.loads(command("anchor", "list", "--json").stdout)
    assert {anchor["id"]: anchor["position"] for anchor in anchors} == {
        "a": [-0.5, 0, 2],
        "c": [1.5, 2, 3],
        "d": [0, 8, 2],
        "e": [1, -2, 3],
        "07": [4, 5, 6],
    }
    assert "1.00 -2.00 3.00" in command("anchor", "list").stdout


def test_exporting_over_the_site_file_keeps_its_keys(command, tmp_path):
    file = tmp_path / "site.yaml"
    file.write_text(f"{ROOM}devices: [{{id: phone, irk: {KEY}}}]\n")
    assert "anchors: 4" in invoke("site", "check", file).stdout
    command("site", "apply", file)
    command("anchor", "move", "a", 1.5, 1, 1)
    assert KEY not in command("site", "export").stdout
    command("site", "export", "-o", file)
    assert KEY in file.read_text()
    assert "[1.5, 1" in file.read_text()


def test_a_recording_of_another_site_is_an_error_that_names_its_anchors(command, tmp_path):
    (tmp_path / "other.csv").write_text("time,anchor,device,rssi\n1700000000,attic,tag,-60\n")
    with pytest.raises(InputError, match=r"none of the readings.*attic"):
        command("replay", "--keep-times", tmp_path / "other.csv")


def test_tokens_and_certificates_from_the_commands_guard_a_server(tmp_path):
    db = ["--db", tmp_path / "store.db"]
    invoke("certs", tmp_path)
    secret = invoke("token", "create", "wall", "--role", "reader", *db).stdout.strip()
    (tmp_path / "token").write_text(f"{secret}\n")
    assert secret not in invoke("token", "list", *db).stdout
    with ServerProcess(tmp_path, "--tls-cert", "server.pem", "--tls-key", "server.key") as server:
        to = ["--server", server.address, "--ca", tmp_path / "ca.pem"]
        assert invoke("where", "--json", *to, POSITIONING_TOKEN=secret).stdout == "[]\n"
        with pytest.raises(PermissionDeniedError):
            invoke("anchor", "add", "a", 0, 0, 0, *to, "--token-file", tmp_path / "token")
        invoke("token", "revoke", "wall", *db)
        with pytest.raises(UnauthenticatedError):
            eventually(lambda: not invoke("where", *to, POSITIONING_TOKEN=secret))
        assert secret not in server.log


@pytest.mark.parametrize("words", ["where", "history --csv", "anchor list"])
def test_no_server_is_one_line_that_says_so(words):
    address = f"127.0.0.1:{free_port()}"
    result = run(*words.split(), "--server", address, check=False)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert f"no server at {address}" in result.stderr


def test_an_argument_in_another_code_page_is_one_line_that_says_so(server):
    result = run("where", "caf\udce9", "--server", server.address, check=False)
    assert "check the terminal's encoding" in result.stderr


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "positioning", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "grpc", "pydantic", "sqlalchemy", "rich", "asyncio"}


def test_an_applied_file_says_what_it_took_away_and_the_history_brings_it_back(command, tmp_path):
    command("anchor", "add", "attic", 1, 2, 3)
    said = command("site", "apply", tmp_path / "site.yaml").stderr
    revision = re.search(r"removed anchors.attic. `positioning site restore (\d+)`", said)[1]
    assert command("site", "history").stdout.endswith("removed anchors.attic\n")
    command("site", "restore", revision)
    assert "attic" in command("anchor", "list").stdout


def test_naming_a_device_says_how_to_stop_storing_strangers(command, tmp_path):
    command("replay", "--keep-times", recording(tmp_path, standing("passer-by", 2, 2)))
    assert "device forget --unlisted" in command("device", "name", "tag", "Keys").stderr
    command("device", "forget", "--unlisted")
    assert "passer-by" not in command("history").stdout
    assert command("device", "name", "tag", "Car keys").stderr == ""


@pytest.mark.parametrize("query", ["where", "history", "events", "export readings --device"])
def test_a_misspelt_device_is_an_error_with_a_suggestion(command, query):
    command("device", "name", "tag", "Keys")
    with pytest.raises(NotFoundError, match=r"'Kyes': no such device.*did you mean 'Keys'"):
        command(*query.split(), "Kyes")
    assert command("history", "Keys").stdout == ""


def test_a_token_in_a_database_that_no_server_uses_comes_with_a_warning(server, tmp_path):
    create = ["token", "create", "--role", "reader"]
    for name in ("first", "second"):
        assert "new database" in invoke(*create, name, "--db", tmp_path / "stray.db").stderr
    invoke("backup", tmp_path / "used.db", "--db", server.db)
    assert "new database" not in invoke(*create, "third", "--db", tmp_path / "used.db").stderr


def test_calibrate_takes_the_site_of_the_server_that_it_is_given(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "anchors.yaml", tmp_path)
    command("calibrate", recording(tmp_path, walking(3, 30)), "-o", "new.yaml")
    assert list(load_site("new.yaml").site.anchors_by_id) == ["a", "b", "c", "d"]


def test_reports_events_and_the_reason_for_a_position_are_printed(command, tmp_path):
    with (tmp_path / "tour.csv").open("w") as out:
        write_readings(out, touring("=cart", (1, 30), (9, 30), start=START + 86_400))
    command("replay", tmp_path / "tour.csv", "--keep-times")
    period = ("--since", START + 86_000, "--until", START + 86_450)

    header, *rows = csv.reader(io.StringIO(command("report", "dwell", *period, "--csv").stdout))
    assert header == ["device", "name", "zone", "visits", "seconds"]
    assert [row[:4] for row in rows] == [["'=cart", "", zone, "1"] for zone in ("east", "west")]
    assert sum(float(row[4]) for row in rows) == 49.5
    assert re.search(r"=cart +east +1 +\d+", command("report", "dwell", *period).stdout)
    counts = json.loads(command("report", "occupancy", *period, "--step", "5m", "--json").stdout)
    assert [row["peak"] for row in counts] == [0, 0, 1, 1]
    assert command("events", "--zone", "east", *period, "--csv").stdout.count("'=cart") == 1
    assert re.search(r"b +-\d+ dBm.*likeliest: east", command("why", "=cart").stdout, re.DOTALL)
    for arguments in (["events"], ["report", "dwell"], ["report", "occupancy"]):
        with pytest.raises(NotFoundError, match="no zone 'est'; did you mean"):
            command(*arguments, "--zone", "est")


def test_a_rule_and_its_webhook_are_set_listed_and_removed(command, tmp_path):
    with (tmp_path / "tour.csv").open("w") as out:
        write_readings(out, touring("pump", (9, 90)))
    rule = ("long", "--when", "stays", "--group", "pumps", "--for", "1m", "--webhook", "desk")
    doubts = command("rule", "set", *rule).stderr
    assert "no device is in the group 'pumps'" in doubts
    assert "no webhook 'desk'" in doubts
    command("device", "name", "pump", "Pump 1", "--group", "pumps")
    assert re.search("long +stays +pumps +60 +desk", command("rule", "list").stdout)
    with Receiver() as receiver:
        assert command("webhook", "set", "desk", receiver.url).stdout.startswith("whsec_")
        assert receiver.url in command("webhook", "list").stdout
        command("webhook", "test", "desk")
        command("replay", tmp_path / "tour.csv", "--keep-times")
        eventually(lambda: len(receiver.calls) == 2)
    assert "long: Pump 1 has been in east for over 1 min  (still so)" in command("alerts").stdout
    with pytest.raises(UnavailableError, match="'desk' failed: it cannot be reached"):
        command("webhook", "test", "desk")
    command("webhook", "remove", "desk")
    command("rule", "remove", "long")
    assert json.loads(command("rule", "list", "--json").stdout) == []
