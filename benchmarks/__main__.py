"""`python -m benchmarks [NAME [ARGUMENT ...]]` runs one benchmark, or all of them."""

import pkgutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

names = [
    module.name
    for module in pkgutil.iter_modules([str(Path(__file__).parent)])
    if not module.name.startswith("_") and not module.ispkg
]
if len(sys.argv) == 1:
    # A process each, so that one benchmark's memory is not counted against the next.
    results = [subprocess.run([sys.executable, "-m", "benchmarks", name]) for name in names]
    sys.exit(max(abs(result.returncode) for result in results))
if sys.argv[1] not in names:
    sys.exit(f"no benchmark {sys.argv[1]!r}; there are: {', '.join(names)}")
import_module(f"benchmarks.{sys.argv[1]}").main(sys.argv[2:])
