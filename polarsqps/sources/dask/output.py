"""Scored Parquet parts, each written whole or not at all, by a job that can be resumed.

A part's Parquet metadata holds the job's fingerprint under `KEY`. Nothing else is stored.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import polars as pl
import pyarrow.parquet

from polarsqps._utils.errors import ArgumentError, StorageError
from polarsqps.models.plan import Plan
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.sources import files, urls
from polarsqps.sources.dask import tasks
from polarsqps.sources.dask.fingerprint import fingerprint_of
from polarsqps.sources.dask.folders import Folder, file_identity, folder_at
from polarsqps.sources.dask.resume import has_partition, require_same_scores
from polarsqps.sources.dask.table import DaskTable, run
from polarsqps.sources.dask.tasks import Span
from polarsqps.sources.table import with_scores

KEY = "polarsqps.job"


def write_parts(table: DaskTable, plan: Plan, into: Any, overwrite: bool) -> pl.LazyFrame:
    """Write the parts that the folder lacks for this job, and return a scan of all of them.

    With `overwrite`, every part is written anew. A folder that holds any other Parquet file is
    refused.
    """
    if not isinstance(into, str | os.PathLike):
        raise ArgumentError('On Dask, simulate needs a folder to write to, as in into="scored".')
    folder = folder_at(into)
    fingerprint = fingerprint_of(table, plan)
    spans = {folder.file(f"part-{n:06}.parquet"): span for n, span in enumerate(table.spans)}
    found = _existing_parts(folder)
    inputs = set(map(file_identity, table.paths))
    if foreign := [p for p in found if found[p] is None or file_identity(p) in inputs]:
        raise StorageError(
            f"{foreign[0]!r} is an input, or was not written by polarsqps, so the folder "
            "cannot take the output. Choose an empty one."
        )
    if not overwrite and any(job != fingerprint for job in found.values()):
        raise StorageError(
            f"{folder.path!r} holds parts made from other data, another model or other settings. "
            "Choose another folder, or pass overwrite=True to replace them."
        )
    finished = {
        path: span
        for path, span in spans.items()
        if not overwrite and path in found and has_partition(path, span)
    }
    todo = [(span, path) for path, span in spans.items() if path not in finished]
    with table.job(plan) as (job, scorer):
        require_same_scores(table.client, job, plan, finished)
        if todo:
            # Old parts go first, or a run that stopped would leave two models' scores side by side.
            _prepare(folder, remove=found if overwrite else ())
            work = partial(
                _write_part,
                folder=folder,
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
                folder.remove_unfinished()  # a killed worker leaves one behind
    return folder.scan(list(spans))


def _prepare(folder: Folder, remove: Iterable[str]) -> None:
    """Make the folder if it is absent, and remove these parts from it."""
    try:
        folder.make()
        for path in remove:
            folder.remove(path)
    except OSError as error:
        raise _cannot_write(folder.path, error) from error


def _write_part(
    task: tuple[Span, str],
    folder: Folder,
    job: str,
    columns: Sequence[str],
    options: SimulationOptions,
    fingerprint: str,
) -> int:
    """Score one span on a worker, and return its number of rows."""
    span, path = task
    pairs = tasks.score(span, job, columns)
    rows = pl.concat([with_scores(batch, options, scores) for batch, scores in pairs])
    try:
        folder.write(path, rows, {KEY: fingerprint})
    except (OSError, pl.exceptions.PolarsError) as error:
        raise _cannot_write(path, error) from error
    return span.rows


def _cannot_write(path: str, error: BaseException) -> StorageError:
    return StorageError(
        f"{path!r} could not be written: {error}. Mend that and run again; finished parts are kept."
    )


def _existing_parts(folder: Folder) -> dict[str, str | None]:
    """Map each Parquet file in the folder to its job's fingerprint, or to None if it has none."""
    found: dict[str, str | None] = {}
    for path in folder.files():
        if not path.endswith(".parquet"):
            continue
        try:
            with urls.open_file(path) as file:
                job = (pyarrow.parquet.read_metadata(file).metadata or {}).get(KEY.encode())
            found[path] = job and job.decode()
        except files.READ_ERRORS:
            found[path] = None
    return found
