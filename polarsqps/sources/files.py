"""Sets of Parquet files, checked so that a fault names its file."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl
import pyarrow
import pyarrow.parquet

from polarsqps._utils.errors import DataError, warn
from polarsqps.sources import urls

# What reading a damaged or absent file may raise.
READ_ERRORS = (OSError, pl.exceptions.PolarsError, pyarrow.ArrowException)
# Files that writers and file managers leave beside the data, and that hold no rows of it.
_MARKER = re.compile(
    r"_SUCCESS|_(common_)?metadata|_(started|committed)_\d+|\..*\.crc|\.DS_Store|\._.*"
    r"|\.git(keep|ignore)|\.qps-unfinished-.*"
)


def matching(pattern: str | os.PathLike[str]) -> list[str]:
    """The files of a path, a folder or a pattern, in the order in which polars reads them."""
    text = urls.text_of(pattern)
    try:
        paths = _remote(text) if urls.is_url(text) else _local(text)
    except OSError as error:
        raise unreadable(error.filename or text, error) from error
    if not paths:
        raise DataError(f"No file matches {text!r}. Check the path and the working folder.")
    return sorted(paths)


def absolute(path: str) -> str:
    """Return the absolute path. Links are kept, since they may lead elsewhere on a worker.

    Those before a ".." must be followed, because "link/.." is the parent of the link's target.
    """
    parts = Path(path).absolute().parts
    cut = max((place + 1 for place, part in enumerate(parts) if part == ".."), default=0)
    return str(Path(Path(*parts[:cut]).resolve(), *parts[cut:]) if cut else Path(*parts))


def _local(text: str) -> list[str]:
    if os.path.isfile(text):
        return [absolute(text)]
    if os.path.isdir(text):
        folder = absolute(text)
        return _parquet_among(list(_walk(folder)), folder)
    # A folder that exists is meant literally, even if its name has brackets.
    base = next((parent for parent in Path(text).parents if parent.is_dir()), Path())
    wanted = os.path.join(glob.escape(str(base)), Path(text).relative_to(base))
    found = [absolute(path) for path in glob.glob(wanted, recursive=True)]
    paths = [path for path in found if not os.path.isdir(path)]
    for path in paths:
        os.stat(path)  # a broken link is an error
    _warn_of_folders(found, paths)
    return paths


def _walk(folder: str) -> Iterator[str]:
    """Yield every file below a folder. Unlike glob, fail at a folder that cannot be listed."""
    for path in Path(folder).iterdir():
        yield from _walk(str(path)) if path.is_dir() else [str(path)]


def _remote(url: str) -> list[str]:
    system, path = urls.locate(url)
    system.invalidate_cache()
    if system.isfile(path):
        return urls.beside(url, [path])
    if system.isdir(path):
        return _parquet_among(urls.beside(url, system.find(path)), urls.beside(url, [path])[0])
    found = system.glob(path, detail=True)
    paths = urls.beside(url, [name for name in found if found[name]["type"] != "directory"])
    _warn_of_folders(urls.beside(url, list(found)), paths)
    return paths


def _warn_of_folders(found: Sequence[str], paths: Sequence[str]) -> None:
    """Warn of the folders that a pattern matches without matching any file in them."""
    read = {Path(path) for path in paths}
    read |= {parent for path in read for parent in path.parents}
    if paths and (left := sorted(path for path in found if Path(path) not in read)):
        warn(f"The pattern matches the folder {left[0]!r} but no file in it, so it is left out.")


def _parquet_among(paths: Sequence[str], folder: str) -> list[str]:
    """Return a folder's Parquet files, whatever their endings, and warn of any other file."""
    kept: list[str] = []
    left: list[str] = []
    for path in paths:
        parts = Path(path).relative_to(folder).parts
        if _MARKER.fullmatch(parts[-1]):
            continue
        hidden = any(part.startswith(".") for part in parts)
        (kept if not hidden and _is_parquet(path) else left).append(path)
    if left:
        warn(
            f"{len(left)} of the files in {folder!r} are hidden or not Parquet, and are left out, "
            f"such as {min(left)!r}. To choose the files yourself, pass a pattern."
        )
    return kept


def _is_parquet(path: str) -> bool:
    if path.lower().endswith((".parquet", ".parq", ".pq")):
        return True
    with urls.open_file(path) as file:
        return file.read(4) == b"PAR1"


def common_schema(paths: Sequence[str]) -> pl.Schema:
    """Return the schema of the Parquet files, which must all have the same columns and types.

    Engines would otherwise cast one file's values to another's types, or fail in mid-run.
    """
    first = schema_of(paths[0])
    for path in paths[1:]:
        schema = schema_of(path)
        for name in {**first, **schema}:
            if first.get(name) != schema.get(name):
                raise DataError(
                    f"The files' schemas disagree: column {name!r} is {schema.get(name, 'absent')} "
                    f"in {path!r} and {first.get(name, 'absent')} in {paths[0]!r}. Rewrite one of "
                    "them, or leave it out."
                )
    return first


def schema_of(path: str) -> pl.Schema:
    """Return the columns that a Parquet file stores."""
    try:
        if urls.is_url(path):
            with urls.open_file(path) as file:
                return pl.DataFrame(pyarrow.parquet.read_schema(file).empty_table()).schema
        return pl.scan_parquet(path, glob=False, hive_partitioning=False).collect_schema()
    except READ_ERRORS as error:
        raise unreadable(path, error) from error


def unreadable(path: str, error: BaseException) -> DataError:
    """Return the error for a file that cannot be read."""
    cause = str(error).strip().partition("\n")[0]
    return DataError(f"The file {path!r} cannot be read: {cause}. Restore it, or leave it out.")
