"""Hive partitions: columns whose values are in the names of folders, as in "year=2020/"."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import PurePath
from urllib.parse import unquote

import polars as pl

from polarsqps._utils.errors import warn
from polarsqps.sources import files, urls

_NULL = "__HIVE_DEFAULT_PARTITION__"


def partitions(
    pattern: str | os.PathLike[str], paths: Sequence[str], stored: Collection[str]
) -> pl.DataFrame:
    """Return the partition columns that the files do not store, with one row for each file."""
    root = _root(pattern)
    rows = [keys_in(path, root) for path in paths]
    names = [name for name in {k: None for row in rows for k in row} if name not in stored]
    columns = []
    for name in names:
        lacking = [path for path, row in zip(paths, rows, strict=True) if name not in row]
        if lacking:
            warn(
                f"The partition column {name!r} is left out, since {lacking[0]!r} is in no folder "
                f"named {name}=.... Move that file, or leave it out."
            )
        else:
            values = [None if row[name] in (_NULL, "") else row[name] for row in rows]
            columns.append(_typed(pl.Series(name, values, pl.String)))
    return pl.DataFrame(columns)


def keys_in(path: str, root: str = "") -> dict[str, str]:
    """Return the keys and values of a file's folders, except those that it shares with `root`."""
    folder = PurePath(path).parent
    shared = next(
        (p.parts for p in (folder, *folder.parents) if PurePath(root).is_relative_to(p)), ()
    )
    pairs = (name.partition("=") for name in folder.parts[len(shared) :])
    return {unquote(key): unquote(value) for key, equals, value in pairs if key and equals}


def _root(pattern: str | os.PathLike[str]) -> str:
    """Return the folder below which partitions count: the one given, or else the working one."""
    text = urls.text_of(pattern)
    if urls.is_url(text):
        return text if urls.locate(text)[0].isdir(urls.locate(text)[1]) else ""
    if os.path.isdir(text):
        return files.absolute(text)
    return "" if os.path.isabs(text) else os.getcwd()


def _typed(text: pl.Series) -> pl.Series:
    """Give a partition column the type that polars gives it."""
    values = text.drop_nulls()

    def all_match(form: str) -> bool:
        return len(values) > 0 and values.str.contains(f"^(?:{form})$").all()

    with suppress(pl.exceptions.PolarsError):
        if all_match("(?i:true|false)"):
            return text.str.to_lowercase() == "true"
        if all_match(r"-?\d+"):
            return text.cast(pl.Int64)
        if all_match(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf|NaN)"):
            return text.cast(pl.Float64)
        if all_match(r"\d{4}-\d\d-\d\d"):
            return text.str.to_date()
        if all_match(r"\d{4}-\d\d-\d\d[ T]\d\d:.*"):
            return text.str.to_datetime(time_unit="us")
    return text
