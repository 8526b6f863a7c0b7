"""Studies of algorithms that are polars expressions."""

from __future__ import annotations

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError
from polarsqps.datasets._dataset import Dataset, size_and_generator


def eligibility(n: int = 10_000, *, effect: float = 2.0, seed: int = 0) -> Dataset:
    """A grant for low `income` and high `need`, which the more motivated are likelier to take."""
    n, rng = size_and_generator(n, seed)
    income, need = rng.lognormal(10.3, 0.5, n), rng.normal(50, 10, n)
    rule = (pl.col("income") <= 30_000) & (pl.col("need") >= 45)
    baseline = (need - 50) / 20 - np.log(income / 30_000)
    return _simulate_take_up(
        pl.DataFrame({"income": income, "need": need}), rule, baseline, effect, rng
    )


def epsilon_greedy(
    n: int = 10_000, *, epsilon: float = 0.2, effect: float = 2.0, seed: int = 0
) -> Dataset:
    """Treat where `x1 + x2 >= 0`, but toss a coin for a share `epsilon` of the rows."""
    n, rng = size_and_generator(n, seed)
    if not checks.is_number(epsilon) or not 0 <= epsilon <= 1:
        raise ArgumentError(f"epsilon must lie from 0 to 1, not {checks.brief(epsilon)}.")
    x1, x2 = rng.standard_normal((2, n))
    model = pl.when(pl.col("x1") + pl.col("x2") >= 0).then(1 - epsilon / 2).otherwise(epsilon / 2)
    return _simulate_take_up(pl.DataFrame({"x1": x1, "x2": x2}), model, x1 + 0.5 * x2, effect, rng)


def _simulate_take_up(
    inputs: pl.DataFrame, model: pl.Expr, baseline: Floats, effect: float, rng: np.random.Generator
) -> Dataset:
    """Draw the recommendation z from the model, and then the treatment d and the outcome y.

    An unobserved motive raises both d and y, so that OLS is biased.
    """
    effect = checks.finite(effect, "effect")
    chance = inputs.select(model.cast(pl.Float64)).to_series().to_numpy()
    z = rng.random(inputs.height) < chance
    motive, noise = rng.standard_normal((2, inputs.height))
    d = 2.5 * z + motive > 1.5
    outcomes = pl.DataFrame({"y": effect * d + baseline + motive + noise, "d": d, "z": z})
    return Dataset(
        outcomes.hstack(inputs), model=model, effect=effect, truth={"ate": effect, "late": effect}
    )
