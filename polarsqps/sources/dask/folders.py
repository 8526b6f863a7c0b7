"""The folder that takes a job's parts, on a disk or behind an fsspec URL."""

from __future__ import annotations

import io
import os
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import pyarrow.dataset

from polarsqps.sources import files, urls

UNFINISHED = ".qps-unfinished-"


@dataclass(frozen=True)
class Folder:
    """A folder on a disk."""

    path: str

    def file(self, name: str) -> str:
        return os.path.join(self.path, name)

    def files(self) -> list[str]:
        return sorted(map(str, Path(self.path).glob("*")))

    def make(self) -> None:
        os.makedirs(self.path, exist_ok=True)

    def remove(self, path: str) -> None:
        Path(path).unlink(missing_ok=True)

    def remove_unfinished(self) -> None:
        for path in self.files():
            if Path(path).name.startswith(UNFINISHED):
                self.remove(path)

    def write(self, path: str, rows: pl.DataFrame, metadata: dict[str, str]) -> None:
        """Write under a temporary name and then rename, so that no part is ever half written."""
        unfinished = self.file(f"{UNFINISHED}{uuid.uuid4().hex}")
        try:
            self._save(unfinished, rows, metadata)
            self._rename(unfinished, path)
        finally:
            self.remove(unfinished)

    def _save(self, path: str, rows: pl.DataFrame, metadata: dict[str, str]) -> None:
        with open(path, "wb") as file:
            rows.write_parquet(file, metadata=metadata)
            file.flush()
            os.fsync(file.fileno())

    def _rename(self, old: str, new: str) -> None:
        os.replace(old, new)

    def scan(self, paths: list[str]) -> pl.LazyFrame:
        return pl.scan_parquet(paths, glob=False, hive_partitioning=False)


class RemoteFolder(Folder):
    """A folder behind a URL."""

    def file(self, name: str) -> str:
        return f"{self.path}/{name}"

    def files(self) -> list[str]:
        system, path = urls.locate(self.path)
        system.invalidate_cache()
        found = system.ls(path, detail=False) if system.isdir(path) else []
        return sorted(urls.beside(self.path, found))

    def make(self) -> None:
        system, path = urls.locate(self.path)
        system.makedirs(path, exist_ok=True)

    def remove(self, path: str) -> None:
        system, inner = urls.locate(path)
        with suppress(FileNotFoundError):
            if system.exists(inner):
                system.rm_file(inner)

    def _save(self, path: str, rows: pl.DataFrame, metadata: dict[str, str]) -> None:
        buffer = io.BytesIO()
        rows.write_parquet(buffer, metadata=metadata)
        system, inner = urls.locate(path)
        system.pipe_file(inner, buffer.getvalue())

    def _rename(self, old: str, new: str) -> None:
        system, inner = urls.locate(old)
        system.mv(inner, urls.locate(new)[1])

    def scan(self, paths: list[str]) -> pl.LazyFrame:
        """Read through fsspec, since polars knows neither all its protocols nor its credentials."""
        system = urls.locate(self.path)[0]
        system.invalidate_cache()
        inner = [urls.locate(path)[1] for path in paths]
        return pl.scan_pyarrow_dataset(pyarrow.dataset.dataset(inner, filesystem=system))


def folder_at(into: str | os.PathLike[str]) -> Folder:
    text = urls.text_of(into)
    if urls.is_url(text):
        return RemoteFolder(urls.beside(text, [urls.locate(text)[1].rstrip("/")])[0])
    return Folder(files.absolute(text))


def file_identity(path: str) -> tuple[int, int] | str:
    """Return what is the same for every path to one file, whatever its links or its case."""
    if urls.is_url(path):
        system, inner = urls.locate(path)
        return str(system.unstrip_protocol(inner))
    status = os.stat(path)
    # Some network file systems do not number their files.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)
