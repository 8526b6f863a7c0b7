"""How often `iv`'s 95% intervals cover a known effect, and the estimate's bias.

python benchmarks/interval_coverage.py [REPLICATIONS]
"""

from __future__ import annotations

import sys
import warnings
from collections import defaultdict
from itertools import product
from typing import Any

import numpy as np
import polars as pl

import polarsqps as pq

EFFECT = 2.0
DELTAS = [0.025, 0.05, 0.1, 0.2]
RULE = (pl.col("a") >= 0) & (pl.col("b") <= 0.5)
CASES: dict[str, tuple[float, str, dict[str, Any]]] = {  # each with its share of random decisions
    "robust": (0, "y", {}),
    "weighted": (0, "y", {"weights": "w"}),
    "fixed effects": (0, "y_shifted", {"absorb": "town"}),
    "clustered": (0, "y_clustered", {"cluster": "town"}),
    "ε-greedy": (0.2, "y", {}),
    "ε-greedy, saturated": (0.2, "y", {"saturate": True}),
}


def scored_sample(seed: int, epsilon: float, rows: int = 20_000, towns: int = 100) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    a, b, confounder, taste, noise = rng.standard_normal((5, rows))
    town, shock = rng.integers(towns, size=rows), rng.standard_normal(towns)
    z = ((a >= 0) & (b <= 0.5)) ^ (rng.random(rows) < epsilon / 2)
    d = 2 * z + 0.5 * (confounder + taste) > 1
    y = EFFECT * d + a - b + confounder + noise * (1 + z)
    frame = pl.DataFrame(
        {"a": a, "b": b, "z": z, "d": d, "town": town, "w": rng.uniform(0.2, 3, rows), "y": y}
    ).with_columns(y_shifted=y + shock[town], y_clustered=y + 2 * shock[town] * z)
    model = pl.when(RULE).then(1 - epsilon / 2).otherwise(epsilon / 2)
    return frame.qps.simulate(model, DELTAS, draws=400, seed=seed)


def main(replications: int) -> None:
    warnings.simplefilter("ignore", pq.QPSWarning)
    runs: dict[tuple[str, float], list[tuple[float, bool]]] = defaultdict(list)
    for seed in range(replications):
        scored = {epsilon: scored_sample(seed, epsilon) for epsilon in (0, 0.2)}
        for (case, (epsilon, outcome, options)), delta in product(CASES.items(), DELTAS):
            fit = scored[epsilon].qps.iv(f"{outcome} ~ [d ~ z] | `qps_{delta}`", **options)
            estimate, low, high = fit.tidy().select("estimate", "conf_low", "conf_high").row(-1)
            runs[case, delta].append((estimate - EFFECT, low <= EFFECT <= high))
    for case in CASES:
        means = (np.mean(runs[case, delta], axis=0) for delta in DELTAS)
        print(f"| {case} |", *(f"{covered:.1%} ({bias:.2f}) |" for bias, covered in means))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
