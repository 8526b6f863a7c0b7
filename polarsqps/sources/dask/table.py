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

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, ModelError, warn
from polarsqps._utils.progress import Progress
from polarsqps.models.plan import Plan
from polarsqps.simulation.input_stats import InputStats
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources import files
from polarsqps.sources.dask import tasks
from polarsqps.sources.dask.tasks import Span
from polarsqps.sources.overlap import Sieve, Sifted
from polarsqps.sources.table import Batches, Table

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
            raise ArgumentError(f"on_dask takes a path or a pattern, not {checks.brief(pattern)}.")
        self.client, self.paths = client, files.matching(pattern)
        self.schema = files.common_schema(self.paths)
        self.spans = list(_spans(self.paths))

    def batches(self, columns: Sequence[str], limit: int | None = None) -> Batches:
        for span in self.spans:
            yield from span.batches(columns)

    def input_stats(self, plan: Plan) -> InputStats:
        input_stats = plan.input_stats()
        for more in run(
            self.client, partial(tasks.input_stats, blank=plan.input_stats()), self.spans
        ):
            input_stats.merge(more)
        return input_stats

    def measure(self, plan: Plan) -> Simulator:
        return plan.ready(self.input_stats(plan))

    @contextmanager
    def job(self, plan: Plan) -> Iterator[tuple[str, Simulator]]:
        """The name under which workers hold the model, for as long as this lasts."""
        _pickled(plan.passed)
        input_stats = self.input_stats(plan)
        payload = _pickled((plan.passed, plan.options, plan.schema, input_stats))
        simulator, name = plan.ready(input_stats), f"polarsqps-{uuid.uuid4().hex}"
        self.client.register_plugin(tasks.Delivery(name, payload), name=name)
        try:
            yield name, simulator
        finally:
            self.client.unregister_worker_plugin(name)

    @contextmanager
    def sift(self, sieve: Sieve, plan: Plan | None) -> Iterator[Sifted]:
        """The kept rows stay on the workers. Dask makes them again if a worker is lost."""
        with ExitStack() as stack:
            name, simulator = (None, None) if plan is None else stack.enter_context(self.job(plan))
            work = partial(
                tasks.sift,
                job=name,
                sieve=sieve,
                columns=sieve.read(plan),
                blank=sieve.no_tallies(plan),
            )
            held = self.client.map(work, self.spans, pure=False)
            stack.callback(self.client.cancel, held)
            progress = simulator.progress() if simulator else Progress(0, False)
            stack.callback(progress.close)
            tallies = sieve.no_tallies(plan)
            for more in run(self.client, tasks.tallies_of, held):
                tallies.add(more)
                progress.advance(int(more.total[0]) * len(plan.options.deltas if plan else ()))
            yield Sifted(_Held(self.client, held), tallies, simulator)


@dataclass(frozen=True)
class _Held:
    client: Any
    futures: list[Any]

    def map(self, work: Callable[[pl.DataFrame], R], thread_safe: bool = False) -> Iterator[R]:
        task = partial(tasks.on_rows, work=work if thread_safe else _Alone(work))
        with closing(run(self.client, task, self.futures)) as results:
            yield from results


@dataclass(frozen=True)
class _Alone:
    """Work that may call a user's function, which one thread of a worker does at a time."""

    work: Callable[[pl.DataFrame], Any]

    def __call__(self, rows: pl.DataFrame) -> Any:
        with tasks.FORMULA_LOCK:
            return self.work(rows)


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


def _spans(paths: Sequence[str]) -> Iterator[Span]:
    start = 0
    for path in paths:
        try:
            metadata = pyarrow.parquet.read_metadata(path)
        except (OSError, pyarrow.ArrowException) as error:
            raise files.unreadable(path, error) from error
        offset = rows = 0
        for group in range(metadata.num_row_groups):
            rows += metadata.row_group(group).num_rows
            if rows >= TASK_ROWS or (rows and group == metadata.num_row_groups - 1):
                yield Span(path, offset, rows, start)
                offset, start, rows = offset + rows, start + rows, 0


def _pickled(value: Any) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise ModelError(
            f"The model cannot be sent to the workers: {error}. Pass one that can be pickled; for "
            "ONNX, pass the file's path."
        ) from error
