"""What the simulations share: Monte Carlo runs on every core, and the rows of their tables."""

from __future__ import annotations

import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

_LIMITS = ("POLARS_MAX_THREADS", "NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")


def replicate(run: Callable[..., Any], samples: int, *settings: Any) -> NDArray[np.float64]:
    """Stack `run(*settings, seed)` for the seeds from 0.

    The variable WORKERS limits the processes. With WORKERS=1, the runs are made in this one.
    """
    workers = int(os.environ.get("WORKERS", 0)) or None
    if workers == 1:
        with warnings.catch_warnings(action="ignore"):
            return np.array([run(*settings, seed) for seed in range(samples)], dtype=np.float64)
    os.environ.update(dict.fromkeys(_LIMITS, "1"))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, warnings.simplefilter, ("ignore",)) as pool:
        found = pool.map(partial(run, *settings), range(samples), chunksize=1 + samples // 50)
        return np.array(list(found), dtype=np.float64)


def print_row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
