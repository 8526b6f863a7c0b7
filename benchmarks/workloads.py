"""Tables and algorithms to time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

import polarsqps as pq


class Workload(NamedTuple):
    table: Callable[[int], pl.DataFrame]  # of so many rows
    rows: int
    model: Any
    on_array: Callable[[NDArray[Any]], NDArray[Any]]
    delta: float
    draws: int
    plain_rows: int  # the plain simulation is timed on this many


def applicants(rows: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    return pl.DataFrame(
        {
            "credit": rng.normal(680, 60, rows),
            "income": rng.lognormal(10.8, 0.7, rows),
            "debt_ratio": rng.beta(2, 4, rows),
        }
    )


def approve(x: NDArray[Any]) -> NDArray[Any]:
    return (x[:, 0] >= 660) & (x[:, 1] >= 40_000) & (x[:, 2] <= 0.36)


def rule() -> Workload:
    model = (
        (pl.col("credit") >= 660) & (pl.col("income") >= 40_000) & (pl.col("debt_ratio") <= 0.36)
    )
    return Workload(applicants, 1_000_000, model, approve, 0.05, 1000, 10_000)


def function() -> Workload:
    model = pq.Function(approve, ["credit", "income", "debt_ratio"])
    return Workload(applicants, 100_000, model, approve, 0.05, 1000, 10_000)


WORKLOADS = {build.__name__: build for build in (rule, function)}
