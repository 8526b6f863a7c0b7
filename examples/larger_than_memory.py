"""The same fit over Parquet files, by polars, DuckDB or Dask.

python examples/larger_than_memory.py polars|duckdb|dask [ROWS]
"""

import argparse
import tempfile
from pathlib import Path

import duckdb
import polars as pl

import polarsqps as pq

FORMULA = "y ~ [d ~ z] | qps(model, delta=0.05)"
FILE_ROWS = 250_000


def by_polars(folder: Path, model: pl.Expr) -> None:
    print(pl.scan_parquet(folder / "*.parquet").qps.iv(FORMULA))


def by_duckdb(folder: Path, model: pl.Expr) -> None:
    connection = duckdb.connect(folder / "study.duckdb")
    files = pq.on_duckdb(connection, str(folder / "*.parquet"))
    files.simulate(model, delta=0.05, into="scored")
    print(pq.on_duckdb(connection, "scored").iv("y ~ [d ~ z] | qps"))
    connection.close()


def by_dask(folder: Path, model: pl.Expr) -> None:
    from distributed import Client

    with Client(n_workers=2, host="127.0.0.1", dashboard_address=None) as client:
        print(pq.on_dask(client, folder / "*.parquet").iv(FORMULA))


def main() -> None:
    routes = {"polars": by_polars, "duckdb": by_duckdb, "dask": by_dask}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("route", choices=routes)
    parser.add_argument("rows", nargs="?", type=int, default=500_000)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        for start in range(0, args.rows, FILE_ROWS):
            study = pq.datasets.epsilon_greedy(min(FILE_ROWS, args.rows - start), seed=start)
            study.frame.write_parquet(Path(name) / f"{start:012}.parquet")
        routes[args.route](Path(name), study.model)
    print(f"\nThe true effect is {study.effect:g}.")


if __name__ == "__main__":
    main()
