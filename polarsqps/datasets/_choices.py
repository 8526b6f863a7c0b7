"""A study with more treatment levels than the instrument has values."""

from __future__ import annotations

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps.datasets._dataset import Dataset, size_and_generator

# The mean outcome of each level at x = 0, and the cuts between levels.
DESIGNS = {2: ([1.5, 3.0], [-0.7]), 3: ([1.5, 3.0, 3.5], [-0.7, 0.1])}


def feng(n: int = 2000, *, levels: int = 3, separable: bool = True, seed: int = 0) -> Dataset:
    """Feng's section 7: an ordered choice `d` of two or three levels, moved by `z` and `x`.

    The matching points of x are x - 2 and x + 2. `truth` has each level's mean outcome at x = 0,
    and `effect` is that of the last level against the first. If not `separable`, level j's
    quantile u is its mean + x / 2 + (j + 1) Φ⁻¹(u) / 2, for j from 1.
    """
    n, rng = size_and_generator(n, seed)
    means, cuts = DESIGNS[checks.whole(levels, "levels", 2, 3)]
    x = rng.uniform(-3, 3, n)
    z = rng.integers(2, size=n)
    v, noise = rng.standard_normal((2, n))
    level = np.searchsorted(cuts, v - 0.8 * z - 0.4 * x)  # counted from 0
    u = 0.5 * v + 0.75**0.5 * noise  # correlated with v, so the choice is endogenous
    if checks.flag(separable, "separable"):
        y = np.take(means, level) * (x + 1) + u
    else:
        y = np.take(means, level) + x / 2 + (level + 2) * u / 2
    truth = {f"level {j}": mean for j, mean in enumerate(means, 1)}
    frame = pl.DataFrame({"y": y, "d": level + 1, "z": z, "x": x})
    return Dataset(frame, model=None, effect=means[-1] - means[0], truth=truth)
