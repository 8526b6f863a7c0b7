"""Scored Parquet parts, each written whole or not at all, by a job that can be resumed.

A part's Parquet metadata holds the job's fingerprint under `KEY`. Nothing else is stored.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Sequence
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
from polarsqps.sources.dask.table import DaskTable, run
from polarsqps.sources.dask.tasks import Span
from polarsqps.sources.table import with_scores

KEY = "polarsqps.job"
UNFINISHED = ".qps-unfinished-"


def write_parts(table: DaskTable, plan: Plan, into: Any, overwrite: bool) -> pl.LazyFrame:
    """Write the parts that the folder lacks for this job, and return a scan of all of them.

    Another job's parts are replaced only with `overwrite`. A folder that holds any other Parquet
    file is refused.
    """
    if not isinstance(into, str | os.PathLike):
        raise ArgumentError('On Dask, simulate needs a folder to write to, as in into="scored".')
    folder = Path(into).expanduser().absolute()
    fingerprint = fingerprint_of(table, plan)
    paths = [folder / f"part-{place:06}.parquet" for place in range(len(table.spans))]
    found = _existing_parts(folder)
    stale = [path for path, job in found.items() if job != fingerprint]
    if foreign := [p for p in found if found[p] is None or str(p) in table.paths]:
        raise StorageError(
            f"{str(foreign[0])!r} is an input, or was not written by polarsqps, so the folder "
            "cannot take the output. Choose an empty one."
        )
    if stale and not overwrite:
        raise StorageError(
            f"{str(folder)!r} holds parts made from other data, another model or other settings. "
            "Choose another folder, or pass overwrite=True to replace them."
        )
    todo = [(s, p) for s, p in zip(table.spans, paths, strict=True) if found.get(p) != fingerprint]
    if todo or not paths:
        _write_missing_parts(table, plan, todo, fingerprint, folder)
    for path in set(stale) - set(paths):
        path.unlink()
    return pl.scan_parquet(paths, glob=False, hive_partitioning=False)


def _write_missing_parts(
    table: DaskTable, plan: Plan, todo: list[tuple[Span, Path]], fingerprint: str, folder: Path
) -> None:
    """Have the workers score and write each span in `todo`, then remove unfinished files."""
    try:
        with table.job(plan) as (job, simulator):
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise _cannot_write(folder, error) from error
            work = partial(
                _write_part,
                job=job,
                columns=table.schema.names(),
                options=plan.options,
                fingerprint=fingerprint,
            )
            with closing(simulator.progress(sum(span.rows for span, _ in todo))) as progress:
                for rows in run(table.client, work, todo):
                    progress.advance(rows * len(plan.options.deltas))
    finally:
        for path in folder.glob(f"{UNFINISHED}*"):  # a killed worker leaves one behind
            path.unlink(missing_ok=True)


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
