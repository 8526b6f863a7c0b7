"""Time and peak memory of `iv` over Parquet files, beside one polars scan of the same columns.

python benchmarks/scale.py FOLDER [--millions 200] [--delta 0.0125] [--routes polars DuckDB]
    [--shrink K]

It writes about 24 bytes a row to FOLDER, with polars' default compression. A delta of None runs the
default estimator. The scan is a streaming sum of each column that the fit reads, so it decodes
every value. Each route runs in a process of its own, where scans and fits take turns, and the best
time of each is shown. Before them, a fit of the first file loads the compiled code.
"""

from __future__ import annotations

import multiprocessing
import re
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import polars as pl
from timing import timing_parser

import polarsqps as pq

RULE = pl.col("x1") + pl.col("x2") >= 0
MODELS = {"deterministic": RULE, "greedy": pl.when(RULE).then(0.9).otherwise(0.1)}
FILE_ROWS = 2_000_000


def write(folder: Path, files: int, distinct: int, kind: str, rows: int) -> list[str]:
    """Return the files, which are written unless they exist. Past `distinct`, they are links."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for part in range(files):
        original = folder / f"{kind}-{rows}-{part % distinct:04}.parquet"
        path = original if part < distinct else original.with_suffix(f".{part:04}.parquet")
        if not path.exists() and part < distinct:
            epsilon = 0.0 if kind == "deterministic" else 0.2
            frame = pq.datasets.epsilon_greedy(rows, epsilon=epsilon, seed=part).frame
            frame.write_parquet(unfinished := folder / "unfinished")
            unfinished.rename(path)
        elif not path.exists():
            path.hardlink_to(original)
        paths.append(str(path))
    return paths


def timed(job: Callable[[], Any]) -> tuple[float, float]:
    """Seconds on the clock, and seconds of all the cores."""
    began, used = time.perf_counter(), time.process_time()
    job()
    return time.perf_counter() - began, time.process_time() - used


def run(route: str, kind: str, paths: list[str], rows: int, delta: str, repeats: int) -> str:
    """Time the files, which hold `rows` rows each, and return a row of the table."""
    warnings.simplefilter("ignore", pq.QPSWarning)
    used = []

    def fit(paths: list[str]) -> None:
        if route == "polars":
            table = pl.scan_parquet(paths).qps
        else:
            import duckdb

            connection = duckdb.connect()
            table = pq.on_duckdb(connection, connection.read_parquet(paths))
        formula = f"y ~ [d ~ z] | qps(MODELS[{kind!r}], delta={delta}, progress=False)"
        used.append(table.iv(formula, engine="auto" if delta == "None" else "streaming").nobs)

    def scan() -> None:
        pl.scan_parquet(paths).select(pl.all().sum()).collect(engine="streaming")

    fit(paths[:1])
    scans, fits = zip(
        *((timed(scan), timed(lambda: fit(paths))) for _ in range(repeats)), strict=True
    )
    (scan_time, scan_cores), (fit_time, fit_cores) = min(scans), min(fits)
    peak = int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024
    return (
        f"| {route} | {kind} | {used[-1] / (len(paths) * rows):.1%} | {scan_time:.1f} s "
        f"| {fit_time:.1f} s | {fit_time / scan_time:.1f}× | {fit_cores / scan_cores:.1f}× "
        f"| {peak / 1e6:.0f} MB |"
    )


def main() -> None:
    parser = timing_parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--millions", type=int, default=200, help="of rows")
    parser.add_argument("--distinct", type=int, help="millions of rows, which hard links repeat")
    parser.add_argument("--delta", default="0.0125")
    parser.add_argument("--routes", nargs="+", choices=["polars", "DuckDB"], default=["polars"])
    parser.add_argument("--models", nargs="+", choices=list(MODELS), default=["deterministic"])
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    files, distinct = (
        max(1, millions * 10**6 // FILE_ROWS)
        for millions in (args.millions, args.distinct or args.millions)
    )
    rows = FILE_ROWS // args.shrink
    links = f", of which {distinct * rows:,} are repeated by hard links"
    print(f"{files * rows:,} rows{links if distinct < files else ''}; delta={args.delta}\n")
    print("| route | algorithm | kept | scan | iv | ratio | ratio of CPU time | peak memory |")
    print("| --- " * 8 + "|")
    for kind in args.models:
        paths = write(args.folder, files, distinct, kind, rows)
        for route in args.routes:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                job = pool.submit(run, route, kind, paths, rows, args.delta, args.repeats)
                print(job.result(), flush=True)


if __name__ == "__main__":
    main()
