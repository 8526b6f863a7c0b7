"""`simulate` and `iv` on tables that lie in DuckDB, or in files on a Dask cluster."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from polarsqps._utils import checks, optional, pandas_frames
from polarsqps.namespace import Estimators
from polarsqps.simulation.inputs.options import read_keywords
from polarsqps.sources.duckdb.names import require_connection
from polarsqps.sources.duckdb.output import write_table
from polarsqps.sources.duckdb.table import DuckDBTable

if TYPE_CHECKING:
    from polarsqps.sources.dask.table import DaskTable

pandas_frames.explain_missing_namespace()


class OnDuckDB(Estimators):
    """Rows that DuckDB can read, with the methods `simulate` and `iv`. `on_duckdb` makes it."""

    def __init__(self, connection: Any, source: Any) -> None:
        self._connection, self._source = connection, source
        self._table()

    def _table(self) -> DuckDBTable:

        return DuckDBTable(self._connection, self._source)

    def simulate(
        self,
        model: Any,
        delta: float | Sequence[float],
        *,
        into: str | None = None,
        overwrite: bool = False,
        **options: Any,
    ) -> pl.LazyFrame | None:
        """Add each row's quasi propensity score, in a new DuckDB table or in a LazyFrame.

        Args:
            model: The algorithm, in any form that `df.qps.simulate` takes.
            delta: The radius of the ball in standard deviations, or a list of radii.
            into: The name of a new table for the rows and their scores. It is written whole or not
                at all. By default, no table is written.
            overwrite: Whether to replace that table if it exists. By default, that is an error.
            **options: Any other arguments of `df.qps.simulate`, with the same defaults. Pass `id`
                if the source is a query whose rows may come in a different order each time.

        Returns:
            A polars LazyFrame of the rows and their scores, or None if `into` is given.

        Example:
            >>> import duckdb
            >>> connection = duckdb.connect()
            >>> duckdb_table = pq.on_duckdb(connection, "FROM range(100) AS people(age)")
            >>> duckdb_table.simulate(pq.sql("age >= 65"), delta=0.1, into="scored")
            >>> near = "SELECT min(age), max(age) FROM scored WHERE qps > 0 AND qps < 1"
            >>> connection.sql(near).fetchall()
            [(63, 67)]

        References:
            Narita and Yata (2021).
        """

        table = self._table()
        plan = table.plan(model, read_keywords(delta, options))
        if into is None:
            return table.lazily(plan)
        write_table(table, plan, into, checks.flag(overwrite, "overwrite"))
        return None


class OnDask(Estimators):
    """Parquet files on a Dask cluster, with the methods `simulate` and `iv`. `on_dask` makes it."""

    def __init__(self, client: Any, files: str | os.PathLike[str]) -> None:
        optional.require("distributed", '"dask[distributed]"', "on_dask")
        self._client, self._files = client, files
        self._table()

    def _table(self) -> DaskTable:
        from polarsqps.sources.dask.table import DaskTable

        return DaskTable(self._client, self._files)

    def simulate(
        self,
        model: Any,
        delta: float | Sequence[float],
        *,
        into: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        **options: Any,
    ) -> pl.LazyFrame:
        """Write the rows and their quasi propensity scores to a folder of Parquet files.

        To resume a run that stopped, make the same call again. It skips the files that are done.

        Args:
            model: The algorithm, in any form that `df.qps.simulate` takes.
            delta: The radius of the ball in standard deviations, or a list of radii.
            into: The folder to write to, as a path or an fsspec URL. It must be given, and may hold
                no Parquet files other than those that this method wrote.
            overwrite: Whether to remove the files of an earlier run and score every row again. By
                default, files made from other data, another model or other settings are an error.
            **options: Any other arguments of `df.qps.simulate`, with the same defaults.

        Returns:
            A polars LazyFrame that scans the files written.

        Example:
            >>> from distributed import Client
            >>> local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
            >>> pl.DataFrame({"age": range(100)}).write_parquet("people.parquet")
            >>> with Client(processes=False, **local) as client:
            ...     dask_table = pq.on_dask(client, "people.parquet")
            ...     scored = dask_table.simulate(pl.col("age") >= 65, 0.1, into="scored")
            >>> near = scored.filter(pl.col("qps") > 0, pl.col("qps") < 1)
            >>> near.collect()["age"].to_list()
            [63, 64, 65, 66, 67]

        References:
            Narita and Yata (2021).
        """
        from polarsqps.sources.dask.output import write_parts

        table = self._table()
        plan = table.plan(model, read_keywords(delta, options))
        return write_parts(table, plan, into, checks.flag(overwrite, "overwrite"))


def on_duckdb(connection: Any, source: Any) -> OnDuckDB:
    """Run `simulate` and `iv` on rows that DuckDB can read, without loading them all into memory.

    The scores are those that a polars frame of the same rows would get.

    Args:
        connection: An open connection, from `duckdb.connect()`. A read-only one is enough for `iv`.
        source: The name of a table or view, the text of one `SELECT`, a DuckDB relation, or a path
            or pattern of Parquet or CSV files. Pass a folder as a `pathlib.Path`.

    Returns:
        An object with the methods `simulate` and `iv`. Its `iv` takes the arguments of `df.qps.iv`.

    Example:
        >>> import duckdb
        >>> pq.datasets.eligibility(20_000).frame.write_parquet("grants.parquet")
        >>> duckdb_table = pq.on_duckdb(duckdb.connect(), "grants.parquet")
        >>> rule = pq.sql("income <= 30000 AND need >= 45")
        >>> fit = duckdb_table.iv("y ~ [d ~ z] | qps(rule, delta=0.1)")
        >>> round(fit.tidy().filter(term="d")["estimate"].item(), 1)
        2.1
    """
    return OnDuckDB(connection, source)


def on_dask(client: Any, files: str | os.PathLike[str]) -> OnDask:
    """Run `simulate` and `iv` on Parquet files, with the work spread over a Dask cluster.

    The scores are those that a polars frame of the same rows would get. It needs the `dask` extra,
    and every worker needs polarsqps and the model's own library.

    Args:
        client: A `distributed.Client` that is connected to the cluster.
        files: A Parquet file, a folder of them or a pattern, as a path or an fsspec URL. The client
            and every worker must see the files at the same paths.

    Returns:
        An object with the methods `simulate` and `iv`. Its `iv` takes the arguments of `df.qps.iv`.

    Example:
        This cluster is a few threads in the same process. For a real one, give `Client` the address
        of its scheduler.

        >>> from distributed import Client
        >>> local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
        >>> study = pq.datasets.eligibility(20_000)
        >>> study.frame.write_parquet("grants.parquet")
        >>> with Client(processes=False, **local) as client:
        ...     dask_table = pq.on_dask(client, "grants.parquet")
        ...     fit = dask_table.iv("y ~ [d ~ z] | qps(study.model, delta=0.1)")
        >>> round(fit.tidy().filter(term="d")["estimate"].item(), 1)
        2.1
    """
    return OnDask(client, files)


def install_sql(connection: Any) -> None:
    """Load macros that compute the scores and the estimate in SQL alone.

    The macros are `qps_ball`, `qps_draws`, `qps_scores` and `qps_iv`. They draw for every row, so
    they suit tables of thousands of rows. For larger ones, use `pq.on_duckdb`.

    Args:
        connection: An open connection, from `duckdb.connect()`. The macros last until it closes.

    Example:
        >>> import duckdb
        >>> connection = duckdb.connect()
        >>> pq.install_sql(connection)
        >>> study = pq.datasets.eligibility(20_000)
        >>> scored = study.frame.qps.simulate(study.model, delta=0.1)
        >>> scored.write_parquet("scored.parquet")
        >>> query = "SELECT round(estimate, 1) FROM qps_iv('scored.parquet', y, d, z, qps)"
        >>> connection.sql(query).fetchall()
        [(2.1,)]

    References:
        Narita and Yata (2021).
    """

    require_connection(connection)
    package = Path(__file__).parent
    folder = package / "macros" if (package / "macros").is_dir() else package.parent / "sql"
    for name in ("ball", "scores", "iv"):
        connection.execute((folder / f"{name}.sql").read_text(encoding="utf-8"))
