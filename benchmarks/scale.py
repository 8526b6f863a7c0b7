"""Time and peak memory of `iv` over Parquet files, each run in a process of its own.

python benchmarks/scale.py FOLDER [MILLIONS [DELTA]]

It writes about 30 bytes a row to FOLDER, and runs on a tenth of the rows and on all of them. A
DELTA of None runs the recentred estimator.
"""

from __future__ import annotations

import multiprocessing
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import polars as pl

import polarsqps as pq

RULE = pl.col("x1") + pl.col("x2") >= 0
MODELS = {"deterministic": RULE, "ε-greedy": pl.when(RULE).then(0.9).otherwise(0.1)}
FILE_ROWS = 2_000_000


def write(folder: Path, rows: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for part in range(rows // FILE_ROWS):
        if not (path := folder / f"{part:04}.parquet").exists():
            frame = pq.datasets.epsilon_greedy(FILE_ROWS, seed=part).frame.with_columns(rule=RULE)
            frame.write_parquet(path, compression="lz4")


def run(route: str, kind: str, folder: Path, delta: str) -> tuple[float, float, int]:
    """Seconds, peak megabytes and rows used."""
    pattern, began = str(folder / "*.parquet"), time.perf_counter()
    if route == "polars":
        table = pl.scan_parquet(pattern).qps
    else:
        import duckdb

        table = pq.on_duckdb(duckdb.connect(), pattern)
    terms = "rule" if kind == "deterministic" else "[d ~ z]"
    fit = table.iv(f"y ~ {terms} | qps(MODELS[kind], delta={delta}, progress=False)")
    peak = re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]
    return time.perf_counter() - began, int(peak) * 1024 / 1e6, fit.nobs


def main(folder: Path, millions: int, delta: str) -> None:
    sizes = [millions * 100_000, millions * 1_000_000]
    for rows in sizes:
        write(folder / str(rows), rows)
    for route in ("polars", "DuckDB"):
        for kind in MODELS:
            cells = []
            for rows in sizes:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    job = pool.submit(run, route, kind, folder / str(rows), delta)
                    seconds, peak, used = job.result()
                cells.append(f"{seconds:.1f} s, {peak:.0f} MB")
            print(f"| {route} | {kind} | {used / rows:.0%} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(
        Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 100, (sys.argv[3:] or ["0.05"])[0]
    )
