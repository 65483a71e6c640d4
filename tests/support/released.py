"""The first release, out of this repository's history."""

import io
import os
import subprocess
import sys
import zipfile

from tests.support.environment import ROOT, missing, program

COMMIT = "f9617e1"


def unpack(folder):
    """Gives the environment in which `python -P` runs the released code."""
    command = [program("git"), "-C", ROOT, "archive", "--format=zip", COMMIT, "positioning"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        missing(f"the commit {COMMIT}, which a shallow clone lacks,")
    with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
    return os.environ | {"PYTHONPATH": str(folder)}


RELEASED = [sys.executable, "-P", "-m", "positioning"]
