"""Parquet files, worked on by a Dask cluster."""

from __future__ import annotations

import os
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import distributed
import polars as pl
import pyarrow
import pyarrow.parquet

from polarsqps._utils import checks, pandas_frames
from polarsqps._utils.arrays import Indices
from polarsqps._utils.errors import ArgumentError, ModelError, warn
from polarsqps.models.plan import Plan
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.sources import files, urls
from polarsqps.sources.dask import tasks
from polarsqps.sources.dask.tasks import Span
from polarsqps.sources.partitions import partitions
from polarsqps.sources.request import KeptRows, RowRequest
from polarsqps.sources.scorers import Scorer
from polarsqps.sources.table import Batches, Table, columns_to_read

R = TypeVar("R")

# A task takes row groups until it has this many rows. Output parts follow it, so a change here
# makes a rerun refuse the parts of an earlier release.
TASK_ROWS = 1 << 19
# Tasks under way for each of the cluster's threads.
AHEAD = 4


class DaskTable(Table):
    local = False

    def __init__(self, client: Any, pattern: Any) -> None:
        if not isinstance(client, distributed.Client):
            raise ArgumentError(f"client must be a distributed.Client, not {checks.brief(client)}.")
        if not isinstance(pattern, str | os.PathLike):
            raise ArgumentError(
                f"on_dask takes a path or a pattern, not {checks.brief(pattern)}."
                + pandas_frames.advice_for(pattern)
            )
        self.client, self.paths = client, files.matching(pattern)
        stored = files.common_schema(self.paths)
        added = partitions(pattern, self.paths, stored)
        self.schema = pl.Schema({**stored, **added.schema})
        self.spans = list(_spans(self.paths, added))

    def batches(self, columns: Sequence[str], limit: int | None = None) -> Batches:
        for span in self.spans:
            yield from span.batches(columns)

    def map_batches(
        self, columns: Sequence[str], work: Callable[[pl.DataFrame, Indices], R]
    ) -> Iterator[R]:
        task = partial(tasks.map_batches, columns=columns, work=work)
        with closing(run(self.client, task, self.spans)) as spans:
            for results in spans:
                yield from results

    def input_stats(self, plan: Plan) -> InputStats:
        _pickled(plan)  # a model that cannot be sent is refused before any row is read
        stats = plan.input_stats()
        work = partial(tasks.input_stats, blank=plan.input_stats())
        for more in run(self.client, work, self.spans):
            stats.merge(more)
        return stats

    @contextmanager
    def job(self, plan: Plan) -> Iterator[tuple[str, Scorer]]:
        """A scorer for the plan, and the name under which the workers hold it."""
        scorer = self.scorer(plan)
        with self._delivered(scorer) as name:
            yield name, scorer

    @contextmanager
    def _delivered(self, scorer: Scorer) -> Iterator[str]:
        name = f"polarsqps-{uuid.uuid4().hex}"
        self.client.register_plugin(tasks.Delivery(name, _pickled(scorer)), name=name)
        try:
            yield name
        finally:
            self.client.unregister_worker_plugin(name)

    @contextmanager
    def _select(self, request: RowRequest, scorer: Scorer) -> Iterator[KeptRows]:
        """The kept rows stay on the workers. Dask makes them again if a worker is lost."""
        with ExitStack() as stack:
            work = partial(
                tasks.select,
                job=stack.enter_context(self._delivered(scorer)),
                request=request,
                columns=columns_to_read(request, scorer),
            )
            held = self.client.map(work, self.spans, pure=False)
            stack.callback(self.client.cancel, held)
            progress = stack.enter_context(closing(scorer.progress()))
            totals = request.no_totals()
            for more in run(self.client, tasks.totals_of, held):
                totals.merge(more)
                progress.advance(more.rows * scorer.progress_per_row())
            yield KeptRows(request.unpack, totals, _Held(self.client, held))


@dataclass(frozen=True)
class _Held:
    """Parts of the kept rows that lie on the workers."""

    client: Any
    futures: list[Any]

    def map(self, work: Callable[[pl.DataFrame], R], thread_safe: bool = False) -> Iterator[R]:
        task = partial(tasks.on_rows, work=work, thread_safe=thread_safe)
        with closing(run(self.client, task, self.futures)) as results:
            yield from results


def run(client: Any, work: Callable[[Any], R], items: Iterable[Any]) -> Generator[R, None, None]:
    """`map(work, items)` on the cluster, in order, so that sums do not depend on who ran what."""
    most = AHEAD * max(2, sum(client.nthreads().values()))
    pending: deque[Any] = deque()
    task = partial(tasks.with_warnings, work)

    def oldest() -> Any:
        result, messages = pending.popleft().result()
        for message in messages:
            warn(message)
        return result

    try:
        for item in items:
            pending.append(client.submit(task, item, pure=False))
            if len(pending) >= most:
                yield oldest()
        while pending:
            yield oldest()
    finally:
        client.cancel(list(pending))


def _spans(paths: Sequence[str], partition_columns: pl.DataFrame) -> Iterator[Span]:
    """Cut the files into tasks of whole row groups."""
    start = 0
    for place, path in enumerate(paths):
        partition = tuple(column.slice(place, 1) for column in partition_columns)
        try:
            with urls.open_file(path) as file:
                metadata = pyarrow.parquet.read_metadata(file)
        except (OSError, pyarrow.ArrowException) as error:
            raise files.unreadable(path, error) from error
        offset = rows = 0
        for group in range(metadata.num_row_groups):
            rows += metadata.row_group(group).num_rows
            if rows >= TASK_ROWS or (rows and group == metadata.num_row_groups - 1):
                yield Span(path, offset, rows, start, partition)
                offset, start, rows = offset + rows, start + rows, 0


def _pickled(value: Any) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise ModelError(
            f"The model cannot be sent to the workers: {error}. Pass one that can be pickled; for "
            "ONNX, pass the file's path."
        ) from error
