"""An ordered parallel map over threads."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

import numba
import polars as pl

T = TypeVar("T")
R = TypeVar("R")


def thread_count() -> int:
    """The lesser of POLARS_MAX_THREADS and NUMBA_NUM_THREADS, which default to the cores."""
    return min(pl.thread_pool_size(), numba.config.NUMBA_NUM_THREADS)


def ahead(work: Callable[[T], R], tasks: Iterable[T], depth: int) -> Generator[R, None, None]:
    """Yield `map(work, tasks)` in order, while other threads compute the results that follow.

    Up to `depth` tasks for each thread are under way at once. The calling thread counts as one of
    the threads: instead of waiting, it runs a task that no other thread has begun. Closing the
    generator abandons the tasks that have not begun.
    """
    threads, tasks = thread_count(), iter(tasks)
    if threads > 1:
        first = deque(islice(tasks, 2))
        threads = threads if len(first) > 1 else 1  # a lone task is not worth starting a thread for
        # The tasks are taken out one by one, so that none is kept alive after it is done.
        tasks = chain((first.popleft() for _ in range(len(first))), tasks)
    if threads == 1:
        yield from map(work, tasks)
        return
    pending: deque[tuple[T, Future[R]]] = deque()

    def run_one_here() -> bool:
        for place, (task, future) in enumerate(pending):
            if future.cancel():
                done: Future[R] = Future()
                done.set_result(work(task))
                pending[place] = task, done
                return True
        return False

    def next_result() -> R:
        while not pending[0][1].done() and run_one_here():
            pass
        return pending.popleft()[1].result()

    pool = ThreadPoolExecutor(threads - 1, thread_name_prefix="polarsqps")
    try:
        for task in tasks:
            pending.append((task, pool.submit(work, task)))
            if len(pending) >= depth * threads:
                yield next_result()
        while pending:
            yield next_result()
    finally:
        pool.shutdown(cancel_futures=True)
