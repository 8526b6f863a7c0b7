"""Open the DuckDB table that a user names, without ever running the name as SQL."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import duckdb

from polarsqps._utils import checks, pandas_frames
from polarsqps._utils.errors import ArgumentError, DataError, QPSError, StorageError
from polarsqps._utils.quoting import quote as quote
from polarsqps.sources.duckdb.read_files import Opened, read_files

_FILE = re.compile(r"\.(parquet|pq|csv|tsv)(\.gz|\.zst)?$", re.IGNORECASE)
_QUERY = re.compile(
    r"(\s|\(|--[^\n]*\n|/\*.*?\*/)*(select|from|with|values|table)\b\s*\S", re.I | re.S
)


class TableName(NamedTuple):
    """The fully qualified name of a table or view, without quotes."""

    database: str
    schema: str
    table: str

    def lowered(self) -> TableName:
        """Return the name in lower case, since DuckDB compares names without regard to case."""
        return TableName(*map(str.lower, self))


class CatalogueEntry(NamedTuple):
    """A table or view that exists in the database."""

    name: TableName
    is_view: bool


def require_connection(connection: Any) -> None:
    if not isinstance(connection, duckdb.DuckDBPyConnection):
        raise ArgumentError(
            f"connection must come from duckdb.connect(), not be {checks.brief(connection)}."
            + pandas_frames.advice_for(connection)
        )


@contextmanager
def translated(action: str, kind: type[QPSError] = DataError) -> Iterator[None]:
    """Raise DuckDB's errors again as `kind`, and an interruption as `KeyboardInterrupt`.

    DuckDB's own message is kept, because it names the table or file.
    """
    try:
        yield
    except duckdb.InterruptException:
        raise KeyboardInterrupt from None
    except (duckdb.Error, OSError) as error:
        if isinstance(error, StorageError):
            raise
        raise kind(f"DuckDB could not {action}: {error}") from error


def catalogue(connection: Any) -> list[CatalogueEntry]:
    """List every table and view that the connection can see."""
    query = (
        "SELECT table_catalog, table_schema, table_name, table_type FROM information_schema.tables"
    )
    return [
        CatalogueEntry(TableName(database, schema, table), is_view=kind == "VIEW")
        for database, schema, table, kind in connection.sql(query).fetchall()
    ]


def _look_up(connection: Any, name: str) -> Opened | None:
    """Open a table or view by its name, which may be qualified. Return None if there is none."""
    entries = catalogue(connection)
    # The parts of a `TableName`: table, schema.table, database.table and database.schema.table.
    for parts in (slice(2, 3), slice(1, 3), slice(0, 3, 2), slice(0, 3)):
        found = [entry for entry in entries if ".".join(entry.name[parts]).lower() == name.lower()]
        if found:
            quoted = ".".join(map(quote, found[0].name[parts]))
            is_table = not any(entry.is_view for entry in found)
            return Opened(connection.sql(f"SELECT * FROM {quoted}"), repeats_order=is_table)
    return None


def relation_of(connection: Any, source: Any) -> Opened:
    """Open a relation, the name of a table or view, a query, or a pattern of files."""
    if isinstance(source, duckdb.DuckDBPyRelation):
        return Opened(source, repeats_order=False)
    if not isinstance(source, str | os.PathLike):
        raise ArgumentError(
            "on_duckdb takes the name of a table or view, a query, a relation or a pattern of "
            f"files, not {checks.brief(source)}.{pandas_frames.advice_for(source)}"
        )
    text = os.fspath(source)
    if isinstance(source, str) and (found := _look_up(connection, text)):
        return found
    if isinstance(source, str) and _QUERY.match(text) and not os.path.exists(text):
        statements = connection.extract_statements(text)
        if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
            raise ArgumentError("The query must be one SELECT. Run any other statements first.")
        return Opened(connection.sql(text), repeats_order=False)
    if (suffix := _FILE.search(text)) or (os.path.isdir(text) and not isinstance(source, str)):
        csv = suffix is not None and suffix[1].lower() in ("csv", "tsv")
        return read_files(connection, text, csv)
    known = [entry.name.table for entry in catalogue(connection)]
    raise DataError(f"The database has no table or view {text!r}. {checks.nearest(text, known)}")
