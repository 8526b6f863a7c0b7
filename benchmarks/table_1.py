"""Table 1 of Narita and Yata (2021): 10,000 rows, 100 inputs, 400 draws.

python benchmarks/table_1.py [REPLICATIONS]
"""

from __future__ import annotations

import sys
from collections import defaultdict

import numpy as np
import polars as pl
from tqdm import trange

import polarsqps as pq

DELTAS = [0.01, 0.05, 0.1, 0.25, 0.5, 1]
COLUMNS = [*map(str, DELTAS), "trial only", "OLS"]


def estimates(frame: pl.DataFrame) -> list[tuple[float, float, int]]:
    """The estimate, its standard error and the rows used, for each column of the table."""
    fits = [frame.qps.iv(f"y ~ [d ~ z] | `qps_{delta}`") for delta in DELTAS]
    fits.append(frame.qps.iv("y ~ 0 + [d ~ z] | chance"))
    rows = [(*fit.tidy().select("estimate", "std_error").row(-1), fit.nobs) for fit in fits]
    y, d = frame["y"].to_numpy(), frame["d"].to_numpy()
    return [*rows, (y[d].mean() - y[~d].mean(), np.nan, frame.height)]


def main(replications: int) -> None:
    runs, targets = defaultdict(list), {}
    for seed in trange(replications, disable=None):
        studies = {variant: pq.datasets.narita_yata(variant=variant, seed=seed) for variant in "AB"}
        frame = studies["A"].frame.qps.simulate(
            studies["A"].model, DELTAS, draws=400, seed=seed, progress=False
        )
        trial = pl.col("x1").is_between(*np.quantile(frame["x1"], [0.495, 0.505]))
        frame = frame.with_columns(chance=pl.when(trial).then(0.5).otherwise("z"))
        for variant, study in studies.items():
            runs[variant].append(estimates(frame.with_columns(study.frame.select("y", "d"))))
            targets[variant] = study.effect
    for variant, target in targets.items():
        estimate, error, rows = np.array(runs[variant]).transpose(2, 0, 1)
        miss = estimate - target
        covered = np.where(np.isnan(error), np.nan, np.abs(miss) <= 1.959964 * error)
        lines = {
            "bias": [f"{value:.3f}" for value in miss.mean(axis=0)],
            "SD": [f"{value:.3f}" for value in estimate.std(axis=0, ddof=1)],
            "RMSE": [f"{value:.3f}" for value in np.sqrt((miss**2).mean(axis=0))],
            "coverage": [f"{value:.1%}".replace("nan%", "") for value in covered.mean(axis=0)],
            "rows": [f"{value:.0f}" for value in rows.mean(axis=0)],
        }
        print(f"\nModel {variant}: LATE(RCT) = {target:.3f}\n")
        for label, cells in {"": COLUMNS, "---": ["---"] * len(COLUMNS), **lines}.items():
            print("|", " | ".join([label, *cells]), "|")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
