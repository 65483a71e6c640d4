import subprocess
import sys
import tomllib
import zipfile

import grimp
import pytest

from tests.support.environment import ROOT, module, run
from tests.support.installing import install_agent_wheel
from tests.support.radio import packets


def test_the_committed_api_code_is_what_the_protos_generate(tmp_path):
    subprocess.run([ROOT / "protos/generate", tmp_path], check=True)
    made, committed = (
        {path.name: path.read_text() for path in folder.glob("positioning/v1/*_pb2*")}
        for folder in (tmp_path, ROOT)
    )
    assert len(made) == 4 * len(list(ROOT.glob("protos/positioning/v1/*.proto"))) > 0
    assert made == committed, "run `make protos`"


def test_the_agents_wheel_lists_every_module_that_its_commands_import():
    project = tomllib.loads((ROOT / "deploy/agent/pyproject.toml").read_text())
    listed = project["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"].values()
    paths = [path for name in listed for path in (ROOT / name, *(ROOT / name).glob("*"))]
    graph = grimp.build_graph("positioning", exclude_type_checking_imports=True, cache_dir=None)
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for path in paths
        if path.suffix == ".py"
    }
    imported = {name for own in modules for name in graph.find_modules_directly_imported_by(own)}
    assert imported - modules == {"positioning.client.admin"}  # for other commands' `client_for`


def test_the_agents_wheel_asks_for_the_same_least_versions_as_the_whole():
    whole, agent = (
        tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"]
        for folder in (".", "deploy/agent")
    )
    shared = {*whole["dependencies"], *whole["optional-dependencies"]["agent"]}
    assert {requirement.partition(",<")[0] for requirement in agent["dependencies"]} <= shared


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_agents_wheel_installs_in_under_70_mb_and_reads_a_capture(tmp_path):
    module("bluetooth._bluetooth")  # so its headers are there
    venv = install_agent_wheel(tmp_path)
    assert int(subprocess.check_output(["du", "-sB1", venv]).split()[0]) < 70e6
    assert not [*venv.rglob("numpy"), *venv.rglob("scipy")]

    def call(*arguments):
        command = [tmp_path / "usr/local/bin/positioning", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    assert call("--version") == run("--version").stdout
    heard = packets.advertisement("c0:11:22:33:44:55", -60)
    (tmp_path / "scan").write_bytes(packets.btsnoop([(1, heard)]))
    assert call("agent", "--anchor", "a", "--capture", "scan", "--print").endswith(",-60\n")


def test_the_demo_shows_estimates_near_the_truth():
    result = run("demo", "--site", ROOT / "anchors.yaml", "--seconds", 3, "--http", "127.0.0.1:0")
    assert "truth (x, y)" in result.stdout
    assert 0 < float(result.stdout.split()[-2]) < 4


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_wheel_runs_the_demo_outside_the_checkout_with_no_extras(tmp_path):
    def call(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True)

    call(sys.executable, "-m", "pip", "wheel", "--no-deps", "--quiet", ROOT)
    (wheel,) = tmp_path.glob("positioning-*.whl")
    sources = {p for p in ROOT.glob("positioning/**/*") if p.is_file() and p.suffix != ".pyc"}
    assert {str(p.relative_to(ROOT)) for p in sources} <= set(zipfile.ZipFile(wheel).namelist())
    call(sys.executable, "-m", "venv", "venv")
    call("venv/bin/pip", "install", "--quiet", "--no-compile", wheel)
    demo = call("venv/bin/positioning", "demo", "--seconds", "2", "--http", "127.0.0.1:0")
    assert "Mean error" in demo.stdout
