"""The simulated study that each generator returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks


@dataclass(frozen=True, eq=False)
class Dataset:
    """A simulated study. The functions in `pq.datasets` make it, and its constructor is not public.

    Attributes:
        frame: A polars DataFrame with the outcome `y`, the treatment `d` and the other columns.
        model: The algorithm that gave the recommendation `z`, or None if the study has none.
        effect: The true effect, which the function that made the study describes. Where there is
            an algorithm, it is what `"y ~ [d ~ z] | qps(model, ...)"` estimates as delta shrinks.
        truth: A mapping from names to the study's true values.
        schedule: The cutoffs and doses to pass to `df.qps.thresholds`, or None if it has none.

    Example:
        >>> study = pq.datasets.eligibility(1000)
        >>> study.frame.shape, study.effect
        ((1000, 5), 2.0)
        >>> study.frame.select(study.model).to_series().equals(study.frame["z"])
        True
    """

    frame: pl.DataFrame
    model: Any
    effect: float
    truth: Mapping[str, float]
    schedule: pl.DataFrame | None = None


def size_and_generator(n: Any, seed: Any) -> tuple[int, np.random.Generator]:
    """Check the number of rows and the seed, and return that number and a seeded generator."""
    rows = checks.whole(n, "n", 1, 10**9)
    return rows, np.random.default_rng(checks.whole(seed, "seed", 0, 2**64 - 1))
