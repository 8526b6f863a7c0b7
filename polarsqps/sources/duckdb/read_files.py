"""A path, folder or pattern of Parquet or CSV files as a relation."""

from __future__ import annotations

import glob
from typing import Any

from polarsqps._utils.errors import ArgumentError, DataError
from polarsqps.sources import files, urls
from polarsqps.sources.duckdb.quoting import literal, quote
from polarsqps.sources.partitions import keys_in, partitions


def read_files(connection: Any, pattern: str, csv: bool) -> Any:
    """Open the files as one relation, with their partition columns."""
    if urls.is_url(urls.text_of(pattern)):
        raise ArgumentError(
            f'on_duckdb takes a URL only in a query, as in "FROM {literal(pattern)}".'
        )
    paths = files.matching(pattern)
    if csv:
        stored = _csv_columns(connection, paths)
        reader, options = "read_csv", "union_by_name=true, sample_size=-1, "
    else:
        stored = files.common_schema(paths).names()
        reader, options = "read_parquet", ""
    added = partitions(pattern, paths, stored).columns
    # DuckDB takes partitions from the whole path, and lets them replace a file's own columns.
    for path in paths if added else ():
        own = keys_in(path).keys() & set(stored)
        if clash := own - set(partitions(pattern, [path], ()).columns):
            raise DataError(
                f"A folder above {path!r} is named like a partition of its column {min(clash)!r}. "
                "Rename the folder."
            )
    listed = ", ".join(literal(glob.escape(path)) for path in paths)
    columns = ", ".join(map(quote, [*stored, *added])) if added else "*"
    return connection.sql(
        f"SELECT {columns} FROM {reader}([{listed}], {options}hive_partitioning={bool(added)})"
    )


def _csv_columns(connection: Any, paths: list[str]) -> list[str]:
    """Return the columns, which all the files must have, in any order."""
    first, *others = (
        connection.read_csv(glob.escape(path), hive_partitioning=False).columns for path in paths
    )
    for path, names in zip(paths[1:], others, strict=True):
        if odd := set(first) ^ set(names):
            raise DataError(
                f"Only one of {paths[0]!r} and {path!r} has the column {min(odd)!r}. Give them "
                "the same header, or leave one out."
            )
    return list(first)
