"""The time from starting Python to a first result, each in a new process.

    python benchmarks/first_call.py [--repeats N] [--cpu] [CALL ...]

It times whichever polarsqps Python finds, so PYTHONPATH can point it at another checkout. The
package is copied and compiled to bytecode first, as pip would leave it. Each call then runs with an
empty folder for numba's cache, and again with what that run has cached.
"""

from __future__ import annotations

import argparse
import compileall
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

IMPORT = "import polarsqps as pq\n"
ELIGIBILITY = IMPORT + "study = pq.datasets.eligibility(10_000)\n"
CALLS = {
    "polars": "import polars",
    "import": IMPORT,
    "simulate": ELIGIBILITY + "print(study.frame.qps.simulate(study.model, 0.1))",
    "iv": ELIGIBILITY + "print(study.frame.qps.iv('y ~ [d ~ z] | qps(study.model, delta=0.1)'))",
    "iv_no_delta": ELIGIBILITY + "print(study.frame.qps.iv('y ~ [d ~ z] | qps(study.model)'))",
    # So much work repays the compiled kernels.
    "iv_million_rows": IMPORT
    + "study = pq.datasets.eligibility(1_000_000)\n"
    + "print(study.frame.qps.iv('y ~ [d ~ z] | qps(study.model, delta=0.1)'))",
    "quickstart": (Path(__file__).parents[1] / "examples/quickstart.py").read_text("utf-8"),
    "thresholds": IMPORT
    + "study = pq.datasets.bertanha()\n"
    + "print(study.frame.qps.thresholds('y ~ x', study.schedule))",
    "lee_bounds": IMPORT + "print(pq.datasets.lee_liu().frame.qps.lee_bounds('y ~ d'))",
    "matching_points": IMPORT
    + "print(pq.datasets.feng().frame.qps.matching_points('y ~ [d ~ z] | x', at=0))",
}


def install(folder: Path) -> Path:
    """Copy the package into the folder, without numba's cache, and return where it came from."""
    spec = importlib.util.find_spec("polarsqps")
    if spec is None or spec.origin is None:
        raise SystemExit("polarsqps is neither installed nor on PYTHONPATH.")
    source = Path(spec.origin).parent
    shutil.copytree(source, folder / "polarsqps", ignore=shutil.ignore_patterns("__pycache__"))
    compileall.compile_dir(folder, quiet=1)
    return source


def seconds(code: str, folder: Path, cache: str, cpu: bool) -> float:
    """How long a new process takes to run the code and exit."""
    environment = {**os.environ, "PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-W", "ignore", "-c", code]
    clock = children_cpu_time if cpu else time.perf_counter
    start = clock()
    subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, check=True)
    return clock() - start


def children_cpu_time() -> float:
    times = os.times()
    return times.children_user + times.children_system


def first_and_later(code: str, folder: Path, cpu: bool) -> tuple[float, float]:
    """The seconds with an empty cache, and then with a warm one."""
    with tempfile.TemporaryDirectory() as cache:
        return seconds(code, folder, cache, cpu), seconds(code, folder, cache, cpu)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("calls", nargs="*", help=f"any of {', '.join(CALLS)}; all by default")
    parser.add_argument("--repeats", type=int, default=3, help="runs, of which the best counts")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, not time on the clock")
    args = parser.parse_args()
    if unknown := set(args.calls) - set(CALLS):
        parser.error(f"unknown call {sorted(unknown)}; choose from {list(CALLS)}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print(f"{install(folder)}, best of {args.repeats}\n")
        print("| call | fresh install | each later process |")
        print("| --- | --- | --- |")
        for call in args.calls or CALLS:
            runs = [first_and_later(CALLS[call], folder, args.cpu) for _ in range(args.repeats)]
            first, later = map(min, zip(*runs, strict=True))
            print(f"| {call} | {first:.2f} s | {later:.2f} s |", flush=True)


if __name__ == "__main__":
    main()
