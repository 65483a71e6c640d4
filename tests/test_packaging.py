import subprocess
import sys
import zipfile

import pytest

from tests.support.environment import ROOT, run


def test_the_committed_api_code_is_what_the_protos_generate(tmp_path):
    subprocess.run([ROOT / "protos/generate", tmp_path], check=True)
    made, committed = (
        {path.name: path.read_text() for path in folder.glob("positioning/v1/*_pb2*")}
        for folder in (tmp_path, ROOT)
    )
    assert len(made) == 12
    assert made == committed, "run `make protos`"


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
