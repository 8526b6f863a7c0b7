"""How much of the best possible gain `improve` earns, and whether its interval covers that.

python benchmarks/improve_value.py [SAMPLES]
"""

from __future__ import annotations

import sys
import warnings
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.random import Generator

import polarsqps as pq

AGE, DEBT, SCORE, POINTS = map(pl.col, ("age", "debt", "score", "points"))
SHOP = pl.col("shop").replace_strict(list("abcdef"), [-2, -1, 0, 0, 1, 2], return_dtype=pl.Float64)
COIN, GREEDY = pl.lit(0.5), pl.when(SCORE > 0).then(0.85).otherwise(0.15)
FEATURES = ["age", "debt", "shop"]
POPULATION = 200_000


class Design(NamedTuple):
    rows: int
    old: pl.Expr
    effect: pl.Expr
    untreated: pl.Expr = SCORE + (AGE / 20).sin()
    is_binary: bool = False
    is_clustered: bool = False  # a firm's people share their features, their decision and a shock


DESIGNS = {
    "trial, curved effect": Design(20_000, GREEDY, 0.5 - ((AGE - 45) / 20) ** 2),
    "trial, interaction": Design(20_000, COIN, (DEBT > 1) * SHOP / 2 - 0.1),
    "trial, rare outcome": Design(200_000, COIN, 0.004 * SHOP, pl.lit(0.02), is_binary=True),
    "trial, 400 clusters": Design(8_000, COIN, SHOP / 2, is_clustered=True),
    "trial, 1,000 rows": Design(1_000, COIN, SHOP / 2),
    "cutoff, curved effect": Design(100_000, SCORE > 0, 2 * (SCORE + SHOP / 5).tanh()),
    "cutoff, whole numbers": Design(100_000, POINTS >= 50, (POINTS - 50 + (AGE - 45) / 4) / 8),
    "cutoff, rare outcome": Design(
        300_000, SCORE > 0, 0.04 * (SCORE + 0.5).tanh(), pl.lit(0.05), is_binary=True
    ),
    "cutoff, 4,000 clusters": Design(40_000, SCORE > 0, 2 * SCORE + SHOP / 2, is_clustered=True),
}


def people(rng: Generator, rows: int) -> pl.DataFrame:
    return pl.DataFrame(
        {
            "age": rng.integers(18, 75, rows),
            "debt": rng.lognormal(size=rows) * (rng.random(rows) < 0.8),
            "shop": rng.choice(list("abcdef"), rows),
            "score": rng.normal(size=rows),
            "lottery": rng.random(rows),
            "shock": rng.normal(size=rows),
        }
    ).with_columns(points=(50 + 15 * SCORE).round().cast(pl.Int64))


def sample(design: Design, rng: Generator) -> pl.DataFrame:
    size = 1 if not design.is_clustered else 20 if design.old is COIN else 10
    firms = np.arange(design.rows) // size
    frame = people(rng, design.rows // size)[firms].with_columns(firm=firms)
    frame = frame.with_columns(p=design.old.cast(pl.Float64))
    frame = frame.with_columns(z=pl.col("lottery") < pl.col("p"))
    mean = frame.select(design.untreated + pl.col("z") * design.effect).to_series()
    if design.is_binary:
        return frame.with_columns(y=(mean > pl.Series(rng.random(design.rows))).cast(pl.Float64))
    return frame.with_columns(y=mean + 0.5 * (pl.col("shock") + rng.normal(size=design.rows)))


def main(samples: int) -> None:
    warnings.simplefilter("ignore", pq.QPSWarning)
    everyone = people(np.random.default_rng(1), POPULATION)
    print("| design | covers | share of the best gain | finds a gain |\n|---|---|---|---|")
    for name, design in DESIGNS.items():

        def gain(new: pl.Expr, design: Design = design) -> float:
            change = new.cast(pl.Float64) - design.old.cast(pl.Float64)
            return everyone.select((design.effect * change).mean()).item()

        found = []
        for seed in range(samples):
            better = sample(design, np.random.default_rng([7, seed])).qps.improve(
                "y ~ z | " + ("p" if design.old is COIN else "qps(old)"),
                FEATURES,
                cluster="firm" if design.is_clustered else None,
                context={"old": design.old},
            )
            low, high = better.tidy().select("conf_low", "conf_high").row(1)
            earned = gain(better.model)
            found.append((low <= earned <= high, earned / gain(design.effect > 0), low > 0))
        print(f"| {name} |", *(f"{one:.0%} |" for one in np.mean(found, axis=0)), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
