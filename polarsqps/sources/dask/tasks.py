"""The tasks that run on a Dask worker."""

from __future__ import annotations

import copy
import os
import platform
import threading
from collections.abc import Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import cloudpickle
import distributed
import polars as pl
import pyarrow.parquet

from polarsqps._utils import errors
from polarsqps._utils.arrays import Indices
from polarsqps._utils.progress import Progress
from polarsqps.simulation.inputs.input_stats import InputStats
from polarsqps.sources import files, urls
from polarsqps.sources.polars import PolarsTable, blocks
from polarsqps.sources.request import RowRequest, ScanTotals
from polarsqps.sources.scorers import ScoredBatches, Scorer, ScoreSets, score_in_batches
from polarsqps.sources.settled import score_for_request
from polarsqps.sources.table import Batches, in_batches


@dataclass(frozen=True)
class Span:
    """Whole row groups of one file."""

    path: str
    offset: int  # in the file
    rows: int
    start: int  # in the table
    partition: tuple[pl.Series, ...] = ()  # the one value of each column that its folders name

    def batches(self, columns: Sequence[str]) -> Batches:
        try:
            if urls.is_url(self.path):
                scan = self._fetch(columns).lazy()
            else:
                scan = pl.scan_parquet(self.path, glob=False, hive_partitioning=False)
                scan = scan.slice(self.offset, self.rows)
            scan = scan.with_columns(pl.lit(value).first() for value in self.partition)
            yield from PolarsTable(scan).batches(columns)
        except files.READ_ERRORS as error:
            raise files.unreadable(self.path, error) from error

    def _fetch(self, columns: Sequence[str]) -> pl.DataFrame:
        """Download only these row groups and columns."""
        with urls.open_file(self.path) as file:
            parquet = pyarrow.parquet.ParquetFile(file)
            groups, first = [], 0
            for group in range(parquet.num_row_groups):
                if self.offset <= first < self.offset + self.rows:
                    groups.append(group)
                first += parquet.metadata.row_group(group).num_rows
            names = parquet.schema_arrow.names
            wanted = [name for name in names if name in columns] or names[:1]
            return pl.DataFrame(parquet.read_row_groups(groups, columns=wanted))


@dataclass
class _Job:
    """A pickled scorer, which the first task that needs it unpacks."""

    payload: bytes
    lock: Any = field(default_factory=threading.Lock)
    scorer: Scorer | None = None


_JOBS: dict[str, _Job] = {}
_FORMULA_LOCK = threading.Lock()


class Delivery(distributed.WorkerPlugin):
    """Hands the model to each worker once, and to any that joins or restarts later."""

    def __init__(self, name: str, payload: bytes) -> None:
        self.name, self._payload, self._sender = name, payload, (platform.node(), os.getpid())

    def setup(self, worker: Any) -> None:
        _JOBS.setdefault(self.name, _Job(self._payload))
        if self._sender != (platform.node(), os.getpid()):
            errors.outboxes[:] = errors.outboxes or [SimpleQueue()]

    def teardown(self, worker: Any) -> None:
        _JOBS.pop(self.name, None)


def with_warnings(work: Any, item: Any) -> tuple[Any, list[str]]:
    """The result of `work(item)`, and the warnings that wait to be sent to the user."""
    result, messages = work(item), []
    with suppress(Empty, IndexError):
        while True:
            messages.append(errors.outboxes[0].get_nowait())
    return result, messages


def _scorer(name: str) -> Scorer:
    job = _JOBS[name]
    with job.lock:
        if job.scorer is None:
            job.scorer = cloudpickle.loads(job.payload)
        return job.scorer


def score(span: Span, job: str, columns: Sequence[str]) -> ScoredBatches:
    pairs = score_in_batches(span.batches(columns), _scorer(job), start=span.start, quiet=True)
    return _while_wanted(pairs, job)


def _while_wanted(pairs: ScoredBatches, job: str) -> ScoredBatches:
    with closing(pairs):
        for pair in pairs:
            if job not in _JOBS:  # Dask cannot stop a task that has begun
                raise distributed.CancelledError(job)
            yield pair


def score_rows(rows: pl.DataFrame, positions: Indices, job: str) -> ScoreSets:
    """The scores of a few rows, which stand at these positions in the table."""
    return _scorer(job).scores(rows, positions, Progress(0, show=False))


def map_batches(span: Span, columns: Sequence[str], work: Any) -> list[Any]:
    return list(in_batches(span.batches(columns), work, span.start))


def input_stats(span: Span, blank: InputStats) -> InputStats:
    stats = copy.deepcopy(blank)  # tasks on one worker share their arguments
    for block in blocks(span.batches(list(blank.columns))):
        stats.add(block)
    return stats


class SelectedSpan(NamedTuple):
    rows: pl.DataFrame
    totals: ScanTotals


def select(span: Span, job: str, request: RowRequest, columns: Sequence[str]) -> SelectedSpan:
    totals = request.no_totals()
    pairs = score_for_request(
        span.batches(columns), _scorer(job), request, totals, start=span.start, quiet=True
    )
    pieces = [request.keep(batch, scores, totals) for batch, scores in _while_wanted(pairs, job)]
    return SelectedSpan(pl.concat(pieces), totals)


def on_rows(selected: SelectedSpan, work: Any, thread_safe: bool) -> Any:
    """Work on the kept rows. Only one thread at a time may call a user's function."""
    with nullcontext() if thread_safe else _FORMULA_LOCK:
        return work(selected.rows)


def totals_of(selected: SelectedSpan) -> ScanTotals:
    return selected.totals
