"""Scored Parquet parts, each written whole or not at all, by a job that can be resumed.

A part's Parquet metadata holds the job's fingerprint under `KEY`. Nothing else is stored.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from polarsqps._utils.errors import ArgumentError, StorageError
from polarsqps.models.plan import Plan
from polarsqps.simulation.options import SimulationOptions
from polarsqps.sources.dask import tasks
from polarsqps.sources.dask.fingerprint import fingerprint_of
from polarsqps.sources.dask.resume import require_same_scores
from polarsqps.sources.dask.table import DaskTable, run
from polarsqps.sources.dask.tasks import Span
from polarsqps.sources.table import with_scores

KEY = "polarsqps.job"
UNFINISHED = ".qps-unfinished-"


def write_parts(table: DaskTable, plan: Plan, into: Any, overwrite: bool) -> pl.LazyFrame:
    """Write the parts that the folder lacks for this job, and return a scan of all of them.

    With `overwrite`, every part is written anew. A folder that holds any other Parquet file is
    refused.
    """
    folder = _folder(into)
    fingerprint = fingerprint_of(table, plan)
    spans = {folder / f"part-{place:06}.parquet": span for place, span in enumerate(table.spans)}
    found = _existing_parts(folder)
    inputs = set(map(_file_identity, table.paths))
    if foreign := [p for p in found if found[p] is None or _file_identity(p) in inputs]:
        raise StorageError(
            f"{str(foreign[0])!r} is an input, or was not written by polarsqps, so the folder "
            "cannot take the output. Choose an empty one."
        )
    if not overwrite and any(job != fingerprint for job in found.values()):
        raise StorageError(
            f"{str(folder)!r} holds parts made from other data, another model or other settings. "
            "Choose another folder, or pass overwrite=True to replace them."
        )
    finished = {} if overwrite else {path: span for path, span in spans.items() if path in found}
    todo = [(span, path) for path, span in spans.items() if path not in finished]
    with table.job(plan) as (job, scorer):
        require_same_scores(table.client, job, plan, finished)
        if todo:
            # Old parts go first, or a run that stopped would leave two models' scores side by side.
            _prepare(folder, remove=found if overwrite else ())
            work = partial(
                _write_part,
                job=job,
                columns=table.schema.names(),
                options=plan.options,
                fingerprint=fingerprint,
            )
            try:
                with closing(scorer.progress(sum(span.rows for span, _ in todo))) as progress:
                    for rows in run(table.client, work, todo):
                        progress.advance(rows * scorer.progress_per_row())
            finally:
                for path in folder.glob(f"{UNFINISHED}*"):  # a killed worker leaves one behind
                    path.unlink(missing_ok=True)
    return pl.scan_parquet(list(spans), glob=False, hive_partitioning=False)


def _folder(into: Any) -> Path:
    """Return the absolute path of the output folder.

    Links are kept where possible, since they may lead elsewhere on a worker. But "new/../old" must
    be resolved: it lists no files until "new" is made, and then it is "old".
    """
    if not isinstance(into, str | os.PathLike):
        raise ArgumentError('On Dask, simulate needs a folder to write to, as in into="scored".')
    folder = Path(into).expanduser().absolute()
    return folder.resolve() if ".." in folder.parts else folder


def _file_identity(path: str | Path) -> tuple[int, int] | str:
    """Return what is the same for every path to one file, whatever its links or its case."""
    status = os.stat(path)
    # Some network file systems do not number their files.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def _prepare(folder: Path, remove: Iterable[Path]) -> None:
    """Make the folder if it is absent, and remove these parts from it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path in remove:
            path.unlink(missing_ok=True)
    except OSError as error:
        raise _cannot_write(folder, error) from error


def _write_part(
    task: tuple[Span, Path],
    job: str,
    columns: Sequence[str],
    options: SimulationOptions,
    fingerprint: str,
) -> int:
    """Score one span on a worker, and return its number of rows.

    The file is written under a temporary name and then renamed, so that no part is ever half
    written.
    """
    span, path = task
    pairs = tasks.score(span, job, columns)
    rows = pl.concat([with_scores(batch, options, scores) for batch, scores in pairs])
    unfinished = path.with_name(f"{UNFINISHED}{uuid.uuid4().hex}")
    try:
        with unfinished.open("wb") as file:
            rows.write_parquet(file, metadata={KEY: fingerprint})
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise _cannot_write(path, error) from error
    finally:
        unfinished.unlink(missing_ok=True)
    return span.rows


def _cannot_write(path: Path, error: BaseException) -> StorageError:
    return StorageError(
        f"{str(path)!r} could not be written: {error}. Mend that and run again; "
        "finished parts are kept."
    )


def _existing_parts(folder: Path) -> dict[Path, str | None]:
    """Map each Parquet file in the folder to its job's fingerprint, or to None if it has none."""
    found: dict[Path, str | None] = {}
    for path in sorted(folder.glob("*.parquet")):
        try:
            with path.open("rb") as file:
                found[path] = pl.read_parquet_metadata(file).get(KEY)
        except (OSError, pl.exceptions.PolarsError):
            found[path] = None
    return found
