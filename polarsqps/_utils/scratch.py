"""Temporary Parquet files."""

from __future__ import annotations

import tempfile
from contextlib import ExitStack
from pathlib import Path

import polars as pl

from polarsqps._utils.errors import StorageError


class Scratch(ExitStack):
    """A temporary folder, made when it is first needed and removed however the work ends."""

    _folder: Path | None = None

    def write(self, name: str, rows: pl.DataFrame) -> Path:
        """Write the rows to a Parquet file of this name in the folder, and return its path."""
        try:
            if self._folder is None:
                self._folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="qps-")))
            path = self._folder / f"{name}.parquet"
            rows.write_parquet(path, compression="uncompressed", statistics=False)
        except (OSError, pl.exceptions.PolarsError) as error:
            raise StorageError(
                f"A temporary file could not be written in {tempfile.gettempdir()!r}: {error}. "
                "Free some space there, or set TMPDIR to a folder that has more."
            ) from error
        return path
