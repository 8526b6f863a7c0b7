"""The Monte Carlo design of Narita and Yata (2021), section 5 and appendix D."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils import checks, optional
from polarsqps._utils.arrays import Flags, Floats
from polarsqps.datasets._dataset import Dataset, size_and_generator
from polarsqps.models.policy import Policy

INPUT_NAMES = [f"x{k}" for k in range(1, 101)]
PILOT_ROWS = 1_600  # the 80% of the pilot trial that trains the forests
# The paper does not give its forests' settings. This depth keeps about as many rows as it does.
FOREST_DEPTH = 5


class _MonteCarloDesign(NamedTuple):
    """The parameters that the paper draws once, and holds fixed across samples."""

    root: Floats  # V, where the inputs' covariance is V @ V
    baseline: Floats  # α0
    gains: Floats  # α1
    forests: dict[str, Any]


def narita_yata(
    n: int = 10_000, *, variant: Literal["A", "B"] = "A", seed: int = 0, design_seed: int = 0
) -> Dataset:
    """Simulate the Monte Carlo design of Narita and Yata (2021), which has 100 inputs.

    Treatment is recommended where one random forest predicts more than another, except in a
    randomised trial on 1% of the rows. It needs scikit-learn, and the first call takes a few
    seconds to train the forests.

    Args:
        n: The number of rows. The default is 10,000.
        variant: The paper's model "A", the default, in which effects are unrelated to the inputs,
            or "B", in which they are linear in them. With one seed, both have the same inputs and
            recommendations.
        seed: A whole number that fixes the sample. The default is 0.
        design_seed: A whole number that fixes the coefficients and the forests, which the paper
            draws once and does not publish. The default is 0.

    Returns:
        A `pq.datasets.Dataset` with `y`, `d`, `z` and `x1` to `x100`, whose `model` is a
        `pq.Policy`. Its `truth` has the average effect on everyone ("ate"), on compliers ("late")
        and on compliers in the trial ("late_rct"). Its `effect` is the last of these.

    Example:
        >>> study = pq.datasets.narita_yata(1000)
        >>> study.frame.shape, round(study.effect, 3)
        ((1000, 103), 0.564)

    References:
        Narita and Yata (2021), section 5 and appendix D.
    """
    n, rng = size_and_generator(n, seed)
    checks.choice(variant, "variant", ("A", "B"))
    design = _draw_design(checks.whole(design_seed, "design_seed", 0, 2**32 - 1))
    x = rng.standard_normal((n, len(INPUT_NAMES))) @ design.root
    inputs = pl.DataFrame(x, schema=INPUT_NAMES, orient="row")
    low, high = np.quantile(x[:, 0], [0.495, 0.505]).tolist()
    greedy = design.forests["mu1"].predict(inputs) >= design.forests["mu0"].predict(inputs)
    z = np.where((low <= x[:, 0]) & (x[:, 0] <= high), rng.random(n) < 0.5, greedy)
    unrelated = rng.standard_normal(n)
    y, d = _outcome_and_treatment(
        x @ design.baseline, unrelated if variant == "A" else x @ design.gains, z, rng
    )

    trial = pl.col("x1").is_between(low, high)
    rule = pl.when(trial).then(0.5).otherwise(pl.col("mu1") >= pl.col("mu0"))
    covariance = design.root @ design.root
    # The variance of the effect that x1 explains, which the trial holds nearly fixed.
    explained = 0.0
    if variant == "B":
        explained = (covariance[0] @ design.gains) ** 2 / covariance[0, 0]
    truth = {"ate": 0.0, "late": _late(1.0), "late_rct": _late(1.0 - explained)}
    frame = pl.DataFrame({"y": y, "d": d, "z": z}).hstack(inputs)
    return Dataset(frame, model=Policy(rule, design.forests), effect=truth["late_rct"], truth=truth)


def _late(variance: float) -> float:
    """E[τ | τ > u] for independent τ ~ N(0, variance) and u ~ N(0, 1)."""
    return float(2 * variance / math.sqrt(2 * math.pi * (1 + variance)))


def _outcome_and_treatment(
    index: Floats, gain: Floats, z: Flags, rng: np.random.Generator
) -> tuple[Floats, Flags]:
    """Draw y and d. A row is treated if that is recommended and its gain exceeds its cost."""
    noise, cost = rng.standard_normal((2, len(z)))
    d = z & (gain > cost)
    return 0.75 * index + 0.25 * noise + d * gain, d


@lru_cache(maxsize=2)
def _draw_design(seed: int) -> _MonteCarloDesign:
    """Draw the coefficients, and train a forest on each arm of a pilot trial."""
    ensemble = optional.require("sklearn.ensemble", "scikit-learn", "This dataset")
    rng = np.random.default_rng([seed, 1])  # a stream that no sample's seed gives
    root = np.eye(len(INPUT_NAMES))
    block = np.ix_([1, 2, 3, 4, 5], [34, 65, 77])
    root[block] = root.T[block] = rng.uniform(-0.5, 0.5, (5, 3))
    gains = rng.uniform(-150, 200, 100)
    baseline = np.concatenate([gains[:50], rng.uniform(-100, 100, 50)])
    baseline, gains = (slopes / np.linalg.norm(root @ slopes) for slopes in (baseline, gains))

    x = rng.standard_normal((PILOT_ROWS, len(INPUT_NAMES))) @ root
    z = rng.random(PILOT_ROWS) < 0.5
    y, _ = _outcome_and_treatment(
        x @ baseline, 0.5 * (x @ gains + rng.standard_normal(PILOT_ROWS)), z, rng
    )
    # scikit-learn reads the names of a polars frame's columns only from its release 1.9 on.
    pilot = pl.DataFrame(x, schema=INPUT_NAMES, orient="row").to_pandas()
    forests = {}
    for name, arm in (("mu0", ~z), ("mu1", z)):
        forest = ensemble.RandomForestRegressor(
            max_depth=FOREST_DEPTH, random_state=seed, n_jobs=-1
        )
        forests[name] = forest.fit(pilot[arm], y[arm])
    return _MonteCarloDesign(root=root, baseline=baseline, gains=gains, forests=forests)
