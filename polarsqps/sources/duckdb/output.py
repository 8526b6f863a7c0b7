"""A table's rows and their scores, written to DuckDB whole or not at all."""

from __future__ import annotations

import uuid
from contextlib import ExitStack, closing, suppress
from typing import Any

import duckdb
import polars as pl

from polarsqps._utils.errors import ArgumentError, DataError, StorageError
from polarsqps._utils.scratch import Scratch
from polarsqps.models.plan import Plan
from polarsqps.sources.duckdb.names import TableName, catalogue, quote, translated
from polarsqps.sources.duckdb.table import DuckDBTable
from polarsqps.sources.scorers import score_in_batches
from polarsqps.sources.table import Batches

FILE_ROWS = 1 << 21


def write_table(table: DuckDBTable, plan: Plan, into: Any, overwrite: bool) -> None:
    """Create the table `into`, with the rows of `table` and their scores.

    Only the scores pass through Python, so every other column keeps its exact type. They wait in
    temporary files, and one statement at the end joins them on by position. A source whose order of
    rows may change is first copied to a temporary table.
    """
    connection, outputs = table.connection, plan.options.outputs
    if taken := [name for name in table.schema if name.lower() in map(str.lower, outputs)]:
        raise DataError(f"The table already has a column {taken[0]!r}. Choose another name=...")
    with translated(f"write the table {into!r}", StorageError):
        target = _target(connection, into, overwrite)
        table.require_order()
    with ExitStack() as stack:
        scratch, view = stack.enter_context(Scratch()), f"qps_{uuid.uuid4().hex}"
        with translated("read the table"):
            connection.register(view, table.relation)
            stack.callback(_clean_up, connection.unregister, view)
            if not table.repeats_order:
                stack.callback(_clean_up, connection.execute, f"DROP TABLE IF EXISTS {view}_rows")
                connection.execute(f"CREATE TEMP TABLE {view}_rows AS SELECT * FROM {view}")
                view += "_rows"
                table = DuckDBTable(connection, view)
        with closing(_score_batches(table, plan)) as pieces:
            paths = [str(scratch.write(str(place), piece)) for place, piece in enumerate(pieces)]
        named = ", ".join(f"scores.s{k} AS {quote(name)}" for k, name in enumerate(outputs))
        create = "CREATE OR REPLACE" if overwrite else "CREATE"
        with translated(f"write the table {into!r}", StorageError):
            connection.execute(
                f"{create} TABLE {target} AS SELECT source.*, {named} "
                f"FROM {view} AS source POSITIONAL JOIN read_parquet(?) AS scores",
                [paths],
            ).fetchall()


def _score_batches(table: DuckDBTable, plan: Plan) -> Batches:
    """Yield the scores as columns s0, s1, ..., in frames of about `FILE_ROWS` rows."""
    scorer = table.scorer(plan)
    waiting: list[pl.DataFrame] = []
    with (
        closing(table.batches(plan.columns)) as pieces,
        closing(score_in_batches(pieces, scorer)) as pairs,
    ):
        for _, scores in pairs:
            columns = {f"s{k}": qps for k, qps in enumerate(scores.values())}
            waiting.append(pl.DataFrame(columns, nan_to_null=True))
            if sum(map(len, waiting)) >= FILE_ROWS:
                yield pl.concat(waiting)
                waiting = []
    if waiting:
        yield pl.concat(waiting)


def _target(connection: Any, into: Any, overwrite: bool) -> str:
    """Check that the table `into` may be written, and return its quoted, qualified name."""
    if not isinstance(into, str) or not into:
        raise ArgumentError(f"into must be the name of a table, not {into!r}.")
    target = _qualify(connection, into)
    read_only = "SELECT readonly FROM duckdb_databases() WHERE database_name = ?"
    if connection.execute(read_only, [target.database]).fetchall()[0][0]:
        raise StorageError(
            f"The database is read-only, so {into!r} cannot be written. Open it for writing, or "
            "leave out into= to get a LazyFrame."
        )
    existing = {entry.name.lowered() for entry in catalogue(connection)}
    if not overwrite and target.lowered() in existing:
        raise StorageError(f"{into!r} already exists. Choose another name, or pass overwrite=True.")
    return ".".join(map(quote, target))


def _qualify(connection: Any, into: str) -> TableName:
    """Split off the longest prefix of `into` that names an existing database or schema.

    The rest is the table's name, even if it contains dots.
    """
    current = "SELECT current_database(), current_schema()"
    ((current_database, current_schema),) = connection.sql(current).fetchall()
    target = TableName(current_database, current_schema, into)
    schemas = connection.sql("SELECT database_name, schema_name FROM duckdb_schemas()").fetchall()
    for database, schema in schemas:
        prefixes = [f"{database}.{schema}."]
        if database == current_database:
            prefixes.append(f"{schema}.")
        if schema == "main":
            prefixes.append(f"{database}.")
        for prefix in prefixes:
            matches = into.lower().startswith(prefix.lower())
            if matches and len(into) - len(prefix) < len(target.table):
                target = TableName(database, schema, into[len(prefix) :])
    return target


def _clean_up(step: Any, argument: str) -> None:
    """Run a step of cleaning up, and ignore DuckDB's errors.

    The step fails inside a transaction that has failed, but then the rollback cleans up.
    """
    with suppress(duckdb.Error):
        step(argument)
