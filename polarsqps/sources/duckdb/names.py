"""From what a user calls a DuckDB table to a relation, without ever running a name as SQL."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import duckdb

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, DataError, QPSError, StorageError
from polarsqps.sources import files

_FILE = re.compile(r"\.(parquet|pq|csv|tsv)(\.gz|\.zst)?$", re.IGNORECASE)
_QUERY = re.compile(
    r"(\s|\(|--[^\n]*\n|/\*.*?\*/)*(select|from|with|values|table)\b\s*\S", re.I | re.S
)


def quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def require_connection(connection: Any) -> None:
    if not isinstance(connection, duckdb.DuckDBPyConnection):
        raise ArgumentError(
            f"connection must come from duckdb.connect(), not be {checks.brief(connection)}."
        )


@contextmanager
def translated(action: str, kind: type[QPSError] = DataError) -> Iterator[None]:
    """DuckDB's own message names the table or file."""
    try:
        yield
    except duckdb.InterruptException:
        raise KeyboardInterrupt from None
    except (duckdb.Error, OSError) as error:
        if isinstance(error, StorageError):
            raise
        raise kind(f"DuckDB could not {action}: {error}") from error


def catalogue(connection: Any) -> list[tuple[str, ...]]:
    """(database, schema, name, kind) of every table and view."""
    query = (
        "SELECT table_catalog, table_schema, table_name, table_type FROM information_schema.tables"
    )
    return list(connection.sql(query).fetchall())


def _stored(connection: Any, name: str) -> tuple[str, bool] | None:
    """The quoted name of a table or view, and whether it is a table."""
    entries = catalogue(connection)
    for parts in (slice(2, 3), slice(1, 3), slice(0, 3, 2), slice(0, 3)):
        found = [entry for entry in entries if ".".join(entry[parts]).lower() == name.lower()]
        if found:
            return ".".join(map(quote, found[0][parts])), all(e[3] != "VIEW" for e in found)
    return None


def relation_of(connection: Any, source: Any) -> tuple[Any, bool]:
    """The relation, and whether it gives its rows in the same order each time."""
    if isinstance(source, duckdb.DuckDBPyRelation):
        return source, False
    if not isinstance(source, str | os.PathLike):
        raise ArgumentError(
            "on_duckdb takes the name of a table or view, a query, a relation or a pattern of "
            f"files, not {checks.brief(source)}."
        )
    text = os.fspath(source)
    if isinstance(source, str) and (stored := _stored(connection, text)):
        return connection.sql(f"SELECT * FROM {stored[0]}"), stored[1]
    if isinstance(source, str) and _QUERY.match(text) and not os.path.exists(text):
        statements = connection.extract_statements(text)
        if [statement.type for statement in statements] != [duckdb.StatementType.SELECT]:
            raise ArgumentError("The query must be one SELECT. Run any other statements first.")
        return connection.sql(text), False
    if (suffix := _FILE.search(text)) or (os.path.isdir(text) and not isinstance(source, str)):
        paths = files.matching(text)
        if suffix and suffix[1].lower() in ("csv", "tsv"):
            return connection.read_csv(paths), True
        files.common_schema(paths)
        return connection.read_parquet(paths), True
    known = [entry[2] for entry in catalogue(connection)]
    raise DataError(f"The database has no table or view {text!r}. {checks.nearest(text, known)}")
