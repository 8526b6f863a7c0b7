"""What runs on a Dask worker."""

from __future__ import annotations

import copy
import os
import platform
import threading
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle
import distributed
import polars as pl

from polarsqps._utils import errors
from polarsqps.models.plan import Plan
from polarsqps.simulation.input_stats import InputStats
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources import files
from polarsqps.sources.overlap import Sieve, Tallies
from polarsqps.sources.polars import PolarsTable, blocks
from polarsqps.sources.table import Batches, Scored, scored


@dataclass(frozen=True)
class Span:
    """Whole row groups of one file."""

    path: str
    offset: int  # in the file
    rows: int
    start: int  # in the table

    def batches(self, columns: Sequence[str]) -> Batches:
        try:
            scan = pl.scan_parquet(self.path, glob=False, hive_partitioning=False)
            yield from PolarsTable(scan.slice(self.offset, self.rows)).batches(columns)
        except (OSError, pl.exceptions.PolarsError) as error:
            raise files.unreadable(self.path, error) from error


@dataclass
class _Job:
    payload: bytes
    lock: Any = field(default_factory=threading.Lock)
    simulator: Simulator | None = None


_JOBS: dict[str, _Job] = {}
FORMULA_LOCK = threading.Lock()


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
    result, messages = work(item), []
    with suppress(Empty, IndexError):
        while True:
            messages.append(errors.outboxes[0].get_nowait())
    return result, messages


def _simulator(name: str) -> Simulator:
    job = _JOBS[name]
    with job.lock:
        if job.simulator is None:
            model, options, schema, input_stats = cloudpickle.loads(job.payload)
            job.simulator = Plan.make(model, replace(options, progress=False), schema).ready(
                input_stats
            )
        return job.simulator


def score(span: Span, job: str, columns: Sequence[str]) -> Scored:
    with closing(scored(span.batches(columns), _simulator(job), start=span.start)) as pairs:
        for pair in pairs:
            if job not in _JOBS:  # Dask cannot stop a task that has begun
                raise distributed.CancelledError(job)
            yield pair


def input_stats(span: Span, blank: InputStats) -> InputStats:
    found = copy.deepcopy(blank)  # tasks on one worker share their arguments
    for block in blocks(span.batches(list(blank.profiles))):
        found.add(block)
    return found


def sift(
    span: Span, job: str | None, sieve: Sieve, columns: Sequence[str], blank: Tallies
) -> tuple[pl.DataFrame, Tallies]:
    given = ((batch, sieve.given(batch)) for batch in span.batches(columns))
    simulator, tallies = None if job is None else _simulator(job), copy.deepcopy(blank)
    pairs = given if job is None else score(span, job, columns)
    pieces = [sieve.sift(batch, scores, simulator, tallies) for batch, scores in pairs]
    return pl.concat(pieces), tallies


def on_rows(sifted: tuple[pl.DataFrame, Tallies], work: Any) -> Any:
    return work(sifted[0])


def tallies_of(sifted: tuple[pl.DataFrame, Tallies]) -> Tallies:
    return sifted[1]
