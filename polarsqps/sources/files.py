"""Sets of Parquet files, checked so that a fault names its file."""

from __future__ import annotations

import glob
import os
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from polarsqps._utils.errors import DataError


def matching(pattern: str | os.PathLike[str]) -> list[str]:
    """The files of a path, a folder or a pattern, in the order in which polars reads them."""
    text = os.path.expanduser(pattern)
    if os.path.isfile(text):
        return [os.path.abspath(text)]
    wanted = os.path.join(glob.escape(text), "**", "*.parquet") if os.path.isdir(text) else text
    paths = [path for path in glob.glob(wanted, recursive=True) if Path(path).is_file()]
    if not paths:
        raise DataError(f"No file matches {text!r}. Check the path and the working folder.")
    return sorted(map(os.path.abspath, paths))


def common_schema(paths: Sequence[str]) -> pl.Schema:
    """Return the schema of the Parquet files, which must all have the same columns and types.

    Engines would otherwise cast one file's values to another's types, or fail in mid-run.
    """
    first = _schema(paths[0])
    for path in paths[1:]:
        schema = _schema(path)
        for name in {**first, **schema}:
            if first.get(name) != schema.get(name):
                raise DataError(
                    f"The files' schemas disagree: column {name!r} is {schema.get(name, 'absent')} "
                    f"in {path!r} and {first.get(name, 'absent')} in {paths[0]!r}. Rewrite one of "
                    "them, or leave it out."
                )
    return first


def _schema(path: str) -> pl.Schema:
    try:
        return pl.scan_parquet(path, glob=False, hive_partitioning=False).collect_schema()
    except (OSError, pl.exceptions.PolarsError) as error:
        raise unreadable(path, error) from error


def unreadable(path: str, error: BaseException) -> DataError:
    """Return the error for a file that cannot be read."""
    cause = str(error).strip().partition("\n")[0]
    return DataError(f"The file {path!r} cannot be read: {cause}. Restore it, or leave it out.")
