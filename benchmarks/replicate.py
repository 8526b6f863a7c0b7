"""Monte Carlo runs on every core."""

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
    """`run(*settings, seed)` for the seeds from 0, stacked."""
    os.environ.update(dict.fromkeys(_LIMITS, "1"))
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(None, context, warnings.simplefilter, ("ignore",)) as pool:
        found = pool.map(partial(run, *settings), range(samples), chunksize=1 + samples // 50)
        return np.array(list(found), dtype=np.float64)


def print_row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
