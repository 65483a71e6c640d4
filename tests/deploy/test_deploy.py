"""The units, and what can be checked of the container files without a Docker engine."""

import re
import subprocess
import sys
import tomllib

import pytest
import typer
import yaml

from positioning.cli.main import app
from tests.support.environment import ROOT, program

DEPLOY = ROOT / "deploy"
UNITS = ["positioning-agent.service", "positioning-server.service"]


def analyze(*arguments):
    command = [program("systemd-analyze"), *arguments]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize("name", UNITS)
def test_systemd_accepts_the_unit(name, tmp_path):
    text = (DEPLOY / name).read_text().replace("/opt/positioning/bin/positioning", sys.executable)
    (tmp_path / name).write_text(text)
    result = analyze("verify", "--recursive-errors=no", tmp_path / name)
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize(("name", "capabilities"), [*zip(UNITS, ["CAP_NET_RAW", ""], strict=True)])
def test_the_unit_is_hardened_and_watched(name, capabilities):
    result = analyze("security", "--offline=true", "--threshold=20", DEPLOY / name)
    assert result.returncode == 0, result.stdout
    text = (DEPLOY / name).read_text()
    assert re.findall("^CapabilityBoundingSet=(.*)", text, re.MULTILINE) == [capabilities]
    assert re.search("^(DynamicUser=yes|User=positioning)$", text, re.MULTILINE)
    assert re.search("^WatchdogSec=[1-9]", text, re.MULTILINE)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("agent.env", "agent"),
        ("server.env", "serve"),
        ("Dockerfile", "serve"),
        ("compose.yaml", "serve"),
    ],
)
def test_every_setting_is_one_that_the_command_reads(name, command):
    options = typer.main.get_command(app).commands[command].params
    known = {option.envvar for option in options} | {"POSITIONING_TOKEN"}
    used = set(re.findall(r"POSITIONING_\w+", (DEPLOY / name).read_text()))
    assert used
    assert used <= known


def test_the_image_is_built_from_files_and_extras_that_exist():
    build = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["server"]["build"]
    context = (DEPLOY / build["context"]).resolve()
    dockerfile = (context / build["dockerfile"]).read_text()
    copied = {
        name for names in re.findall(r"COPY ([^-].*) \S+\n", dockerfile) for name in names.split()
    }
    let_in = re.findall("!(.*)", (DEPLOY / "Dockerfile.dockerignore").read_text())
    assert copied == set(let_in)
    assert all((context / name).exists() for name in copied)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["readme"] in copied
    (extra,) = re.findall(r'"\.\[(\w+)\]"', dockerfile)
    assert any(name.startswith("psycopg") for name in project["optional-dependencies"][extra])
