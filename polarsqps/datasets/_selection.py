"""A study in which the dose changes whose outcome is seen."""

from __future__ import annotations

from typing import Literal

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps.datasets._dataset import Dataset, size_and_generator


def lee_liu(
    n: int = 5000,
    *,
    selection: Literal["rising", "flat", "mixed"] = "rising",
    confounded: bool = False,
    seed: int = 0,
) -> Dataset:
    """A dose `d` from 0 to 1, an outcome `y` that is null unless seen, and covariates `x1` to `x5`.

    y is 2d - d² + 0.6 x1 + 0.8 e, with x1 and e standard normal. It is seen with probability
    0.75 + 0.3 k (d - 0.5), where k is 1 ("rising"), 0 ("flat") or the sign `x2` ("mixed"). If
    `confounded`, a higher x1 brings a higher dose. `effect` is that of a dose of 0.8 against 0.2.
    """
    n, rng = size_and_generator(n, seed)
    x, sign = rng.standard_normal((5, n)), rng.choice([-1.0, 1.0], n)
    x[1] = sign
    slopes = {"rising": np.ones(n), "flat": np.zeros(n), "mixed": sign}
    slope = slopes[checks.choice(selection, "selection", slopes)]
    # The dose's density is 1 + tilt (2d - 1), so every dose is possible for every row.
    tilt = 0.5 * np.tanh(x[0]) if checks.flag(confounded, "confounded") else np.zeros(n)
    u = rng.random(n)
    d = 2 * u / (1 - tilt + np.sqrt((1 - tilt) ** 2 + 4 * tilt * u))
    y = 2 * d - d**2 + 0.6 * x[0] + 0.8 * rng.standard_normal(n)
    y[rng.random(n) >= 0.75 + 0.3 * slope * (d - 0.5)] = np.nan
    columns = {"y": y, "d": d, **{f"x{k}": values for k, values in enumerate(x, 1)}}
    frame = pl.DataFrame(columns, nan_to_null=True)
    return Dataset(frame, model=None, effect=0.6, truth={"ate": 0.6})
