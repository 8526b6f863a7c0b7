"""What a generator returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks


@dataclass(frozen=True, eq=False)
class Dataset:
    """A simulated study. Its constructor is not public.

    Attributes:
        frame: The outcome `y`, the treatment `d`, and the method's other columns.
        model: The algorithm that gave the recommendation `z`, if there is one.
        effect: The true effect that the generator names; for an algorithm, what
            `"y ~ [d ~ z] | qps(model, ...)"` estimates as delta shrinks.
        truth: That and other true values, by name.
        schedule: The cutoffs and doses, for `thresholds`.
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
