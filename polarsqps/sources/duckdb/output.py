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
from polarsqps.sources.duckdb.names import catalogue, quote, translated
from polarsqps.sources.duckdb.table import DuckDBTable
from polarsqps.sources.scorers import score_in_batches
from polarsqps.sources.table import Batches

FILE_ROWS = 1 << 21


def write_table(table: DuckDBTable, plan: Plan, into: Any, overwrite: bool) -> None:
    """Only the scores pass through Python, so every other column keeps its exact type.

    They wait in temporary files, and one statement at the end joins them on by position.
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
            stack.callback(_quietly, connection.unregister, view)
            if not table.repeats_order:
                stack.callback(_quietly, connection.execute, f"DROP TABLE IF EXISTS {view}_rows")
                connection.execute(f"CREATE TEMP TABLE {view}_rows AS SELECT * FROM {view}")
                view += "_rows"
                table = DuckDBTable(connection, view)
        with closing(_scores(table, plan)) as pieces:
            paths = [str(scratch.write(str(place), piece)) for place, piece in enumerate(pieces)]
        named = ", ".join(f"scores.s{k} AS {quote(name)}" for k, name in enumerate(outputs))
        with translated(f"write the table {into!r}", StorageError):
            connection.execute(
                f"CREATE {'OR REPLACE ' * overwrite}TABLE {target} AS SELECT source.*, {named} "
                f"FROM {view} AS source POSITIONAL JOIN read_parquet(?) AS scores",
                [paths],
            ).fetchall()


def _scores(table: DuckDBTable, plan: Plan) -> Batches:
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
    """`into` is one name, dots and all, unless it begins with that of a schema or database."""
    if not isinstance(into, str) or not into:
        raise ArgumentError(f"into must be the name of a table, not {into!r}.")
    ((*here,),) = connection.sql("SELECT current_database(), current_schema()").fetchall()
    place = (*here, into)
    schemas = connection.sql("SELECT database_name, schema_name FROM duckdb_schemas()").fetchall()
    for database, schema in schemas:
        prefixes = [f"{database}.{schema}."] + [f"{schema}."] * (database == here[0])
        for prefix in prefixes + [f"{database}."] * (schema == "main"):
            if into.lower().startswith(prefix.lower()) and len(into) - len(prefix) < len(place[2]):
                place = (database, schema, into[len(prefix) :])
    read_only = "SELECT readonly FROM duckdb_databases() WHERE database_name = ?"
    if connection.execute(read_only, [place[0]]).fetchall()[0][0]:
        raise StorageError(
            f"The database is read-only, so {into!r} cannot be written. Open it for writing, or "
            "leave out into= to get a LazyFrame."
        )
    existing = {tuple(map(str.lower, entry[:3])) for entry in catalogue(connection)}
    if not overwrite and tuple(map(str.lower, place)) in existing:
        raise StorageError(f"{into!r} already exists. Choose another name, or pass overwrite=True.")
    return ".".join(map(quote, place))


def _quietly(step: Any, argument: str) -> None:
    """Tidying fails in a transaction that has failed, whose rollback tidies up."""
    with suppress(duckdb.Error):
        step(argument)
