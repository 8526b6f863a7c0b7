"""Coverage of the effects by group, and the size of the test that they are equal.

The three groups differ in size, spread and slopes, and have one effect. In the clustered designs,
every cluster spans the groups, and moves one group's effect against those of the other two.

Run `python benchmarks/groups_coverage.py [samples]`.
"""

import sys

import numpy as np
import polars as pl
from replicate import print_row, replicate

import polarsqps  # noqa: F401

ROWS, CLUSTERS, EFFECT = 6000, 100, 1.0
SHARES, SPREADS, SLOPES, LOADINGS = np.array([[0.6, 0.3, 0.1], [1, 3, 1], [1, -1, 2], [1, -1, 1]])
ONE = pl.col("a") >= 0
TWO = ONE & (pl.col("b") <= 0.5)
DESIGNS = {
    "one cutoff": (ONE, "qps(rule)"),
    "two cutoffs, on margins": (TWO, "qps(rule)"),
    "two cutoffs, in balls": (TWO, "qps(rule, seed=0)"),
    "the paper's estimator": (ONE, "qps(rule, delta=0.15, draws='exact')"),
}


def run(design: str, clustered: bool, seed: int) -> list[float]:
    """Say whether each group's interval covers the effect, and whether the test rejects at 5%."""
    rng, (rule, score) = np.random.default_rng(seed), DESIGNS[design]
    group, firm = rng.choice(3, ROWS, p=SHARES), rng.integers(CLUSTERS, size=ROWS)
    x, b, noise = rng.normal(size=(3, ROWS))
    frame = pl.DataFrame({"a": x * SPREADS[group], "b": b, "group": group, "firm": firm})
    z = frame.select(rule).to_series().to_numpy()
    effect = EFFECT + clustered * LOADINGS[group] * rng.normal(size=CLUSTERS)[firm]
    y = effect * z + SLOPES[group] * np.sin(x) + b / 2 + noise / 2
    fits = frame.with_columns(z=z, y=y).qps.iv(
        f"y ~ z | {score}",
        by="group",
        cluster="firm" if clustered else None,
        context={"rule": rule},
    )
    covers = pl.lit(EFFECT).is_between("conf_low", "conf_high")
    covered = fits.tidy().filter(term="z").select(covers).to_series()
    return [*covered, fits.test_equal()["p_value"].item() < 0.05]


def main(samples: int) -> None:
    print_row("design", "coverage: large group", "middle", "small", "size of the test")
    print_row(*["---"] * 5)
    for design in DESIGNS:
        for clustered in (False, True):
            shares = replicate(run, samples, design, clustered).mean(axis=0)
            print_row(design + ", clustered" * clustered, *(f"{share:.3f}" for share in shares))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
